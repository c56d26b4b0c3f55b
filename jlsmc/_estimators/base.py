"""What an estimator is: `fit` once for each trade, then `value` on any scenarios, one date at a time."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._arrays import Module, Scalar, namespace, take
from .._execution.batches import length, side_by_side
from .._execution.derivatives import pullback
from .._market.smoothing import Smoothing
from .._models.world import Factors
from .._regression.radial import Radial
from .._regression.surface import Surface
from .._sampling.hashing import REPLICATES, Stream, fold
from .._scenarios.design import HELD_OUT, Given, design
from .._scenarios.generator import Block
from .._scenarios.observe import observe
from .._scenarios.steps import Steps
from .fit import Fit, StepBias
from .history import Past, replay
from .outlook import outlook
from .position import Position, Start, State, Timeline, Touches
from .regressors import inputs
from .step_bias import PATHS, measure_step_bias, step_effect


class FitSources(NamedTuple):
    """What fits draw on. `external` has the user's scenarios, for a design; `plain` fits on `scenarios`."""

    seed: UInt32[Array, ""]
    external: Block | None
    scenarios: Block | None


class OnDate(NamedTuple):
    """Some scenarios on one date. `signs` gives each replicate its multiple of the fit's bias."""

    time: Scalar
    starts: Start
    indices: Int[Array, " scenarios"]
    signs: Float[Array, " replicates"]
    seed: UInt32[Array, ""]
    to_maturity: Steps | None


class Estimate(NamedTuple):
    """The value of a live trade's events to come, a draw of its error, and where no design reached."""

    values: Float[Array, " scenarios"]
    errors: Float[Array, " scenarios"] | None = None
    outside: Bool[Array, " scenarios"] | None = None


class Estimator(Module):
    method: ClassVar[str]
    # Whether the fit integrates over a payoff's jumps if it can, and so serves values and derivatives alike.
    integrates: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, position: Position, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        """A series of compiled stages."""

    @abc.abstractmethod
    def value(self, position: Position, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        """`fit` holds this date's entries, and the whole exercise rule."""

    def corrected_value(self, position: Position, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        """`value`, less the time steps' bias as far as it is known, and with the rest of it in the errors."""
        found = self.value(position, fit, date, smoothing)
        if fit.step_bias is None:
            return found
        correction, errors = step_effect(position, fit.step_bias, date.time, found.values, date.indices)
        errors = errors if found.errors is None else errors + found.errors
        return found._replace(values=found.values - correction, errors=errors)

    def step_bias(
        self, position: Position, timeline: Timeline, sources: FitSources, rule: Surface | None
    ) -> StepBias:
        arguments = position, timeline.to_maturity, rule, sources.external, sources.seed
        return measure_step_bias(*arguments, self._step_bias_paths)

    @property
    def _step_bias_paths(self) -> int:
        return PATHS

    def pull(
        self,
        position: Position,
        timeline: Timeline,
        sources: FitSources,
        marks: tuple[Position, FitSources],
        cotangents: Fit,
    ) -> tuple[Position, FitSources]:
        """For each group of scenarios, the marked numbers' cotangents, from those of the fit with ramps."""
        arguments = self, position, timeline, sources, Smoothing.RAMP
        found = pullback(type(self).fit, arguments, (None, marks[0], None, marks[1], None), cotangents)
        return found[1], found[3]


class Regression(Estimator):
    """An estimator whose fit is a function of regressors, with draws of its error."""

    def value(self, position: Position, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        assert fit.model is not None and fit.quality is not None and fit.bias is not None
        model, (low, high, bias) = (
            fit.model._with_fixed_basis(),
            jax.lax.stop_gradient((fit.quality.low, fit.quality.high, fit.bias)),
        )
        draws, reach = jax.tree.leaves(model)[-1].shape[0] - 1, (high - low) / 20 + 1e-4 * jnp.abs(high)
        # The spread of a few draws is often too small by chance. This is the deviation of Student's t.
        student = ((draws - 1) / (draws - 3)) ** 0.5

        rows = None
        if isinstance(model, Radial):
            every = model(outlook(position, date.starts, date.time, len(date.indices)))
            rows = every[0], jnp.sum((np.arange(draws)[:, None] == date.indices % draws) * every[1:], 0)

        def on_scenario(
            factors: Factors, state: State, index: Scalar, known: tuple[Scalar, ...] | None
        ) -> Estimate:
            x = inputs(position, state, position.view(factors, date.time), self.regressors)
            value, error = (
                (known[k] if known else x.scale * model._row(x.values, row))  # type: ignore[union-attr]
                + (0 if fit.offsets is None else fit.offsets[row])
                for k, row in enumerate((0, 1 + index % draws))
            )
            outside = ((v < low[k] - reach[k]) | (v > high[k] + reach[k]) for k, v in enumerate(x.values))
            return Estimate(
                jnp.maximum(value, x.floor),
                student * error + date.signs[index % REPLICATES] * bias,
                functools.reduce(jnp.logical_or, outside),
            )

        return jax.vmap(on_scenario)(*date.starts, date.indices, rows)

    @property
    def regressors(self) -> tuple[str, ...] | None:
        """Those to use in place of the trade's hint."""
        return None


def pull_by_replicate(
    function: Callable[[PyTree, Scalar], PyTree],
    argument: PyTree,
    marks: PyTree,
    cotangents: PyTree,
    replicates: int,
) -> PyTree:
    """`pullback` of `function(argument, replicate)`, in which each group of cotangents has a replicate of its
    own, so that all of them cost about one pass. A single group takes the mean over `replicates`."""
    xp, shared = namespace(cotangents), length(cotangents) == 1
    if shared:
        cotangents = jax.tree.map(lambda x: xp.repeat(x / replicates, replicates, 0), cotangents)

    def on_replicate(work: tuple[Scalar, PyTree]) -> PyTree:
        return take(pullback(function, (argument, work[0]), (marks, None), take(work[1], None))[0], 0)

    found = side_by_side(on_replicate, (np.arange(length(cotangents)), cotangents), argument)
    return jax.tree.map(lambda x: x.sum(0)[None], found) if shared else found


def design_paths(
    position: Position, timeline: Timeline, sources: FitSources, places: Array, count: int, rays: bool = False
) -> list[Factors]:
    """A design's factors at the trade's events, and at other `places`, of which the first is today."""
    given = None
    if sources.external is not None and timeline.external is not None:
        lookup, known = timeline.external
        columns = np.s_[..., : count + HELD_OUT]
        block = take(sources.external, columns)._replace(mixing=sources.external.mixing)
        factors = observe(block, position.market, lookup, sources.seed, True)
        given = Given(factors, known)
    wanted = timeline.event_places, places
    return design(position.world, timeline.design, wanted, sources.seed, count, rays, given)


def design_past(
    position: Position, at_events: Factors, today: Factors, seed: Array, count: int, until: Scalar
) -> Past:
    """The trade's past on a design, where it is never exercised."""
    touches = Touches(fold(0, seed, Stream.DESIGN, Stream.TOUCH), np.arange(count))  # type: ignore[arg-type]
    return replay(position, today, at_events, touches, until, Smoothing.SHARP)
