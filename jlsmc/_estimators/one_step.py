"""The expectation of a fit one step ahead, with the flow paid on the way."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._arrays import Scalar, matmul, recomputing_map, unless_skipped
from .._market.observation import Observation
from .._market.smoothing import Smoothing, kernel_stretch
from .._models.dynamics import Dynamics
from .._models.model import Scalars
from .._models.world import Factors
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.construction import along_first, correlate
from .._sampling.hashing import fold, normal, uniform
from .._sampling.sobol import sobol
from .._scenarios.steps import Steps
from .._spec import replace
from .inner import Moved, move
from .priced_trade import PricedTrade, Start, State, previous
from .regressors import inputs

# The trapezoid rule spans this many deviations, and further by as much as a spot's own weight shifts them.
REACH = 5.0
# A fit with more multipliers is read one node at a time, so that its gradient's arrays stay in a CPU's cache.
_MULTIPLIERS = 2
_GOLDEN = (5**0.5 - 1) / 2
_Rule: TypeAlias = tuple[
    Float[Array, "normals replicates nodes points"], Float[Array, "replicates nodes points"]
]


class Point(NamedTuple):
    """Where a step starts: on an inner path that left the scenario `origin` at the time `since`.

    `since` is None where the pricing model's dynamics do not depend on it.
    """

    origin: Factors
    since: Scalar | None
    market_state: PyTree[Scalar]
    state: State

    @classmethod
    def of(cls, priced: PricedTrade, start: Start, time: Scalar) -> "Point":
        """A scenario itself."""
        since = jnp.asarray(time, float) if priced.hybrid else None
        return cls(start[0], since, priced.start(start[0], time)[1], start[1])

    def dynamics(self, priced: PricedTrade, time: Scalar) -> Dynamics:
        return priced.start(self.origin, time if self.since is None else self.since)[0]

    def view(self, priced: PricedTrade, time: Scalar) -> Observation:
        return self.dynamics(priced, time).first_view(self.market_state, time)


class Nodes(NamedTuple):
    """`draw(step, round)` gives normals and their masses. Each of `rounds` is a whole rule."""

    draw: Callable[[Scalar, Scalar], _Rule]
    rounds: int
    replicates: Int[Array, " replicates"]

    @classmethod
    def of(
        cls,
        priced: PricedTrade,
        steps: Steps,
        today: Factors,
        key: UInt32[Array, ""],
        mixing: Float[Array, "normals normals"],
        replicates: Int[Array, " replicates"],
        shape: tuple[int, int, int],
        audited: int,
    ) -> "Nodes":
        """`shape` counts the rounds, nodes and points, of which the last `audited` are not fitted."""
        rounds, count, points = shape

        def keys(step: Scalar) -> Array:
            return fold(key, step, replicates)[:, None, None]

        def quasi_random(step: Scalar, round_: Scalar) -> _Rule:
            numbers = (jnp.arange(points) * rounds + round_) * count + jnp.arange(count)[:, None]
            bits = sobol(keys(step), numbers[None], len(mixing), points * rounds * count)
            return correlate(mixing, normal(bits)[None])[0], jnp.full((1, 1, 1), 1 / count)

        def trapezoid(_: Scalar, round_: Scalar) -> _Rule:
            # The rule is all but exact on a smooth integrand. Its error on a kink depends on where the nodes
            # fall, so they shift by the golden ratio from each point to the next, and the fit averages it.
            shifts = (round_ + (uniform(keys(0)) + np.arange(points) * _GOLDEN % 1) % 1) / rounds
            reach = REACH + deviation(priced, today, jnp.max(steps.ends - steps.starts))
            normals = reach * (2 * (jnp.arange(count)[:, None] + shifts) / count - 1)
            masses = jnp.exp(-(normals**2) / 2)
            return normals[None], masses * (1 / masses.sum(1, keepdims=True))

        def along_spot(step: Scalar, round_: Scalar) -> _Rule:
            # The spot's own normal takes the trapezoid rule. The value is nearly linear in the others, and
            # neighbouring nodes take a draw of them with opposite signs.
            (own,), masses = trapezoid(step, round_)
            numbers = jnp.arange(points) * rounds + round_
            draws = normal(sobol(keys(step), numbers[None, None], len(mixing), points * rounds))
            # No neighbours average an audited point's draw, so it has the exact variance instead.
            draws = jnp.where(np.arange(points) < points - audited, draws, jnp.sign(draws))
            spot = spot_direction(priced, today, mixing)
            others = along_first(mixing - jnp.outer(matmul(mixing, spot), spot), draws)
            signs = (-1.0) ** np.arange(count)[:, None]
            return matmul(mixing, spot)[:, None, None, None] * own + others * signs, masses

        if priced.hybrid and len(mixing) > 1:
            return cls(along_spot, rounds, replicates)
        if len(mixing) > 1 or rounds > 1:
            return cls(quasi_random if len(mixing) > 1 else trapezoid, rounds, replicates)
        # Each step has other points, so all steps can share the nodes.
        shared = trapezoid(0, 0)
        return cls(lambda *_: shared, 1, replicates)


def spot_direction(priced: PricedTrade, today: Factors, mixing: Array) -> Float[Array, " normals"]:
    """The unit vector of independent normals that moves a hybrid's spot; otherwise the first normal."""
    if not priced.hybrid:
        return jnp.eye(len(mixing))[0]
    dynamics, state = priced.start(today, jnp.zeros(()))
    return frozen(mixing[dynamics.spot_loadings(state, jnp.zeros(()))[0][0]])


def deviation(priced: PricedTrade, today: Factors, years: Scalar) -> Scalar:
    """Of the first underlying's log spot over some years, at today's volatility; 0 for a trade on rates."""
    return (
        frozen(priced.view(today, 0.0).volatility * jnp.sqrt(years))
        if priced.observables.underlyings
        else 0.0
    )


def step_from(
    priced: PricedTrade,
    point: Point,
    step: Steps,
    normals: Scalars,
    smoothing: Smoothing,
    stretch: Scalar = 1.0,
) -> Moved:
    dynamics = point.dynamics(priced, step.starts)
    before = replace(previous(point.view(priced, step.starts)), time=step.starts)
    return move(priced, dynamics, point[2:], before, step, normals, smoothing, stretch)


def expectations(
    priced: PricedTrade,
    step: Steps,
    later: Surface,
    starts: Point,
    nodes: Nodes,
    k: Scalar,
    smoothing: Smoothing,
) -> Float[Array, "replicates points"]:
    """From each of `starts`. Each replicate ends on its own row of `later`, and `k` is the step's number."""
    opens = priced.can_exercise(step.events)
    rows = jnp.arange(len(later.cubics))

    def on_path(stretch: Scalar, start: Point, normals: Scalars) -> PyTree:
        moved = step_from(priced, start, step, normals, smoothing, stretch)
        x = inputs(priced, moved.state, moved.market)
        exercise = None
        if priced.traits.exercisable:
            exercise = unless_skipped(opens, lambda: priced.exercise(moved.state, moved.market))
        return x.values, x.scale, exercise, moved.discount * moved.survival, moved.discount * moved.flow

    def close(row: Scalar, path: PyTree) -> Array:
        regressors, scale, exercise, kept, paid = path
        value = scale * unless_skipped(priced.alive_after(step.ends), Surface._row, later, regressors, row)
        return paid + kept * (
            value if exercise is None else jnp.where(opens, jnp.maximum(value, exercise), value)
        )

    def on_round(round_: Scalar) -> Array:
        normals, masses = nodes.draw(k, round_)
        everywhere = jax.vmap(jax.vmap(jax.vmap(on_path, (None, 0, 0)), (None, None, 0)), (0, None, 0))
        ends = everywhere(kernel_stretch(nodes.replicates, smoothing), starts, tuple(normals))
        on_node = functools.partial(jax.vmap(jax.vmap(close, (None, 0))), rows)
        if later.cubics.shape[2] > _MULTIPLIERS:
            values = recomputing_map(on_node, jax.tree.map(lambda x: x.swapaxes(0, 1), ends)).swapaxes(0, 1)
        else:
            values = jax.vmap(on_node, 1, 1)(ends)
        return jnp.sum(masses * values, 1)

    if nodes.rounds == 1:
        return on_round(0)
    batch = jax.checkpoint(on_round, prevent_cse=False)
    zero = jnp.zeros(jax.eval_shape(batch, 0).shape)
    return jax.lax.scan(
        lambda total, r: (total + batch(r) / nodes.rounds, None), zero, jnp.arange(nodes.rounds)
    )[0]
