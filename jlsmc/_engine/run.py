"""`run`: the composition of every stage."""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import threadpoolctl

from .._arrays import is_traced
from .._errors import JobError
from .._job import Job
from .._measures.sample import tail_warnings
from .._measures.summary import summarise
from .._result import Result
from .._spec import checked_part, replace
from .._valuation.fit import Fit
from .assemble import allocations, as_measures, by_trade, cube_of, data_warnings, diagnostics, set_estimates
from .checks import prepare
from .compiled import under_trace
from .compute import fit_and_sweep
from .date_warnings import date_warnings
from .driver import Driver, Progress
from .memory import explaining_exhaustion
from .numbers import as_arrays
from .payments import first_payments
from .plan import Index, Plan
from .sensitivities import derivatives
from .sweep import Swept

_MOST_LEVELS = 4


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    """The solves are small, and BLAS threads that wait for each other make them up to 50 times slower."""
    # JAX takes LAPACK from SciPy, and the controller sees only the libraries that are loaded.
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def precision_of(job: Job, *others: Any) -> Iterator[bool]:
    """Sets the job's precision and one BLAS thread, unless the call is traced; yields whether it is."""
    checked_part("job", job, Job)
    if under_trace((job, others)):
        yield True
    else:
        with jax.enable_x64(job.precision == "float64"), _blas().limit(limits=1, user_api="blas"):
            yield False


def _shortfall(index: Index, swept: Swept) -> tuple[float, str]:
    """The largest valuation error in EE as a share of its peak, and whose it is."""
    worst = 0.0, ""
    for kind, names, stacked in (("trade", index.ids, swept.trades), ("netting set", index.sets, swept.sets)):
        for listed, estimates in zip(names, stacked, strict=True):
            fields = summarise({"ee": estimates["ee"][: len(listed)]})
            shares = fields["valuation_error"]["ee"].max(1) / np.where(
                fields["ee"].max(1) > 0, fields["ee"].max(1), np.inf
            )
            worst = max(worst, (float(shares.max()), f"{kind} {listed[np.argmax(shares)]}"))
    return worst


def refined(
    job: Job, plan: Plan, index: Index, driver: Driver, cube: bool = False, shard: bool = False
) -> tuple[tuple[Fit, ...], Swept, int, list[str]]:
    """Fits and sweeps, with more inner work until the job's tolerance is met; also the level that took."""
    tolerance, before = getattr(job.valuation, "tolerance", None), np.inf
    for level in range(_MOST_LEVELS + 1):
        fits, swept = fit_and_sweep(job, plan, index, level, driver, cube=cube, shard=shard)
        if tolerance is None:
            break
        if driver.traced:
            return (
                fits,
                swept,
                level,
                ["valuation.tolerance needs concrete numbers, and is not applied under jit, vmap or grad"],
            )
        error, owner = _shortfall(index, swept)
        if not error > tolerance:
            break
        # Four times the work that gains so little means that the basis is the limit, not the noise.
        if level == _MOST_LEVELS or (level > 1 and error > 0.9 * before):
            return (
                fits,
                swept,
                level,
                [
                    f"valuation.tolerance of {tolerance:g} was not reached: the valuation error of {owner} "
                    f"is still {error:.2g} of its peak EE, after {4**level} times the inner work"
                ],
            )
        before = error
    return fits, swept, level, []


def result_of(
    job: Job,
    plan: Plan,
    index: Index,
    fits: tuple[Fit, ...],
    swept: Swept,
    warnings: list[str],
    more: dict[str, Any],
) -> Result:
    """`more` holds further fields of `Measures`, under "trades" and "sets" and then by name."""
    sets, diagnosed = set_estimates(job, index, swept.sets), diagnostics(plan, index, fits)
    shares, trades = (
        allocations(job, index, swept, sets),
        by_trade(index, [summarise(group) for group in swept.trades]),
    )
    if not is_traced(swept):
        _check_finite(index, swept)
        warnings = warnings + data_warnings(index, swept, diagnosed)
    result = Result(
        job.market.currency,
        index.times,  # type: ignore[arg-type]
        {
            t.id: as_measures(
                trades[t.id],
                diagnostics=diagnosed[t.id],
                allocation=shares.get(t.id),
                **more.get("trades", {}).get(t.id, {}),
            )
            for t in job.trades
        },
        {
            name: as_measures(summarise(estimates), **more.get("sets", {}).get(name, {}))
            for name, estimates in sorted(sets.items())
        },
        tuple(warnings),
        cube_of(index, swept.cube, plan.generator.count),
        job,
    )
    if is_traced((swept, sets)):
        return result
    late = tail_warnings(result, first_payments(job, index.positions)) + date_warnings(result, plan, index)
    return replace(result, warnings=(*warnings, *late))


def _check_finite(index: Index, swept: Swept) -> None:
    for ids, estimates in zip(index.ids, swept.trades, strict=True):
        for part in jax.tree.leaves(estimates):
            if not (finite := np.isfinite(part[: len(ids)]).reshape(len(ids), -1).all(1)).all():
                raise JobError(
                    f"trades.{ids[np.argmin(finite)]}: its value is not finite; a parameter is too large, "
                    "or its payoff is undefined on some paths (the LMM has no bonds beyond the current "
                    "period)"
                )


def run(job: Job, *, cube: bool = False, shard: bool = False, progress: Progress | None = None) -> Result:
    """Value a job's trades on its scenarios, and measure the exposure.

    - `cube`: keep every scenario's values and factors.
    - `shard`: spread the scenarios over all of JAX's devices, on every host of `jax.distributed`.
    - `progress`: called as `progress(label, done, total)` before each step.

    A plain call computes in the job's precision and returns NumPy arrays. Under `jit`, `vmap` or `grad`
    it computes in the caller's precision, and has only the warnings that need no numbers.
    """
    with precision_of(job) as traced:
        numeric = as_arrays(job)
        plan, index, warnings = prepare(numeric, cube)
        report, tasks = job.report, sum(len(group.positions.holder) for group in plan.groups)
        driver = Driver(traced, progress, (2 + report.allocation) * tasks + 1)
        with explaining_exhaustion(numeric, plan, index, cube):
            fits, swept, level, unmet = refined(numeric, plan, index, driver, cube, shard)
            more = derivatives(numeric, index, fits, level, shard, driver)
            return result_of(job, plan, index, fits, swept, [*warnings, *unmet], more)
