"""Swaps, and the right to enter one."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._arrays import Scalar, safe_divide, safe_sqrt
from .._errors import JobError
from .._market.observation import Observation
from .._spec import choice, key, positive
from .._time import MINUTE, Clock, Periods, Schedule, Times
from .base import Events, Regressors, Step, Trade, schedule_key, sign
from .coupons import Leg
from .hints import next_event

# Holidays move a date by up to a week. The half day covers every day count.
_ROLL = 7.5 / 365


class SwapTerms(Trade):
    """The keys and coupons that a swap and a swaption share."""

    _linear_in_jumps = True

    currency: str = key("text")
    side: str = choice("payer", "receiver", events_only=True)
    notional: Scalar = positive()
    fixed_rate: Scalar = key("number")
    fixed: Schedule = schedule_key()
    floating: Schedule = schedule_key()
    spread: Scalar = key("number", default=0.0, kw_only=True)

    def step(self, state: Any, terms: Any, market: Observation) -> Step:
        return Step()

    def _legs(self, clock: Clock) -> tuple[Leg, ...]:
        side, currency = sign(self.side), self.currency
        fixed, floating = (
            _only(p := self._periods(clock, leg), p.ends > MINUTE) for leg in ("fixed", "floating")
        )
        return (
            Leg(currency, fixed, -side, self.notional, self.fixed_rate),
            Leg(currency, floating, side, self.notional, self.spread, rate_index=currency),
        )


def _only(periods: Periods, kept: Bool[np.ndarray, " periods"]) -> Periods:
    return Periods(*(column[kept] for column in periods))


class Swap(SwapTerms):
    """A payer pays `fixed_rate` and receives each floating period's simple rate plus `spread`."""

    type: ClassVar[str] = "swap"

    def events(self, clock: Clock) -> Events:
        return Events([])


class Swaption(SwapTerms):
    """The right to enter the swap's periods that start on or after the exercise time.

    A holiday may roll a period's start back past its exercise date. That exercise then moves to the start.
    """

    type: ClassVar[str] = "swaption"

    exercises: Schedule = schedule_key()
    settlement: str = choice("physical", "cash", default="physical", events_only=True)

    def events(self, clock: Clock) -> Events:
        written, starts = self._exercises(clock)
        # An exercise that is still to come must not lapse, so there `_legs` moves the start instead.
        times = np.where((starts < 0) & (written >= 0), written, starts)
        last = max(self._periods(clock, leg).starts[-1] for leg in ("fixed", "floating"))
        if starts[-1] > last + MINUTE:
            raise JobError(
                f"exercises: {clock._label(times[-1])} comes after the start of the last period, "
                f"{clock._label(last)}"
            )
        return Events(times[times >= min(times[-1], 0)], exercisable=True)

    def _legs(self, clock: Clock) -> tuple[Leg, ...]:
        (written, starts), first = self._exercises(clock), self.events(clock).times[0]
        since = starts[written > first - MINUTE][0] - MINUTE
        return tuple(
            leg._replace(
                periods=_only(
                    leg.periods._replace(starts=np.maximum(leg.periods.starts, first)),
                    leg.periods.starts > since,
                )
            )
            for leg in super()._legs(clock)
        )

    def _exercises(self, clock: Clock) -> tuple[Times, Times]:
        """The exercise times as written, and the time from which each one enters the periods.

        That is earlier where a leg's nearest start is up to a week before, and has no exercise of its own.
        """
        written = self._times(clock, "exercises")
        entered, previous = written, np.append(-np.inf, written[:-1])
        for leg in ("fixed", "floating"):
            starts = self._periods(clock, leg).starts
            nearest = starts[np.searchsorted((starts[1:] + starts[:-1]) / 2, written)]
            rolled = (nearest < written - MINUTE) & (nearest > written - _ROLL) & (previous < nearest - _ROLL)
            entered = np.where(rolled, np.minimum(entered, nearest), entered)
        return written, entered

    @property
    def _delivers(self) -> bool:
        return self.settlement == "physical"

    def exercise(self, state: Any, events: Events, market: Observation) -> Scalar:
        coupons = events._coupons
        assert coupons is not None
        at_end, at_start = coupons.amounts()
        ends, starts = (
            market.discount(jnp.maximum(times, market.time)) for times in (coupons.ends, coupons.starts)
        )
        return jnp.sum((coupons.starts >= market.time - MINUTE) * (at_end * ends + at_start * starts))

    def regressors(self, state: Any, events: Events, market: Observation) -> Regressors:
        # The forward zero rate over the swap stands in for the swap rate, at a fraction of the cost.
        assert events._coupons is not None
        start, end = next_event(events, market), events._coupons.ends.max()
        near, far = market._curve.log_discount(start), market._curve.log_discount(end)
        width = market.volatility * safe_sqrt(start - market.time)
        return Regressors(
            safe_divide(near - far, end - start),
            scale=jnp.exp(near),
            levels=((self.fixed_rate - self.spread, width),),
            floor=0.0,
        )
