"""Single-barrier options, watched on a schedule or continuously."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Scalar
from .._errors import JobError
from .._market.observation import Observation
from .._spec import choice, key, non_negative, positive, still_holds
from .._time import MINUTE, Clock, Schedule, Time, Times, locate, merge, refine
from .base import HINTS, Events, Regressors, Step, Trade, option_key, schedule_key, sign, time_key
from .hints import bend, next_event

# The longest Brownian bridge of a continuous barrier: volatility and rates are constant along one.
_BRIDGE = 1 / 24


class Barrier(Trade):
    """A European option that a touch of `barrier` ends (out) or starts (in).

    An out pays its `rebate` at the hit; an in that is never hit pays it at expiry. Continuous
    `observations` last from `window_start` to `window_end`: by default from today to the expiry.
    """

    type: ClassVar[str] = "barrier"
    _linear_in_jumps = True

    underlying: str = key("text")
    option: str = option_key()
    strike: Scalar = non_negative()
    expiry: Time = time_key()
    kind: str = choice("up_and_out", "up_and_in", "down_and_out", "down_and_in", codes=(1, 2, -1, -2))
    barrier: Scalar = positive()
    observations: Schedule | str = schedule_key(words=("continuous",))
    rebate: Scalar = non_negative(default=0.0)
    window_start: Time | None = time_key(default=None, kw_only=True)
    window_end: Time | None = time_key(default=None, kw_only=True)

    def _finish(self) -> None:
        for name in ("window_start", "window_end"):
            if getattr(self, name) is not None and self.observations != "continuous":
                raise JobError(f"{name}: needs observations to be continuous; a schedule is its own window")

    def events(self, clock: Clock) -> Events:
        expiry = self._time(clock, "expiry")
        if self.observations == "continuous":
            start, end = self._window(clock)
            start, valued = max(start, 0), [time for time in clock._valued if start < time < end]
            watched = refine(merge(start, valued, end), _BRIDGE) if end >= 0 else np.zeros(0)
        else:
            start, watched = 0, self._times(clock, "observations")
            if watched[-1] > expiry + MINUTE:
                raise JobError(f"observations: the last one comes after the expiry, {self.expiry}")
        times = merge(watched, expiry)
        terms = {"watched": locate(times, watched) >= 0, "expires": np.arange(len(times)) == len(times) - 1}
        return Events(times, terms | ({"opens": np.arange(len(times)) == 0} if start > 0 else {}))

    def initial_state(self) -> Any:
        """An in remembers whether it has been hit; an out that has been hit is simply over."""
        return 0.0 if self._remembers else ()

    def step(self, state: Any, terms: Any, market: Observation) -> Step:
        payoff = terms["expires"] * jnp.maximum(sign(self.option) * (market.spot - self.strike), 0)
        rebate = self.rebate
        if self.observations == "continuous":
            hit, since = terms["watched"] * market._touched(self.barrier, self._side), market._elapsed / 2
            if "opens" in terms:
                # What the spot did before the window opened does not count.
                beyond = market.above(self._side * market.spot, self._side * self.barrier)
                hit, since = jnp.where(terms["opens"], beyond, hit), jnp.where(terms["opens"], 0, since)
            # The hit came half a step ago on average, and the rebate has earned interest since.
            rebate = rebate / market.discount(market.time + since)
        else:
            hit = terms["watched"] * market.above(self._side * market.spot, self._side * self.barrier)
        if_out = hit * rebate + (1 - hit) * payoff
        if not self._remembers:
            return Step(flow=if_out, survival=1 - hit)
        started = state + (1 - state) * hit
        if_in = started * payoff + (1 - started) * terms["expires"] * self.rebate
        knocks_in = self._knocks_in
        return Step(
            state=knocks_in * started,
            flow=jnp.where(knocks_in, if_in, if_out),
            survival=1 - hit * (1 - knocks_in),
        )

    def regressors(self, state: Any, events: Events, market: Observation) -> Regressors:
        level, width = bend(self.barrier, next_event(events, market), market)
        # A barrier that is always watched leaves a true kink, and the knots must close in on it.
        if self.observations == "continuous":
            waits = jnp.any(events.terms.get("opens", False) & events.after(market.time))
            width = jnp.where(waits, width, width / 16)
        levels = (level, width), bend(self.strike, events.times.max(), market)
        return Regressors(market.spot, linear=(state,) if self._remembers else (), levels=levels, floor=0.0)

    def _window(self, clock: Clock) -> tuple[float, float]:
        expiry = self._time(clock, "expiry")
        start = -math.inf if self.window_start is None else self._time(clock, "window_start")
        end = expiry if self.window_end is None else self._time(clock, "window_end")
        if end > expiry + MINUTE:
            raise JobError(f"window_end: {self.window_end} comes after the expiry, {self.expiry}")
        if start > end - MINUTE:
            raise JobError(f"window_start: {self.window_start} must come before the window's end")
        return start, end

    def _terms_before(self, terms: Any) -> Any:
        watched = terms["watched"] & ~terms["opens"] if "opens" in terms else terms["watched"]
        return dict.fromkeys(terms, False) | {"watched": watched}

    @property
    def _continuous(self) -> bool:
        return self.observations == "continuous" and still_holds(type(self), "_continuous", HINTS)

    @property
    def _side(self) -> Scalar:
        """1 for up and -1 for down. In compiled code `kind` is that number, doubled for an in."""
        if not isinstance(self.kind, str):
            return jnp.sign(self.kind)
        return 1 if self.kind.startswith("up") else -1

    @property
    def _knocks_in(self) -> Scalar:
        return float(self.kind.endswith("in")) if isinstance(self.kind, str) else jnp.abs(self.kind) - 1

    @property
    def _remembers(self) -> bool:
        """Code that serves every kind carries an in's state on an out too, where it stays 0."""
        return not isinstance(self.kind, str) or self.kind.endswith("in")

    def _warnings(self, spot: float) -> list[str]:
        if self._side * (spot - self.barrier) < 0 or (self.window_start, self.window_end) != (None, None):
            return []
        return [f"today's spot, {spot:g}, is already at or past the barrier, {self.barrier:g}"]

    def _fixing_warnings(self, clock: Clock, times: Times, spots: Float[np.ndarray, " times"]) -> list[str]:
        """Fixings need not show a continuous barrier's whole past, so the user must book a hit."""
        start, end = self._window(clock)
        watched = (times < 0) & (times > start - MINUTE) & (times < end + MINUTE)
        hits = np.flatnonzero(watched & (self._side * (spots - self.barrier) >= 0))
        if self.observations != "continuous" or not hits.size:
            return []
        remedy = "it has ended, so leave it out" if self.kind.endswith("out") else "book it as a european"
        return [
            f"the fixing of {spots[hits[-1]]:g} at {clock._label(times[hits[-1]])} is at or past the "
            f"barrier, {self.barrier:g}, which is watched only from today; if the trade was live then, "
            f"{remedy}"
        ]
