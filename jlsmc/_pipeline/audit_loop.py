"""On the host: plans and fits again until the audits pass and the job's tolerance is met."""

import math

import numpy as np

from .._execution.executor import Executor
from .._job import Job
from .._market.smoothing import Smoothing, with_ramp_derivative
from .._measures.summary import summarise
from .._methods import is_automatic
from .._planning.choice import fallbacks
from .._planning.layout import Layout, PlannedJob
from .._planning.plan import plan
from .._trades.base import Trade
from .by_trade import by_holder, fits_by_group, fits_by_trade
from .evaluate import Outcome, evaluate, nan_unless_audited, with_fits
from .fit import fit_trades
from .options import RunOptions
from .warm_up import compile_ahead

_MOST_LEVELS = 4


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
            lambda planned, smoothing: fit_trades(planned, executor, smoothing), planned
        )
        return nan_unless_audited(job, Outcome(planned, layout, fits))
    fits = fit_trades(planned, executor, Smoothing.SHARP)
    while is_automatic(job.valuation):
        known = {name: own for name, own in fits_by_trade(layout, fits).items() if name in layout.estimators}
        world = planned.generator.world
        again = fallbacks(job.valuation, layout.estimators, known, layout.trades, world, level, scenarios)
        if not again:
            break
        known = {name: own for name, own in known.items() if name not in again}
        planned, layout = plan(job, level, layout.estimators | again, known, beside)
        fits = fit_trades(planned, executor, Smoothing.SHARP, fits_by_group(planned, layout, known))
    return Outcome(planned, layout, fits)


def audit_and_evaluate(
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
    tolerance = getattr(job.valuation, "tolerance", None)
    allocation = job.report.allocation
    before = math.inf
    if executor.traced:
        unmet = (
            "valuation.tolerance needs concrete numbers; under jit, vmap or grad, pass `run` the job's plan"
        )
        outcome = evaluate(job, planned, layout, options, executor)
        return outcome._replace(warnings=() if tolerance is None else (unmet,))
    compile_ahead(planned, layout, options, executor, allocation)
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
    trades = by_holder(outcome.layout.ids, [group.measures for group in outcome.computed.trades])
    worst = 0.0, ""
    for kind, holders in (("trade", trades), ("netting set", outcome.computed.sets)):
        for name, estimates in holders.items():
            fields = summarise({"ee": estimates["ee"]})
            share = fields["valuation_error"]["ee"].max() / (fields["ee"].max() or np.inf)
            worst = max(worst, (float(share), f"{kind} {name}"))
    return worst
