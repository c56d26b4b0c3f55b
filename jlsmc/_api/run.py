"""`run`: simulate, fit, value, net and measure."""

from collections.abc import Callable, Sequence

from .._errors import JobError
from .._execution.executor import Progress
from .._job import Job
from .._pipeline.audit_loop import audit_and_evaluate
from .._pipeline.by_scenario import quantities
from .._pipeline.evaluate import evaluate
from .._pipeline.options import options_and_executor
from .._pipeline.precision import precision_of
from .._pipeline.warm_up import compile_ahead
from .._planning.dates import with_dates
from .._planning.numbers import as_arrays
from .._planning.stresses import stressed_jobs, under_stress, with_stresses
from .._result import ResultData
from .._sensitivities.report import derivatives
from .._spec import checked_part
from .._validation.checks import prepare
from .._validation.fit_checks import check_finite
from .._validation.memory import explaining_exhaustion
from .assemble import result_of
from .plan import Plan
from .result import Result, extended


def run(
    job: Job,
    *,
    plan: Plan | None = None,
    cube: bool | Sequence[str] = False,
    shard: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> Result:
    """Value a job's trades on its scenarios, and measure the exposure.

    - `plan`: from `jlsmc.plan` on a job of the same structure, whose estimators it keeps.
    - `cube`: keep the scenarios, with any of `values`, `deltas`, `states` and `flows`; True is `values`.
    - `shard`: spread the scenarios over all of JAX's devices, on every host of `jax.distributed`.
    - `progress`: called as `progress(label, done, total)` before each step.

    A plain call computes in the job's precision and returns NumPy arrays. Under `jit`, `vmap` or `grad`
    it computes in the caller's precision, and has only the warnings that need no numbers. There, a fit that
    fails its audit cannot give way to another, and the values are NaN; a `plan` prevents that.
    """
    with precision_of(job) as traced:
        plan = plan if plan is None else checked_part("plan", plan, Plan)
        numeric = with_dates(as_arrays(job))
        steps = Progress(progress)
        stressed = stressed_jobs(numeric)
        result = _run(job, numeric, plan, traced, quantities(cube), shard, steps)
        found = {}
        for name, own in stressed.items():
            try:
                found[name] = _run(own, own, plan, traced, (), shard, steps)
            except JobError as error:
                raise under_stress(name, error) from None
        return extended(Result, with_stresses(result, found))


def _run(
    job: Job, numeric: Job, plan: Plan | None, traced: bool, kept: Sequence[str], shard: bool, steps: Progress
) -> ResultData:
    planned, layout, warnings = prepare(numeric, bool(kept), None if plan is None else plan._applied)
    steps.expect((2 + job.report.allocation) * sum(map(len, layout.ids)) + len(layout.slots))
    options, executor = options_and_executor(job, planned, traced, kept, shard, steps)
    with explaining_exhaustion(numeric, planned, layout, bool(kept)):
        if plan is None:
            outcome = audit_and_evaluate(numeric, planned, layout, options, executor)
        else:
            compile_ahead(planned, layout, options, executor, job.report.allocation)
            outcome = evaluate(numeric, planned, layout, options, executor)
        check_finite(outcome)
        slopes = derivatives(numeric, outcome, options, executor)
        return result_of(job, numeric, outcome, [*warnings, *outcome.warnings, *slopes.warnings], slopes[:2])
