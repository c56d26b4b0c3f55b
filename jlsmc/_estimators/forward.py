"""The general estimator: paths run to maturity from a design, and each date has its own regression.

    Y_i = the mean over a few inner paths from x_i of their discounted flows,      V = P Y

P is the projection on that date's basis (Krepkiy, Lakhany and Zhang, section 2).
"""

import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._arrays import Scalar, namespace, recomputing_map, safe_divide, take, unless_skipped
from .._execution.batches import side_by_side
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._models.world import Factors
from .._regression.bases import Basis, Differential
from .._regression.radial import Points
from .._regression.solve import frozen
from .._scenarios.design import HELD_OUT
from .._spec import replace
from . import audit
from .backward import Backward
from .base import POINTS, Estimator, Finding, FitSources, Regression, design_past, design_paths
from .fit import Fit, intervals, with_draws
from .forward_fit import Design, Sampled, regressions
from .forward_paths import InnerPaths, mean_payoffs, slopes_of
from .payoff_regressors import payoff_regressors
from .priced_trade import PricedTrade, Start, Timeline
from .regressors import scenario_inputs

_REPLICATES = 8
_PATHS = 32
# Splines that miss by more than this give way to the radial basis.
_SPLINE_LIMIT = 0.01
_mean_payoffs = compiled(mean_payoffs, "hot")


class ForwardPaths(Regression):
    """Each `level` has four times the inner paths, and a larger basis."""

    method: ClassVar[str] = "forward"
    reads_hint: ClassVar[bool] = True

    basis: Basis | None = None
    level: int = eqx.field(static=True, default=0)
    inner_paths: int | None = eqx.field(static=True, default=None)
    points: int = eqx.field(static=True, default=POINTS)
    radial: bool = eqx.field(static=True, default=False)
    only_replicate: Int[Array, ""] | None = None

    @property
    def design_points(self) -> int:
        return self.points

    def fallback(self, finding: Finding) -> Estimator | None:
        if not self.radial and finding.error > _SPLINE_LIMIT:
            return replace(self, radial=True)
        if self.level == finding.level and finding.error > finding.limit:
            return replace(self, level=self.level + 1)
        return None

    def one_replicate(self, number: Int[Array, ""]) -> "ForwardPaths":
        return replace(self, only_replicate=number)

    def fit(self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        first = self._rule(priced, timeline, sources, smoothing)
        fit = self._regressed(self._sampled(priced, timeline, sources, smoothing, first))
        return fit if first is None else with_rule(fit, first)

    def _rule(
        self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing
    ) -> Fit | None:
        if not priced.traits.exercisable:
            return None
        first_pass = Backward(self.level, only_replicate=self.only_replicate)
        return first_pass.rule(priced, timeline, sources, smoothing)

    def _designed(
        self, priced: PricedTrade, timeline: Timeline, sources: FitSources
    ) -> tuple[Array, Design, Points | None]:
        times = timeline.times
        count = 2 * max(self.points, POINTS)
        paths = design_paths(priced, timeline, sources, timeline.time_places, count)
        live, design = _design(
            priced, times, timeline.real, paths[0], paths[1], sources.seed, count, self.points
        )
        return live, design, _radial_points(priced, times, live, design.starts) if self.radial else None

    def _paths(
        self,
        priced: PricedTrade,
        timeline: Timeline,
        sources: FitSources,
        smoothing: Smoothing,
        first: Fit | None,
        live: Array,
        design: Design,
    ) -> InnerPaths:
        # Sobol points gain little on a spot with several drivers, which leaves only more paths.
        world, observables = priced.world, priced.observables
        driven = priced.pricing._drivers(world, observables) > max(len(observables.underlyings), 1)
        # Many short steps do the same, as a barrier under jumps takes them.
        default = _PATHS * (2 * (1 + driven) if self.radial or priced.traits.step_bias else 1)
        each = math.ceil((self.inner_paths or default) * 4**self.level / _REPLICATES)
        where = (
            priced,
            timeline.to_maturity,
            None if first is None else first.rule,
            timeline.times,
            live,
            design.starts,
        )
        return InnerPaths(
            *where, sources.seed, each, priced.smoothed(smoothing), isinstance(self.basis, Differential)
        )

    def _sampled(
        self,
        priced: PricedTrade,
        timeline: Timeline,
        sources: FitSources,
        smoothing: Smoothing,
        first: Fit | None,
    ) -> Sampled:
        live, design, radial_points = self._designed(priced, timeline, sources)
        paths = self._paths(priced, timeline, sources, smoothing, first, live, design)
        replicates = np.arange(_REPLICATES) if self.only_replicate is None else self.only_replicate[None]
        means = side_by_side(functools.partial(_mean_payoffs, paths), replicates, paths)
        means = jax.tree.map(lambda x: namespace(x).broadcast_to(x, (_REPLICATES, *x.shape[1:])), means)
        means = _with_control(means[0]), means[1]
        estimates, gradients = jax.tree.map(lambda x: with_draws(x[:, :-1]).swapaxes(0, 1), means)
        price = with_draws(means[0][:, -1].mean(1))
        if first is not None and first.offsets is not None:
            # The lower bound is the same price with less noise. The derivative stays that of the paths.
            price = price + frozen(take(first.offsets, 0) - price)
        slopes = (
            None
            if gradients is None
            else slopes_of(priced, timeline.times, design.starts, estimates, gradients)
        )
        return Sampled(
            live,
            design,
            estimates,
            slopes,
            radial_points,
            price,
            np.asarray(bool(priced.observables.underlyings)),  # type: ignore[arg-type]
        )

    def _regressed(self, sampled: Sampled) -> Fit:
        size = intervals(24, self.level) * (8 if self.radial else 1)
        return regressions(
            self.basis, size, sampled._replace(design=sampled.design._replace(starts=({}, ())))
        )


def _with_control(means: Float[Array, "replicates times+1 points"]) -> Array:
    """Takes from each of the first date's points the noise of its own draws, as today's market shows it.

    Those points are so close together that their slope, today's delta, would otherwise be mostly noise.
    """
    noise = means[:, -1:] - means[:, -1:].mean(-1, keepdims=True)
    return namespace(means).concatenate([means[:, :1] - noise, means[:, 1:]], 1)


def with_rule(fit: Fit, first: Fit) -> Fit:
    """Paths that follow a rule are worth less by what it loses."""
    if first.bias is None:
        return replace(fit, rule=first.rule)
    hypot = namespace((fit, first)).hypot
    bias, found = hypot(*frozen((fit.bias, first.bias))), hypot(*frozen((fit.audit, first.audit)))
    return replace(fit, rule=first.rule, bias=bias, audit=found, bounds=first.bounds)


@compiled
def _radial_points(priced: PricedTrade, times: Float[Array, " times"], live: Array, starts: Start) -> Points:
    def on_date(time: Scalar, starts: Start) -> Points:
        return payoff_regressors(priced, starts, time, len(jax.tree.leaves(starts)[0]))

    return recomputing_map(lambda date: unless_skipped(date[0], on_date, *date[1:]), (live, times, starts))


@compiled
def _design(
    priced: PricedTrade,
    times: Float[Array, " times"],
    real: Bool[Array, " times"],
    at_events: Factors,
    at_times: Factors,
    seed: UInt32[Array, ""],
    count: int,
    points: int,
) -> tuple[Bool[Array, " times"], Design]:
    past = design_past(priced, at_events, take(at_times, 0), seed, count + HELD_OUT, times[-1])
    order = jnp.arange(count)
    live = real & jax.vmap(priced.alive_after)(times)

    def on_date(time: Scalar, factors: Factors) -> Design:
        states, alive, *_ = past.at(priced, time)
        (alive, held_out) = jnp.split(frozen(alive), [count])
        # Live paths come first. A few dead ones carry the fit past the boundary, where ramps need it.
        wanted = (alive > 0) | (order // 4 % 8 == 0)
        before = jnp.cumsum(wanted)
        places = jnp.where(wanted, before - 1, before[-1] + order - before)
        chosen = jnp.zeros(points, order.dtype).at[places].set(order, mode="drop")
        starts = take((factors, states), jnp.append(chosen, count + np.arange(HELD_OUT)))
        x = scenario_inputs(priced, starts, time, points + HELD_OUT)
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
