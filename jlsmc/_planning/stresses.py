"""The jobs that a report's stresses describe, and their place in a result."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence

import numpy as np

from .._arrays import flatten, is_traced
from .._errors import JobError, not_among
from .._job import Job
from .._result import ResultData
from .._spec import replace
from .numbers import check_leaves, find_leaves


def stressed_jobs(job: Job) -> dict[str, Job]:
    """By name. They differ from `job`, which has been through `as_arrays`, only in their numbers."""
    plain = replace(job, report=replace(job.report, stresses={}))
    found = {}
    problems = list[str]()
    for name, shifts in job.report.stresses.items():
        try:
            places = find_leaves(plain, tuple(shifts))
            leaves, structure = flatten(plain)
            for path, k in places.items():
                for size in (shifts[path].times, shifts[path].plus):
                    if np.shape(size) not in ((), leaves[k].shape):
                        wanted = f", or a list of {leaves[k].shape[0]}" if leaves[k].ndim == 1 else ""
                        raise JobError(f"{path}: expected one number{wanted}, not {np.size(size)}")
                leaves[k] = leaves[k] * shifts[path].times + shifts[path].plus
            found[name] = structure.unflatten(leaves)
            check_leaves(found[name], [k for k in places.values() if not is_traced(leaves[k])])
        except JobError as error:
            problems += under_stress(name, error).problems
    if problems:
        raise JobError(*problems)
    return found


def under_stress(name: str, error: JobError) -> JobError:
    lines = (line.removeprefix("report.sensitivities: ") for line in error.problems)
    return JobError(*(f"report.stresses.{name}: {line}" for line in lines))


def with_stresses(result: ResultData, stressed: Mapping[str, ResultData]) -> ResultData:
    """Each part of the result gains its `stresses`, and the whole the warnings that only a stress has."""
    if not stressed:
        return result
    changes = {
        level: OrderedDict(
            (
                key,
                replace(own, stresses={name: getattr(other, level)[key] for name, other in stressed.items()}),
            )
            for key, own in getattr(result, level).items()
        )
        for level in ("trades", "netting_sets", "counterparties")
    }
    if result.capital is not None:
        changes["capital"] = replace(
            result.capital, stresses={name: own.capital for name, own in stressed.items()}
        )
    more = only_under({name: other.warnings for name, other in stressed.items()}, result.warnings)
    return replace(result, **changes, warnings=(*result.warnings, *more))


def only_under(by_stress: Mapping[str, Sequence[str]], unstressed: Sequence[str]) -> list[str]:
    """The warnings that the job itself does not have."""
    return [
        f"under the stress {name}: {line}"
        for name, lines in by_stress.items()
        for line in not_among(lines, unstressed)
    ]
