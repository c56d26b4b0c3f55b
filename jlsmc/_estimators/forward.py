"""The general estimator: paths run to maturity from a design, and each date has its own regression.

    Y_i = the mean over a few inner paths from x_i of their discounted flows,      V = P Y

P is the projection on that date's basis (Krepkiy, Lakhany and Zhang, section 2). The design is sorted by the
main regressor and one Sobol sequence is dealt along it, so that neighbours share out the space of paths and
their errors cancel in the fit.
"""

import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .._arrays import Scalar, flatten, namespace, recomputing_map, safe_divide, take, unless_skipped
from .._execution.programs import compiled
from .._market.smoothing import Smoothing, kernel_stretch
from .._models.world import Factors
from .._regression.bases import Basis, Differential, Slopes
from .._regression.radial import Points
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.construction import modes_by_step, principal_modes
from .._sampling.hashing import Stream, fold, normal
from .._sampling.sobol import sobol
from .._scenarios.design import HELD_OUT
from .._scenarios.steps import Steps
from .._spec import replace
from . import audit
from .backward import Backward
from .base import Regression, Sources, design_past, design_paths
from .fit import Fit, intervals, with_draws
from .forward_fit import Design, regressions
from .inner import payoffs, remaining
from .outlook import outlook
from .position import Position, Start, Timeline
from .regressors import scenario_inputs

POINTS = 2048
_REPLICATES = 8
_PATHS = 32
_MODES = 4
_SHUFFLED = 16


class Forward(Regression):
    """Each `level` has four times the inner paths, and a larger basis. A `radial` one starts with four."""

    method: ClassVar[str] = "forward"
    integrates: ClassVar[bool] = True

    basis: Basis | None = None
    level: int = eqx.field(static=True, default=0)
    inner_paths: int | None = eqx.field(static=True, default=None)
    points: int = eqx.field(static=True, default=POINTS)
    radial: bool = eqx.field(static=True, default=False)

    def fit(self, position: Position, timeline: Timeline, sources: Sources, smoothing: Smoothing) -> Fit:
        first, rule = None, None
        if position.traits.exercisable:
            first = Backward(self.level).rule(position, timeline, sources, smoothing)
            rule = first.rule
        times, count, smoothing = timeline.times, 2 * max(self.points, POINTS), position.smoothed(smoothing)
        paths = design_paths(position, timeline, sources, timeline.time_places, count)
        live, design = _design(
            position, times, timeline.real, paths[0], paths[1], sources.seed, count, self.points
        )
        paths_each = math.ceil((self.inner_paths or _PATHS * 4**self.radial) * 4**self.level / _REPLICATES)
        sloped = isinstance(self.basis, Differential)
        estimates, price, slopes = _estimates(
            position,
            timeline.to_maturity,
            rule,
            times,
            live,
            design.starts,
            sources.seed,
            paths_each,
            smoothing,
            sloped,
        )
        proportional = np.asarray(bool(position.observables.underlyings))
        if first is not None:
            # The lower bound is the same price with less noise. The derivative stays that of the paths.
            price = price + frozen(take(first.offsets, 0) - price)
        outlooks = _outlooks(position, times, live, design.starts) if self.radial else None
        work = live, design._replace(starts=({}, ())), estimates, slopes, outlooks
        size = 8 * intervals(24, self.level) if self.radial else intervals(24, self.level)
        fit = regressions(self.basis, size, proportional, work, price)  # type: ignore[arg-type]
        return fit if first is None else with_rule(fit, first)


def with_rule(fit: Fit, first: Fit) -> Fit:
    """Paths that follow a rule are worth less by what it loses."""
    hypot = namespace((fit, first)).hypot
    bias, found = hypot(*frozen((fit.bias, first.bias))), hypot(*frozen((fit.audit, first.audit)))
    return replace(fit, rule=first.rule, bias=bias, audit=found, bounds=first.bounds)


@compiled
def _outlooks(position: Position, times: Float[Array, " times"], live: Array, starts: Start) -> Points:
    def on_date(time: Scalar, starts: Start) -> Points:
        return outlook(position, starts, time, len(jax.tree.leaves(starts)[0]))

    return recomputing_map(lambda date: unless_skipped(date[0], on_date, *date[1:]), (live, times, starts))


@compiled
def _design(
    position: Position,
    times: Float[Array, " times"],
    real: Bool[Array, " times"],
    at_events: Factors,
    at_times: Factors,
    seed: UInt32[Array, ""],
    count: int,
    points: int,
) -> tuple[Bool[Array, " times"], Design]:
    past = design_past(position, at_events, take(at_times, 0), seed, count + HELD_OUT, times[-1])
    order, live = jnp.arange(count), real & jax.vmap(position.alive_after)(times)

    def on_date(time: Scalar, factors: Factors) -> Design:
        states, alive, *_ = past.at(position, time)
        (alive, held_out) = jnp.split(frozen(alive), [count])
        # Live paths come first. A few dead ones carry the fit past the boundary, where ramps need it.
        wanted = (alive > 0) | (order // 4 % 8 == 0)
        before = jnp.cumsum(wanted)
        places = jnp.where(wanted, before - 1, before[-1] + order - before)
        chosen = jnp.zeros(points, order.dtype).at[places].set(order, mode="drop")
        starts = take((factors, states), jnp.append(chosen, count + np.arange(HELD_OUT)))
        x = scenario_inputs(position, starts, time, points + HELD_OUT)
        ranks = jnp.argsort(frozen(x.values[0][:points]))
        typical = (alive * (order % 2 == 0))[chosen[ranks]]
        # Trades with up to two levels share the regression's program. A level this wide attracts no knots.
        unused = np.broadcast_to([0, 1e20], (max(2 - x.levels.shape[1], 0), 2))
        levels = jnp.concatenate([x.levels.mean(0), unused])[None]
        ranks = jnp.append(ranks, points + audit.choose(x.values[0][points:], held_out))
        starts, x = take((starts, replace(x, levels=None)), ranks)
        return Design(
            starts,
            replace(x, levels=levels),
            typical * safe_divide(alive[::2].mean(), typical.sum()),
            held_out.mean(),
        )

    return live, recomputing_map(
        lambda date: unless_skipped(date[0], on_date, *date[1:]), (live, times, at_times)
    )


@functools.partial(compiled, speed="hot")
def _estimates(
    position: Position,
    steps: Steps,
    rule: Surface | None,
    times: Float[Array, " times"],
    live: Bool[Array, " times"],
    starts: Start,
    seed: UInt32[Array, ""],
    paths_each: int,
    smoothing: Smoothing,
    sloped: bool,
) -> tuple[Float[Array, "times rows points"], Float[Array, " rows"], Slopes | None]:
    """The mean payoffs with draws of their noise; today's price; and if `sloped`, the targets' slopes."""
    size, width = len(steps.ends), len(position.mixing(take(starts[0], 0)))
    points, rounds = jax.tree.leaves(starts)[0].shape[1], math.ceil(paths_each / 4)
    paths, key = math.ceil(paths_each / rounds), fold(0, seed, Stream.FORWARD)
    # Today is one point, which gets a whole date's paths to itself. Its fit only adds the slopes.
    every = jax.tree.map(lambda x: jnp.concatenate([x, jnp.broadcast_to(x[0, -1], x[:1].shape)]), starts)
    dates = jnp.append(live, live[0]), jnp.append(times, 0), every

    def on_batch(replicate: Scalar, round_: Scalar) -> PyTree:
        """A few paths of one replicate from every point. All dates share the draws."""
        keys = fold(key, replicate)[None, None]
        # Neighbours trade places at random. Their errors would otherwise alternate in one pattern, with the
        # same sign in every replicate once in 128 times, and would then pass for misfit.
        places = np.arange(points, dtype=np.uint32)
        places = (places ^ (fold(keys[0], Stream.SPREAD, places // _SHUFFLED) % _SHUFFLED)).astype(int)
        numbers = (places * rounds + round_) * paths + jnp.arange(paths)[:, None]
        # float32 is all the precision that the normals have, and halves the memory traffic of each date.
        bits = sobol(keys, numbers, _MODES * width, (points + _SHUFFLED) * rounds * paths)
        leading = normal(bits, jnp.float32).reshape(_MODES, width, paths, points)
        labels = np.arange(size)[:, None, None, None], np.arange(width)[:, None, None]
        rest = normal(fold(keys, Stream.RESIDUAL, *labels, numbers), jnp.float32)
        options: dict[str, PyTree] = {
            "stretch": kernel_stretch(replicate),
            "tilt_bits": fold(keys, Stream.TILT, numbers),
        }

        def on_date(time: Scalar, start: Start) -> PyTree:
            normals = modes_by_step(principal_modes(_MODES, size, *remaining(steps, time)), leading, rest)

            def estimate(start: Start, smoothing: Smoothing) -> Array:
                return payoffs(
                    position, steps, rule, start, time, normals, (paths, points), smoothing, **options
                ).mean(0)

            if not sloped:
                return estimate(start, smoothing), None
            # A point's payoffs depend on that point alone, so one reverse pass gives all the slopes.
            smooth = Smoothing.RAMP if smoothing is Smoothing.SHARP else smoothing
            return estimate(start, smoothing), frozen(
                jax.grad(lambda start: estimate(start, smooth).sum())(frozen(start))
            )

        return recomputing_map(lambda date: unless_skipped(date[0], on_date, *date[1:]), dates)

    def on_replicate(replicate: Scalar) -> PyTree:
        if rounds == 1:
            return on_batch(replicate, 0)
        batch = jax.checkpoint(lambda round_: on_batch(replicate, round_), prevent_cse=False)
        zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(batch, 0))
        return jax.lax.scan(
            lambda total, round_: (jax.tree.map(lambda a, b: a + b / rounds, total, batch(round_)), None),
            zero,
            jnp.arange(rounds),
        )[0]

    found = jax.tree.map(
        lambda x: jnp.swapaxes(with_draws(x), 0, 1), jax.lax.map(on_replicate, jnp.arange(_REPLICATES))
    )
    (estimates, gradients), price = take(found, slice(-1)), found[0][-1].mean(1)
    if not sloped:
        return estimates, price, None
    return (
        estimates,
        price,
        jax.lax.map(lambda date: _slopes(position, *date), (times, starts, estimates, gradients)),
    )


def _slopes(position: Position, time: Scalar, start: Start, estimates: Array, gradients: Start) -> Slopes:
    """How the regressors and the scaled targets move with each scalar factor and state variable."""
    position, start, estimates = frozen((position, start, estimates))
    (leaves, structure), directions, values = flatten(start), [], []

    def regressors(start: Start) -> tuple[Array, Array]:
        x = scenario_inputs(position, start, time, estimates.shape[1])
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
