"""The collateral balance under a margin agreement.

On margin date k, with V the netting set's value, A the independent amount, and H and H' their threshold and
ours, the call is ISDA's Credit Support Amount. The balance B starts from the agreement's:

    U = V + A,    call = U - clip(U, -H', H),    B(k) = call if |call - B(k - 1)| >= M, else B(k - 1).

M is the minimum transfer of the side that would deliver: theirs if the balance rises, and ours if it falls.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, namespace, safe_divide
from .._market.smoothing import Smoothing, step
from .agreements import Collateral, TwoWayAmount

ByDate: TypeAlias = Float[Array, "dates holders scenarios"]
# Half the width of a transfer's ramp, as a share of the minimum. At this width the new balance has a slope
# of -1 in the old one at the ramp's centre. On a narrower ramp that slope is steeper, and compounds from date
# to date: at 0.3, on 250 dates of a random walk, the derivative's standard error was 300 times as large.
_RAMP = 0.5
# The share of a derivative to the minimum that its error allows for the ramp's bias. On random walks that is
# 2 to 5% where the value moves by 0.3 of the minimum or more from date to date, and 8% at 0.15.
_RAMP_BIAS = 0.05


class Agreement(NamedTuple):
    """The amounts of a `Collateral`. A side that never posts has an infinite threshold."""

    their_threshold: Scalar
    our_threshold: Scalar
    their_minimum: Scalar
    our_minimum: Scalar
    independent_amount: Scalar
    balance: Scalar

    @classmethod
    def of(cls, terms: Collateral) -> "Agreement":
        def both(amount: Scalar | TwoWayAmount) -> list[Scalar]:
            sides = (amount.theirs, amount.ours) if isinstance(amount, TwoWayAmount) else (amount, amount)
            return [np.float64(np.inf) if isinstance(side, str) else side for side in sides]

        amounts = *both(terms.threshold), *both(terms.minimum_transfer)
        return cls._make((*amounts, terms.independent_amount, terms.balance))


class Calls(NamedTuple):
    """On each margin date: 1 where collateral is transferred, and the call as a share of U."""

    transferred: ByDate
    share: ByDate


def balances(values: ByDate, agreement: Agreement, smoothing: Smoothing) -> tuple[ByDate, Calls]:
    """The balance after each margin date's call. `agreement` holds one number for each netting set."""
    theirs, ours, their_minimum, our_minimum, amount, first = (x[:, None] for x in agreement)
    secured = values + amount
    # At exactly zero the call follows U on each side that has no threshold, and no threshold moves it.
    at_zero = secured * ((theirs > 0).astype(secured.dtype) + (ours > 0)) / 2
    unsecured = jnp.where(secured > theirs, theirs, jnp.where(secured < -ours, -ours, secured))
    calls = secured - jnp.where(secured == 0, at_zero, unsecured)

    def on_date(balance: Array, call: Array) -> tuple[Array, tuple[Array, Array]]:
        minimum = jnp.where(call > balance, their_minimum, our_minimum)
        # In units of the minimum, so that its derivative widens the ramp too. A ramp that only shifted would
        # overstate that derivative by up to a quarter.
        excess = jnp.where(minimum > 0, safe_divide(jnp.abs(call - balance) - minimum, minimum), 1)
        transferred = step(excess, _RAMP / Smoothing.RAMP.value, smoothing)
        balance = _after(balance, call, transferred)
        return balance, (balance, transferred)

    by_date: tuple[Array, Array] = jax.lax.scan(on_date, first + jnp.zeros_like(calls[0]), calls)[1]
    held, transferred = by_date
    return held, Calls(transferred, jnp.where(theirs + ours > 0, safe_divide(calls, secured), 1))


def with_ramp_bias(derivative: Float[Array, "*rows estimate"]) -> Float[Array, "*rows estimate+1"]:
    """A measure's derivative to a minimum transfer, with one more deviation for the ramp's bias."""
    return namespace(derivative).concatenate([derivative, _RAMP_BIAS * derivative[..., :1]], -1)


def carried(amounts: ByDate, transferred: ByDate) -> ByDate:
    """On each margin date, the amount on the date of the latest transfer, or 0 before the first."""

    def on_date(kept: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = _after(kept, *date)
        return kept, kept

    return jax.lax.scan(on_date, jnp.zeros_like(amounts[0]), (amounts, transferred.astype(amounts.dtype)))[1]


def _after(old: Array, new: Array, transferred: Array) -> Array:
    # `old + transferred * (new - old)` would leave a rounding error as exposure.
    return (transferred * new + (1 - transferred) * old).astype(old.dtype)
