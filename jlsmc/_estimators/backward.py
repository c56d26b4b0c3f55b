"""One step at a time, backwards: each date's targets end on the next date's fit.

    V_k(x) = P_k E[ D (flow + survival max(V_k+1(X), exercise(X))) | x ]

X is the state one step after x, D the step's discount factor, and P_k the projection on the splines of step k
(Tsitsiklis and Van Roy, "Regression methods for pricing complex American-style options", 2001). With one
driver the expectation is a randomly shifted trapezoid rule. A hybrid, which is one spot on curves that move,
takes that rule along the spot. With several drivers otherwise it is a mean over Sobol points.

The cost grows with the dates, where paths to maturity grow with their square. The values are right where a
restart of the pricing model on a later date has the same law, and the regressors hold its whole state. A
hybrid's zero rates hold nearly all of its curves, and the audit measures what they leave out.
Elsewhere the pass still gives a good exercise rule, and paths to maturity then apply it.
"""

import functools
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._arrays import Scalar, namespace, quotient, safe_divide, take, unless_skipped
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._regression.misfit import excess
from .._regression.penalised import Penalties, fit_surface
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.hashing import Stream, fold
from .._scenarios.steps import Steps
from .._spec import replace
from .._time import MINUTE
from . import dual
from .backward_design import StepDesign, step_designs
from .base import Estimator, Finding, FitSources, Regression, design_paths
from .exercise import CAUTIOUS, LastChance
from .fit import Fit, Quality, intervals, typical_points, with_draws
from .martingale import PATHS, finding, fresh_paths
from .one_step import Nodes, Point, expectations
from .priced_trade import PricedTrade, Start, Timeline
from .regressors import inputs

_REPLICATES = 4
_PATHS = 96
_DESIGN = 4096
# A replicate takes its nodes in rounds of at most this many, so that memory does not grow with them.
_ROUND = 128
# With one driver the pass is usually ten times as accurate as this, and more knots cost little.
_ONE_DRIVER_LIMIT = 0.002
# A hybrid that misses by more needs more of its curves than the zero rates show, which no knots would mend.
_HYBRID_LIMIT = 0.005
_SLIGHT, _PENALTIES = Penalties((1e-6,), (1e-4,)), Penalties((1e-5, 1e-2), (1e-3, 1.0))


class _Solved(NamedTuple):
    """One step of the pass.

    - `shown`: the main regressor, the inner estimates and the fit, on each point.
    - `residuals`: with draws of their noise, weighted as the scenarios are.
    - `range`: minus the least regressors, and the greatest.
    - `margin`, `regret`: by how much an exercise at its start must beat the fit, and what wrong ones cost.
    - `fresh`: on the audit's paths, the fit, the inner estimates and draws of their noise.
    - `exercise`: its value on those paths.
    """

    surface: Surface
    shown: Float[Array, "3 points"]
    residuals: Float[Array, "rows points"]
    range: Float[Array, "2 regressors"]
    margin: Float[Array, "pieces 4"] | None
    regret: Float[Array, ""] | None
    fresh: Float[Array, "1+rows paths"] | None
    exercise: Float[Array, " paths"] | None


class Backward(Regression):
    """Each `level` has three times the nodes, and more knots."""

    method: ClassVar[str] = "backward"
    reads_hint: ClassVar[bool] = True
    steps_backwards: ClassVar[bool] = True

    level: int = eqx.field(static=True, default=0)
    inner_paths: int | None = eqx.field(static=True, default=None)
    only_replicate: Int[Array, ""] | None = None

    def fallback(self, finding: Finding) -> Estimator | None:
        if finding.hybrid:
            return finding.general if finding.bias > _HYBRID_LIMIT else None
        limit = _ONE_DRIVER_LIMIT if finding.one_driver else finding.limit
        return self.refined() if self.level == finding.level and finding.bias > limit else None

    def refined(self) -> "Backward":
        return replace(self, level=self.level + 2)

    def one_replicate(self, number: Int[Array, ""]) -> "Backward":
        return replace(self, only_replicate=number)

    def fit(self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        steps = timeline.backward
        today, designs = self._designs(priced, timeline, sources)
        paths = fresh_paths(priced, steps, today, sources.seed)
        solved = _recursion(
            priced, steps, designs, paths.starts, sources.seed, self, priced.smoothed(smoothing)
        )
        fit, quality = _collected(priced, timeline, solved, designs.typical)
        fresh, exercise = frozen((solved.fresh, solved.exercise))
        assert fresh is not None
        hold, ahead = fresh[:, 0], fresh[:, 1:]
        error, size = finding(steps.real, paths, hold, ahead)
        # The fresh paths follow the pricing model, on which the trade may be worth far more than on the
        # scenarios.
        xp = namespace((error, quality))
        audit = (error * xp.minimum(quotient(quality.size, size), 1))[_steps_from(steps, timeline.times)]
        if exercise is not None:
            chances = quotient(paths.weights[0], paths.weights[0].sum())
            weights = quotient(
                xp.where(steps.real[:, None], paths.weights * paths.discounts, 0), paths.weights[0]
            )
            found = dual.bounds(dual.Along(priced.exercisable_at(steps), weights, hold, exercise, ahead))
            lower, upper, gap = ((chances * x).sum() for x in found)
            audit = xp.maximum(audit, _loss(priced, timeline, gap))
            fit = replace(fit, bounds=xp.tile(xp.stack([lower, upper]) - hold[0, 0], (len(audit), 1)))
        return replace(fit, bias=xp.maximum(fit.quality.misfit, audit), audit=audit)  # type: ignore[union-attr]

    def rule(self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        """Longstaff and Schwartz's first pass. The fit has the rule, its loss as the bias, and as its offsets
        the rule's value today with draws of that value's error."""
        if len(priced.real) == 1:
            return Fit("nested", rule=LastChance())  # type: ignore[arg-type]
        steps = timeline.backward
        today, designs = self._designs(priced, timeline, sources)
        solved = _recursion(priced, steps, designs, None, sources.seed, self, priced.smoothed(smoothing))
        fit, _ = _collected(priced, timeline, solved, designs.typical)
        along = dual.along_paths(*frozen((priced, steps, solved.surface, today)), sources.seed, self.level)
        lower, upper, gap = dual.bounds(along)
        xp = namespace((along, timeline, solved))
        regrets = solved.regret
        assert regrets is not None
        regret = (frozen(regrets) * (steps.starts > timeline.times[:, None] + MINUTE)).sum(1)
        loss = xp.maximum(regret, _loss(priced, timeline, gap.mean()))
        price = with_draws(lower.reshape(-1, dual.REPLICATES).mean(0))
        bounds = xp.append(0, (upper - lower).mean())
        price, bounds = (xp.tile(x, (len(loss), 1)) for x in (price, bounds))
        return replace(fit, method="nested", model=None, bias=loss, audit=loss, offsets=price, bounds=bounds)

    def _designs(
        self, priced: PricedTrade, timeline: Timeline, sources: FitSources
    ) -> tuple[Start, StepDesign]:
        single = priced.pricing._one_driver(priced.world, priced.observables)
        paths = design_paths(priced, timeline, sources, timeline.backward_places, _DESIGN, single)
        shape = (intervals(32, self.level), 16 if single else 32)
        external = sources.external is not None
        return step_designs(
            priced, timeline.backward, paths[0], paths[1], sources.seed, _DESIGN, shape, single, external
        )


@compiled
def _recursion(
    priced: PricedTrade,
    steps: Steps,
    designs: StepDesign,
    fresh: Point | None,
    seed: UInt32[Array, ""],
    effort: Backward,
    smoothing: Smoothing,
) -> _Solved:
    today = take(designs.starts[0], 0)
    points = designs.weights.shape[-1]
    mixing = priced.mixing(today)
    total = points + (0 if fresh is None else PATHS)
    on_step = jax.vmap(functools.partial(Point.of, priced), (0, None))
    starts = jax.vmap(on_step)(designs.starts, steps.starts)
    if fresh is not None:
        starts = jax.tree.map(lambda *x: jnp.concatenate(x, 1), starts, fresh)
    # The trapezoid rule needs closer nodes on a jump, or on a ramp, than on a kink.
    close = (len(mixing) == 1 or priced.hybrid) and smoothing is not Smoothing.INTEGRATED
    paths = (effort.inner_paths or _PATHS * (4 if close else 1)) * 3**effort.level
    count = max(math.ceil(paths / _REPLICATES), 8)
    rounds = math.ceil(count / _ROUND)
    key = fold(0, seed, Stream.BACKWARD)
    shape = rounds, math.ceil(count / rounds), total
    replicates = jnp.arange(_REPLICATES) if effort.only_replicate is None else effort.only_replicate[None]
    nodes = Nodes.of(priced, steps, take(today, 0), key, mixing, replicates, shape, total - points)
    penalties = _SLIGHT if len(mixing) == 1 and not priced.hybrid else _PENALTIES

    def solve(
        later: Surface, k: Scalar, step: Steps, opens: Scalar, design: StepDesign, at: Point
    ) -> _Solved:
        # Each replicate ends on its own fit, so their spread carries the errors of every later step.
        estimates = expectations(priced, step, later.replicates(len(replicates)), at, nodes, k, smoothing)
        estimates = with_draws(jnp.broadcast_to(estimates, (_REPLICATES, total)))
        every = jax.vmap(lambda point: inputs(priced, point.state, point.view(priced, step.starts)))(at)
        x, others = take(every, slice(points)), take(every, slice(points, None))
        targets = safe_divide(estimates[:, :points], x.scale)
        surface, fitted, local_mean = fit_surface(
            frozen(design.frame), x.values, targets, design.weights, penalties
        )
        x, exact, fit = frozen((x, targets, fitted))
        margin = regret = audited = on_paths = None
        if fresh is not None:
            values = others.scale * jax.vmap(surface._row, (0, None))(others.values, 0)
            audited = frozen(jnp.concatenate([values[None], estimates[:, points:]]))
        if priced.traits.exercisable:

            def proceeds(point: Point) -> Array:
                return priced.exercise(point.state, point.view(priced, step.starts))

            exercise = unless_skipped(opens, jax.vmap(proceeds), at)
            exercise, on_paths = jnp.split(frozen(exercise), [points])
            gain = exercise - x.scale * exact[0]
            wrong = (gain > 0) != (exercise > jnp.maximum(x.scale * fit[0], x.floor))
            regret = opens * jnp.sum(design.typical * wrong * jnp.abs(gain))
            margin, regret = frozen((local_mean(_doubt(exact[0], fit)), regret))
        shown = jnp.stack([x.values[0], x.scale * exact[0], x.scale * fit[0]])
        limits = x.matrix[:, None] * np.array([[-1], [1]])
        residuals = (x.scale * jnp.sqrt(frozen(design.typical)) * (exact - fit)).astype(jnp.float32)
        return _Solved(surface, shown, residuals, limits.max(0), margin, regret, audited, on_paths)

    def maybe(later: Surface, work: PyTree) -> tuple[Surface, _Solved]:
        solved = unless_skipped(work[1].real, solve, later, *work)
        return solved.surface, solved

    opens = priced.exercisable_at(steps)
    last = Surface.zero(take(designs.frame, 0), 1 + _REPLICATES)
    work = jnp.arange(len(opens)), steps, opens, designs, starts
    return jax.lax.scan(jax.checkpoint(maybe, prevent_cse=False), last, work, reverse=True)[1]


def _loss(priced: PricedTrade, timeline: Timeline, gap: Float[Array, ""]) -> Float[Array, " times"]:
    """Today's gap between the bounds, by the share of the decisions that is still to come."""
    xp = namespace((priced.events, timeline, gap))
    steps = timeline.backward
    left = (priced.exercisable_at(steps) & (steps.starts > timeline.times[:, None] + MINUTE)).sum(1)
    return xp.maximum(gap, 0) * (left / xp.maximum(left[0], 1)).astype(gap.dtype)


def _doubt(targets: Float[Array, " points"], fitted: Float[Array, "rows points"]) -> Float[Array, " points"]:
    """The margin by which exercise must beat the fit: twice the fit's error, and its rounding.

    Where holding on is worth as much as exercise, as it is for a call deep in the money at a zero rate, the
    holder would otherwise exercise on the fit's noise. A residual bounds the error. One above a thousandth of
    the value is mostly the targets' own noise, or a misfit that no margin would mend.
    """
    size = jnp.abs(fitted[0])
    noise = jnp.sqrt(jnp.mean(fitted[1:] ** 2, 0))
    return 2 * jnp.minimum(jnp.abs(targets - fitted[0]), noise + 1e-3 * size) + 1e-5 * size


def _steps_from(steps: Steps, times: Float[Array, " times"]) -> Int[Array, " times"]:
    xp = namespace((steps, times))
    return xp.minimum(
        (steps.real & (steps.ends <= times[:, None] + MINUTE)).sum(1), xp.maximum(steps.real.sum() - 1, 0)
    )


def _collected(
    priced: PricedTrade, timeline: Timeline, solved: _Solved, typical: Array
) -> tuple[Fit, Quality]:
    """Each valuation time's entries with each event's rule; and each step's quality."""
    xp = namespace((solved, typical, timeline))
    steps = timeline.backward
    surfaces = solved.surface
    rule = None
    shown, residuals, limits, typical = frozen((*solved[1:4], typical))
    missed = excess(residuals).astype(typical.dtype)
    size = (typical * xp.abs(shown[:, 2])).sum(1)
    places = typical_points(typical)
    quality = Quality(
        missed, size, -limits[:, 0], limits[:, 1], xp.take_along_axis(shown, places[:, None], 2)
    )
    if solved.margin is not None:
        # The rule has the estimate twice. The first, cautious, row gains the margin on its first multiplier.
        rows = np.zeros(2, int)
        twice = replace(surfaces, cubics=surfaces.cubics[:, rows], constants=surfaces.constants[:, rows])
        first = np.zeros((2, 1, surfaces.cubics.shape[3], 1), solved.margin.dtype)
        first[CAUTIOUS, 0, 0] = 1
        both = replace(twice, cubics=twice.cubics + first * solved.margin[:, None, :, None])
        rule = take(both, _steps_from(steps, priced.events.times))
    model, on_dates = take((surfaces, quality), _steps_from(steps, timeline.times))
    return Fit("backward", model, on_dates, rule=rule), quality
