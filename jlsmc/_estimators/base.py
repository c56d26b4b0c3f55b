"""What an estimator is: `fit` once for each trade, then `value` on any scenarios, one date at a time."""

import abc
import functools
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._arrays import Module, Scalar, take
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
from .payoff_regressors import payoff_regressors
from .priced_trade import PricedTrade, Start, State, Timeline, Touches
from .regressors import inputs
from .step_bias import PATHS, measure_step_bias, step_effect

# The points of a design, unless the job asks for another number.
POINTS = 2048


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


class Finding(NamedTuple):
    """What an audit found, as shares of the trade's peak size, and what its estimator needs to act on it.

    - `error`: what another estimator could mend, and `limit` the most of it that passes.
    - `bias`: that, with what the exercise rule loses.
    - `level`: the run's own level of effort.
    - `general`: the estimator that suits any trade.
    """

    error: float
    limit: float
    bias: float
    level: int
    one_driver: bool
    hybrid: bool
    general: "Estimator"


class Estimator(Module):
    method: ClassVar[str]
    # What the plan must prepare for it.
    is_formula: ClassVar[bool] = False
    reads_hint: ClassVar[bool] = False
    steps_backwards: ClassVar[bool] = False
    fits_on_scenarios: ClassVar[bool] = False
    runs_paths_to_value: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        """A series of compiled stages."""

    @abc.abstractmethod
    def value(self, priced: PricedTrade, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        """`fit` holds this date's entries, and the whole exercise rule."""

    def fallback(self, finding: Finding) -> "Estimator | None":
        """The estimator to try next, if the audit calls for one. Nested paths are the last resort of all."""
        return None

    @property
    def design_points(self) -> int:
        return POINTS

    def with_slopes(self) -> Self:
        """Its values have the right derivatives to the scenario's factors, also across a payoff's jumps."""
        return self

    def fits_arrays(self, priced: PricedTrade) -> bool:
        """If not, `fit` reads only the trade's structure, and one call serves a whole group of trades."""
        return True

    def one_replicate(self, number: Int[Array, ""]) -> Self:
        """Its fit takes only that replicate's inner work, and so has no draws of its error."""
        return self

    def corrected_value(self, priced: PricedTrade, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        """`value`, less the time steps' bias as far as it is known, and with the rest of it in the errors."""
        found = self.value(priced, fit, date, smoothing)
        if fit.step_bias is None:
            return found
        correction, errors = step_effect(priced, fit.step_bias, date.time, found.values, date.indices)
        errors = errors if found.errors is None else errors + found.errors
        return found._replace(values=found.values - correction, errors=errors)

    def step_bias(
        self, priced: PricedTrade, timeline: Timeline, sources: FitSources, rule: Surface | None
    ) -> StepBias:
        arguments = priced, timeline.to_maturity, rule, sources.external, sources.seed
        return measure_step_bias(*arguments, self._step_bias_paths)

    @property
    def _step_bias_paths(self) -> int:
        return PATHS


class Regression(Estimator):
    """An estimator whose fit is a function of regressors, with draws of its error."""

    def value(self, priced: PricedTrade, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        assert fit.model is not None and fit.quality is not None and fit.bias is not None
        model = fit.model._with_fixed_basis()
        low, high, bias = jax.lax.stop_gradient((fit.quality.low, fit.quality.high, fit.bias))
        draws = jax.tree.leaves(model)[-1].shape[0] - 1
        reach = (high - low) / 20 + 1e-4 * jnp.abs(high)
        # The spread of a few draws is often too small by chance. This is the deviation of Student's t.
        student = ((draws - 1) / (draws - 3)) ** 0.5

        rows = None
        if isinstance(model, Radial):
            every = model(payoff_regressors(priced, date.starts, date.time, len(date.indices)))
            rows = every[0], jnp.sum((np.arange(draws)[:, None] == date.indices % draws) * every[1:], 0)

        def on_scenario(
            factors: Factors, state: State, index: Scalar, known: tuple[Scalar, ...] | None
        ) -> Estimate:
            x = inputs(priced, state, priced.view(factors, date.time), self.regressors)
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


def design_paths(
    priced: PricedTrade,
    timeline: Timeline,
    sources: FitSources,
    places: Array,
    count: int,
    rays: bool = False,
) -> list[Factors]:
    """A design's factors at the trade's events, and at other `places`, of which the first is today."""
    given = None
    if sources.external is not None and timeline.external is not None:
        lookup, known = timeline.external
        columns = np.s_[..., : count + HELD_OUT]
        block = take(sources.external, columns)._replace(mixing=sources.external.mixing)
        factors = observe(block, priced.market, lookup, sources.seed, True)
        given = Given(factors, known)
    wanted = timeline.event_places, places
    return design(priced.world, timeline.design, wanted, sources.seed, count, rays, given)


def design_past(
    priced: PricedTrade, at_events: Factors, today: Factors, seed: Array, count: int, until: Scalar
) -> Past:
    """The trade's past on a design, where it is never exercised."""
    touches = Touches(fold(0, seed, Stream.DESIGN, Stream.TOUCH), np.arange(count))  # type: ignore[arg-type]
    return replay(priced, today, at_events, touches, until, Smoothing.SHARP)
