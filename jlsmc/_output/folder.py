"""A result's folder: which files it holds, and how they belong together."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import orjson

from .._errors import JobError
from .._result import Origin, ResultData, ValidationData
from .._scenarios.spec import ExternalScenarios
from .._spec import replace
from .._version import __version__
from . import cube, record, rows, walk
from .staging import publish, staging

RESULT, EXPOSURE, CUBE, SCENARIOS, REPORT = (
    "result.json",
    "exposure.csv",
    "cube.npz",
    "scenarios.npz",
    "report.html",
)


def save(result: ResultData, target: str | os.PathLike[str], report: bool) -> None:
    walk.require_plain(result)
    folder = Path(target).expanduser()
    numbers = record.encode(result)
    origin, external = _origin(result)
    with staging(folder) as stage:
        checksums, set_aside = {}, []
        if result.cube is not None:
            cube.write(result.cube, stage / CUBE)
            checksums[CUBE] = cube.checksum(stage / CUBE)
        if external is not None:
            from .._input import write_scenarios

            # Unlike the other names, this one may be the user's own input, so it is never overwritten.
            if _holds(folder / SCENARIOS, external):
                checksums[SCENARIOS] = cube.checksum(folder / SCENARIOS)
            else:
                write_scenarios(external, stage / SCENARIOS)
                checksums[SCENARIOS] = cube.checksum(stage / SCENARIOS)
                set_aside.append(SCENARIOS)
        (stage / RESULT).write_bytes(_json(numbers | origin | {"checksums": checksums}))
        rows.write_csv(rows.profile_blocks(result), stage / EXPOSURE)
        if report:
            from .report import page

            (stage / REPORT).write_bytes(page(result, origin["jlsmc_version"]).encode())
        names = [name for name in (RESULT, EXPOSURE, CUBE, SCENARIOS, REPORT) if (stage / name).exists()]
        publish(stage, folder, names, set_aside + [name for name in (CUBE, REPORT) if name not in names])


def save_validation(validation: ValidationData, target: str | os.PathLike[str]) -> None:
    walk.require_plain(validation)
    folder = Path(target).expanduser()
    with staging(folder) as stage:
        rows.write_csv(rows.gap_blocks(validation), stage / "validation.csv")
        os.replace(stage / "validation.csv", folder / "validation.csv")


def _origin(result: ResultData) -> tuple[dict[str, Any], ExternalScenarios | None]:
    """What it takes to repeat the run."""
    origin: dict[str, Any] = {"jlsmc_version": __version__}
    external = None
    if result._origin is not None:
        origin, external = origin | orjson.loads(result._origin.record), result._origin.external
    if (job := result.job) is not None:
        from .._input import encode

        stored = encode(job)
        origin, external = (
            origin | {"seed": stored["scenarios"]["seed"], "job": stored},
            job.scenarios.external,
        )
    return origin, external


def _json(content: dict[str, Any]) -> bytes:
    try:
        return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)
    except orjson.JSONEncodeError as error:
        raise JobError(f"{RESULT}: cannot be written: {error}") from None


def _holds(path: Path, external: ExternalScenarios) -> bool:
    try:
        return path.is_file() and bool(eqx.tree_equal(_read_scenarios(path), external))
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
        external = _read_scenarios(scenarios_path)
        _check(scenarios_path, checksums)
    if content.get("job") is not None:
        from .._input import decode

        try:
            job = decode(content["job"], types=types, external=external)
        except JobError as error:
            message = f"{path}: the numbers are loaded, but `job` is None; pass your own classes as `types`"
            warnings.warn(f"{message}\n{error}", stacklevel=3)
    kept = {key: content[key] for key in ("jlsmc_version", "seed", "job") if key in content}
    if job is not None:
        kept, external = {"jlsmc_version": kept.get("jlsmc_version", __version__)}, None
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


def _read_scenarios(path: Path) -> ExternalScenarios:
    from .._input import read_scenarios

    return read_scenarios(path)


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
