"""A translated job as files that a person can read and edit: `job.yaml`, and tables of its market data."""

import csv
import os
import re
from pathlib import Path

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from .._errors import JobError
from .._output.staging import publish, staging
from .folder import Entries

JOB = "job.yaml"
# A list with more entries than this becomes a table.
_LONGEST_INLINE = 8
_LABELLED = ("quotes", "swaptions", "caps", "options", "spreads")
_WIDTH, _LONGEST_LINE = 120, 90


def write_job(document: Entries, folder: Path) -> Path:
    """No file is replaced, since it may have been edited."""
    tables: dict[str, list[tuple[str, object]]] = {}
    content = _styled(document, (), tables)
    names = [JOB, *tables]
    if taken := [name for name in names if os.path.lexists(folder / name)]:
        raise JobError(f"--to: {folder / taken[0]} exists; choose another folder, or remove it")
    writer = YAML()
    writer.width = _WIDTH
    with staging(folder) as stage:
        with (stage / JOB).open("w", encoding="utf-8") as file:
            writer.dump(content, file)
        for name, rows in tables.items():
            with (stage / name).open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(rows)
        publish(stage, folder, names)
    return folder / JOB


def _styled(part: object, path: tuple[str, ...], tables: dict[str, list[tuple[str, object]]]) -> object:
    """A list of numbers or dates, or a short mapping of them, is written in brackets."""
    found: CommentedMap | CommentedSeq
    if isinstance(part, dict):
        if len(part) > _LONGEST_INLINE and (header := _header(path)):
            name = _file_name(path, tables)
            tables[name] = [header, *part.items()]
            return {"file": name, "unit": "fraction"} if header[0] == "date" else name
        found = CommentedMap((key, _styled(own, (*path, key), tables)) for key, own in part.items())
        inner = list(found.values())
    elif isinstance(part, list):
        found = CommentedSeq(_styled(own, path, tables) for own in part)
        inner = list(found)
    else:
        return int(part) if isinstance(part, float) and part.is_integer() else part
    fits = (
        isinstance(found, list) or sum(len(f"{key}: {own}, ") for key, own in found.items()) < _LONGEST_LINE
    )
    if fits and not any(isinstance(own, dict | list) for own in inner):
        found.fa.set_flow_style()
    return found


def _header(path: tuple[str, ...]) -> tuple[str, str] | None:
    if path[:-1] == ("market", "fixings"):
        return "date", "fixing"
    return ("label", "quote") if len(path) > 3 and path[-1] in _LABELLED else None


def _file_name(path: tuple[str, ...], taken: dict[str, list[tuple[str, object]]]) -> str:
    """From the name of the curve or the model, and what the table holds."""
    owner = path[1] if path[0] == "pricing_models" else path[2]
    stem = re.sub(r"[^A-Za-z0-9]+", "-", f"{owner} {'fixings' if path[1] == 'fixings' else path[-1]}")[:100]
    while f"{stem}.csv".lower() in map(str.lower, taken):
        stem += "-"
    return f"{stem}.csv"
