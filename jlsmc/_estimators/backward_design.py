"""Where the backward pass starts each step: one path from each of many cells along the main regressor."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._arrays import Scalar, flatten, materialised, take, unless_skipped
from .._execution.programs import compiled
from .._models.world import Factors
from .._regression.solve import frozen
from .._regression.splines import locate
from .._regression.surface import Frame
from .._sampling.hashing import Stream, fold, normal, uniform
from .._scenarios.design import SPREAD, ray_scores
from .._scenarios.steps import Steps
from .base import design_past
from .fit import find_frame
from .priced_trade import PricedTrade, Start, State
from .regressors import linear_parts, scenario_inputs


class StepDesign(NamedTuple):
    """A cell that no path reached has the weight 0. `typical` is the share of the scenarios in each cell."""

    frame: Frame
    starts: Start
    weights: Float[Array, " points"]
    typical: Float[Array, " points"]


def _widening(
    priced: PricedTrade, today: Factors, seed: Array, count: int, rays: bool, external: bool
) -> Callable[[Factors, Scalar], Factors]:
    """Spreads the odd paths over where the pricing model takes a spot by some time.

    That model has its own drift, and may have more volatility than the scenarios.
    """
    world = priced.world
    quotes = priced.view(today, 0.0)._quotes
    paths = np.arange(count)
    spreads = {}
    for k, name in enumerate(world.first_legs(priced.observables)):
        key = fold(0, seed, Stream.BACKWARD, Stream.SPREAD, k)
        outer = 0 if external else world.volatility(name, today, 0.0)
        scores = jnp.where(rays & (paths % 4 == 3), ray_scores(seed, count), 1.5 * normal(fold(key, paths)))
        wider = jnp.maximum(quotes[k].volatility, outer)
        shares = uniform(fold(key, Stream.TOUCH, paths))
        spreads[name] = (
            materialised(paths % 2 * jnp.stack([scores * (wider - outer), shares])),
            (wider**2 - outer**2) / 2,
        )

    def widened(factors: Factors, time: Scalar) -> Factors:
        factors = dict(factors)
        time = jnp.maximum(time, 0)
        for name, ((scores, shares), convexity) in spreads.items():
            drift = world.assets[name].model.drift
            gap = (0 if drift is None else world.log_growth(name, time) - drift * time) - convexity * time
            moves = frozen(scores * jnp.sqrt(time + SPREAD) + shares * gap).astype(jnp.float32)
            factors[name] = (factors[name][0] * jnp.exp(moves), *factors[name][1:])
        return factors

    return widened


@compiled
def step_designs(
    priced: PricedTrade,
    steps: Steps,
    at_events: Factors,
    at_steps: Factors,
    seed: UInt32[Array, ""],
    count: int,
    shape: tuple[int, int],
    rays: bool,
    external: bool,
) -> tuple[Start, StepDesign]:
    """Today's own start, and each step's design: `shape` is its intervals, and the cells in each."""
    at_events, at_steps = jax.tree.map(lambda x: x[:, :count], (at_events, at_steps))
    intervals, cells = shape
    order = jnp.arange(count)
    today = take(at_steps, (0, 0))
    widened = _widening(priced, today, seed, count, rays, external)
    at_events = jax.vmap(widened)(at_events, priced.events.times)
    past = design_past(priced, at_events, take(at_steps, 0), seed, count, steps.starts[-1])
    first = today, take(past.at(priced, 0.0).states, 0)
    linear = linear_parts(priced, first, 0.0) if priced.traits.hinted else []
    extremes = frozen(
        [
            (x.min(), x.max()) if free else None
            for x, free in zip(jax.tree.leaves(past.states), linear, strict=False)
        ]
    )

    def alternating(states: State, turns: Array) -> State:
        """Any spot with any state is a valid start. The value is linear in these parts of the state, so their
        extremes pin it down everywhere, also before any path has crossed a barrier."""
        leaves, structure = flatten(states)
        parts = zip(leaves, extremes or [None] * len(leaves), strict=True)
        return structure.unflatten(
            [x if ends is None else jnp.where(turns % 2 == 0, *ends) for x, ends in parts]
        )

    def on_step(time: Scalar, factors: Factors) -> StepDesign:
        factors = widened(factors, time)
        states, alive, *_ = past.at(priced, time)
        x = scenario_inputs(priced, (factors, alternating(states, order // 4)), time, count)
        # A curve's rates are linear in its factors, so only a trade on spots needs the sort.
        on_spots = bool(priced.observables.underlyings)
        frame = find_frame(
            x, None, intervals, on_spots, jnp.argsort(frozen(x.values[0])) if on_spots else None
        )
        piece, along = jax.vmap(locate, (None, 0))(frame.knots, frozen(x.values[0]))
        places = jnp.clip(((piece - 1 + along) * cells).astype(order.dtype), 0, intervals * cells - 1)
        chosen = jnp.full(intervals * cells, -1, order.dtype).at[places].max(order)
        typical = jax.ops.segment_sum(frozen(alive[::2]), places[::2], len(chosen)) / (count // 2)
        factors, states = take((factors, states), jnp.maximum(chosen, 0))
        starts = factors, alternating(states, jnp.cumsum(chosen >= 0))
        return StepDesign(frame, starts, (chosen >= 0) * jnp.ones(len(chosen)), typical)

    work = steps.real, steps.starts, at_steps
    return first, jax.lax.map(lambda step: unless_skipped(step[0], on_step, *step[1:]), work)
