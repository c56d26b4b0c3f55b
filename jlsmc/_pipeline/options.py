"""What a run computes, and who runs it."""

from typing import NamedTuple

from .._execution.executor import Executor, Progress
from .._job import Job
from .._market.smoothing import Smoothing
from .._planning.layout import PlannedJob
from .blocks import Blocking


class RunOptions(NamedTuple):
    """What a run computes. All of it is static."""

    blocking: Blocking
    quantiles: tuple[float, ...] = ()
    smoothing: Smoothing = Smoothing.SHARP
    # Whether each holder is measured, and not only each netting set.
    by_holder: bool = True
    # What the cube holds. With none of these there is no cube.
    cube: tuple[str, ...] = ()
    # For reverse mode: the size of a batch of the inner paths that give the fitted values their derivative.
    adjoint_batch: int | None = None

    @property
    def cube_values(self) -> bool:
        """Each trade's values come with anything else of its own."""
        return bool(set(self.cube) - {"netted"})

    @property
    def extras(self) -> tuple[str, ...]:
        return tuple(name for name in self.cube if name not in ("netted", "values"))


def options_and_executor(
    job: Job,
    planned: PlannedJob,
    traced: bool,
    cube: tuple[str, ...] = (),
    shard: bool = False,
    progress: Progress | None = None,
) -> tuple[RunOptions, Executor]:
    numbers = planned.generator.count * len(planned.generator.exposed)
    executor = Executor.of(traced, numbers, shard, progress or Progress())
    return RunOptions(Blocking.of(planned, shard), job.report.pfe, cube=cube), executor
