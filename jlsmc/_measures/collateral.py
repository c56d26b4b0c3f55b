"""The collateral balance under a two-way margin agreement.

On margin date k, with V the netting set's value, A the independent amount, H the threshold and M the minimum
transfer, the call is ISDA's Credit Support Amount, and the balance B starts from 0:

    U = V + A,    call = U - clip(U, -H, H),    B(k) = call if |call - B(k - 1)| >= M, else B(k - 1).
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import safe_divide
from .._market.smoothing import Smoothing, step
from .agreements import Collateral

ByDate: TypeAlias = Float[Array, "dates holders scenarios"]
# Half the width of a transfer's ramp, as a share of the minimum. At this width the new balance has a slope
# of -1 in the old one at the ramp's centre. On a narrower ramp that slope is steeper, and compounds from date
# to date: at 0.3, on 250 dates of a random walk, the derivative's standard error was 300 times as large.
_RAMP = 0.5


class Calls(NamedTuple):
    """On each margin date: 1 where collateral is transferred, and the call as a share of U."""

    transferred: ByDate
    share: ByDate


def balances(values: ByDate, agreement: Collateral, smoothing: Smoothing) -> tuple[ByDate, Calls]:
    """The balance after each margin date's call. `agreement` holds one number for each netting set."""
    threshold, minimum = agreement.threshold[:, None], agreement.minimum_transfer[:, None]
    secured = values + agreement.independent_amount[:, None]
    # Without a threshold the call is U itself, also in its derivative at exactly zero.
    unsecured = jnp.where(
        threshold > 0, jnp.clip(secured, -threshold, threshold), jnp.sign(secured) * threshold
    )
    calls = secured - unsecured

    def on_date(balance: Array, call: Array) -> tuple[Array, tuple[Array, Array]]:
        transferred = step(
            jnp.abs(call - balance) - minimum, minimum * _RAMP / Smoothing.RAMP.value, smoothing
        )
        balance = _after(balance, call, transferred)
        return balance, (balance, transferred)

    by_date: tuple[Array, Array] = jax.lax.scan(on_date, jnp.zeros_like(calls[0]), calls)[1]
    held, transferred = by_date
    return held, Calls(transferred, jnp.where(threshold > 0, safe_divide(calls, secured), 1))


def carried(amounts: ByDate, transferred: ByDate) -> ByDate:
    """On each margin date, the amount on the date of the latest transfer, or 0 before the first."""

    def on_date(kept: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = _after(kept, *date)
        return kept, kept

    return jax.lax.scan(on_date, jnp.zeros_like(amounts[0]), (amounts, transferred.astype(amounts.dtype)))[1]


def _after(old: Array, new: Array, transferred: Array) -> Array:
    # `old + transferred * (new - old)` would leave a rounding error as exposure.
    return (transferred * new + (1 - transferred) * old).astype(old.dtype)
