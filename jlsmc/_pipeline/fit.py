"""The second stage: each trade's value as a function of the market, by its estimator."""

from collections.abc import Sequence

import jax
import numpy as np

from .._arrays import namespace, take
from .._estimators.base import POINTS, Estimator, FitSources
from .._estimators.fit import Fit, StepBias
from .._estimators.priced_trade import PricedTrade, Timeline
from .._execution.batches import Batch
from .._execution.executor import Executor, Totals
from .._market.smoothing import Smoothing
from .._planning.layout import PlannedJob, TradeGroup
from .._regression.solve import frozen
from .._scenarios.design import HELD_OUT
from .._scenarios.generator import Block, Generator
from .._spec import replace


def fit_trades(
    plan: PlannedJob,
    executor: Executor,
    smoothing: Smoothing,
    known: Sequence[Fit | None] = (),
    step_bias: bool = True,
) -> tuple[Fit | None, ...]:
    """Each group's fits, stacked, unless they are `known`. Swaps have none.

    With `step_bias`, a fit that needs the time steps' bias and lacks it has that measured too.
    """
    found = [*known, *[None] * (len(plan.groups) - len(known))]
    batches = {}
    for g, group in enumerate(plan.groups):
        if group.estimator is None or (priced := group.items.priced) is None:
            continue
        if found[g] is None and not group.estimator.fits_arrays(priced):
            found[g] = group.estimator.fit(priced, None, None, smoothing)  # type: ignore[arg-type]
        own = found[g]
        measures = step_bias and priced.traits.step_bias and (own is None or own.step_bias is None)
        if own is None or measures:
            common = group.estimator, smoothing, group.times, measures
            batches[g] = Batch(common, (priced, group.items.timeline, own))
    sources = _sources(plan, [plan.groups[g] for g in batches], executor)
    fitted = dict(
        zip(batches, executor.map("fitting", _fit, sources, list(batches.values()))[1], strict=True)
    )
    return tuple(fitted.get(g, own) for g, own in enumerate(found))


def measure_step_biases(
    plan: PlannedJob, fits: Sequence[Fit | None], executor: Executor
) -> list[StepBias | None]:
    """Those of `fits`, measured again so that they can be differentiated without the fits."""
    bare = with_step_biases(fits, [None] * len(fits))
    return step_biases_of(fit_trades(plan, executor, Smoothing.SHARP, bare))


def step_biases_of(fits: Sequence[Fit | None]) -> list[StepBias | None]:
    return [None if fit is None else fit.step_bias for fit in fits]


def with_step_biases(fits: Sequence[Fit | None], biases: Sequence[StepBias | None]) -> tuple[Fit | None, ...]:
    return tuple(fit and replace(fit, step_bias=bias) for fit, bias in zip(fits, biases, strict=True))


def _sources(plan: PlannedJob, groups: Sequence[TradeGroup], executor: Executor) -> FitSources:
    generator = plan.generator
    scenarios = None
    if any(group.estimator and group.estimator.fits_on_scenarios for group in groups):
        scenarios = executor.call(Generator.__call__, generator, np.arange(generator.count))
    return FitSources(generator.seed, external_design(plan, executor) if groups else None, scenarios)


def external_design(plan: PlannedJob, executor: Executor) -> Block | None:
    """The user's scenarios, as many as the largest design takes."""
    if plan.generator.external is None:
        return None
    count = 2 * max([POINTS, *(group.estimator.design_points for group in plan.groups if group.estimator)])
    return executor.call(Generator.__call__, plan.generator, np.arange(count + HELD_OUT))


def _fit(
    sources: FitSources,
    common: tuple[Estimator, Smoothing, int, bool],
    item: tuple[PricedTrade, Timeline, Fit | None],
) -> tuple[Totals, Fit]:
    estimator, smoothing, times, measures_step_bias = common
    priced, timeline, known = item
    found = known or estimator.fit(priced, timeline, sources, smoothing)
    if measures_step_bias:
        bias = estimator.step_bias(priced, timeline, sources, frozen(found.rule))
        on_dates = jax.tree.map(lambda x: namespace(x).broadcast_to(x, (times, *x.shape)), bias)
        found = replace(found, step_bias=on_dates)
    return {}, replace(take(replace(found, rule=None), slice(times)), rule=found.rule)
