"""The collateral balance under a margin agreement.

On margin date k, with V the netting set's value, A the independent amount, and H and H' their threshold and
ours, the call is ISDA's Credit Support Amount. The balance B starts from the agreement's:

    U = V + A,    call = U - clip(U, -H', H),    B(k) = call if |call - B(k - 1)| >= M, else B(k - 1).

M is the minimum transfer of the side that would deliver: theirs if the balance rises, and ours if it falls.
An independent amount from a side that never posts variation margin is held beside B, and is no part of U.
On an exposure date, what is held is its margin date's balance, with the interest since.
"""

from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Scalar, namespace, safe_divide
from .._market.smoothing import Smoothing, step
from .agreements import Collateral, TwoWayAmount

ByDate: TypeAlias = Float[Array, "dates holders scenarios"]
# Half the width of a transfer's ramp, as a share of the minimum. At this width the new balance has a slope
# of -1 in the old one at the ramp's centre. On a narrower ramp that slope is steeper, and compounds from date
# to date: at 0.3, on 250 dates of a random walk, the derivative's standard error was 300 times as large.
_RAMP = 0.5
# The share of a derivative that its error allows for the ramp's bias. In one to the minimum, on random walks,
# that is 2 to 5% where the value moves by 0.3 of the minimum or more from date to date, and 8% at 0.15.
_RAMP_BIAS = 0.05
# One number for each netting set, once their agreements are stacked.
Amount: TypeAlias = Float[Array, "*sets"]


class MarginDates(NamedTuple):
    """For each exposure date, where its margin date falls."""

    # 0 where it is before today and the agreement gives the balance, and else 1.
    called: Float[Array, " dates"]
    # 0 from the set's last payment on, when all collateral has gone back, and else 1.
    running: Float[Array, " dates"]
    # The exposure date at or before it, and its share of the way from there to the next.
    before: Int[Array, " dates"]
    share: Float[Array, " dates"]
    # What today's curve adds there to a straight line in the log of the discount factor.
    curvature: Float[Array, " dates"]


class Agreement(NamedTuple):
    """The amounts of a `Collateral`, and its dates. A side that never posts has an infinite threshold."""

    their_threshold: Amount
    our_threshold: Amount
    their_minimum: Amount
    our_minimum: Amount
    # The independent amount: where it enters the calls, and where it is held beside them.
    called_amount: Amount
    held_amount: Amount
    # Today's, without `held_amount`.
    balance: Amount
    dates: MarginDates

    @classmethod
    def of(cls, terms: Collateral, dates: MarginDates) -> "Agreement":
        def both(amount: Scalar | TwoWayAmount | str) -> list[Amount]:
            sides = (amount.theirs, amount.ours) if isinstance(amount, TwoWayAmount) else (amount, amount)
            return [cast(Amount, np.float64(np.inf) if isinstance(side, str) else side) for side in sides]

        theirs, ours = both(terms.threshold)
        amount = terms.independent_amount
        xp = namespace(terms)
        held = amount * xp.isinf(xp.where(amount > 0, theirs, ours))
        balance = np.float64(0) if terms.balance is None else terms.balance - held
        their_minimum, our_minimum = both(terms.minimum_transfer)
        return cls(theirs, ours, their_minimum, our_minimum, amount - held, held, balance, dates)


class Calls(NamedTuple):
    """On each margin date: 1 where collateral is transferred, and the call as a share of U.

    `growth` is what a balance of 1 has become by the exposure date.
    """

    transferred: ByDate
    share: ByDate
    growth: ByDate

    def held(self, amounts: ByDate) -> ByDate:
        """On each exposure date, the amount of the latest transfer, or 0 before the first, with interest."""

        def on_date(kept: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
            kept = _after(kept, *date)
            return kept, kept

        transferred = self.transferred.astype(amounts.dtype)
        kept = jax.lax.scan(on_date, jnp.zeros_like(amounts[0]), (amounts, transferred))[1]
        return kept * self.growth.astype(amounts.dtype)


def _growth(dates: MarginDates, deflators: Float[Array, "dates scenarios"]) -> ByDate:
    """That of the scenario's bank account, whose gap to today's curve is linear between exposure dates."""
    # The scenarios that only fill the last block may have a deflator of 0.
    logs = jnp.log(jnp.where(deflators > 0, deflators, 1))
    before = dates.before.T
    share = dates.share.T[..., None]
    earlier = logs[before] - logs[:, None]
    later = logs[jnp.minimum(before + 1, len(logs) - 1)] - logs[:, None]
    interest = (1 - share) * earlier + share * later + dates.curvature.T[..., None]
    return dates.running.T[..., None] * jnp.exp(interest)


def balances(
    values: ByDate, agreement: Agreement, deflators: Float[Array, "dates scenarios"], smoothing: Smoothing
) -> tuple[ByDate, Calls]:
    """What is held on each exposure date. `values` are on the margin dates, and `agreement` is by set."""
    theirs = agreement.their_threshold[:, None]
    ours = agreement.our_threshold[:, None]
    secured = values + agreement.called_amount[:, None]
    # At exactly zero the call follows U on each side that has no threshold, and no threshold moves it.
    at_zero = secured * ((theirs > 0).astype(secured.dtype) + (ours > 0)) / 2
    unsecured = jnp.where(secured > theirs, theirs, jnp.where(secured < -ours, -ours, secured))
    calls = secured - jnp.where(secured == 0, at_zero, unsecured)

    def on_date(balance: Array, date: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        call, called = date
        minimum = jnp.where(call > balance, agreement.their_minimum[:, None], agreement.our_minimum[:, None])
        # In units of the minimum, so that its derivative widens the ramp too. A ramp that only shifted would
        # overstate that derivative by up to a quarter.
        excess = jnp.where(minimum > 0, safe_divide(jnp.abs(call - balance) - minimum, minimum), 1)
        transferred = called[:, None] * step(excess, _RAMP / Smoothing.RAMP.value, smoothing)
        balance = _after(balance, call, transferred)
        return balance, (balance, transferred)

    first = agreement.balance[:, None] + jnp.zeros_like(calls[0])
    by_date: tuple[Array, Array] = jax.lax.scan(on_date, first, (calls, agreement.dates.called.T))[1]
    variation, transferred = by_date
    growth = _growth(agreement.dates, deflators)
    share = jnp.where(theirs + ours > 0, safe_divide(calls, secured), 1)
    return growth * (variation + agreement.held_amount[:, None]), Calls(transferred, share, growth)


def with_ramp_bias(
    terms: Collateral, derivative: Float[Array, "*rows estimate"]
) -> Float[Array, "*rows estimate+1"]:
    """A measure's derivative, with one more deviation for the bias of a minimum transfer's ramp."""
    xp = namespace((terms, derivative))
    has_minimum = xp.stack(jax.tree.leaves(terms.minimum_transfer)).max() > 0
    return xp.concatenate([derivative, _RAMP_BIAS * derivative[..., :1] * has_minimum], -1)


def _after(old: Array, new: Array, transferred: Array) -> Array:
    # `old + transferred * (new - old)` would leave a rounding error as exposure.
    return (transferred * new + (1 - transferred) * old).astype(old.dtype)
