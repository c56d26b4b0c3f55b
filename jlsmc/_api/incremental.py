"""What new trades add to their netting set, without valuing the book again."""

import dataclasses
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from .._engine.assemble import as_measures, check_finite, cube_of, set_estimates
from .._engine.binding import events_of
from .._engine.checks import prepare, undefined_set
from .._engine.compute import compute, options_and_executor, precision_of
from .._engine.dates import on_dates
from .._engine.numbers import as_arrays
from .._engine.payments import set_maturities
from .._errors import JobError
from .._job import Job, Report
from .._measures.summary import summarise
from .._result import Measures
from .._spec import checked_part, replace
from .._time import MINUTE
from .._trades.base import Trade
from .result import Result
from .stages import netted


def incremental(result: Result, trade: Trade | Sequence[Trade]) -> Measures:
    """The change in every measure of a netting set, CVA and PFE included, if a trade or several were added.

    `result` must come from `run(job, cube=True)`. Only the new trades are valued, on the same scenarios and
    dates, so the errors are those of the difference. Derivatives need `run` on the whole book.
    """
    job, cube = checked_part("result", result, Result).job, result.cube
    if job is None or cube is None or not cube.netted:
        raise JobError("result: needs its job and its cube; call run(job, cube=True)")
    trades = _of_one_set(trade)
    name, chosen = trades[0].netting_set, job.scenarios.dates is None and job.scenarios.external is None
    for doubt in _doubts(job, trades):
        warnings.warn(doubt, stacklevel=2)
    alone = replace(
        on_dates(job, result.times) if chosen else job,  # type: ignore[arg-type]
        trades=trades,
        report=Report(job.report.pfe),
    )
    with precision_of(alone, cube) as traced:
        if traced:
            raise JobError("trade: incremental cannot be traced; differentiate run on the whole book instead")
        alone, held = (
            as_arrays(alone),
            tuple(each for each in as_arrays(job).trades if each.netting_set == name),
        )
        plan, layout, _ = prepare(alone, cube=True, beside=held)
        outcome = compute(
            alone, plan, layout, *options_and_executor(alone, plan, False, cube=True), beside=held
        )
        check_finite(outcome)
        added = cube_of(outcome.layout, outcome.computed, plan.generator.count).netted[name]  # type: ignore[arg-type, union-attr]
        before = jax.tree.map(np.zeros_like, added) | cube.netted.get(name, {})
        after = {kind: values + added.get(kind, 0) for kind, values in before.items()}
        if "default" in added:
            before["default"] = after["default"] = added["default"]
        # Before and after are measured side by side, as two netting sets under one agreement.
        sets, correlations = {"0": before, "1": after}, plan.generator.world.correlations
        terms = dict.fromkeys(sets, plan.margining[name])
        measured = netted(sets, terms, correlations, cube.numeraire, job.report.pfe, False)
        book = [(each, events_of(each, job._clock)[0]) for each in held]
        whole = [*book, *((bound.trade, bound.events) for bound in layout.trades.values())]
        old, new = (
            set_estimates(
                alone,
                dataclasses.replace(layout, maturities=layout.maturities | set_maturities(members)),
                {name: measured[key]},
            )[name]
            for key, members in (("0", book), ("1", whole))
        )
    if chosen and (end := layout.maturities[name]) > layout.times[-1] + MINUTE:
        warnings.warn(
            f"netting set {name}: the new trades pay until {end:.4g} years, but the result's dates were "
            f"chosen for a book that ends at {layout.times[-1]:.4g}; run it with scenarios.dates that cover "
            "them",
            stacklevel=2,
        )
    return as_measures(summarise(jax.tree.map(np.subtract, new, old)))


def _doubts(job: Job, trades: tuple[Trade, ...]) -> list[str]:
    name, held = trades[0].netting_set, {each.id for each in job.trades}
    found = [
        f"trade {each.id} is already in the book, and is added beside it; to amend it, run the changed book"
        for each in trades
        if each.id in held
    ]
    if job.netting_sets and name not in job.netting_sets:
        found.append(undefined_set(name))
    return found


def _of_one_set(given: Trade | Sequence[Trade]) -> tuple[Trade, ...]:
    if not isinstance(given, list | tuple):
        return (checked_part("trade", given, Trade),)
    trades = tuple(checked_part(f"trade.{k}", each, Trade) for k, each in enumerate(given))
    if not trades:
        raise JobError("trade: expected at least one trade")
    if len(names := sorted({each.netting_set for each in trades})) > 1:
        raise JobError(
            f"trade: these are in the netting sets {names[0]} and {names[1]}, which do not net; call "
            "incremental once for each"
        )
    return trades
