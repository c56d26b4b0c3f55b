"""A fitted valuation as one `.npz` file.

`header` is JSON: the version, the job, and each trade's fit as a tree of named parts whose leaves refer
to the other arrays. Parts go by the names below, never by a module's path, and loading runs no code.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from .. import _input, _limits
from .._arrays import Sealed
from .._errors import JobError
from .._estimators.exercise import LastChance
from .._estimators.fit import Fit, Quality, StepBias
from .._input import files
from .._input.documents import SavedJob
from .._job import Job
from .._regression.bases import DummyFeatures, ForsytheFeatures, Scaling, SplineFeatures
from .._regression.neural import NeuralFeatures
from .._regression.projection import Projection, Rebuilt
from .._regression.radial import Radial, RadialFrame
from .._regression.surface import Frame, Surface
from .._scenarios.spec import ExternalScenarios
from .._version import __version__
from .cube import DAMAGED
from .earlier_fits import fit_fields, job_as_fitted
from .record import check_version, mapping
from .staging import publish, staging

VERSION = 3
_PARTS: dict[str, type] = {
    "fit": Fit,
    "last_chance": LastChance,
    "quality": Quality,
    "step_bias": StepBias,
    "surface": Surface,
    "frame": Frame,
    "radial": Radial,
    "radial_frame": RadialFrame,
    "projection": Projection,
    "scaling": Scaling,
    "forsythe": ForsytheFeatures,
    "dummy": DummyFeatures,
    "spline": SplineFeatures,
    "neural": NeuralFeatures,
    "external": ExternalScenarios,
}
_NAMES = {kind: name for name, kind in _PARTS.items()}


def save(job: Job, fits: dict[str, Fit], target: str | os.PathLike[str]) -> None:
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if eqx.is_array(value):
            arrays[name := f"array{len(arrays)}"] = np.asarray(value)
            return {"array": name}
        if isinstance(value, dict):
            return {"mapping": {name: encode(part) for name, part in value.items()}}
        if isinstance(value, list | tuple):
            return [encode(part) for part in value]
        if isinstance(value, eqx.Module) and not isinstance(value, Rebuilt | Sealed):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            if isinstance(value, Fit):
                fields["version"] = fields.pop("regressor_rules").version
            encoded = {name: encode(part) for name, part in fields.items()}
            return {"part": _NAMES.get(type(value), type(value).__name__), "fields": encoded}
        if value is None or isinstance(value, str | int | float):
            return value
        raise JobError(
            "valuation.basis: to be saved, `features` must return your own Equinox module of arrays and "
            "numbers, not a function"
        )

    header = {"version": VERSION, "jlsmc_version": __version__, "job": _input.encode(job)}
    header |= {"fits": encode(fits), "external": encode(job.scenarios.external)}
    path = Path(target)
    if os.path.lexists(path) and not _is_fitted_valuation(path):
        raise JobError(f"{path}: is not a fitted valuation, so it is not replaced; save under another name")
    with staging(path.parent) as stage:
        with open(stage / path.name, "wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        publish(stage, path.parent, [path.name])


def _is_fitted_valuation(path: Path) -> bool:
    """Whether the file has the arrays that `save` writes, and no others."""
    if not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
            expected = {"header.npy", *(f"array{k}.npy" for k in range(len(members) - 1))}
            return set(members) == expected and b'"jlsmc_version"' in archive.read("header.npy")
    except DAMAGED:
        return False


def load(source: str | os.PathLike[str], types: tuple[type, ...]) -> tuple[Job, dict[str, Fit]]:
    path = Path(source)
    known = {kind.__name__: kind for kind in types} | _PARTS
    size = files.check_size(path, _limits.SCENARIO_BYTES)

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decode, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return arrays[value["array"]]
        if "mapping" in value:
            return {name: decode(part) for name, part in value["mapping"].items()}
        if value["part"] not in known:
            raise JobError(f"types: the fit holds a {value['part']!r:.60}; pass that class in `types`")
        part: Any = object.__new__(known[value["part"]])
        fields = {name: decode(stored) for name, stored in value["fields"].items()}
        if isinstance(part, Fit):
            fields = fit_fields(fields, header["version"])
        for field in dataclasses.fields(part):
            object.__setattr__(part, field.name, fields[field.name])
        return part

    try:
        with zipfile.ZipFile(path) as archive:
            files.check_archive(archive, path.name, size, _limits.SCENARIO_BYTES)
        with np.load(path, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            check_version(header["version"], VERSION)
            saved = SavedJob(mapping(header["job"], "job").items())
            job = _input.decode(saved, types=types, external=decode(header["external"]))
            job = job_as_fitted(job, header["version"])
            fits = decode(header["fits"])
            return job, {trade.id: fits[trade.id] for trade in job.trades}
    except JobError as error:
        raise JobError(*(f"{path}: {problem}" for problem in error.problems)) from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise JobError(f"{path}: is not a fitted valuation, or is damaged ({error!s:.80})") from None
