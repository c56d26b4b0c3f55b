"""What a new trade adds to its netting set, without valuing the book again."""

import dataclasses

import jax
import numpy as np

from .._engine.assemble import as_measures, check_finite, cube_of, set_estimates
from .._engine.binding import events_of
from .._engine.checks import prepare
from .._engine.compute import compute, options_and_executor, precision_of
from .._engine.numbers import as_arrays
from .._engine.payments import set_maturities
from .._errors import JobError
from .._job import Report
from .._measures.summary import summarise
from .._result import Measures
from .._spec import checked_part, replace
from .._trades.base import Trade
from .result import Result
from .stages import netted


def incremental(result: Result, trade: Trade) -> Measures:
    """The change in every measure of the trade's netting set, CVA and PFE included, if it were added.

    `result` must come from `run(job, cube=True)`. Only the new trade is valued, on the same scenarios, so
    the errors are those of the difference. Derivatives need `run` on the whole book.
    """
    job, cube = checked_part("result", result, Result).job, result.cube
    if job is None or cube is None or not cube.netted:
        raise JobError("result: needs its job and its cube; call run(job, cube=True)")
    name = checked_part("trade", trade, Trade).netting_set
    alone = replace(job, trades=(trade,), report=Report(pfe=job.report.pfe))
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
        # Before and after are measured side by side, as two netting sets under one agreement.
        rows = len(layout.slots[name])
        sets = {str(k): (range(k * rows, (k + 1) * rows), plan.agreements[name]) for k in (0, 1)}
        measured = netted([before, after], sets, cube.numeraire, job.report.pfe, False)
        book = [(each, events_of(each, job._clock)[0]) for each in held]
        old, new = (
            set_estimates(
                alone,
                dataclasses.replace(layout, maturities=layout.maturities | set_maturities(trades)),
                {name: measured[key]},
            )[name]
            for key, trades in (("0", book), ("1", [*book, (trade, layout.trades[trade.id].events)]))
        )
    return as_measures(summarise(jax.tree.map(np.subtract, new, old)))
