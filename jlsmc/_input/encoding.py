"""A job as plain data, which JSON can hold and `load` reads back exactly."""

import dataclasses
import datetime
import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._job import Job
from .._plausibility import slips
from .._scenarios.spec import Correlation, ExternalScenarios
from .._spec import Spec, is_key
from .._time import Clock, Schedule
from . import parts

SCENARIO_FILE = "scenarios.npz"
# The only key of what stands for a value that is not data, such as a function in a user's trade.
UNSAVED = "<unsaved>"
NOT_FINITE = {".inf": math.inf, "-.inf": -math.inf, ".nan": math.nan}


def encode(job: Job) -> dict[str, Any]:
    """The job with its tables inlined. External scenarios are named `scenarios.npz`, not included."""
    return {"version": job.version, **_plain(job, job._clock)}


def digest(job: Job) -> str:
    """Equal for equal jobs however they were written, external scenarios included."""
    hashed = hashlib.sha256(json.dumps(encode(job), sort_keys=True).encode())
    if (external := job.scenarios.external) is not None:
        for path, array in [((), external.times), *jax.tree.leaves_with_path(external)]:
            hashed.update(f"{jax.tree_util.keystr(path)} {np.shape(array)}".encode())
            hashed.update(np.ascontiguousarray(array, np.float64).data)
    return hashed.hexdigest()


def _plain(value: Any, clock: Clock) -> Any:
    match value:
        case None | bool() | int():
            return value
        case str():
            return str(value)
        case float() if math.isfinite(value):
            return float(value)
        case float():
            return str(value).replace("inf", ".inf").replace("nan", ".nan")
        case datetime.date():
            return value.isoformat()[:10]
        case np.ndarray() | np.generic() | jax.Array() if not isinstance(value, jax.core.Tracer):
            if isinstance(value.dtype, np.dtype) and value.dtype.kind in "biufU":
                return _plain(value.tolist(), clock)
        case list() | tuple():
            return [_plain(entry, clock) for entry in value]
        case Mapping():
            return {str(name): _plain(entry, clock) for name, entry in value.items()}
        case Schedule():
            given = {name: entry for name, entry in vars(value).items() if entry is not None}
            return _plain(value.times if given.keys() == {"times"} else given, clock)
        case Correlation():
            return _plain([value.first, value.second, value.value], clock)
        case ExternalScenarios():
            return SCENARIO_FILE
        case Spec():
            return _part(value, clock)
    return {UNSAVED: type(value).__name__}


def _part(part: Spec, clock: Clock) -> dict[str, Any]:
    kind = type(part)
    entries: dict[str, Any] = {}
    for name, field in parts.fields(kind).items():
        value = getattr(part, name, dataclasses.MISSING)
        if (rule := field.metadata.get("key")) is not None and rule.or_key and is_key(value):
            value = rule.convert(value)
        if value is not None or field.default is not None:
            entries[name] = _plain(value, clock)
    texts: dict[tuple[str, ...], dict[float, str]] = {}
    for slip in slips(part, clock):
        texts.setdefault(slip.keys, {})[slip.value] = slip.with_unit
    for keys, by_value in texts.items():
        entries = _with_units(entries, keys, by_value)
    if name_in_job := parts.tag(kind):
        entries[parts.tag_key(kind)] = name_in_job
    return {name: entries[name] for name in ("id", "type", "method") if name in entries} | entries


def _with_units(plain: Any, keys: tuple[str, ...], texts: Mapping[float, str]) -> Any:
    """With these texts in place of their numbers under `keys`, since a reader would refuse them bare."""
    if isinstance(plain, dict):
        chosen = keys[:1] or plain
        return plain | {name: _with_units(plain[name], keys[1:], texts) for name in chosen}
    if isinstance(plain, list):
        return [_with_units(entry, (), texts) for entry in plain]
    return texts.get(plain, plain)
