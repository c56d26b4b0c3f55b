"""The collateral balance under a margin agreement.

On margin date k, with V the netting set's value, A the independent amount, and H and H' their threshold and
ours, the call is ISDA's Credit Support Amount. The balance B starts from the agreement's:

    U = V + A,    call = U - clip(U, -H', H),    B(k) = call if |call - B(k - 1)| >= M, else B(k - 1).

M is the minimum transfer of the side that would deliver: theirs if the balance rises, and ours if it falls.
An independent amount from a side that never posts variation margin is held beside B, and is no part of U.
On an exposure date, what is held is its margin date's balance, with the interest since.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import safe_divide
from .._market.smoothing import Smoothing
from .agreements import Collateral
from .exposure import Switch
from .transfers import ByDate, Minimums, switched_balances, variation_margin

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
        held = terms._held_amount
        balance = np.float64(0) if terms.balance is None else terms.balance - held
        amounts = *terms._thresholds, *terms._minimums, terms.independent_amount - held, held, balance
        return cls(*amounts, dates)  # type: ignore[arg-type]

    def calls(self, values: ByDate) -> ByDate:
        theirs = self.their_threshold[:, None]
        ours = self.our_threshold[:, None]
        secured = values + self.called_amount[:, None]
        # At exactly zero the call follows U on each side that has no threshold, and no threshold moves it.
        at_zero = secured * ((theirs > 0).astype(secured.dtype) + (ours > 0)) / 2
        unsecured = jnp.where(secured > theirs, theirs, jnp.where(secured < -ours, -ours, secured))
        return secured - jnp.where(secured == 0, at_zero, unsecured)


class Calls(NamedTuple):
    """On each margin date: where collateral is transferred, and the call as a share of U.

    `growth` is what a balance of 1 has become by the exposure date.
    """

    transferred: Bool[Array, "dates holders scenarios"]
    share: ByDate
    growth: ByDate

    def held(self, amounts: ByDate) -> ByDate:
        """On each exposure date, the amount of the latest transfer, or 0 before the first, with interest."""

        def on_date(kept: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
            amount, transferred = date
            kept = jnp.where(transferred, amount, kept)
            return kept, kept

        kept = jax.lax.scan(on_date, jnp.zeros_like(amounts[0]), (amounts, self.transferred))[1]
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
) -> tuple[ByDate, Calls, Switch | None]:
    """What is held on each exposure date; and for a derivative, the same had a transfer gone the other way.

    `values` are on the margin dates, and `agreement` is by set.
    """
    calls = agreement.calls(values)
    called = agreement.dates.called.T[..., None] > 0
    first = agreement.balance[:, None] + jnp.zeros_like(calls[0])
    minimums = Minimums(agreement.their_minimum[:, None], agreement.our_minimum[:, None])
    variation, transferred = variation_margin(calls, called, first, minimums)
    growth = _growth(agreement.dates, deflators)
    has_threshold = (agreement.their_threshold + agreement.our_threshold > 0)[:, None]
    share = jnp.where(has_threshold, safe_divide(calls, values + agreement.called_amount[:, None]), 1)

    def held(variation: ByDate) -> ByDate:
        return growth * (variation + agreement.held_amount[:, None])

    switch = None
    if smoothing is not Smoothing.SHARP:
        switch = switched_balances(calls, called, first, minimums, variation)
        switch = switch._replace(values=held(switch.values))
    return held(variation), Calls(transferred, share, growth), switch
