"""YAML, JSON and TOML as plain mappings and lists, with bare scalars still in text."""

import json
import mmap
import re
import sys
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from .. import _limits
from .._errors import JobError
from . import files
from .spelling import Unquoted

_TOO_DEEP = f"is nested more than {_limits.NESTING} deep"
_TOO_LARGE = f"has more than {_limits.VALUES:,} values, counting each use of an alias"
# How a result.json starts, and the key that ends its numbers.
RESULT_OPENING = rb'\{"version":\d+,"currency":"'
_AFTER_NUMBERS = b'"jlsmc_version":"'
_YAML_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")}


class Entries(dict[Any, Any]):
    """A mapping that remembers its `repeated` keys, so that they are reported with their paths."""

    def __init__(self, pairs: Iterable[tuple[Any, Any]] = ()) -> None:
        self.repeated: list[Any] = []
        for name, value in pairs:
            if name in self:
                self.repeated.append(name)
            self[name] = value


class SavedJob(Entries):
    """A job that jlsmc has saved. It holds the job's tables, so it may have more values than a job file."""


def read_document(path: Path) -> Any:
    """A file's content; one that is not named .json or .toml is read as YAML.

    Of a result.json only the job is read, and its `times` and `trades` are None.
    """
    if (saved := _saved_job(path)) is not None:
        return {"job": saved, "times": None, "trades": None}
    text = files.as_text(files.read_bytes(path), str(path))
    parse = {".json": _json, ".toml": _toml}.get(path.suffix.lower(), parse_yaml)
    try:
        document = parse(text) if text.strip() else None
    except RecursionError:
        raise JobError(f"{path}: {_TOO_DEEP}") from None
    except ValueError as error:
        raise JobError(f"{path}: {error}") from None
    if document is None or document == {}:
        raise JobError(f"{path}: the file is empty")
    return document


def _saved_job(path: Path) -> SavedJob | None:
    """The job at the end of a result.json, whose numbers may be gigabytes; None for any other file."""
    files.check_size(path, sys.maxsize)
    try:
        with path.open("rb") as file:
            if not re.match(RESULT_OPENING, file.read(64)):
                return None
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                if (start := content.find(_AFTER_NUMBERS)) < 0:
                    return None
                ending = content[start:]
        job = _json("{" + ending.decode()).get("job")
    except (OSError, ValueError, RecursionError):
        # Reading it as any other file names the fault and its place.
        return None
    if not isinstance(job, Entries):
        raise JobError(f"{path}: is a result that holds no job")
    saved = SavedJob(job.items())
    saved.repeated = job.repeated
    return saved


def check_extent(document: Any, name: str) -> None:
    """Refuse what is too deep or too large, one level at a time: aliases and cycles are never expanded."""
    level = [document]
    count = 0
    for _ in range(_limits.NESTING + 1):
        nests = [entry for entry in level if isinstance(entry, dict | list | tuple | Mapping)]
        count += sum(map(len, nests))
        if count > _limits.VALUES and not isinstance(document, SavedJob):
            raise JobError(f"{name}: {_TOO_LARGE}")
        if not nests:
            return
        level = [entry for nest in nests for entry in (nest.values() if isinstance(nest, Mapping) else nest)]
    raise JobError(f"{name}: {_TOO_DEEP}")


def _json(text: str) -> Any:
    try:
        return json.loads(
            text, object_pairs_hook=Entries, parse_float=Unquoted, parse_int=Unquoted, parse_constant=Unquoted
        )
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}") from None


def _toml(text: str) -> Any:
    # tomllib takes quadratic time and memory over the parts of one dotted key.
    if re.search(rf"""(\.[ \t]*+([\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{_limits.NESTING}}}""", text):
        raise ValueError(_TOO_DEEP)
    try:
        return tomllib.loads(text, parse_float=Unquoted)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.rstrip().split("\n")[: int(at[1]) if at else None][-1].strip()
        reason = str(error).replace("Cannot overwrite a value", "a key is repeated")
        raise ValueError(f"not valid TOML: {reason}: {line:.80}") from None


def parse_yaml(text: str) -> Any:
    """One YAML document, built from the parser's events: no tag ever constructs an object."""
    from ruamel.yaml import YAML, YAMLError

    # The C parser is ten times faster, but its grammar is YAML 1.1's, so the Python one has the last word.
    for pure in (False, True):
        try:
            return _Composer(YAML(typ="safe", pure=pure).parse(text)).document()
        except (YAMLError, AssertionError) as error:
            failure = error
    mark = getattr(failure, "problem_mark", None)
    where = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
    reason = getattr(failure, "problem", None) or str(failure).partition("\n")[0]
    raise ValueError(f"{where}not valid YAML: {reason}")


class _Composer:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.count = 0

    def document(self) -> Any:
        found = [
            self.node(next(self.events), 0)
            for event in self.events
            if type(event).__name__ == "DocumentStartEvent"
        ]
        found = [document for document in found if document is not None]
        if len(found) > 1:
            raise ValueError(f"has {len(found)} YAML documents, and a job is one")
        return found[0] if found else None

    def node(self, event: Any, depth: int, is_key: bool = False) -> Any:
        kind = type(event).__name__
        before = self.count
        if kind == "AliasEvent":
            if event.anchor not in self.anchors:
                raise _at(event, f"the alias *{event.anchor:.60} has no complete anchor before it")
            value, size = self.anchors[event.anchor]
            self.grow(size)
            return value
        self.grow(1)
        if event.tag is not None and event.tag not in _YAML_TAGS:
            raise _at(event, f"the tag {event.tag:.60} is not allowed: a job holds only data")
        if kind == "ScalarEvent":
            bare = not event.style and not (event.tag or "").endswith("str")
            null = bare and not is_key and event.value in ("", "~", "null", "Null", "NULL")
            value = None if null else Unquoted(event.value) if bare else event.value
        elif depth >= _limits.NESTING:
            raise ValueError(_TOO_DEEP)
        elif kind == "SequenceStartEvent":
            value = [self.node(entry, depth + 1) for entry in self.until("SequenceEndEvent")]
        else:
            value = self.mapping(depth + 1)
        if event.anchor is not None:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def mapping(self, depth: int) -> Entries:
        pairs = []
        merged = []
        for event in self.until("MappingEndEvent"):
            name, value = self.node(event, depth, is_key=True), self.node(next(self.events), depth)
            if not isinstance(name, str):
                raise _at(event, "a key must be a name")
            if name == "<<" and isinstance(name, Unquoted):
                merged += value if isinstance(value, list) else [value]
                if not all(isinstance(other, Entries) for other in merged):
                    raise _at(event, "<< merges mappings only")
            else:
                pairs.append((name, value))
        entries = Entries(pairs)
        for other in merged:
            entries.update({name: value for name, value in other.items() if name not in entries})
            entries.repeated += other.repeated
        return entries

    def until(self, end: str) -> Iterator[Any]:
        while type(event := next(self.events)).__name__ != end:
            yield event

    def grow(self, size: int) -> None:
        self.count += size
        if self.count > _limits.VALUES:
            raise ValueError(_TOO_LARGE)


def _at(event: Any, problem: str) -> ValueError:
    return ValueError(f"line {event.start_mark.line + 1}: {problem}")
