"""The stages in order: with the audit's second attempts, and with the derivative that accounts for jumps."""

import contextlib
import dataclasses
import functools
import importlib
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jaxtyping import PyTree

from .._arrays import Tree, flatten, take
from .._estimators.fit import Fit
from .._execution.batches import stack, structure_of
from .._execution.executor import Executor, Progress, Totals
from .._execution.programs import dry_run, under_trace
from .._execution.settings import standard_settings
from .._job import Job
from .._market.smoothing import Smoothing, with_ramp_derivative
from .._measures.summary import summarise
from .._regression.solve import frozen
from .._scenarios.generator import Block, Generator
from .._scenarios.paths import Paths
from .._spec import checked_part, replace
from .._trades.base import Trade
from . import by_scenario, netting, pipeline
from .blocks import Blocking
from .choice import fails_audit, is_automatic, safer
from .pipeline import Estimates, Options, Simulated, Valued
from .plan import Layout, Plan, plan

_MOST_LEVELS = 4
_SINGLE = (
    "the job's precision is float64, but under jit, vmap or grad it is computed in JAX's, which is float32; "
    "call jax.config.update('jax_enable_x64', True), or give the job precision='float32'"
)


class Computed(NamedTuple):
    """Lists have an entry for each group. `market` has the cube's factors and numeraire."""

    trades: list[Valued]
    sets: dict[str, Estimates]
    shares: list[Estimates] | None
    totals: Totals | None
    market: PyTree
    extras: list[dict[str, PyTree]] | None = None


class Outcome(NamedTuple):
    plan: Plan
    layout: Layout
    fits: tuple[Fit | None, ...]
    computed: Computed | None = None
    warnings: tuple[str, ...] = ()


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    """The solves are small, and BLAS threads that wait for each other make them up to 50 times slower."""
    # JAX takes LAPACK from SciPy, and the controller sees only the libraries that are loaded.
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    return _blas().limit(limits=1, user_api="blas")


@contextlib.contextmanager
def precision_of(job: Job, *others: PyTree) -> Iterator[bool]:
    """Sets the standard settings, and for a plain call the job's precision and one BLAS thread.

    Yields whether the call is traced.
    """
    checked_part("job", job, Job)
    with standard_settings():
        if under_trace((job, others)):
            if job.precision == "float64" and not jax.enable_x64.value:
                warnings.warn(_SINGLE, stacklevel=4)
            yield True
        else:
            with jax.enable_x64(job.precision == "float64"), one_blas_thread():
                yield False


def options_and_executor(
    job: Job,
    planned: Plan,
    traced: bool,
    cube: bool | Sequence[str] = False,
    shard: bool = False,
    progress: Progress | None = None,
) -> tuple[Options, Executor]:
    numbers = planned.generator.count * len(planned.generator.exposed)
    executor = Executor.of(traced, numbers, shard, progress or Progress())
    extras = () if isinstance(cube, bool) else tuple(name for name in cube if name != "values")
    return Options(Blocking.of(planned, shard), job.report.pfe, cube=bool(cube), extras=extras), executor


def value_and_net(
    planned: Plan,
    layout: Layout,
    fits: tuple[Fit | None, ...],
    options: Options,
    executor: Executor,
    allocation: bool = False,
    scenarios: Simulated | None = None,
) -> Computed:
    scenarios = scenarios or pipeline.simulate(planned, options.blocking, executor)
    totals, trades = pipeline.value(planned, layout, fits, scenarios, options, executor)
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
    options: Options,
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


def _traced(
    job: Job, planned: Plan, layout: Layout, executor: Executor, then: Callable[..., Computed | None]
) -> Outcome:
    """A fit that integrates over its jumps serves values and derivatives. Any other is made again with ramps:
    only that fit's derivative cancels the slope of its own noise."""
    idle = Fit("")
    shared = [None if own else idle for own in pipeline.reusable(planned, [idle] * len(planned.groups))]
    known = [None if own is idle else own for own in pipeline.fit(planned, executor, Smoothing.SHARP, shared)]

    def compute(arguments: PyTree, smoothing: Smoothing) -> PyTree:
        fits = pipeline.fit(arguments[0], executor, smoothing, arguments[1])
        return fits, then(arguments[0], fits, smoothing)

    outcome = Outcome(planned, layout, *with_ramp_derivative(compute, (planned, known)))
    return _nan_unless_audited(outcome) if is_automatic(job.valuation) else outcome


def _nan_unless_audited(outcome: Outcome) -> Outcome:
    """A traced program cannot turn to another estimator, so a failed audit must not pass for a number."""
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


def fits_by_trade(layout: Layout, fits: tuple[Fit | None, ...]) -> dict[str, Fit]:
    """Each trade's own fit, with no padding."""
    found, unfitted = {}, Fit("closed_form")
    for items, stacked in zip(layout.ids, fits, strict=True):
        for k, name in ((k, name) for k, ids in enumerate(items) for name in ids):
            own, bound = take(stacked, k) or unfitted, layout.trades[name]
            rule = take(own.rule, slice(-len(bound.events.times), None))
            found[name] = replace(
                take(replace(own, rule=None), slice(len(bound.valuations.distinct))), rule=rule
            )
    return found


def fits_by_group(planned: Plan, layout: Layout, fits: Mapping[str, Fit]) -> list[Fit | None]:
    """The inverse of `fits_by_trade`, for the groups that `fits` covers."""

    def padded(fit: Fit, times: int, events: int) -> Fit:
        rule = jax.tree.map(lambda x: x[np.maximum(np.arange(len(x) - events, len(x)), 0)], fit.rule)
        rest = jax.tree.map(lambda x: x[np.minimum(np.arange(times), len(x) - 1)], replace(fit, rule=None))
        return replace(rest, rule=rule)

    return [
        stack([padded(fits[name], group.times, group.items.position.real.shape[1]) for (name,) in items])
        if group.items.position is not None and items[0][0] in fits
        else None
        for group, items in zip(planned.groups, layout.ids, strict=True)
    ]


def fit_and_audit(
    job: Job,
    planned: Plan,
    layout: Layout,
    executor: Executor,
    level: int,
    scenarios: float,
    beside: tuple[Trade, ...] = (),
) -> Outcome:
    """Fits every trade, and again by a safer estimator where the audit fails. See `safer` for `scenarios`."""
    if executor.traced:
        return _traced(job, planned, layout, executor, lambda *_: None)
    fits = pipeline.fit(planned, executor, Smoothing.SHARP)
    while is_automatic(job.valuation):
        known = {name: own for name, own in fits_by_trade(layout, fits).items() if name in layout.estimators}
        world = planned.generator.world
        again = safer(job.valuation, layout.estimators, known, layout.trades, world, level, scenarios)
        if not again:
            break
        known = {name: own for name, own in known.items() if name not in again}
        planned, layout = plan(job, level, layout.estimators | again, known, beside)
        fits = pipeline.fit(planned, executor, Smoothing.SHARP, fits_by_group(planned, layout, known))
    return Outcome(planned, layout, fits)


@functools.lru_cache(maxsize=256)
def _is_new(signature: Hashable) -> list[bool]:
    return [True]


def _compile_ahead(
    planned: Plan, layout: Layout, options: Options, executor: Executor, allocation: bool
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
        fits = pipeline.fit(first, serial, Smoothing.SHARP)
        scenarios = pipeline.simulate(first, options.blocking._replace(blocks=1), serial)
        if options.blocking.blocks == 1:
            value_and_net(first, layout, fits, options, serial, allocation, scenarios)


def evaluate(job: Job, planned: Plan, layout: Layout, options: Options, executor: Executor) -> Outcome:
    """Fits and values by the plan's estimators, whatever their audits find."""
    allocation = job.report.allocation

    def valued(planned: Plan, fits: tuple[Fit | None, ...], smoothing: Smoothing) -> Computed:
        return value_and_net(
            planned, layout, fits, options._replace(smoothing=smoothing), executor, allocation
        )

    if executor.traced:
        return _traced(job, planned, layout, executor, valued)
    _compile_ahead(planned, layout, options, executor, allocation)
    fits = pipeline.fit(planned, executor, Smoothing.SHARP)
    return Outcome(planned, layout, fits, valued(planned, fits, Smoothing.SHARP))


def nested_scenarios(job: Job, planned: Plan, layout: Layout, options: Options) -> float:
    """How many scenarios nested paths would value in all. A derivative costs about three valuations."""
    report = job.report
    derivatives = ("deltas" in options.extras) + 2 * bool(layout.drivers)
    derivatives += 6 * len(report.gamma) + 10 * bool(report.sensitivities)
    return planned.generator.count * (1 + report.allocation + 3 * derivatives)


def compute(
    job: Job,
    planned: Plan,
    layout: Layout,
    options: Options,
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
    scenarios = nested_scenarios(job, planned, layout, options) if nested else math.inf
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


def by_trade(layout: Layout, groups: list[PyTree]) -> dict[str, PyTree]:
    """From outputs with leading axes of items and of their trades."""
    found: dict[str, PyTree] = {}
    for items, group in zip(layout.ids, groups, strict=True):
        leaves, structure = flatten(group)
        for k, ids in enumerate(items):
            found |= {name: structure.unflatten([x[k, j] for x in leaves]) for j, name in enumerate(ids)}
    return found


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
