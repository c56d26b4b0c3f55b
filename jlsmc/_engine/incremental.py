"""What a new trade adds to its netting set, without valuing the book again."""

import dataclasses

import jax
import numpy as np

from .._errors import JobError
from .._job import Report
from .._measures.exposure import padded
from .._measures.netting import Values
from .._measures.summary import summarise
from .._result import Measures, Result
from .._spec import checked_part, replace
from .._trades.base import Trade
from .assemble import as_measures, netted_values, set_estimates
from .blocks import Blocking
from .checks import prepare
from .compute import on_host
from .driver import Driver
from .numbers import as_arrays
from .payments import set_maturities
from .positions import events_of
from .run import precision_of, refined
from .sweep import Options, measure_book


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
        alone = as_arrays(alone)
        plan, index, _ = prepare(alone, cube=True)
        count, swept = plan.generator.count, refined(alone, plan, index, Driver(False), cube=True)[1]
        assert swept.cube is not None
        values, errors, _ = swept.cube["netted"][0]
        added = Values(
            values[..., :count], 0 * values[..., :count] if errors is None else errors[..., :count]
        )
        before = (
            netted_values(cube.netted[name]) if name in cube.netted else jax.tree.map(np.zeros_like, added)
        )
        # Before and after are measured side by side, as two netting sets under one agreement.
        both = jax.tree.map(
            lambda old, new: _widened(np.concatenate([old, old + new], 1), count), before, added
        )
        agreements = jax.tree.map(lambda x: np.repeat(x, 2), plan.books[0])
        options = Options(job.report.pfe, Blocking(count, padded(count), 1, None))
        measured = on_host(
            measure_book(both, agreements, _widened(1 / np.asarray(cube.numeraire), count), options)[0]  # type: ignore[arg-type]
        )
        held = [(each, events_of(each, job._clock)) for each in job.trades if each.netting_set == name]
        books = held, [*held, (trade, index.positions[trade.id].events)]
        old, new = (
            set_estimates(
                alone,
                dataclasses.replace(index, maturities=index.maturities | set_maturities(book)),
                [jax.tree.map(lambda x, k=k: x[k:][:1], measured)],
            )[name]
            for k, book in enumerate(books)
        )
    return as_measures(summarise(jax.tree.map(np.subtract, new, old)))


def _widened(array: np.ndarray, count: int) -> np.ndarray:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, padded(count) - count)])
