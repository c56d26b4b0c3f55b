"""A trade's past on each scenario."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, safe_sqrt, take
from .._market.jumps import Jumps, step
from .._market.observation import Observation, Previous
from .._models.world import Factors
from .._regression.surface import Surface
from .._scenarios.paths import Paths
from .._spec import replace
from .exercise import exercise_and_hold
from .position import Position, Setting, previous


class Past(NamedTuple):
    """Entry k of `states` and `alive` holds after k events. The rest have one entry for each event."""

    states: Any
    alive: Float[Array, "events+1 scenarios"]
    flows: Float[Array, "events scenarios"]
    exercised: Float[Array, "events scenarios"]
    proceeds: Float[Array, "events scenarios"]

    def at(self, position: Position, time: Scalar) -> tuple[Any, Float[Array, " scenarios"]]:
        """The state and the survival weight once the events at `time` have happened."""
        return take((self.states, self.alive), jnp.sum(~position.events.after(time)))


def _remembered(position: Position, event: Scalar, market: Observation) -> Observation:
    """The market with an event's values from `market.fixings` in place of today's."""
    known, values = position.history.known[event], position.history.values[event]
    if not market._quotes:
        return replace(market, _fixing=(values[0], known))
    quotes = tuple(
        replace(quote, spot=jnp.where(known, values[k], quote.spot)) for k, quote in enumerate(market._quotes)
    )
    return replace(market, _quotes=quotes)


def _nudged(setting: Setting, factors: Factors, market: Observation, share: float) -> Factors:
    """The factors with the trade's main one moved by a share of one step's standard deviation."""
    move = share * market.volatility * safe_sqrt(market._elapsed)
    if setting.needs.underlyings:
        name = setting.world.first_legs(setting.needs)[0]
        return factors | {name: (factors[name][0] * (1 + move), *factors[name][1:])}
    name = setting.needs.currency
    return factors | ({name: tuple(x + move for x in factors[name])} if name in factors else {})


def replay(
    setting: Setting, position: Position, paths: Paths, jumps: Jumps, rule: Surface | None = None
) -> Past:
    """Run the trade's events along the scenarios. Without a `rule` it is never exercised."""
    events, needs, count = position.events, setting.needs, len(paths._indices)

    def decide(event: Scalar, factors: Factors, state: Any, market: Observation) -> tuple[Array, Array]:
        def advantage(factors: Factors) -> tuple[Array, Array]:
            assert rule is not None
            exercise, hold = exercise_and_hold(
                setting, position, rule, event, state, setting.view(factors, market.time)
            )
            return exercise - hold, exercise

        gap, proceeds = advantage(factors)
        # The two values meet at a tangent, so the ramp's width comes from the local slope of the gap.
        move = (
            0.0
            if jumps is Jumps.SHARP
            else 10 * jnp.abs(advantage(_nudged(setting, factors, market, 0.1))[0] - gap)
        )
        return 1 - step(-gap, move, jumps), proceeds

    def on_event(carry: Any, event: Scalar) -> tuple[Any, Any]:
        (states, alive, before), time = carry, events.times[event]
        today = jnp.maximum(time, 0)
        # An event that is already past is certain, and gets no ramp.
        since = jnp.where(
            time > 0, jnp.maximum(events.times[jnp.maximum(event - 1, 0)] * (event > 0), 0), time
        )
        uniforms = paths._uniforms(setting.world.first_legs(needs)[0], time) if needs.underlyings else None

        def on_scenario(
            factors: Factors, state: Any, alive: Scalar, before: Previous, uniform: Scalar
        ) -> tuple[Any, Any]:
            market = replace(
                setting.world.observe(factors, today, needs),
                time=time,
                _jumps=jumps,
                _previous=replace(before, time=since),
                _uniform=uniform,
            )
            if setting.seasoned:
                market = _remembered(position, event, market)
            state, flow, survival = position.step(state, jnp.where(position.real[event], event, -1), market)
            exercised = proceeds = jnp.zeros(())
            if rule is not None:
                open_ = events.exercisable[event] & (time >= 0)
                exercised, proceeds = jax.lax.cond(
                    open_, lambda: decide(event, factors, state, market), lambda: (exercised, proceeds)
                )
            kept = alive * survival
            return (state, kept * (1 - exercised), previous(market)), (
                alive * flow,
                kept * exercised,
                proceeds,
            )

        carry, outputs = paths._each(on_scenario)(
            paths._at(today, setting.bridged_events), states, alive, before, uniforms
        )
        return carry, (*carry[:2], *outputs)

    first = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (count, *x.shape)), (position.initial_state(), jnp.ones(()))
    )
    start = paths._each(lambda factors: previous(setting.world.observe(factors, 0.0, needs)))(
        take(paths._factors, 0)
    )
    _, (states, alive, *rest) = jax.lax.scan(on_event, (*first, start), jnp.arange(len(events.times)))
    return Past(*jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, (states, alive)), *rest)
