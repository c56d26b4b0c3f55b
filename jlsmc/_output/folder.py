"""A result's folder: which files it holds, and how they belong together."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import orjson

from .._errors import JobError
from .._input import decode, encode, read_scenarios, write_scenarios
from .._input.documents import SavedJob
from .._result import Origin, ResultData, ValidationData
from .._scenarios.spec import ExternalScenarios
from .._spec import replace
from .._version import __version__
from . import cube, ownership, record, rows, walk
from .ownership import CUBE, EXPOSURE, REPORT, RESULT, SCENARIOS, VALIDATION, Status
from .staging import publish, staging


class Replacement(NamedTuple):
    """The files that a save writes, the earlier ones that it renames, and the status of each before it."""

    names: list[str]
    set_aside: list[str]
    statuses: dict[str, Status]


def replacement(
    folder: Path, external: ExternalScenarios | None, *, with_cube: bool, with_report: bool
) -> Replacement:
    """Raises a `ClashError` if a file that the save would write has a name that is taken."""
    statuses = ownership.result_statuses(folder)
    has_scenarios = _holds(folder / SCENARIOS, external)
    # A cube that lies beside its scenarios came from them.
    if not has_scenarios and _holds(folder / CUBE, external):
        statuses[CUBE] = Status.INPUT
    wanted = {
        RESULT: True,
        EXPOSURE: True,
        CUBE: with_cube,
        SCENARIOS: external is not None and not has_scenarios,
        REPORT: with_report,
    }
    names = [name for name in wanted if wanted[name]]
    ownership.require_replaceable(folder, {name: statuses[name] for name in names})
    unrecorded = [name for name in names if statuses[name] is Status.UNRECORDED]
    stale = [name for name in (CUBE, REPORT) if not wanted[name] and not statuses[name].is_protected]
    # Another job may name the scenarios that an earlier run stored.
    scenarios = [SCENARIOS] if wanted[SCENARIOS] else []
    return Replacement(names, [*unrecorded, *stale, *scenarios], statuses)


def save(result: ResultData, target: str | os.PathLike[str], report: bool) -> None:
    walk.require_plain(result)
    folder = Path(target).expanduser()
    numbers = record.encode(result)
    origin, external = _origin(result)
    names, set_aside, statuses = replacement(
        folder, external, with_cube=result.cube is not None, with_report=report
    )
    with staging(folder) as stage:
        rows.write_csv(rows.profile_blocks(result), stage / EXPOSURE)
        if result.cube is not None:
            cube.write(result.cube, stage / CUBE)
        if external is not None and SCENARIOS in names:
            write_scenarios(external, stage / SCENARIOS)
        if report:
            from .report import page

            (stage / REPORT).write_bytes(page(result, origin["jlsmc_version"]).encode())
        written = {name: ownership.checksum(stage / name) for name in names if name != RESULT}
        checksums = {name: written[name] for name in (CUBE, SCENARIOS) if name in written}
        if SCENARIOS not in names and external is not None:
            checksums[SCENARIOS] = ownership.checksum(folder / SCENARIOS)
        if SCENARIOS not in names and statuses[SCENARIOS] is Status.UNCHANGED:
            written[SCENARIOS] = ownership.checksum(folder / SCENARIOS)
        ownership.write_result(_json(numbers | origin | {"checksums": checksums}), written, stage / RESULT)
        publish(stage, folder, names, set_aside)


def check_validation_folder(folder: Path) -> None:
    ownership.require_replaceable(folder, {VALIDATION: ownership.status_by_opening(folder / VALIDATION)})


def save_validation(validation: ValidationData, target: str | os.PathLike[str]) -> None:
    walk.require_plain(validation)
    folder = Path(target).expanduser()
    check_validation_folder(folder)
    with staging(folder) as stage:
        rows.write_csv(rows.gap_blocks(validation), stage / VALIDATION)
        earlier = folder / VALIDATION
        if not earlier.exists() or earlier.read_bytes() != (stage / VALIDATION).read_bytes():
            publish(stage, folder, [VALIDATION], set_aside=[VALIDATION])


def _origin(result: ResultData) -> tuple[dict[str, Any], ExternalScenarios | None]:
    """What it takes to repeat the run."""
    origin: dict[str, Any] = {"jlsmc_version": __version__}
    external = None
    if result._origin is not None:
        origin = origin | orjson.loads(result._origin.record)
        external = result._origin.external
    if (job := result.job) is not None:
        stored = encode(job)
        origin = origin | {"seed": stored["scenarios"]["seed"], "job": stored}
        external = job.scenarios.external
    return origin, external


def _json(content: dict[str, Any]) -> bytes:
    try:
        return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    except orjson.JSONEncodeError as error:
        raise JobError(f"{RESULT}: cannot be written: {error}") from None


def _holds(path: Path, external: ExternalScenarios | None) -> bool:
    """Whether a job that names this file has these scenarios."""
    if external is None or not path.is_file():
        return False
    try:
        # A cube's other factors are the rates of currencies, or belong to a model.
        currencies = cube.factor_names(path) - external.spots.keys()
        return bool(eqx.tree_equal(read_scenarios(path, currencies), external))
    except JobError:
        return False


def load(source: str | os.PathLike[str], types: tuple[type, ...]) -> ResultData:
    path = Path(source).expanduser()
    path = path if path.is_file() else path / RESULT
    with _naming(path):
        content = _content(path)
        result = record.decode(content)
        checksums = content.get("checksums")
        checksums = None if checksums is None else record.mapping(checksums, "checksums")
    values = external = job = None
    if _belongs(cube_path := path.with_name(CUBE), checksums):
        with _naming(cube_path):
            values = cube.read(cube_path)
        _check(cube_path, checksums)
    if checksums and _belongs(scenarios_path := path.with_name(SCENARIOS), checksums):
        external = read_scenarios(scenarios_path)
        _check(scenarios_path, checksums)
    if content.get("job") is not None:
        try:
            job = decode(
                SavedJob(record.mapping(content["job"], "job").items()), types=types, external=external
            )
        except JobError as error:
            message = f"{path}: the numbers are loaded, but `job` is None; pass your own classes as `types`"
            warnings.warn(f"{message}\n{error}", stacklevel=3)
    kept = {key: content[key] for key in ("jlsmc_version", "seed", "job") if key in content}
    if job is not None:
        kept = {"jlsmc_version": kept.get("jlsmc_version", __version__)}
        external = None
    origin = None if kept == {"jlsmc_version": __version__} else Origin(orjson.dumps(kept), external)
    return replace(result, cube=values, job=job, _origin=origin)


def _content(path: Path) -> Any:
    try:
        # An editor on Windows may have put a byte-order mark in front.
        return orjson.loads(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    except OSError as error:
        raise JobError(f"cannot be read: {error.strerror}") from None
    except orjson.JSONDecodeError as error:
        raise JobError(f"is damaged, or is not JSON in UTF-8: {error}") from None


def _belongs(path: Path, checksums: dict[str, Any] | None) -> bool:
    """A file that is missing is no fault: people delete cubes, and pass on `result.json` alone."""
    return path.exists() and (checksums is None or path.name in checksums)


def _check(path: Path, checksums: dict[str, Any] | None) -> None:
    if checksums is not None and checksums[path.name] != cube.checksum(path):
        raise JobError(f"{path}: was changed, or comes from another run than {RESULT}; move it away")


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except JobError as error:
        raise JobError(*(f"{path}: {problem}" for problem in error.problems)) from None
