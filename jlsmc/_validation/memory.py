"""The memory that a run needs, the memory that it may have, and which key to lower."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import jax

from .. import _limits, _methods
from .._errors import JobError
from .._estimators.nested import Nested
from .._estimators.plain import Plain
from .._job import Job
from .._planning.layout import Layout, PlannedJob, TradeGroup
from .._planning.numbers import find_leaves


class _Use(NamedTuple):
    """The count of numbers that a key controls. Unless they are `sharded`, every host holds them all."""

    key: str
    numbers: float
    remedy: str
    sharded: bool = False


def host_memory(root: Path = Path("/")) -> float:
    """The bytes that this process may use: the least of those installed, its container's and `ulimit`'s."""
    limits = [math.inf, *_cgroup_limits(root)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):  # Windows has no `resource`.
        limits += _ulimits(root)
    return min(limit for limit in limits if limit >= 0)


def _ulimits(root: Path) -> Iterator[int]:
    """What is left of each. They count reserved addresses, of which JAX's threads alone take gigabytes."""
    import resource

    pages = _text(root / "proc/self/statm").split()
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - (int(pages[column]) * resource.getpagesize() if pages else 0), 0)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Of this process's control groups and their parents. In a container only the topmost may be visible."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 names its controllers, and version 2 does not.
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if (limit := _text(root / "sys/fs/cgroup" / mount / folder / name).strip()).isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _inner_work(group: TradeGroup) -> _Use:
    """One trade's. Every estimator takes its paths in batches, so `lsmc`'s grows only with its design."""
    estimator = group.estimator
    priced = group.items.priced
    timeline = group.items.timeline
    assert estimator is not None and priced is not None and timeline is not None
    drivers = max(len(priced.world.drivers), 1)
    normals = drivers * timeline.to_maturity.ends.shape[-1]
    if isinstance(estimator, Nested):
        # A batch has the normals of up to 1,024 paths for each of 16 replicates.
        numbers = 3 * 16 * normals * min(estimator.inner_paths, 1024)
        return _Use("valuation.inner_paths", numbers, "fewer inner paths")
    if isinstance(estimator, Plain):
        return _Use("valuation.inner_paths", 3 * estimator.recipe.inner_paths, "fewer inner paths")
    # The design has two paths for each point. A point has its estimates on each date, and a batch's normals.
    each = (
        4 * drivers * timeline.design.ends.shape[-1]
        + 6 * priced.real.shape[-1]
        + 24 * group.times
        + 4 * normals
    )
    return _Use(
        "valuation.fit_scenarios",
        each * estimator.design_points,
        "a smaller design, or fewer dates",
    )


def _uses(job: Job, planned: PlannedJob, layout: Layout, cube: bool) -> list[_Use]:
    generator = planned.generator
    dates = len(layout.times)
    simulated = len(generator.grid) * (4 * len(generator.world.drivers) + 1)
    risks = [len(own) for own in layout.drivers.values()]
    kept = (
        dates * (1 + 1.5 * max(map(len, layout.slots.values())) + 1.5 * layout.slot_count)
        + dates * (len(layout.wrong_way) + 7 * sum(risks) + 10 * max(risks, default=0))
        + layout.payment_room * (len(layout.payment_days) + 16 * bool(layout.payment_days))
        + cube * dates * (job.report.by_trade * len(job.trades) + len(generator.world.drivers) + 1)
        + isinstance(job.valuation, _methods.Plain) * 4 * simulated
    )
    inputs = 0
    with contextlib.suppress(JobError):  # A wrong path is reported by the other checks.
        inputs = 0 if job.report.sensitivities_of else len(find_leaves(job, job.report.sensitivities))
    inner = [_inner_work(group) for group in planned.groups if group.items.timeline is not None]
    fewer = "fewer scenarios, dates or netting sets" + (", or no cube" if cube else "")
    derivatives = 200 * inputs * dates * len(layout.holders)
    return [
        _Use("scenarios.count", kept * generator.count, fewer, sharded=True),
        _Use("scenarios.dates", simulated * min(generator.count, 4096), "fewer dates or models"),
        _Use("trades", 400 * dates * len(layout.holders), "fewer trades or dates, or report.by_trade: false"),
        _Use("report.sensitivities", derivatives, "fewer paths, or report.sensitivities_of"),
        *sorted(inner, key=lambda use: use.numbers)[-1:],
    ]


def memory_problems(job: Job, planned: PlannedJob, layout: Layout, cube: bool) -> list[str]:
    """A line for each key that asks for more memory than there is."""
    available = host_memory()
    problems = []
    for use in _uses(job, planned, layout, cube):
        limit = min(_limits.MEMORY_BYTES, available * (jax.process_count() if use.sharded else 1))
        if 8 * use.numbers > limit:
            problems.append(
                f"{use.key}: the run would need about {8 * use.numbers / 2**30:,.1f} GiB, above the limit of "
                f"{limit / 2**30:,.1f} GiB; ask for {use.remedy}"
            )
    return problems


@contextlib.contextmanager
def explaining_exhaustion(job: Job, planned: PlannedJob, layout: Layout, cube: bool) -> Iterator[None]:
    """Turns a failed allocation, on the host or on a device, into a `JobError` that names the largest use."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        # XLA raises either of the last two, and reports a failure in an earlier step under another status.
        exhausted = any(words in str(error) for words in ("RESOURCE_EXHAUSTED", "Out of memory"))
        if isinstance(error, JobError) or not (exhausted or isinstance(error, MemoryError)):
            raise
        use = max(_uses(job, planned, layout, cube), key=lambda use: use.numbers)
        raise JobError(f"{use.key}: the run ran out of memory; ask for {use.remedy}") from error
