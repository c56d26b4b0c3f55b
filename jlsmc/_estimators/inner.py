"""Inner paths: the kernel that every estimator shares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from .._arrays import Scalar, take, unless_skipped
from .._market.observation import Observation, Previous
from .._market.smoothing import Smoothing
from .._models.dynamics import Dynamics
from .._models.model import Scalars
from .._regression.surface import Surface
from .._sampling.construction import correlate
from .._scenarios.steps import Steps
from .._spec import replace
from .._time import MINUTE
from .exercise import NEUTRAL, exercise_and_hold
from .importance import Tilt
from .priced_trade import PricedTrade, Start, State, previous


class Moved(NamedTuple):
    """One inner path after one step. `flow` is discounted to the end of the step."""

    market_state: PyTree[Scalar]
    market: Observation
    discount: Scalar
    state: State
    flow: Scalar
    survival: Scalar


class _Path(NamedTuple):
    """`before` is the last event's market, `weight` survival times discount, and `total` the flows."""

    market_state: PyTree[Scalar]
    state: State
    before: Previous
    weight: Scalar
    total: Float[Array, ""]


def move(
    priced: PricedTrade,
    dynamics: Dynamics,
    states: tuple[PyTree[Scalar], State],
    before: Previous,
    step: Steps,
    normals: Scalars,
    smoothing: Smoothing,
    stretch: Scalar = 1.0,
) -> Moved:
    """Take one step from the market's and the trade's `states`, and let the trade act."""
    start, end, event, _ = step
    payment = jnp.where(
        event >= 0, jnp.maximum(take(priced.events.payments, jnp.maximum(event, 0)), end), end
    )
    market_state, discount = dynamics.step(states[0], start, end, payment, normals)
    market = replace(
        dynamics.observe(market_state, end), _smoothing=smoothing, _stretch=stretch, _previous=before
    )
    state, flow, survival = priced.step(states[1], event, market)
    flow = flow * market.discount(payment) if priced.traits.deferred else flow
    return Moved(market_state, market, discount, state, flow, survival)


def remaining(steps: Steps, time: Scalar) -> tuple[Array, Array]:
    """The first of the steps that ends after `time`, and the number of steps."""
    return jnp.sum(steps.real & (steps.ends <= time + MINUTE)), jnp.sum(steps.real)


def _correlated(
    mixing: Float[Array, "normals normals"], draws: Float[Array, "normals outer inner"]
) -> Scalars:
    """A few sums fuse into the step; many are better as one product."""
    if not 1 < len(mixing) <= 4:
        return tuple(correlate(mixing, draws[None])[0])
    return tuple(sum(mixing[i, j] * draws[j] for j in range(i + 1)) for i in range(len(mixing)))


def payoffs(
    priced: PricedTrade,
    steps: Steps,
    rule: Surface | None,
    starts: Start,
    time: Scalar,
    normals: Float[Array, "steps normals outer inner"] | Callable[[Scalar], Array],
    shape: tuple[int, int],
    smoothing: Smoothing,
    *,
    stretch: Scalar = 1.0,
    tilt_bits: UInt32[Array, "outer inner"] | None = None,
    paths_last: bool = False,
) -> Float[Array, "outer inner"]:
    """Discounted payoffs of paths that run to maturity from each scenario's factors and trade state.

    `shape` is (paths, scenarios), or the reverse if `paths_last`: the longer axis goes last, where it
    is vectorised. `normals` holds the steps' independent normals, or draws those of one. With
    `tilt_bits`, one more Sobol coordinate, a wide distribution is sampled by importance.
    """
    mixing = priced.mixing(starts[0])
    tilt = None if tilt_bits is None else Tilt.of(priced, steps, starts[0], time, mixing, tilt_bits)

    def everywhere(function: Callable[..., _Path], per_path: int) -> Callable[..., _Path]:
        by_path = (None, *[0] * per_path)
        by_scenario = 0
        outer, inner = (by_scenario, by_path) if paths_last else (by_path, by_scenario)
        return jax.vmap(jax.vmap(function, inner, axis_size=shape[1]), outer, axis_size=shape[0])

    def begin(start: Start) -> _Path:
        dynamics, market_state = priced.start(start[0], time)
        before = replace(previous(dynamics.first_view(market_state, time)), time=None)
        return _Path(market_state, start[1], before, jnp.ones(()), jnp.zeros(()))

    def advance(carry: PyTree, k: Scalar, step: Steps, draws: Array) -> PyTree:
        paths, since, ratios = carry

        def on_path(origin: Start, path: _Path, draws: Scalars) -> _Path:
            dynamics = priced.start(origin[0], time)[0]
            before = replace(path.before, time=since)
            moved = move(priced, dynamics, path[:2], before, step, draws, smoothing, stretch)
            weight = path.weight * moved.discount
            total = path.total + weight * moved.flow
            weight = weight * moved.survival

            def decide() -> tuple[Array, Array]:
                # The holder is indifferent on the boundary, so the decision needs no derivative.
                assert rule is not None
                fixed = jax.lax.stop_gradient(rule)
                exercise, hold = exercise_and_hold(
                    priced, fixed, step.events, moved.state, moved.market, NEUTRAL
                )
                return total + jnp.where(exercise > hold, weight * exercise, 0), jnp.where(
                    exercise > hold, 0, weight
                )

            if rule is not None:
                total, weight = jax.lax.cond(
                    priced.can_exercise(step.events), decide, lambda: (total, weight)
                )
            now = replace(previous(moved.market), time=None)
            before = jax.tree.map(lambda a, b: jnp.where(priced.acts(step.events), a, b), now, path.before)
            return _Path(moved.market_state, moved.state, before, weight, total)

        if tilt is not None:
            draws, ratios = tilt.step(k, step, draws, ratios)
        paths = everywhere(on_path, 2)(starts, paths, _correlated(mixing, draws.astype(float)))
        return paths, jnp.where(priced.acts(step.events), step.ends, since), ratios

    def maybe(carry: PyTree, work: PyTree) -> tuple[PyTree, None]:
        k, step, draws = work

        def take_step(carry: PyTree) -> PyTree:
            return advance(
                carry, k, step, unless_skipped(step.real, normals, k) if callable(normals) else draws
            )

        return jax.lax.cond(
            step.real & (step.ends > time + MINUTE), take_step, lambda carry: carry, carry
        ), None

    steps = steps._replace(starts=jnp.maximum(steps.starts, time))
    work = jnp.arange(len(steps.ends)), steps, None if callable(normals) else normals
    first = everywhere(begin, 0)(starts), time, None if tilt is None else tilt.initial()
    (paths, _, ratios), _ = jax.lax.scan(jax.checkpoint(maybe, prevent_cse=False), first, work)
    return paths.total if tilt is None or ratios is None else tilt.weighted(paths.total, ratios)
