"""`run`: simulate, fit, value, net and measure."""

import concurrent.futures
import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .._errors import JobError
from .._execution.executor import Progress
from .._execution.programs import cores, in_this_context, on_cpu
from .._job import Job
from .._pipeline.audit_loop import audit_and_evaluate
from .._pipeline.by_scenario import quantities
from .._pipeline.evaluate import evaluate
from .._pipeline.options import options_and_executor
from .._pipeline.precision import precision_of
from .._pipeline.warm_up import compile_ahead
from .._planning.dates import with_dates
from .._planning.numbers import as_arrays
from .._planning.shares import Share, shares_of, whole
from .._planning.stresses import stressed_jobs, under_stress, with_stresses
from .._result import ResultData
from .._sensitivities.report import derivatives
from .._spec import checked_part, replace
from .._validation.checks import checked_plan, job_problems, problems_of_shares
from .._validation.fit_checks import check_finite
from .._validation.memory import explaining_exhaustion
from .._validation.part import Part
from .assemble import part_of, with_capital
from .merge import merged
from .plan import Plan
from .pool import on_pool, versions
from .result import Result, extended

# In one process, so many shares at most are in memory at once.
_MOST_THREADS = 4


class _Request(NamedTuple):
    """What a caller of `run` asks of every share."""

    plan: Plan | None = None
    cube: tuple[str, ...] = ()
    shard: bool = False


def run(
    job: Job,
    *,
    plan: Plan | None = None,
    cube: bool | Sequence[str] = False,
    shard: bool = False,
    pool: concurrent.futures.Executor | None = None,
    resume: str | os.PathLike[str] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Result:
    """Value a job's trades on its scenarios, and measure their exposure and XVA.

    A plain call computes in the job's precision and returns NumPy arrays. Under `jit`, `vmap` or `grad` it
    computes in the caller's precision, and has only the warnings that need no numbers. There, a fit that
    fails its audit cannot give way to another, and the values are NaN; a `plan` prevents that.

    Args:
        job: The market, the scenarios and the trades, with what to report.
        plan: From `jlsmc.plan` on a job of the same structure, whose estimators the run keeps.
        cube: What to keep of every scenario, in `Result.cube`. `"netted"` keeps the scenarios and the netting
            sets' values, and a list may add any of the trades' own `"values"`, `"deltas"`, `"states"` and
            `"flows"`. True is `"values"`, or `"netted"` if the report is not by trade.
        shard: Whether to spread the scenarios over all of JAX's devices, on every host of `jax.distributed`.
        pool: An executor among whose workers the netting sets are shared out, such as Dask's
            `client.get_executor()`. It cannot be combined with `shard`, or with `jit`, `vmap` or `grad`.
        resume: A folder that keeps each share of the netting sets as it finishes. After an interruption, a
            run takes the finished shares from there.
        progress: Called as `progress(label, done, total)` before each step, and as each share finishes.

    Returns:
        The measures of each trade and netting set, with their standard errors.

    Raises:
        JobError: With a line for each mistake in the job.

    Example:
        ```python
        market = jlsmc.Market("USD", curves={"USD": 0.03}, equities={"ACME": jlsmc.Equity(100)})
        scenarios = jlsmc.Scenarios(count=64, dates=["3M", "6M"], models={"ACME": jlsmc.GBM(0.2)})
        forward = jlsmc.Forward("ACME", strike=100, expiry="1Y", id="forward")
        result = jlsmc.run(jlsmc.Job(market, scenarios, [forward]))
        print(result.times, result.trades["forward"].ee)
        ```
    """
    plan = plan if plan is None else checked_part("plan", plan, Plan)
    pool = pool if pool is None else checked_part("pool", pool, concurrent.futures.Executor)
    request = _Request(plan, quantities(cube, checked_part("job", job, Job).report.by_trade), shard)
    with precision_of(job) as traced:
        if pool is not None and (traced or shard):
            raise JobError("pool: cannot be combined with shard, or with jit, vmap or grad")
        numeric = with_dates(as_arrays(job))
        stressed = stressed_jobs(numeric)
        runner = _Runner(
            traced, pool, Progress(progress), None if resume is None else Path(resume).expanduser()
        )
        result = runner.result(job, numeric, request)
        found = {}
        for name, own in stressed.items():
            # The advice on dates depends on whether the caller gave them.
            as_given = replace(own, scenarios=replace(own.scenarios, dates=job.scenarios.dates))
            try:
                found[name] = runner.result(as_given, own, request._replace(cube=()))
            except JobError as error:
                raise under_stress(name, error) from None
        return extended(Result, with_stresses(result, found))


class _Runner(NamedTuple):
    traced: bool
    pool: concurrent.futures.Executor | None
    progress: Progress
    folder: Path | None

    def result(self, job: Job, numeric: Job, request: _Request) -> ResultData:
        """`numeric` is the job with its dates, and with its numbers as arrays."""
        problems = job_problems(numeric)
        shares = (
            [whole(numeric)] if self.traced or request.shard else shares_of(numeric, self.pool is not None)
        )
        if self.pool is None and len(shares) == 1:
            return merged(job, numeric, [_part(shares[0], request, self.traced, self.progress, problems)])
        try:
            if problems:
                raise JobError(*problems)
            return merged(job, numeric, self._parts(shares, request))
        except JobError as error:
            # One share's mistakes may not be all of the job's.
            every = [*problems_of_shares(shares, bool(request.cube)), *problems]
            raise JobError(*dict.fromkeys(every or error.problems)) from None

    def _parts(self, shares: list[Share], request: _Request) -> list[Part]:
        from .._output import checkpoints

        places = []
        if self.folder is not None:
            places = [checkpoints.place_of(self.folder, (share, request, versions())) for share in shares]
        parts = {k: part for k, place in enumerate(places) if (part := checkpoints.load(place))}
        waiting = [k for k in range(len(shares)) if k not in parts]
        works = [functools.partial(_part_on_worker, shares[k], request) for k in waiting]
        self.progress.count("netting sets", len(parts), len(shares))
        with self._workers(works) as finished:
            for number, part in finished:
                parts[waiting[number]] = part
                if places:
                    checkpoints.save(places[waiting[number]], part)
                self.progress.count("netting sets", len(parts), len(shares))
        return [parts[k] for k in range(len(shares))]

    @contextlib.contextmanager
    def _workers(self, works: Sequence[Callable[[], Part]]) -> Iterator[Iterator[tuple[int, Part]]]:
        """Without a pool, threads: one share is planned while another is valued."""
        with contextlib.ExitStack() as stack:
            pool = self.pool
            if pool is None:
                pool = concurrent.futures.ThreadPoolExecutor(min(cores(), _MOST_THREADS) if on_cpu() else 1)
                stack.callback(pool.shutdown, wait=False, cancel_futures=True)
                works = [in_this_context(work) for work in works]
            yield stack.enter_context(contextlib.closing(on_pool(pool, works)))


def _part_on_worker(share: Share, request: _Request) -> Part:
    with precision_of(replace(share.job, trades=())):
        return _part(share, request, False, Progress(), [])


def _part(share: Share, request: _Request, traced: bool, progress: Progress, problems: list[str]) -> Part:
    """`problems` are those of the job as a whole, which are reported with the share's own."""
    job = share.valued
    plan, cube, shard = request
    planned, layout = checked_plan(job, problems, bool(cube), None if plan is None else plan._applied)
    progress.expect((2 + job.report.allocation) * sum(map(len, layout.ids)) + len(layout.slots))
    options, executor = options_and_executor(job, planned, traced, cube, shard, progress)
    with explaining_exhaustion(job, planned, layout, bool(cube)):
        if plan is None:
            outcome = audit_and_evaluate(job, planned, layout, options, executor)
        else:
            compile_ahead(planned, layout, options, executor, job.report.allocation)
            outcome = evaluate(job, planned, layout, options, executor)
        check_finite(outcome)
        slopes = derivatives(share, outcome, options, executor)
        outcome = outcome._replace(warnings=(*outcome.warnings, *slopes.warnings))
        part = part_of(job, outcome, slopes.trades, slopes.sets)
        return with_capital(part, job, outcome, options, executor)
