"""The Bermudan option on a spot."""

from typing import Any, ClassVar

from .._arrays import Scalar
from .._market.observation import Observation
from .._spec import key, non_negative
from .._time import Clock, Schedule, Time
from .base import Events, Regressors, Step, Trade, option_key, schedule_key, sign
from .exercises import exercised_key, remaining, settled, taken_exercise
from .hints import bend, next_event


class Bermudan(Trade):
    """Pays the option's payoff at the exercise time that its holder chooses.

    Once `exercised` is a date, it has been paid and is worth nothing.
    """

    type: ClassVar[str] = "bermudan"
    _linear_in_jumps = _allows_cash = True

    underlying: str = key("text")
    option: str = option_key()
    strike: Scalar = non_negative()
    exercises: Schedule = schedule_key()
    exercised: Time | None = exercised_key()

    def events(self, clock: Clock) -> Events:
        times = self._times(clock, "exercises")
        taken = taken_exercise(clock, self.exercised, times)
        return Events(remaining(times) if taken is None else settled(times[taken]), exercisable=True)

    def step(self, state: Any, terms: Any, market: Observation) -> Step:
        return Step()

    def exercise(self, state: Any, events: Events, market: Observation) -> Scalar:
        # Not floored at zero, so that rounding in the fit never exercises an option out of the money.
        return sign(self.option) * (market.spot - self.strike)

    def regressors(self, state: Any, events: Events, market: Observation) -> Regressors:
        return Regressors(
            market.spot, levels=(bend(self.strike, next_event(events, market), market),), floor=0.0
        )
