"""External scenarios in an .npz file."""

import math
import os
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from .. import _limits
from .._errors import JobError, suggest
from .._scenarios.spec import ExternalScenarios
from . import files

VERSION = 1
_GROUPS = ("spots", "tenors", "zero_rates")


def write_scenarios(external: ExternalScenarios, path: str | os.PathLike[str]) -> None:
    """Write the file that a job names under `scenarios.external`."""
    arrays: dict[str, Any] = {"version": VERSION, "times": external.times}
    for group in _GROUPS:
        arrays |= {f"{group}/{name}": array for name, array in getattr(external, group).items()}
    if external.numeraire is not None:
        arrays["numeraire"] = external.numeraire
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def read_scenarios(path: str | os.PathLike[str], currencies: Collection[str] = ()) -> ExternalScenarios:
    """The scenarios in such a file, or in a run's cube.npz, where `currencies` tell rates from spots."""
    path = Path(path)
    size = files.check_size(path, _limits.SCENARIO_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            files.check_archive(archive, path.name, size, _limits.SCENARIO_BYTES)
            try:
                return _scenarios(archive, currencies)
            except JobError as error:
                raise JobError(*(f"{path.name}, {problem}" for problem in error.problems)) from None
    except JobError:
        raise
    except (
        OSError,
        ValueError,
        EOFError,
        RuntimeError,
        SyntaxError,
        TokenError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise JobError(f"{path.name}: is not a readable .npz file ({error!s:.80})") from None


def _scenarios(archive: zipfile.ZipFile, currencies: Collection[str]) -> ExternalScenarios:
    members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
    if "version" in members and (version := _array(archive, members.pop("version")).tolist()) != VERSION:
        raise JobError(f"version: this jlsmc reads scenario files of version {VERSION}, not {version!r:.20}")
    if "times" not in members:
        raise JobError("times: is required")
    is_cube = any(name.startswith("factors/") for name in members)
    given: dict[str, Any] = {group: {} for group in _GROUPS}
    for name, member in members.items():
        group, _, inner = name.partition("/")
        if name in ("times", "numeraire"):
            given[name] = _array(archive, member)
        elif group in _GROUPS and inner:
            given[group][inner] = _array(archive, member)
        elif group == "factors" and f"factors/{inner.rpartition('.')[0]}" in members:
            continue  # A model's further factor, such as ACME.variance.
        elif group == "factors" and inner not in currencies:
            given["spots"][inner] = _array(archive, member)
        elif group == "factors":
            rates = np.atleast_2d(_array(archive, member))
            if np.ptp(rates, axis=1).any() and f"zero_rates/{inner}" not in members:
                raise JobError(
                    f"{name}: a short rate is not a curve; give tenors/{inner} and zero_rates/{inner}"
                )
        elif not is_cube:
            known = ("times", "numeraire", *(f"{group}/{inner or 'NAME'}" for group in _GROUPS))
            raise JobError(f"{name:.60}: unknown array; {suggest(name, known)}")
    return ExternalScenarios(**given)


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """NumPy allocates what a header claims, so the claim is checked against the data first."""
    name = member.filename.removesuffix(".npy")
    npy = np.lib.format
    with archive.open(member) as file:
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.kind not in "iuf":
            raise JobError(f"{name}: expected an array of real numbers, not of {dtype}")
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise JobError(f"{name}: claims the shape {shape}, but holds only {member.file_size:,} bytes")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
