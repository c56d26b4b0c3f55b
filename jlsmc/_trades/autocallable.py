"""The autocallable note."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Scalar, namespace
from .._errors import JobError
from .._market.observation import Observation
from .._spec import key, non_negative, positive
from .._time import Clock, Schedule
from .base import Events, Regressors, Step, Trade, schedule_key
from .hints import bend, next_event


class Autocallable(Trade):
    """On each observation, with S the spot:

    - at or above `coupon_level` it pays `notional` times `coupon`, and with `memory` the missed coupons too;
    - at or above `call_level` it repays the notional, and ends;
    - on the last one it otherwise repays the notional, times S / `strike` if S is at or below `knock_in`.

    `call_level`, `coupon` and `coupon_level` are each one number, or one for each observation.
    """

    type: ClassVar[str] = "autocallable"
    _linear_in_jumps = True

    underlying: str = key("text")
    notional: Scalar = positive()
    strike: Scalar = positive()
    observations: Schedule = schedule_key()
    call_level: Scalar = positive(or_list=True, events_only=True)
    coupon: Scalar = non_negative(or_list=True, events_only=True)
    coupon_level: Scalar = non_negative(or_list=True, events_only=True)
    knock_in: Scalar = non_negative()
    memory: bool = key("flag", default=False, codes=(0, 1))

    def events(self, clock: Clock) -> Events:
        times = self._times(clock, "observations")
        terms = {"last": np.arange(len(times)) == len(times) - 1}
        for name in ("call_level", "coupon", "coupon_level"):
            given = getattr(self, name)
            if np.size(given) not in (1, len(times)):
                raise JobError(f"{name}: there are {np.size(given)} values for {len(times)} observations")
            terms[name] = namespace(given).broadcast_to(given, times.shape)
        return Events(times, terms)

    def initial_state(self) -> Scalar:
        """The coupons that have been missed, and may still be paid."""
        return 0.0

    def step(self, state: Scalar, terms: dict[str, Array], market: Observation) -> Step:
        spot = market.spot
        call_level = terms["call_level"]
        due = state + terms["coupon"]
        called, paid = market.above(spot, call_level), market.above(spot, terms["coupon_level"])
        # No two jumps multiply each other: of two levels, the order says which can both be reached.
        lost = jnp.where(self.knock_in < call_level, market.below(spot, self.knock_in), 1 - called)
        missed = jnp.where(terms["coupon_level"] < call_level, 1 - paid, 1)
        repaid = jnp.where(terms["last"], 1 - lost * (1 - spot / self.strike), called)
        return Step(
            state=self.memory * missed * due, flow=self.notional * (paid * due + repaid), survival=1 - called
        )

    def regressors(self, state: Scalar, events: Events, market: Observation) -> Regressors:
        soon = next_event(events, market)
        call, coupon = (
            jnp.sum(jnp.where(events.times == soon, events.terms[name], 0))
            for name in ("call_level", "coupon_level")
        )
        levels = (
            bend(call, soon, market),
            bend(coupon, soon, market),
            bend(self.knock_in, events.times.max(), market),
        )
        return Regressors(market.spot, linear=(state,), levels=levels, floor=0.0)
