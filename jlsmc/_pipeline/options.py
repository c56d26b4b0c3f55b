"""What a run computes, and who runs it."""

from collections.abc import Sequence
from typing import NamedTuple

from .._execution.executor import Executor, Progress
from .._job import Job
from .._market.smoothing import Smoothing
from .._planning.plan import PlannedJob
from .blocks import Blocking


class RunOptions(NamedTuple):
    """What a run computes. All of it is static."""

    blocking: Blocking
    quantiles: tuple[float, ...] = ()
    smoothing: Smoothing = Smoothing.SHARP
    by_trade: bool = True
    cube: bool = False
    # What the cube holds besides values.
    extras: tuple[str, ...] = ()
    # For reverse mode: the size of a batch of the inner paths that give the fitted values their derivative.
    adjoint_batch: int | None = None


def options_and_executor(
    job: Job,
    planned: PlannedJob,
    traced: bool,
    cube: bool | Sequence[str] = False,
    shard: bool = False,
    progress: Progress | None = None,
) -> tuple[RunOptions, Executor]:
    numbers = planned.generator.count * len(planned.generator.exposed)
    executor = Executor.of(traced, numbers, shard, progress or Progress())
    extras = () if isinstance(cube, bool) else tuple(name for name in cube if name != "values")
    return RunOptions(Blocking.of(planned, shard), job.report.pfe, cube=bool(cube), extras=extras), executor
