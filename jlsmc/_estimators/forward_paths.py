"""The inner paths of the general estimator: one replicate's mean payoff from each point of each date.

One Sobol sequence is dealt along the sorted design, so that neighbours share out the space of paths and their
errors cancel in the fit.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .._arrays import Scalar, flatten, recomputing_map, safe_divide, take, unless_skipped
from .._execution.programs import compiled
from .._market.smoothing import Smoothing, kernel_stretch
from .._regression.bases import Slopes
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.construction import Draws, modes_by_step, principal_modes, with_modes
from .._sampling.hashing import Stream, fold
from .._scenarios.design import HELD_OUT
from .._scenarios.steps import Steps
from .inner import payoffs, remaining
from .priced_trade import PricedTrade, Start
from .regressors import scenario_inputs

_MODES = 4
_SHUFFLED = 16
# The paths from each point that are stepped together.
_ROUND = 8


class InnerPaths(NamedTuple):
    """`each` paths from each of `starts`, on each of the `times` that is `live`."""

    priced: PricedTrade
    steps: Steps
    rule: Surface | None
    times: Float[Array, " times"]
    live: Bool[Array, " times"]
    starts: Start
    seed: UInt32[Array, ""]
    each: int
    smoothing: Smoothing
    sloped: bool


def mean_payoffs(inner: InnerPaths, replicate: Scalar) -> tuple[Float[Array, "times+1 points"], Start | None]:
    """The last row is from today's own market. If `sloped`, also their derivatives to the starts."""
    priced, steps, rule, times, live, starts, seed, paths_each, smoothing, sloped = inner
    size, width = len(steps.ends), len(priced.mixing(take(starts[0], 0)))
    points = jax.tree.leaves(starts)[0].shape[1]
    rounds = math.ceil(paths_each / _ROUND)
    paths = math.ceil(paths_each / rounds)
    key = fold(0, seed, Stream.FORWARD)
    # Today is one point, which gets a whole date's paths to itself. Its fit only adds the slopes.
    every = jax.tree.map(lambda x: jnp.concatenate([x, jnp.broadcast_to(x[0, -1], x[:1].shape)]), starts)
    dates = jnp.append(live, live[0]), jnp.append(times, 0), every

    def on_batch(round_: Scalar) -> PyTree:
        """A few paths of one replicate from every point. All dates share the draws."""
        keys = fold(key, replicate)[None, None]
        # Neighbours trade places at random. Their errors would otherwise alternate in one pattern, with the
        # same sign in every replicate once in 128 times, and would then pass for misfit.
        places = np.arange(points, dtype=np.uint32)
        places = (places ^ (fold(keys[0], Stream.SPREAD, places // _SHUFFLED) % _SHUFFLED)).astype(int)
        numbers = (places * rounds + round_) * paths + jnp.arange(paths)[:, None]
        # float32 is all the precision that the normals have, and halves the memory traffic of each date.
        every = (points + _SHUFFLED) * rounds * paths
        leading, rest, bits = Draws.of(keys, numbers, every, (_MODES, size, width), jnp.float32)
        options: dict[str, PyTree] = {"stretch": kernel_stretch(replicate, smoothing), "tilt_bits": bits}

        def on_date(time: Scalar, start: Start) -> PyTree:
            modes = principal_modes(_MODES, size, *remaining(steps, time))
            normals = (
                with_modes(modes, leading, rest) if rest is None else modes_by_step(modes, leading, rest)
            )

            def estimate(start: Start, smoothing: Smoothing) -> Array:
                return payoffs(
                    priced, steps, rule, start, time, normals, (paths, points), smoothing, **options
                ).mean(0)

            if not sloped:
                return estimate(start, smoothing), None
            # A point's payoffs depend on that point alone, so one reverse pass gives all the slopes.
            smooth = Smoothing.RAMP if smoothing is Smoothing.SHARP else smoothing
            return estimate(start, smoothing), frozen(
                jax.grad(lambda start: estimate(start, smooth).sum())(frozen(start))
            )

        return recomputing_map(lambda date: unless_skipped(date[0], on_date, *date[1:]), dates)

    if rounds == 1:
        return on_batch(0)
    batch = jax.checkpoint(on_batch, prevent_cse=False)
    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(batch, 0))
    return jax.lax.scan(
        lambda total, round_: (jax.tree.map(lambda a, b: a + b / rounds, total, batch(round_)), None),
        zero,
        jnp.arange(rounds),
    )[0]


@compiled
def slopes_of(priced: PricedTrade, times: Array, starts: Start, estimates: Array, gradients: Start) -> Slopes:
    return jax.lax.map(lambda date: _slopes(priced, *date), (times, starts, estimates, gradients))


def _slopes(priced: PricedTrade, time: Scalar, start: Start, estimates: Array, gradients: Start) -> Slopes:
    """How the regressors and the scaled targets move with each scalar factor and state variable."""
    priced, start, estimates = frozen((priced, start, estimates))
    leaves, structure = flatten(start)
    directions = []
    values = []

    def regressors(start: Start) -> tuple[Array, Array]:
        x = scenario_inputs(priced, start, time, estimates.shape[1])
        return x.matrix, x.scale

    for k, gradient in enumerate(jax.tree.leaves(gradients)):
        if leaves[k].ndim == 1:
            unit = structure.unflatten([jnp.full_like(leaf, j == k) for j, leaf in enumerate(leaves)])
            (_, scale), (moved, stretched) = jax.jvp(regressors, (start,), (unit,))
            directions.append(moved[:-HELD_OUT])
            values.append(
                safe_divide(gradient - safe_divide(estimates, scale) * stretched, scale)[:, :-HELD_OUT]
            )
    return Slopes(jnp.stack(directions, 1), jnp.stack(values, -1))
