"""Swaps, and the right to enter one."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Scalar, safe_divide, safe_sqrt
from .._errors import JobError
from .._market.observation import Observation
from .._spec import choice, is_built_in, key, positive, replace
from .._time import MINUTE, Clock, Schedule, Time, Times
from .base import NO_EVENTS, Events, Regressors, Step, schedule_key, sign
from .coupons import Leg, checked_list, is_listed
from .exercises import HOLIDAY_ROLL, exercised_key, remaining, settled, taken_exercise
from .hints import next_event
from .rates import RateTrade, Unpaid, required


class SwapTerms(RateTrade):
    """The keys and coupons that a swap and a swaption share."""

    _linear_in_jumps = True
    _schedules = ("fixed", "floating")

    side: str = required(choice("payer", "receiver", events_only=True))
    notional: Scalar = required(positive(or_list=True))
    fixed_rate: Scalar = required(key("number", or_list=True))
    fixed: Schedule | None = schedule_key(default=None)
    floating: Schedule | None = schedule_key(default=None)
    spread: Scalar = key("number", default=0.0, kw_only=True, or_list=True)

    def step(self, state: Any, terms: Any, market: Observation) -> Step:
        return Step()

    def _legs(self, clock: Clock) -> tuple[Leg, ...]:
        side = sign(self.side)
        index = self._index(clock)
        currency = self.currency if index is None else index.currency
        fixed, floating = (self._unpaid(clock, name, index) for name in self._schedules)
        rate = _still_to_pay("fixed_rate", self.fixed_rate, fixed, "fixed")
        spread = _still_to_pay("spread", self.spread, floating, "floating")
        legs = (
            Leg(currency, fixed.periods, -side, self.notional, rate),
            Leg(currency, floating.periods, side, self.notional, spread, index or currency, floating.fixes),
        )
        if not is_listed(self.notional):
            return legs
        ends = self._accrual(clock, "fixed").ends
        notionals = checked_list("notional", self.notional, len(ends), "fixed periods")
        return tuple(
            leg._replace(notional=np.float64(1), shares=notionals[_within(leg, ends)])  # type: ignore[index]
            for leg in legs
        )

    def _summarised(self) -> "SwapTerms":
        names = [name for name in ("notional", "fixed_rate", "spread") if is_listed(getattr(self, name))]
        # A user's payoff may read the lists themselves.
        return replace(
            self, **{name: getattr(self, name).mean() for name in names if is_built_in(type(self))}
        )


def _still_to_pay(name: str, number: Scalar, unpaid: Unpaid, leg: str) -> Scalar:
    if not is_listed(number):
        return number
    count = unpaid.paid + len(unpaid.periods.ends)
    return checked_list(name, number, count, f"{leg} periods")[unpaid.paid :]  # type: ignore[index]


def _within(leg: Leg, ends: Times) -> Int[np.ndarray, " periods"]:
    """For each of its periods, the one in which it starts among those with these `ends`."""
    starts, own_ends, *_ = leg.periods
    soon = starts + np.minimum((own_ends - starts) / 2, HOLIDAY_ROLL)
    return np.minimum(ends.searchsorted(soon), len(ends) - 1)


class Swap(SwapTerms):
    """A payer pays `fixed_rate` and receives each floating period's rate plus `spread`.

    That rate is `index`'s, or without one the simple rate of the currency's curve.
    Give `index` and `end`, or else `currency` and the schedules `fixed` and `floating`.
    `notional` and `fixed_rate` may have an entry for each fixed period, and `spread` for each floating one.
    """

    type: ClassVar[str] = "swap"

    def events(self, clock: Clock) -> Events:
        return NO_EVENTS


class Swaption(SwapTerms):
    """The right to enter the swap's periods that start on or after the exercise time.

    A holiday may roll a period's start back past its exercise date. That exercise then moves to the start.
    A rate that would fix before the exercise that enters it fixes at that exercise. The swap's terms are
    given as `Swap`'s are. `exercised` is the date on which the right was used, or False if it was not.

    `settlement="cash"` pays the swap's value. `"par_yield"` discounts its annuity at its own par rate.
    """

    type: ClassVar[str] = "swaption"

    exercises: Schedule = required(schedule_key())
    settlement: str = choice("physical", "cash", "par_yield", default="physical", events_only=True)
    exercised: Time | None = exercised_key()

    def events(self, clock: Clock) -> Events:
        written, starts = self._exercises(clock)
        # An exercise that is still to come must not lapse, so there `_legs` moves the start instead.
        times = np.where((starts < 0) & (written >= 0), written, starts)
        last = max(self._accrual(clock, leg).starts[-1] for leg in self._schedules)
        if starts[-1] > last + MINUTE:
            raise JobError(
                f"exercises: {clock._label(times[-1])} comes after the start of the last period, "
                f"{clock._label(last)}"
            )
        if (taken := taken_exercise(clock, self.exercised, written)) is None:
            return Events(remaining(times), exercisable=True)
        return NO_EVENTS if self._delivers else Events(settled(times[taken]), exercisable=True)

    def _legs(self, clock: Clock) -> tuple[Leg, ...]:
        written, starts = self._exercises(clock)
        if (taken := taken_exercise(clock, self.exercised, written)) is not None:
            return tuple(_entered(leg, starts[taken]) for leg in super()._legs(clock))
        times = self.events(clock).times
        first = starts[written > times[0] - MINUTE][0]
        legs = []
        for leg in (_entered(whole, first) for whole in super()._legs(clock)):
            moved = np.maximum(leg.periods.starts, times[0])
            latest = times[times.searchsorted(moved + MINUTE) - 1]
            fixes = np.where(leg.fixing_times < latest - MINUTE, latest, leg.fixing_times)
            legs.append(leg._replace(periods=leg.periods._replace(starts=moved), fixes=fixes))
        return tuple(legs)

    def _exercises(self, clock: Clock) -> tuple[Times, Times]:
        """The exercise times as written, and the time from which each one enters the periods.

        That is earlier where a leg's nearest start is up to a week before, and has no exercise of its own.
        """
        written = self._times(clock, "exercises")
        entered = written
        previous = np.append(-np.inf, written[:-1])
        for leg in self._schedules:
            starts = self._accrual(clock, leg).starts
            nearest = starts[np.searchsorted((starts[1:] + starts[:-1]) / 2, written)]
            rolled = (
                (nearest < written - MINUTE)
                & (nearest > written - HOLIDAY_ROLL)
                & (previous < nearest - HOLIDAY_ROLL)
            )
            entered = np.where(rolled, np.minimum(entered, nearest), entered)
        return written, entered

    def _omissions(self, clock: Clock, times: Times, spots: Float[Array, " times"]) -> list[str]:
        last = self._times(clock, "exercises")[-1]
        runs = any(self._accrual(clock, leg).payments[-1] > MINUTE for leg in self._schedules)
        if self.exercised is not None or last >= 0 or not (self._delivers and runs):
            return []
        return [
            f"exercised: is required, since the last exercise, {clock._label(last)}, is past and the swap "
            "would still run; give the date on which it was exercised, or false"
        ]

    @property
    def _delivers(self) -> bool:
        return self.settlement == "physical"

    def exercise(self, state: Any, events: Events, market: Observation) -> Scalar:
        coupons = events._coupons
        assert coupons is not None
        return coupons.unfixed_value(market) if coupons.par_yield is None else coupons.par_yield_value(market)

    def regressors(self, state: Any, events: Events, market: Observation) -> Regressors:
        # The forward zero rate over the swap stands in for the swap rate, at a fraction of the cost.
        coupons = events._coupons
        assert coupons is not None
        start = next_event(events, market)
        end = coupons.ends.max()
        basis = safe_divide(coupons.basis.sum(), jnp.sum(coupons.floats * (coupons.ends - coupons.starts)))
        near, far = market._curve.log_discount(start), market._curve.log_discount(end)
        width = market.volatility * safe_sqrt(start - market.time)
        return Regressors(
            safe_divide(near - far, end - start),
            scale=jnp.exp(near),
            levels=((jnp.mean(self.fixed_rate) - jnp.mean(self.spread) - basis, width),),
            floor=0.0,
        )


def _entered(leg: Leg, since: float) -> Leg:
    """Its periods that start on or after a time."""
    return leg.since(int(np.sum(leg.periods.starts <= since - MINUTE)))
