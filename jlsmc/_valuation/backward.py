"""One step at a time, backwards: each date's targets end on the next date's fit.

The cost grows with the dates, where paths to maturity grow with their square. The values are right
where a restart of the pricing model on a later date has the same law, and the regressors hold its whole
state. Elsewhere the pass still gives a good exercise rule, and paths to maturity then apply it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, safe_divide, take, unless_skipped
from .._market.jumps import Jumps
from .._models.spot import Scalars
from .._regression.solve import frozen
from .._regression.splines import locate
from .._regression.surface import Frame, Smoothing, Surface, fit_surface
from .._sampling.construction import correlate
from .._sampling.hashing import Stream, fold, normal, uniform
from .._sampling.sobol import sobol
from .._scenarios.paths import Paths
from .._spec import replace
from .._time import MINUTE
from .fit import Effort, Fit, assess, find_frame, with_draws
from .history import replay
from .inner import can_exercise, move
from .position import Position, Setting, previous
from .regressors import inputs, scenario_inputs

_REPLICATES = 4
_PATHS = 96
_REACH = 5.0
_GOLDEN = (5**0.5 - 1) / 2


def _widened(setting: Setting, pool: Paths) -> Paths:
    """The pool, with its odd paths spread over where the pricing model takes a spot.

    That model may have more volatility than the scenarios, and has its own drift.
    """
    factors, odd, today = (
        dict(pool._factors),
        pool._indices % 2,
        setting.view(take(pool._factors, (0, 0)), 0.0),
    )
    for k, name in enumerate(setting.world.first_legs(setting.needs)):
        spots, key = factors[name][0], fold(pool._key, Stream.BACKWARD, Stream.SPREAD, k)
        steps = jnp.sqrt(jnp.diff(pool._grid, prepend=0))[:, None] * normal(
            fold(fold(key, np.arange(len(spots)))[:, None], pool._indices)
        )
        typical = jnp.log(spots[:, :512:2] / setting.world.assets[name].spot).mean(1)
        gap = (setting.world.log_growth(name, pool._grid) - typical)[:, None] * uniform(
            fold(key, Stream.TOUCH, pool._indices)
        )
        # A scan, since `cumsum` is ten times slower on a CPU.
        walk = jax.lax.scan(lambda total, step: (total + step,) * 2, jnp.zeros_like(steps[0]), steps)[1]
        factors[name] = (
            spots * jnp.exp(frozen(odd * (today._quotes[k].volatility * walk + gap))),
            *factors[name][1:],
        )
    return replace(pool, _factors=factors)


def _draws(
    key: Any, mixing: Array, paths: int, points: int
) -> Callable[[Scalar], tuple[Float[Array, "normals replicates paths points"], Array]]:
    """Gives a step's normals and their masses."""

    def keys(step: Scalar) -> Array:
        return fold(key, step, np.arange(_REPLICATES))[:, None, None]

    def quasi_random(step: Scalar) -> tuple[Array, Array]:
        numbers = jnp.arange(points) * paths + jnp.arange(paths)[:, None]
        bits = sobol(keys(step), numbers[None], len(mixing), points * paths)
        return correlate(mixing, normal(bits)[None])[0], jnp.full((1, 1, 1), 1 / paths)

    if len(mixing) > 1:
        return quasi_random
    # The trapezoid rule is all but exact on a smooth integrand. Its error on a kink depends on where the
    # nodes fall, so they shift by the golden ratio from each point to the next, and the fit averages it.
    # Each step has other points, so all steps can share the nodes.
    shifts = (uniform(keys(0)) + np.arange(points) * _GOLDEN % 1) % 1
    normals = _REACH * (2 * (jnp.arange(paths)[:, None] + shifts) / paths - 1)
    masses = jnp.exp(-(normals**2) / 2)
    nodes = normals[None], masses * (1 / masses.sum(1, keepdims=True))
    return lambda _: nodes


def fit_backward(setting: Setting, position: Position, pool: Paths, effort: Effort, jumps: Jumps) -> Fit:
    pool, nodes = _widened(setting, pool), position.step_by_step
    past, order, mixing = (
        replay(setting, position, pool, Jumps.SHARP),
        pool._indices,
        setting.mixing(take(pool._factors, 0)),
    )
    intervals, per_interval = effort.intervals(32), 16 if len(mixing) == 1 else 32
    # The trapezoid rule needs closer nodes on a jump, or on a ramp, than on a kink.
    default = _PATHS * (4 if len(mixing) == 1 and jumps is not Jumps.INTEGRATED else 1)
    points, paths = (
        intervals * per_interval,
        max(math.ceil((effort.inner_paths or default) * 3**effort.level / _REPLICATES), 8),
    )
    smoothing = Smoothing((1e-7, 1e-4), (1e-4,)) if len(mixing) == 1 else Smoothing((1e-5, 1e-2), (1e-3, 1.0))
    times = jnp.append(0, jnp.maximum(nodes.times[:-1], 0))
    draws = _draws(fold(pool._key, Stream.BACKWARD), mixing, paths, points)

    def design(time: Scalar) -> tuple[Frame, Any, Array, Array]:
        """One path from each of many cells along the main regressor: in order, and dense where it bends."""
        factors, (states, alive) = (
            pool._at(time, setting.bridged_events or setting.bridged_times),
            past.at(position, time),
        )
        x = scenario_inputs(setting, position, (factors, states), time, len(order))
        if x.linear:
            # Any spot with any state is a valid start, and mixing them pins each link down everywhere.
            states = jax.tree.map(lambda state: jnp.roll(state, 2, 0), states)
            x = scenario_inputs(setting, position, (factors, states), time, len(order))
        frame = find_frame(x, None, intervals)
        piece, along = jax.vmap(locate, (None, 0))(frame.knots, frozen(x.values[0]))
        cells = jnp.clip(((piece - 1 + along) * per_interval).astype(order.dtype), 0, points - 1)
        chosen = jnp.full(points, -1, order.dtype).at[cells].max(order)
        typical = jax.ops.segment_sum(frozen(alive[::2]), cells[::2], points) / (len(order) // 2)
        return (
            frame,
            take((factors, states), jnp.maximum(chosen, 0)),
            (chosen >= 0) * jnp.ones(points),
            typical,
        )

    designs = jax.lax.map(
        lambda k: unless_skipped(nodes.times[k] > 0, design, times[k]), jnp.arange(len(times))
    )

    def on_step(
        later: Surface, k: Scalar, step: tuple[Scalar, Scalar, Scalar], design: Any
    ) -> tuple[Surface, Any]:
        (time, end, event), (frame, start, weights, typical) = step, design
        # Each replicate ends on its own fit, so their spread carries the errors of every later step.
        own, open_ = later.replicates(), can_exercise(position, event)

        def on_path(start: Any, normals: Scalars) -> Any:
            dynamics, market_state = setting.start(start[0], time)
            before = replace(previous(dynamics.first_view(market_state, time)), time=time)
            moved = move(setting, position, dynamics, market_state, start[1], before, step, normals, jumps)
            x, exercise = inputs(setting, position, moved.state, moved.market), None
            if setting.callable:
                exercise = unless_skipped(
                    open_,
                    lambda: jnp.asarray(
                        position.trade.exercise(moved.state, position.events, moved.market), float
                    ),
                )
            kept = moved.discount * moved.survival
            return x.values, x.scale, exercise, kept, moved.discount * moved.flow

        def close(replicate: Scalar, path: Any) -> Array:
            regressors, scale, exercise, kept, paid = path
            value = scale * unless_skipped(
                position.alive_after(end), Surface._row, own, regressors, replicate
            )
            return paid + kept * (
                value if exercise is None else jnp.where(open_, jnp.maximum(value, exercise), value)
            )

        normals, masses = draws(k)
        ends = jax.vmap(jax.vmap(jax.vmap(on_path), (None, 0)), (None, 0))(start, tuple(normals))
        values = jax.vmap(jax.vmap(jax.vmap(close, (None, 0)), (None, 0)))(jnp.arange(_REPLICATES), ends)
        estimates = jnp.sum(masses * values, 1)
        x = scenario_inputs(setting, position, start, time, points)
        targets = with_draws(safe_divide(estimates, x.scale))
        surface, fitted = fit_surface(frame, x.values, targets, weights, smoothing)
        return surface, assess(x, targets, fitted, typical)

    def maybe(later: Surface, work: Any) -> tuple[Surface, Any]:
        surface, quality = unless_skipped(work[1][1] > 0, on_step, later, *work)
        return surface, (surface, quality)

    last = Surface.zero(take(designs[0], 0), 1 + _REPLICATES)
    _, (surfaces, quality) = jax.lax.scan(
        jax.checkpoint(maybe, prevent_cse=False),
        last,
        (jnp.arange(len(times)), (times, nodes.times, nodes.events), designs),
        reverse=True,
    )

    def steps_from(times: Array) -> Array:
        return jnp.minimum(
            jnp.sum((nodes.times > 0) & (nodes.times <= times[:, None] + MINUTE), 1), len(nodes.times) - 1
        )

    # A step's misfit has mean zero and is mostly smoothed away by the next; a quarter of it is kept.
    squares = quality.misfit**2
    bias = jnp.sqrt(squares + (jnp.cumsum(squares[::-1])[::-1] - squares).clip(0) / 16)
    rule = take(surfaces, steps_from(position.events.times)) if setting.callable else None
    surfaces, quality, bias = take((surfaces, quality, bias), steps_from(setting.times))
    return Fit("backward", surfaces, quality, bias, rule)
