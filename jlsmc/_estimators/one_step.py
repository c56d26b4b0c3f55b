"""The expectation of a fit one step ahead, with the flow paid on the way."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from .._arrays import Scalar, unless_skipped
from .._market.smoothing import Smoothing, kernel_stretch
from .._models.spot import Scalars
from .._models.world import Factors
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.construction import correlate
from .._sampling.hashing import fold, normal, uniform
from .._sampling.sobol import sobol
from .._scenarios.steps import Steps
from .._spec import replace
from .inner import Moved, move
from .position import Position, Start, previous
from .regressors import inputs

# The trapezoid rule spans this many deviations, and further by as much as a spot's own weight shifts them.
REACH = 5.0
_GOLDEN = (5**0.5 - 1) / 2
_Rule: TypeAlias = tuple[
    Float[Array, "normals replicates nodes points"], Float[Array, "replicates nodes points"]
]


class Nodes(NamedTuple):
    """`draw(step, round)` gives normals and their masses. Each of `rounds` is a whole rule."""

    draw: Callable[[Scalar, Scalar], _Rule]
    rounds: int

    @classmethod
    def of(
        cls,
        position: Position,
        steps: Steps,
        today: Factors,
        key: UInt32[Array, ""],
        mixing: Float[Array, "normals normals"],
        shape: tuple[int, int, int, int],
    ) -> "Nodes":
        rounds, replicates, count, points = shape

        def keys(step: Scalar) -> Array:
            return fold(key, step, np.arange(replicates))[:, None, None]

        def quasi_random(step: Scalar, round_: Scalar) -> _Rule:
            numbers = (jnp.arange(points) * rounds + round_) * count + jnp.arange(count)[:, None]
            bits = sobol(keys(step), numbers[None], len(mixing), points * rounds * count)
            return correlate(mixing, normal(bits)[None])[0], jnp.full((1, 1, 1), 1 / count)

        def trapezoid(_: Scalar, round_: Scalar) -> _Rule:
            # The rule is all but exact on a smooth integrand. Its error on a kink depends on where the nodes
            # fall, so they shift by the golden ratio from each point to the next, and the fit averages it.
            shifts = (round_ + (uniform(keys(0)) + np.arange(points) * _GOLDEN % 1) % 1) / rounds
            reach = REACH + deviation(position, today, jnp.max(steps.ends - steps.starts))
            normals = reach * (2 * (jnp.arange(count)[:, None] + shifts) / count - 1)
            masses = jnp.exp(-(normals**2) / 2)
            return normals[None], masses * (1 / masses.sum(1, keepdims=True))

        if len(mixing) > 1 or rounds > 1:
            return cls(quasi_random if len(mixing) > 1 else trapezoid, rounds)
        # Each step has other points, so all steps can share the nodes.
        shared = trapezoid(0, 0)
        return cls(lambda *_: shared, 1)


def deviation(position: Position, today: Factors, years: Scalar) -> Scalar:
    """Of the first underlying's log spot over some years, at today's volatility; 0 for a trade on rates."""
    return (
        frozen(position.view(today, 0.0).volatility * jnp.sqrt(years))
        if position.observables.underlyings
        else 0.0
    )


def step_from(
    position: Position,
    start: Start,
    step: Steps,
    normals: Scalars,
    smoothing: Smoothing,
    stretch: Scalar = 1.0,
) -> Moved:
    dynamics, market_state = position.start(start[0], step.starts)
    before = replace(previous(dynamics.first_view(market_state, step.starts)), time=step.starts)
    return move(position, dynamics, (market_state, start[1]), before, step, normals, smoothing, stretch)


def expectations(
    position: Position,
    step: Steps,
    later: Surface,
    starts: Start,
    nodes: Nodes,
    k: Scalar,
    smoothing: Smoothing,
) -> Float[Array, "replicates points"]:
    """From each of `starts`. Replicate r ends on row r of `later`, and `k` is the step's number."""
    opens, replicates = position.can_exercise(step.events), jnp.arange(len(later.cubics))

    def on_path(stretch: Scalar, start: Start, normals: Scalars) -> PyTree:
        moved = step_from(position, start, step, normals, smoothing, stretch)
        x, exercise = inputs(position, moved.state, moved.market), None
        if position.traits.exercisable:
            exercise = unless_skipped(opens, lambda: position.exercise(moved.state, moved.market))
        return x.values, x.scale, exercise, moved.discount * moved.survival, moved.discount * moved.flow

    def close(replicate: Scalar, path: PyTree) -> Array:
        regressors, scale, exercise, kept, paid = path
        value = scale * unless_skipped(
            position.alive_after(step.ends), Surface._row, later, regressors, replicate
        )
        return paid + kept * (
            value if exercise is None else jnp.where(opens, jnp.maximum(value, exercise), value)
        )

    def on_round(round_: Scalar) -> Array:
        normals, masses = nodes.draw(k, round_)
        everywhere = jax.vmap(jax.vmap(jax.vmap(on_path, (None, 0, 0)), (None, None, 0)), (0, None, 0))
        ends = everywhere(kernel_stretch(replicates), starts, tuple(normals))
        values = jax.vmap(jax.vmap(jax.vmap(close, (None, 0)), (None, 0)))(replicates, ends)
        return jnp.sum(masses * values, 1)

    if nodes.rounds == 1:
        return on_round(0)
    batch = jax.checkpoint(on_round, prevent_cse=False)
    zero = jnp.zeros(jax.eval_shape(batch, 0).shape)
    return jax.lax.scan(
        lambda total, r: (total + batch(r) / nodes.rounds, None), zero, jnp.arange(nodes.rounds)
    )[0]
