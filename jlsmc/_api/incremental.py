"""What new trades add to their netting set, without valuing the book again."""

import dataclasses
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from .._errors import JobError, listed
from .._job import Job, Report
from .._measures.summary import summarise
from .._pipeline.audit_loop import audit_and_evaluate
from .._pipeline.estimates import as_measures, scalar_names, set_estimates
from .._pipeline.options import options_and_executor
from .._pipeline.precision import precision_of
from .._planning.binding import events_of
from .._planning.dates import on_dates
from .._planning.margining import margining_of
from .._planning.numbers import as_arrays
from .._planning.payments import set_maturities
from .._planning.plan import Layout
from .._result import Measures
from .._spec import checked_part, replace
from .._trades.base import Trade
from .._trades.exercises import HOLIDAY_ROLL
from .._validation.checks import prepare
from .._validation.fit_checks import check_finite
from .assemble import cube_of
from .result import Result
from .stages import netted

# The share of a new trade's life that may lie beyond the dates. It costs about that share of its XVA.
_UNCOVERED = 0.01


def incremental(result: Result, trade: Trade | Sequence[Trade]) -> Measures:
    """The change in every measure of a netting set, CVA and PFE included, if a trade or several were added.

    `result` must come from `run(job, cube=True)`. Only the new trades are valued, on the same scenarios and
    dates, so the errors are those of the difference. Derivatives need `run` on the whole book.
    """
    job = checked_part("result", result, Result).job
    cube = result.cube
    if job is None or cube is None or not cube.netted:
        raise JobError("result: needs its job and its cube; call run(job, cube=True)")
    trades = _of_one_set(trade)
    name = trades[0].netting_set
    chosen = job.scenarios.dates is None and job.scenarios.external is None
    booked = {each.id for each in job.trades}
    if repeated := [each.id for each in trades if each.id in booked]:
        warnings.warn(
            f"trade {listed(repeated)} is already in the book, and is added beside it; to amend it, run the "
            "changed book",
            stacklevel=2,
        )
    alone = replace(
        on_dates(job, result.times) if chosen else job,  # type: ignore[arg-type]
        trades=trades,
        report=Report(job.report.pfe),
    )
    with precision_of(alone, cube) as traced:
        if traced:
            raise JobError("trade: incremental cannot be traced; differentiate run on the whole book instead")
        alone = as_arrays(alone)
        held = tuple(each for each in as_arrays(job).trades if each.netting_set == name)
        plan, layout, _ = prepare(alone, cube=True, beside=held)
        _check_dates(alone, layout, name)
        outcome = audit_and_evaluate(
            alone, plan, layout, *options_and_executor(alone, plan, False, cube=True), beside=held
        )
        check_finite(outcome)
        added = cube_of(outcome.layout, outcome.computed, plan.generator.count).netted[name]  # type: ignore[arg-type, union-attr]
        before = jax.tree.map(np.zeros_like, added) | cube.netted.get(name, {})
        after = {kind: values + added.get(kind, 0) for kind, values in before.items()}
        if "default" in added:
            before["default"] = after["default"] = added["default"]
        # Before and after are measured side by side, as two netting sets under one agreement.
        sets = {"before": before, "after": after}
        world = plan.generator.world
        book = [(each, events_of(each, job._clock)[0]) for each in held]
        end = set_maturities(book).get(name, 0.0)
        ends = {"before": end, "after": max(end, layout.maturities[name])}
        terms = {key: margining_of(alone, name, world, layout.times, ends[key]) for key in sets}
        measured = netted(sets, terms, world.correlations, cube.numeraire, job.report.pfe, False)
        old, new = (
            set_estimates(
                alone, dataclasses.replace(layout, maturities={name: ends[key]}), {name: measured[key]}
            )[name]
            for key in sets
        )
    return as_measures(summarise(jax.tree.map(np.subtract, new, old)))


def _check_dates(job: Job, layout: Layout, name: str) -> None:
    """XVA is a sum over the dates, so it would lose the part of the new trades' life beyond them."""
    end = layout.maturities[name]
    last = layout.times[-1]
    has_xva = not {"cva", "dva", "fva"}.isdisjoint(scalar_names(job, name))
    if has_xva and end - last > max(_UNCOVERED * end, HOLIDAY_ROLL):
        raise JobError(
            f"trade: pays until {end:.4g} years, but the result's dates end at {last:.4g}, so its XVA would "
            "be too low; run the book with scenarios.dates that cover it"
        )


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
