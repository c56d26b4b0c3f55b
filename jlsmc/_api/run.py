"""`run`: simulate, fit, value, net and measure."""

from collections.abc import Callable, Sequence

from .._engine.assemble import check_finite, result_of
from .._engine.by_scenario import quantities
from .._engine.checks import prepare
from .._engine.compute import compute, options_and_executor, precision_of
from .._engine.memory import explaining_exhaustion
from .._engine.numbers import as_arrays
from .._engine.sensitivities import derivatives
from .._execution.executor import Progress
from .._job import Job
from .result import Result, extended


def run(
    job: Job,
    *,
    cube: bool | Sequence[str] = False,
    shard: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> Result:
    """Value a job's trades on its scenarios, and measure the exposure.

    - `cube`: keep the scenarios, with any of `values`, `deltas`, `states` and `flows`; True is `values`.
    - `shard`: spread the scenarios over all of JAX's devices, on every host of `jax.distributed`.
    - `progress`: called as `progress(label, done, total)` before each step.

    A plain call computes in the job's precision and returns NumPy arrays. Under `jit`, `vmap` or `grad`
    it computes in the caller's precision, has only the warnings that need no numbers, and takes no
    safer route after a failed audit: see `Diagnostics.audit`.
    """
    with precision_of(job) as traced:
        numeric, kept = as_arrays(job), quantities(cube)
        plan, layout, warnings = prepare(numeric, bool(kept))
        steps = (2 + job.report.allocation) * sum(map(len, layout.ids)) + len(layout.slots)
        options, executor = options_and_executor(job, plan, traced, kept, shard, Progress(progress, steps))
        with explaining_exhaustion(numeric, plan, layout, bool(kept)):
            outcome = compute(numeric, plan, layout, options, executor)
            check_finite(outcome)
            slopes = derivatives(numeric, outcome, options, executor)
            found = [*warnings, *outcome.warnings, *slopes.warnings]
            return extended(Result, result_of(job, numeric, outcome, found, slopes[:2]))
