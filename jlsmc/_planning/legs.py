"""Binds a trade's legs to the market's past fixings."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, namespace
from .._estimators.books import log_growth
from .._execution.programs import compiled
from .._market.curves import DiscountCurve
from .._market.overnight import DailyTerms
from .._market.past_rates import Accrued, PastRates
from .._time import MINUTE, Times
from .._trades.coupons import Leg
from .daily import daily_adjustments
from .fixings import Fixings

_log_growth = compiled(log_growth)
_PLAIN = DailyTerms()


class Projection(NamedTuple):
    """Today's curves of an index and of its currency. On a scenario they keep this ratio."""

    projecting: DiscountCurve
    discounting: DiscountCurve

    def basis(self, starts: Array, ends: Array) -> Array:
        """The log of the index's growth over the currency's."""
        return _log_growth(self.projecting, starts, ends) - _log_growth(self.discounting, starts, ends)


class PastInterest(NamedTuple):
    """Of one period: the log growth that past fixings give, whether there is more to come, and from when."""

    given: Scalar
    open: bool
    first: float


class PastResets(NamedTuple):
    """The exchange rates that are known, and 1 elsewhere; and which are still to come."""

    rates: Float[Array, " periods"]
    waiting: Bool[np.ndarray, " periods"]


class BoundLeg(NamedTuple):
    """`past` has an entry for each of the leg's first periods, whose fixings are due.

    `daily` is what a lookback, a lockout or an average adds to each period's log growth, on today's curve.
    """

    leg: Leg
    past: tuple[PastInterest, ...]
    resets: PastResets | None
    daily: Float[Array, " periods"] | None = None


class LegBinder:
    """Many trades share a running period, whose fixings are compounded once."""

    def __init__(self, fixings: Fixings, projecting: Callable[[str, str], DiscountCurve]) -> None:
        """`projecting` gives today's curve of an index in a currency."""
        self.fixings = fixings
        self._projecting = projecting
        rates = PastRates(fixings.market, fixings.clock)
        self._of_term = functools.cache(rates.of_term)
        self._of_overnight = functools.cache(rates.of_overnight)
        self._daily: dict[Hashable, Array] = {}

    def bind(self, leg: Leg, live: bool) -> BoundLeg:
        resets = None if leg.reset is None else self._resets(leg)
        index = leg.rate_index
        if index is None or not live:
            return BoundLeg(leg, (), resets)
        starts, _, accruals, _, days = leg.periods
        due = range(leg.fixing_times.searchsorted(MINUTE))
        if not due and leg.daily == _PLAIN:
            return BoundLeg(leg, (), resets)
        if isinstance(index, str):
            known, rates = self.fixings.history((index,), starts, True)
            given = namespace(rates).log1p(known * rates[:, 0] * accruals)
            return BoundLeg(leg, tuple(PastInterest(given[k], not known[k], starts[k]) for k in due), resets)
        firsts, lasts = (leg.windows or leg.periods)[:2]
        if not index.overnight:
            spans = leg.windows.days if leg.windows else [days[k : k + 2] for k in due]  # type: ignore[index]
            terms = [self._of_term(index, *spans[k]) for k in due]
            past = (
                PastInterest(own.growth, own.next_day is not None, firsts[k]) for k, own in enumerate(terms)
            )
            return BoundLeg(leg, tuple(past), resets)
        assert days is not None
        accrued = [self._of_overnight(index, days[k], days[k + 1], leg.daily) for k in due]
        reached = tuple(self._reached(own, firsts[k], lasts[k]) for k, own in enumerate(accrued))
        if leg.daily == _PLAIN or not len(starts):
            return BoundLeg(leg, reached, resets)
        if (key := (index, days, leg.daily)) not in self._daily:
            opens = np.append([own.first for own in reached], firsts[len(due) :])
            curve = self._projecting(index.name, index.currency)
            known_days = [own.fixings for own in accrued]
            self._daily[key] = daily_adjustments(self.fixings.clock, leg, curve, known_days, opens, lasts)
        return BoundLeg(leg, reached, resets, self._daily[key])

    def _reached(self, accrued: Accrued, first: float, last: float) -> PastInterest:
        if accrued.next_day is None:
            return PastInterest(accrued.growth, False, last)
        if accrued.fixings:
            first = min(self.fixings.clock.time(accrued.next_day), last)
        return PastInterest(accrued.growth, True, first)

    def _resets(self, leg: Leg) -> PastResets:
        assert leg.reset is not None
        resets = np.arange(len(leg.periods.ends)) >= leg.reset.first
        pair = self.fixings.pair(leg.reset.currency, leg.currency)
        known, rates = self.fixings.history((pair,), leg.reset.times, resets)
        return PastResets(namespace(rates).where(known, rates[:, 0], 1), resets & ~known)


def leg_payments(legs: tuple[BoundLeg, ...]) -> Times:
    """In no order, and with repeats."""
    return np.concatenate([np.zeros(0), *(bound.leg.periods.payments for bound in legs)])
