"""Binds a trade's legs to the market's past fixings."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _calendars
from .._arrays import Scalar, namespace
from .._estimators.books import log_growth
from .._execution.programs import compiled
from .._market.curves import DiscountCurve
from .._market.indices import Conventions
from .._time import MINUTE, Times
from .._trades.coupons import Leg
from .fixings import Fixings

_log_growth = compiled(log_growth)


class Projection(NamedTuple):
    """Today's curves of an index and of its currency. On a scenario they keep this ratio."""

    projecting: DiscountCurve
    discounting: DiscountCurve

    def basis(self, starts: Array, ends: Array) -> Array:
        """The log of the index's growth over the currency's."""
        return _log_growth(self.projecting, starts, ends) - _log_growth(self.discounting, starts, ends)


def projection_of(curves: Mapping[str, DiscountCurve], index: str, currency: str) -> Projection:
    return Projection(curves.get(index, curves[currency]), curves[currency])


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
    """`past` has an entry for each of the leg's first periods, whose fixings are due."""

    leg: Leg
    past: tuple[PastInterest, ...]
    resets: PastResets | None


class LegBinder:
    """Many trades share a running period, whose fixings are compounded once."""

    def __init__(self, fixings: Fixings) -> None:
        self.fixings = fixings
        self._on_index = functools.cache(self._period_on_index)

    def bind(self, leg: Leg, live: bool) -> BoundLeg:
        resets = None if leg.reset is None else self._resets(leg)
        index = leg.rate_index
        if index is None or not live:
            return BoundLeg(leg, (), resets)
        starts, _, accruals, _, days = leg.periods
        due = range(leg.fixing_times.searchsorted(MINUTE))
        if not due:
            return BoundLeg(leg, (), resets)
        if isinstance(index, str):
            known, rates = self.fixings.history((index,), starts, True)
            given = namespace(rates).log1p(known * rates[:, 0] * accruals)
            return BoundLeg(leg, tuple(PastInterest(given[k], not known[k], starts[k]) for k in due), resets)
        assert days is not None
        return BoundLeg(
            leg, tuple(self._on_index(index, days[k], days[k + 1], starts[k]) for k in due), resets
        )

    def _period_on_index(self, index: Conventions, start: str, end: str, first: float) -> PastInterest:
        given, reached = (_compounded if index.overnight else _fixed)(index, start, end, self.fixings)
        if index.overnight and reached != start:
            first = self.fixings.clock.time(reached)
        return PastInterest(given, reached < end, first)

    def _resets(self, leg: Leg) -> PastResets:
        assert leg.reset is not None
        resets = np.arange(len(leg.periods.ends)) >= leg.reset.first
        pair = self.fixings.pair(leg.reset.currency, leg.currency)
        known, rates = self.fixings.history((pair,), leg.reset.times, resets)
        return PastResets(namespace(rates).where(known, rates[:, 0], 1), resets & ~known)


def _fixed(index: Conventions, start: str, end: str, fixings: Fixings) -> tuple[Scalar, str]:
    """The log growth that is known, and the day up to which it is."""
    rates = fixings.on(index.name, [index.fixing_day(start)])
    if not rates:
        return 0.0, start
    return namespace(rates).log1p(rates[0] * index.accruals((start, end))[0]), end


def _compounded(index: Conventions, start: str, end: str, fixings: Fixings) -> tuple[Scalar, str]:
    days = _business_days(index, start, end, str(fixings.clock.valuation_date))
    rates = fixings.on(index.name, days[:-1])
    edges = (start, *(min(day, end) for day in days[1 : len(rates) + 1]))
    xp = namespace(rates)
    return xp.log1p(xp.asarray(rates) * index.accruals(edges)).sum() if rates else 0.0, edges[-1]


@functools.lru_cache(maxsize=4096)
def _business_days(index: Conventions, start: str, end: str, today: str) -> tuple[str, ...]:
    """Those whose fixings a period uses up to today, and the next."""
    days = [index.fixing_day(start)]
    while days[-1] <= today and days[-1] < end:
        days.append(_calendars.business_days_later(days[-1], 1, index.calendar))
    return tuple(days)


def leg_payments(legs: tuple[BoundLeg, ...]) -> Times:
    """In no order, and with repeats."""
    return np.concatenate([np.zeros(0), *(bound.leg.periods.payments for bound in legs)])
