"""Bounds on today's value of a trade with early exercise.

With C_k the fit of holding on, h_k the exercise value and V_k = max(C_k, h_k), the sums of

    D_k+1 (flow + V_k+1) - D_k A_k,      A_k = an unbiased estimate of the first term's expectation / D_k,

are a martingale M. Stopping at k then pays, less M_k,

    Z_k = V_0 + sum_(j<k) D_j (A_j - V_j) + D_k (h_k - V_k).

The mean of Z at the rule's own time is a lower bound, and the mean of its maximum over k an upper one (Haugh
and Kogan, "Pricing American options: a duality approach", 2004; Rogers, 2002). Both have far less noise than
the payoffs. The noise of A raises the upper bound, and is taken out of the gap that the error bars include.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .._arrays import Scalar, namespace, unless_skipped
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._models.model import Scalars
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.construction import correlate, principal_modes, with_modes
from .._sampling.hashing import Stream, fold, normal
from .._sampling.sobol import sobol
from .._scenarios.steps import Steps
from .._spec import replace
from .inner import move
from .priced_trade import PricedTrade, Start, previous
from .regressors import inputs

REPLICATES = 8
_PATHS = 128
_NODES = 128
_MODES = 4


class Along(NamedTuple):
    """At the start of each step. `weights` are survival times discount, and `exercise` counts if `opens`."""

    opens: Bool[Array, " steps"]
    weights: Float[Array, "steps paths"]
    hold: Float[Array, "steps paths"]
    exercise: Float[Array, "steps paths"]
    # A, then draws of its noise.
    ahead: Float[Array, "steps rows paths"]


class Bounds(NamedTuple):
    """By path. `gap` is the upper less the lower, without what the noise of A adds."""

    lower: Float[Array, " paths"]
    upper: Float[Array, " paths"]
    gap: Float[Array, " paths"]


def bounds(along: Along) -> Bounds:
    xp = namespace(along)
    opens, weights, hold, exercise, ahead = along
    value = xp.where(opens[:, None], xp.maximum(hold, exercise), hold)
    may_stop = xp.append(opens, True)[:, None]
    always = xp.ones((1, hold.shape[1]), bool)
    first = xp.argmax(xp.concatenate([opens[:, None] & (exercise > hold), always]), 0)

    def of(ahead: Array) -> tuple[Array, Array]:
        drift = xp.pad(xp.cumsum(weights * (ahead - value), 0), ((1, 0), (0, 0)))
        stopped = value[0] + drift + xp.pad(weights * (exercise - value), ((0, 1), (0, 0)))
        return xp.take_along_axis(stopped, first[None], 0)[0], xp.where(may_stop, stopped, -xp.inf).max(0)

    (lower, upper), (low, high) = of(ahead[:, 0]), of(hold + ahead[:, 1])
    return Bounds(lower, upper, upper - lower - (high - low))


@functools.partial(compiled, speed="hot")
def along_paths(
    priced: PricedTrade, steps: Steps, surfaces: Surface, today: Start, seed: UInt32[Array, ""], level: int
) -> Along:
    """On fresh paths of the pricing model from today. `surfaces` are the fits at the steps' starts."""
    priced, surfaces, today = frozen((priced, surfaces, today))
    dynamics, market_state = priced.start(today[0], jnp.zeros(()))
    mixing = dynamics.mixing()
    size = len(steps.real)
    paths = np.arange(REPLICATES * _PATHS)
    key = fold(0, seed, Stream.DUAL)
    width = len(mixing)
    half = _NODES * 2**level // 2
    leading = normal(sobol(fold(key, paths % REPLICATES), paths // REPLICATES, _MODES * width, _PATHS))  # type: ignore[arg-type]
    rest = normal(
        fold(key, Stream.RESIDUAL, np.arange(size)[:, None, None], np.arange(width)[:, None], paths)
    )
    modes = principal_modes(_MODES, size, 0, steps.real.sum())
    normals = correlate(mixing, with_modes(modes, leading.reshape(_MODES, width, -1), rest))

    def advance(carry: PyTree, k: Scalar, step: Steps, later: Surface, own: Array) -> PyTree:
        opens = priced.can_exercise(step.events)

        def on_node(states: PyTree, normals: Scalars) -> PyTree:
            before = replace(previous(dynamics.first_view(states[0], step.starts)), time=step.starts)
            moved = move(priced, dynamics, states, before, step, normals, Smoothing.SHARP)
            x = inputs(priced, moved.state, moved.market)
            hold = jnp.maximum(x.scale * later._row(x.values, 0), x.floor) * priced.alive_after(step.ends)
            exercise = unless_skipped(opens, lambda: priced.exercise(moved.state, moved.market))
            value = moved.flow + moved.survival * jnp.where(opens, jnp.maximum(hold, exercise), hold)
            ends = (moved.market_state, moved.state), moved.discount * moved.survival, hold, exercise
            return moved.discount * value, ends

        def on_half(number: Scalar) -> PyTree:
            # Each path has two scrambled sets of nodes. The last row of nodes is the path's own next step.
            bits = sobol(fold(fold(key, k, number), paths)[None], np.arange(half)[:, None], width, half)  # type: ignore[arg-type]
            nodes = jnp.concatenate([correlate(mixing, normal(bits)[None])[0], own[:, None]], 1)
            values, ends = jax.vmap(jax.vmap(on_node), (None, 0))(carry[0], tuple(nodes))
            return values[:-1].mean(0), jax.tree.map(lambda x: x[-1], ends)

        halves, ends = jax.lax.map(on_half, jnp.arange(2))
        states, kept, hold, exercise = jax.tree.map(lambda x: x[0], ends)
        ahead = jnp.stack([halves[0] + halves[1], halves[0] - halves[1]]) / 2
        return (states, carry[1] * kept, hold, exercise), (*carry[1:], ahead)

    def maybe(carry: PyTree, work: PyTree) -> PyTree:
        return unless_skipped(work[1].real, advance, carry, *work)

    first = jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.asarray(x, float), (len(paths), *jnp.shape(x))),
        ((market_state, today[1]), 1.0, 0.0, 0.0),
    )
    later = jax.tree.map(lambda x: jnp.roll(x, -1, 0), surfaces)
    found = jax.lax.scan(maybe, first, (jnp.arange(size), steps, later, normals))[1]
    return Along(priced.exercisable_at(steps), *found)
