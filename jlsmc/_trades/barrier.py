"""Single-barrier options, watched on a schedule or continuously."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, is_traced
from .._errors import JobError
from .._market.observation import Observation
from .._spec import choice, key, non_negative, positive, replace, still_holds
from .._time import MINUTE, Clock, Schedule, Time, Times, locate, merge, refine
from .base import HINTS, Events, Regressors, Step, Trade, option_key, schedule_key, sign, time_key
from .hints import bend, next_event

# The longest Brownian bridge of a continuous barrier: volatility and rates are constant along one.
_BRIDGE = 1 / 24


class Barrier(Trade):
    """A European option that a touch of `barrier` ends (out) or starts (in).

    An out pays its `rebate` at the hit; an in that is never hit pays it at expiry. Continuous
    `observations` last from `window_start` to `window_end`: by default from today to the expiry. A window
    that opened in the past has been hit by any fixing since then.
    """

    type: ClassVar[str] = "barrier"
    _linear_in_jumps = _allows_cash = True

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
            valued = [time for time in clock._valued if start < time < end]
            start = max(start, 0)
            watched = refine(merge(start, valued, end), _BRIDGE) if end >= 0 else np.zeros(0)
        else:
            start = 0
            watched = self._times(clock, "observations")
            if watched[-1] > expiry + MINUTE:
                raise JobError(f"observations: the last one comes after the expiry, {self.expiry}")
        # A window that has closed acts on today's event, through its fixings.
        times = merge(watched if len(watched) else min(expiry, 0), expiry)
        terms = {"watched": locate(times, watched) >= 0, "expires": np.arange(len(times)) == len(times) - 1}
        return Events(times, terms | ({"opens": np.arange(len(times)) == 0} if start > 0 else {}))

    def initial_state(self) -> Any:
        """An in remembers whether it has been hit; an out that has been hit is simply over."""
        return 0.0 if self._remembers else ()

    def step(self, state: Any, terms: Any, market: Observation) -> Step:
        payoff = terms["expires"] * jnp.maximum(sign(self.option) * (market.spot - self.strike), 0)
        rebate = self.rebate
        if self.observations == "continuous":
            hit = terms["watched"] * market._touched(self.barrier, self._side)
            since = market._elapsed / 2
            if "opens" in terms:
                # What the spot did before the window opened does not count.
                beyond = market.above(self._side * market.spot, self._side * self.barrier)
                hit, since = jnp.where(terms["opens"], beyond, hit), jnp.where(terms["opens"], 0, since)
            if "hit_before" in terms:
                hit = jnp.where(terms["hit_before"], 1, hit)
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

    def _after_fixings(
        self, events: Events, times: Times, spots: Float[Array, " times"], clock: Clock
    ) -> Events:
        if self.window_start is None or self._time(clock, "window_start") >= 0:
            return events
        first = np.arange(len(events.times)) == 0
        return replace(
            events, terms=events.terms | {"hit_before": self._hits(clock, times, spots).any() & first}
        )

    def _omissions(self, clock: Clock, times: Times, spots: Float[Array, " times"]) -> list[str]:
        if self.observations != "continuous" or self.window_start is not None:
            return []
        if is_traced(hits := self._hits(clock, times, spots)) or not hits.any():
            return []
        last = np.flatnonzero(hits)[-1]
        return [
            f"window_start: is required, since the fixing of {spots[last]:g} at {clock._label(times[last])} "
            f"is at or past the barrier, {self.barrier:g}; give the date from which it has been watched"
        ]

    def _hits(self, clock: Clock, times: Times, spots: Float[Array, " times"]) -> Bool[Array, " times"]:
        """Which fixings are within the window, and at or past the barrier."""
        start, end = self._window(clock)
        return (self._side * (spots - self.barrier) >= 0) & (times > start - MINUTE) & (times < end + MINUTE)
