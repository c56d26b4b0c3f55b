"""The stages in order: with the audit's second attempts, and with the derivative that accounts for jumps."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arrays import Tree, take
from .._estimators.adjoint_paths import batch_size
from .._estimators.fit import Fit
from .._execution.batches import structure_of
from .._execution.custom_derivatives import with_derivatives_of
from .._execution.executor import Executor, Progress, Totals
from .._execution.programs import dry_run
from .._job import Job
from .._market.smoothing import Smoothing, with_ramp_derivative
from .._measures.summary import summarise
from .._planning.choice import fails_audit, fallbacks, is_automatic, takes_adjoint_paths
from .._planning.plan import Layout, PlannedJob, plan
from .._regression.solve import frozen
from .._scenarios.generator import Block, Generator
from .._scenarios.paths import Paths
from .._spec import replace
from .._trades.base import Trade
from . import by_scenario, netting, stages
from .blocks import Blocking
from .by_trade import by_trade, fits_by_group, fits_by_trade
from .stages import Estimates, RunOptions, Simulated, Valued

_MOST_LEVELS = 4


class Computed(NamedTuple):
    """Lists have an entry for each group. `market` has the cube's factors and numeraire."""

    trades: list[Valued]
    sets: dict[str, Estimates]
    shares: list[Estimates] | None
    totals: Totals | None
    market: PyTree
    extras: list[dict[str, PyTree]] | None = None


class Outcome(NamedTuple):
    plan: PlannedJob
    layout: Layout
    fits: tuple[Fit | None, ...]
    computed: Computed | None = None
    warnings: tuple[str, ...] = ()


def options_and_executor(
    job: Job,
    planned: PlannedJob,
    traced: bool,
    cube: bool | Sequence[str] = False,
    shard: bool = False,
    progress: Progress | None = None,
) -> tuple[RunOptions, Executor]:
    numbers = planned.generator.count * len(planned.generator.exposed)
    executor = Executor.of(traced, numbers, shard, progress or Progress())
    extras = () if isinstance(cube, bool) else tuple(name for name in cube if name != "values")
    return RunOptions(Blocking.of(planned, shard), job.report.pfe, cube=bool(cube), extras=extras), executor


def value_and_net(
    planned: PlannedJob,
    layout: Layout,
    fits: tuple[Fit | None, ...],
    options: RunOptions,
    executor: Executor,
    allocation: bool = False,
    scenarios: Simulated | None = None,
) -> Computed:
    scenarios = scenarios or stages.simulate(planned, options.blocking, executor)
    totals, trades = stages.value(planned, layout, fits, scenarios, options, executor)
    totals = totals | netting.further_totals(planned, layout, fits, scenarios, options, executor)
    terms = netting.set_terms(planned, layout)
    members: dict[str, list[tuple[int, int, int]]] = {name: [] for name in layout.slots}
    for g, items in enumerate(layout.ids):
        for k, ids in enumerate(items):
            for place, name in enumerate(ids):
                members[layout.trades[name].trade.netting_set].append((g, k, place))
    # A trade that is alone, with no collateral or hazard model, has been measured already.
    sets = {
        name: take(trades[places[0][0]].measures, places[0][1:])
        for name, places in members.items()
        if options.by_trade and len(places) == 1 and not jax.tree.leaves(terms[name])
    }
    others = {name: (slots, terms[name]) for name, slots in layout.slots.items() if name not in sets}
    sets |= netting.net(totals, others, scenarios.deflators, options, executor)
    shares = (
        netting.allocate(planned, layout, fits, scenarios, totals, options, executor) if allocation else None
    )
    if not options.cube:
        return Computed(trades, sets, shares, None, None)
    totals, market = executor.call(_cube, planned.generator, scenarios, totals, options.blocking)
    extras = by_scenario.extras(planned, fits, scenarios, options, executor) if options.extras else None
    return Computed(trades, sets, shares, totals, market, extras)


def _cube(
    generator: Generator, scenarios: Simulated, totals: Totals, blocking: Blocking
) -> tuple[Totals, PyTree]:
    def read(generator: Generator, block: Block) -> PyTree:
        paths = Paths(generator, block)
        return paths.factors, paths.numeraire

    return blocking.gathered((totals, scenarios.map(blocking, read, generator)))


def with_fits(
    fitted: Outcome,
    options: RunOptions,
    executor: Executor,
    allocation: bool,
    scenarios: Simulated | None = None,
) -> Outcome:
    """Values, and under a transformation derivatives, that take the fits as given."""

    def compute(arguments: PyTree, smoothing: Smoothing) -> Computed:
        planned, fits, scenarios = arguments
        return value_and_net(
            planned,
            fitted.layout,
            fits,
            options._replace(smoothing=smoothing),
            executor,
            allocation,
            scenarios,
        )

    arguments = fitted.plan, fitted.fits, scenarios
    return fitted._replace(
        computed=with_ramp_derivative(compute, arguments)
        if executor.traced
        else compute(arguments, Smoothing.SHARP)
    )


def _uses_slopes(layout: Layout, options: RunOptions) -> bool:
    """Whether an output is the slope of a fitted value, as initial margin and a cube's deltas are.

    Its derivative is a second derivative, which no inner path shows.
    """
    fitted = [name for name, own in layout.estimators.items() if own.method != "closed_form"]
    margined = any(layout.trades[name].trade.netting_set in layout.drivers for name in fitted)
    return margined or "deltas" in options.extras


def ramped(
    planned: PlannedJob,
    layout: Layout,
    options: RunOptions,
    executor: Executor,
    allocation: bool = False,
    scenarios: Simulated | None = None,
    sharp_fits: Sequence[Fit | None] | None = None,
    step_bias: bool = True,
) -> Computed:
    """The stages that are differentiated, in which every jump is a ramp.

    `sharp_fits` are for reverse mode only. A trade that takes adjoint paths keeps its fit from among them.
    Without `step_bias`, today's values are not corrected for it and no error includes it.
    """
    options = options._replace(smoothing=Smoothing.RAMP)
    kept: list[Fit | None] = []
    if sharp_fits is not None and not _uses_slopes(layout, options):
        options = options._replace(adjoint_batch=batch_size(planned.generator.count, options.blocking.size))
        kept = [
            replace(fit, step_bias=None)
            if fit is not None and takes_adjoint_paths(group.estimator, group.items.position)
            else None
            for group, fit in zip(planned.groups, sharp_fits, strict=True)
        ]
    fits = stages.fit(planned, executor, Smoothing.RAMP, kept, step_bias)
    return value_and_net(planned, layout, fits, options, executor, allocation, scenarios)


def _traced(
    planned: PlannedJob, layout: Layout, options: RunOptions, executor: Executor, allocation: bool
) -> Outcome:
    def sharp(arguments: PyTree) -> Computed:
        planned, fits = arguments
        return value_and_net(planned, layout, fits, options, executor, allocation)

    def forward(arguments: PyTree) -> Computed:
        planned, _ = arguments
        return ramped(planned, layout, options, executor, allocation)

    def reverse(arguments: PyTree) -> Computed:
        planned, fits = arguments
        return ramped(planned, layout, options, executor, allocation, sharp_fits=fits)

    fits = stages.fit(frozen(planned), executor, Smoothing.SHARP)
    return Outcome(planned, layout, fits, with_derivatives_of(sharp, forward, reverse, (planned, fits)))


def _nan_unless_audited(job: Job, outcome: Outcome) -> Outcome:
    """A traced program cannot turn to another estimator, so a failed audit must not pass for a number."""
    if not is_automatic(job.valuation):
        return outcome
    fits = fits_by_trade(outcome.layout, frozen(outcome.fits))
    failures = [fails_audit(fit, outcome.layout.trades[name]) for name, fit in fits.items() if fit.quality]
    if not failures:
        return outcome
    factor = jnp.where(jnp.stack(failures).any(), jnp.nan, 1)

    def scaled(tree: Tree) -> Tree:
        return jax.tree.map(lambda x: x * factor.astype(x.dtype) if eqx.is_inexact_array(x) else x, tree)

    # The audit's own figures stay, and show which trade failed.
    kept = tuple(fit and replace(fit, model=scaled(fit.model)) for fit in outcome.fits)
    return outcome._replace(fits=kept, computed=scaled(outcome.computed))


def fit_and_audit(
    job: Job,
    planned: PlannedJob,
    layout: Layout,
    executor: Executor,
    level: int,
    scenarios: float,
    beside: tuple[Trade, ...] = (),
) -> Outcome:
    """Fits every trade, and again by its fallback where the audit fails. See `fallbacks` for `scenarios`."""
    if executor.traced:
        fits = with_ramp_derivative(
            lambda planned, smoothing: stages.fit(planned, executor, smoothing), planned
        )
        return _nan_unless_audited(job, Outcome(planned, layout, fits))
    fits = stages.fit(planned, executor, Smoothing.SHARP)
    while is_automatic(job.valuation):
        known = {name: own for name, own in fits_by_trade(layout, fits).items() if name in layout.estimators}
        world = planned.generator.world
        again = fallbacks(job.valuation, layout.estimators, known, layout.trades, world, level, scenarios)
        if not again:
            break
        known = {name: own for name, own in known.items() if name not in again}
        planned, layout = plan(job, level, layout.estimators | again, known, beside)
        fits = stages.fit(planned, executor, Smoothing.SHARP, fits_by_group(planned, layout, known))
    return Outcome(planned, layout, fits)


@functools.lru_cache(maxsize=256)
def _is_new(signature: Hashable) -> list[bool]:
    return [True]


def _compile_ahead(
    planned: PlannedJob, layout: Layout, options: RunOptions, executor: Executor, allocation: bool
) -> None:
    """Passes one item of each group through the stages as zeros, so that they compile side by side."""
    groups = tuple(replace(group, items=take(group.items, slice(1))) for group in planned.groups)
    new = _is_new(
        (structure_of(groups), options, allocation, jax.enable_x64.value, len(planned.generator.grid))
    )
    if executor.whole or not new:
        return
    new.clear()
    first, serial = replace(planned, groups=groups), Executor(False)
    layout = dataclasses.replace(layout, ids=[items[:1] for items in layout.ids])
    with dry_run():
        fits = stages.fit(first, serial, Smoothing.SHARP)
        scenarios = stages.simulate(first, options.blocking._replace(blocks=1), serial)
        if options.blocking.blocks == 1:
            value_and_net(first, layout, fits, options, serial, allocation, scenarios)


def evaluate(
    job: Job, planned: PlannedJob, layout: Layout, options: RunOptions, executor: Executor
) -> Outcome:
    """Fits and values by the plan's estimators, whatever their audits find."""
    allocation = job.report.allocation
    if executor.traced:
        return _nan_unless_audited(job, _traced(planned, layout, options, executor, allocation))
    _compile_ahead(planned, layout, options, executor, allocation)
    fits = stages.fit(planned, executor, Smoothing.SHARP)
    return Outcome(planned, layout, fits, value_and_net(planned, layout, fits, options, executor, allocation))


def compute(
    job: Job,
    planned: PlannedJob,
    layout: Layout,
    options: RunOptions,
    executor: Executor,
    nested: bool = True,
    beside: tuple[Trade, ...] = (),
) -> Outcome:
    """Fits and values, with more inner work until the job's tolerance is met. Only if `nested` may a failed
    audit lead to nested paths."""
    tolerance, allocation, before = getattr(job.valuation, "tolerance", None), job.report.allocation, math.inf
    if executor.traced:
        unmet = (
            "valuation.tolerance needs concrete numbers; under jit, vmap or grad, pass `run` the job's plan"
        )
        outcome = evaluate(job, planned, layout, options, executor)
        return outcome._replace(warnings=() if tolerance is None else (unmet,))
    _compile_ahead(planned, layout, options, executor, allocation)
    scenarios = planned.generator.count if nested else math.inf
    for level in range(_MOST_LEVELS + 1):
        planned, layout = plan(job, level, beside=beside) if level else (planned, layout)
        outcome = with_fits(
            fit_and_audit(job, planned, layout, executor, level, scenarios, beside),
            options,
            executor,
            allocation,
        )
        if tolerance is None or not (shortfall := _shortfall(outcome))[0] > tolerance:
            return outcome
        # Four times the work that gains so little means that the basis is the limit, not the noise.
        if level > 1 and shortfall[0] > 0.9 * before:
            break
        before = shortfall[0]
    unmet = (
        f"valuation.tolerance of {tolerance:g} was not reached: the valuation error of {shortfall[1]} "
        f"is still {shortfall[0]:.2g} of its peak EE, after {4**level} times the inner work"
    )
    return outcome._replace(warnings=(unmet,))


def _shortfall(outcome: Outcome) -> tuple[float, str]:
    """The largest valuation error in EE as a share of its peak, and whose it is."""
    assert outcome.computed is not None
    trades = by_trade(outcome.layout, [group.measures for group in outcome.computed.trades])
    worst = 0.0, ""
    for kind, holders in (("trade", trades), ("netting set", outcome.computed.sets)):
        for name, estimates in holders.items():
            fields = summarise({"ee": estimates["ee"]})
            share = fields["valuation_error"]["ee"].max() / (fields["ee"].max() or np.inf)
            worst = max(worst, (float(share), f"{kind} {name}"))
    return worst
