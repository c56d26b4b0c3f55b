"""Builds the parts of a job from plain data, led by their fields, and collects every mistake."""

import dataclasses
import functools
import typing
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from .. import _limits
from .._errors import JobError, suggest
from .._methods import LSMC
from .._plausibility import Slip, first_of_each_key, slips
from .._scenarios.spec import Correlation
from .._spec import Key, Spec
from .._time import Clock, Schedule, as_time
from . import parts, spelling
from .encoding import NOT_FINITE, UNSAVED
from .spelling import Cell, Style, Unquoted, is_list, squeeze

# Stands for a part whose mistakes have been recorded.
FAILED: Any = object()
_SCHEDULE_KEYS = tuple(field.name for field in dataclasses.fields(Schedule))
_PLAIN_KEYS = {str: Key("text"), bool: Key("flag"), int: Key("integer")}
_OTHER_WORDS = {
    "payer": ("pay", "payfixed"),
    "receiver": ("receive", "rec", "receivefixed"),
    "pay": ("payer",),
    "receive": ("receiver", "rec"),
    "call": ("c",),
    "put": ("p",),
    "false": ("false", "no", "n"),
    "buy": ("b", "bought", "long"),
    "sell": ("s", "sold", "short"),
    "swap": ("irs", "interestrateswap"),
    "forward": ("fwd", "fxforward", "fxfwd"),
    # Basel's sectors are lists of industries.
    "sovereigns": ("sovereign", "centralbanks"),
    "local_government": ("education", "publicadministration"),
    "financials": ("financial",),
    "industrials": ("basicmaterials", "energy", "agriculture", "manufacturing", "mining"),
    "consumer": ("consumergoods", "consumerservices", "transportation"),
    "technology": ("telecommunications",),
    "health_care": ("utilities", "professionalservices"),
}


class Row(str):
    """The path of a table's row, which a column's name follows after a comma."""

    __slots__ = ()


def join(path: str, name: Any) -> str:
    name = str(name)
    name = name if name.isprintable() else repr(name)[1:-1]
    return f"{path}{', ' if isinstance(path, Row) else '.'}{name}" if path else name


def relocated(problem: str, places: Mapping[str, str]) -> str:
    """A problem with its path replaced by the place in a file, for the longest path that `places` has."""
    for end, mark in reversed(list(enumerate(problem[:300]))):
        if mark in ".:" and (place := places.get(problem[:end])):
            return join(place, "") + problem[end + 1 :] if mark == "." else place + problem[end:]
    return problem


def _failed(values: Iterable[Any]) -> bool:
    return any(value is FAILED for value in values)


@functools.lru_cache(maxsize=256)
def _by_squeezed(known: tuple[str, ...]) -> dict[str, str]:
    return {squeeze(name): name for name in reversed(known)}


def match(name: Any, known: Collection[str]) -> str | None:
    """The known key or option that `name` spells: itself, or else the first that is alike."""
    if not isinstance(name, str):
        return None
    return str(name) if name in known else _by_squeezed(tuple(known)).get(squeeze(name))


def word_of(raw: object, words: Collection[str]) -> str | None:
    """The one of `words` that `raw` spells, or for which it is another word."""
    if spelt := match(raw, words):
        return spelt
    written = squeeze(str(raw)) if isinstance(raw, str | bool) else None
    return next((word for word in words if written in _OTHER_WORDS.get(word, ())), None)


def issue(lines: Iterable[str], stacklevel: int) -> None:
    """A file's warnings cannot travel with the job that was read from it, so they become Python's."""
    for line in lines:
        warnings.warn(line, stacklevel=stacklevel)


class TooManyProblemsError(JobError):
    """Ends the reading; unlike other errors, it is never recorded and passed over."""


class Builder:
    """Each method returns what it built, or `FAILED` once it has added the reasons to `problems`."""

    def __init__(self, types: Iterable[type] = (), style: Style = Style()) -> None:  # noqa: B008
        self.types = tuple(types)
        self.style = style
        self.problems: list[str] = []
        self.warnings: list[str] = []
        # The job's valuation date and declared indices, as far as they have been read.
        self.clock = Clock()
        # A job that jlsmc stored was accepted once, so its numbers are not doubted again.
        self.stored = False
        self._cells: dict[tuple[int, Cell], tuple[Key, object]] = {}
        if strangers := [kind for kind in self.types if not parts.is_part(kind)]:
            raise JobError(f"types: expected subclasses of Trade, Model or Basis, not {strangers[0]!r}")

    def fail(self, path: str, problem: str) -> Any:
        return self.record([f"{path or 'job'}: {problem}"])

    def finish(self) -> None:
        """For a reader called from Python: raise the problems, or else issue the warnings."""
        if self.problems:
            raise JobError(*self.problems)
        issue(self.warnings, stacklevel=4)

    def record(self, problems: Iterable[str]) -> Any:
        self.problems += problems
        if len(self.problems) > _limits.PROBLEMS:
            raise TooManyProblemsError(
                *self.problems[: _limits.PROBLEMS], f"job: stopped after {_limits.PROBLEMS:,} mistakes"
            )
        return FAILED

    def attempt(self, path: str, action: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        try:
            return action(*args, **kwargs)
        except TooManyProblemsError:
            raise
        except JobError as error:
            return self.record(f"{join(path, '')}{problem}" for problem in error.problems)
        except (ValueError, OverflowError) as error:
            return self.fail(path, str(error))

    def entries(self, raw: Mapping[Any, Any], known: Collection[str], path: str) -> dict[str, Any]:
        """A mapping under its keys' proper spellings, without the unknown ones."""
        found: dict[str, Any] = {}
        repeated = list(getattr(raw, "repeated", ()))
        for written, value in raw.items():
            if (name := match(written, known)) is None:
                split = value is None and str(written)[:1].isdigit()
                hint = "a number with commas needs quotes" if split else suggest(str(written), known)
                self.fail(join(path, written), f"unknown key; {hint}")
            elif name in found:
                repeated.append(name)
            else:
                found[name] = value
        for name in dict.fromkeys(repeated):
            self.fail(join(path, name), "the key is repeated")
        return found

    def value(self, annotation: Any, raw: Any, path: str) -> Any:
        """What a nested field holds: parts, mappings and lists of them, or a number in a part's place."""
        options = parts.alternatives(annotation)
        bases = tuple(filter(parts.is_part, options))
        if bases and isinstance(raw, bases):
            return raw
        if bases and (isinstance(raw, Mapping) or float not in options):
            return self.part(bases, raw, path)
        origin = typing.get_origin(options[0])
        arguments = typing.get_args(options[0])
        if origin is dict:
            return self._mapping(arguments[0], arguments[1], raw, path)
        if origin is tuple:
            if not is_list(raw):
                return self.fail(path, f"expected a list, not {raw!r:.60}")
            built = [self.value(arguments[0], entry, join(path, k)) for k, entry in enumerate(raw)]
            return FAILED if _failed(built) else tuple(built)
        return self.keyed(Key("number"), raw, path)

    def _mapping(self, names: Any, annotation: Any, raw: Any, path: str) -> Any:
        if not isinstance(raw, Mapping | None):
            return self.fail(path, f"expected a mapping by name, not {raw!r:.60}")
        built: dict[str, Any] = {}
        before = len(self.problems)
        for name in getattr(raw, "repeated", ()):
            self.fail(join(path, name), "the key is repeated")
        for written, entry in (raw or {}).items():
            name = self.keyed(Key("text" if names is str else "time"), written, join(path, written))
            if name is not FAILED and str(name) in built:
                self.fail(join(path, written), f"repeats the key {name}")
            built[str(name)] = self.value(annotation, entry, join(path, written))
        return FAILED if len(self.problems) > before else built

    def family(self, *bases: type) -> dict[str, type]:
        """The classes that may stand for `bases`, by tag, with the user's own."""
        if not self.types:
            return parts.family(*bases)
        own = [kind for kind in self.types if issubclass(kind, bases) and not parts.is_built_in(kind)]
        declared = {vars(kind)["type"]: kind for kind in own if isinstance(vars(kind).get("type"), str)}
        return parts.family(*bases) | declared | {kind.__name__: kind for kind in own}

    def part(self, bases: tuple[type, ...], raw: Any, path: str) -> Any:
        if bases == (Correlation,) and not isinstance(raw, Mapping):
            if not is_list(raw) or len(raw) != 3:
                return self.fail(path, "expected two drivers and a number, as in [ACME, EURUSD, 0.3]")
            raw = dict(zip(parts.fields(Correlation), raw, strict=True))
        if not isinstance(raw, Mapping | None):
            return self.fail(path, f"expected a mapping of keys to values, not {raw!r:.60}")
        raw = {} if raw is None else raw
        before = len(self.problems)
        tagged = bool(parts.family(*bases))
        if (kind := self._tagged(bases, raw, path) if tagged else bases[0]) is FAILED:
            return FAILED
        known = (*parts.fields(kind), parts.tag_key(kind)) if tagged else parts.fields(kind)
        given = self.fields(kind, self.entries(raw, known, path), path)
        if len(self.problems) > before or _failed(given.values()):
            return FAILED
        if (part := self.attempt(path, _construct, kind, given)) is FAILED:
            return FAILED
        return FAILED if self.refuses(slips(part, self.clock), raw, path) else part

    def refuses(self, found: Iterable[Slip], raw: Mapping[Any, Any], path: str) -> bool:
        """Record the slips whose numbers have no unit in `raw`, the mapping of the part at `path`."""
        bare: dict[tuple[str, ...], set[float]] = {}
        refused = []
        for slip in () if self.stored else found:
            if slip.keys not in bare:
                bare[slip.keys] = set(self.style.bare_numbers(_under(raw, slip.keys)))
            if slip.value in bare[slip.keys]:
                refused.append(slip)
        for slip in first_of_each_key(refused):
            self.fail(join(path, slip.path), slip.refusal)
        return bool(refused)

    def _tagged(self, bases: tuple[type, ...], raw: Mapping[Any, Any], path: str) -> Any:
        """The class that a mapping's `type` or `method` names."""
        kinds = self.family(*bases)
        key = parts.tag_key(bases[0])
        default = LSMC.method if key == "method" else None
        written = next((value for name, value in raw.items() if match(name, (key,))), default)
        if written is None:
            return self.fail(join(path, key), f"is required; choose from {', '.join(kinds)}")
        if tag := word_of(written, kinds):
            return kinds[tag]
        own = " (a class of your own needs load(..., types=[...]))" if str(written)[:1].isupper() else ""
        return self.fail(
            join(path, key), f"{written!r:.60} is not known; {suggest(str(written), kinds)}{own}"
        )

    def fields(self, kind: type, entries: Mapping[str, Any], path: str) -> dict[str, Any]:
        """The arguments for a class, among which some may be `FAILED`."""
        given = {}
        for name, field in parts.fields(kind).items():
            if name not in entries and not parts.is_required(field):
                continue
            raw = entries.get(name)
            rule = field.metadata.get("key")
            where = join(path, name)
            if raw is FAILED:
                given[name] = FAILED
            elif name in getattr(kind, "_quoted", ()) and isinstance(raw, Mapping):
                given[name] = self._mapping(str, Any, raw, where)
            elif raw is not None and rule is not None:
                given[name] = self.keyed(rule, raw, where)
            elif rule is None and name in entries and not _is_declared(kind, name):
                given[name] = self._own(parts.annotation_of(kind, field), field, raw, where)
            elif raw is not None:
                given[name] = self.value(field.type, raw, where)
            elif parts.is_required(field):
                given[name] = self.fail(where, "is required")
            elif name in entries and rule is not None and field.default not in (None, ()):
                given[name] = self.fail(where, "has no value; give one, or leave the key out")
        return given

    def keyed(self, rule: Key, raw: Any, path: str) -> Any:
        """A value in the form that its `Key` stores."""
        if type(raw) is not Cell:
            return self._keyed(rule, raw, path)
        # A column repeats its cells. A mistake is not kept, so that it is reported for each row.
        if self._cells.get(key := (id(rule), raw), (None,))[0] is not rule:
            if (value := self._keyed(rule, raw, path)) is FAILED:
                return FAILED
            self._cells[key] = rule, value
        return self._cells[key][1]

    def _keyed(self, rule: Key, raw: Any, path: str) -> Any:
        if rule.words and (word := word_of(raw, rule.words)):
            return word
        if rule.forms and self.is_form(raw):
            keys = [name for form in rule.forms for name in parts.fields(form)]
            form = rule.form_of(match(name, keys) for name in (raw if isinstance(raw, Mapping) else ()))
            if (part := self.value(form, raw, path)) is FAILED:
                return FAILED
            return self.attempt(path, rule.convert, part)
        if rule.kind == "schedule" and isinstance(raw, Mapping):
            before = len(self.problems)
            raw = {
                name: self.attempt(join(path, name), self._schedule_entry, name, entry)
                for name, entry in self.entries(raw, _SCHEDULE_KEYS, path).items()
                if entry is not None
            }
            return FAILED if len(self.problems) > before else self.attempt(path, rule.convert, raw)
        return self.attempt(path, lambda: rule.convert(self._spelt(rule, raw)))

    def is_form(self, raw: Any) -> bool:
        """Whether what stands in place of a number is a part."""
        return isinstance(raw, Mapping)

    def _spelt(self, rule: Key, raw: Any) -> Any:
        if rule.or_list and (is_list(raw) or len(spelling.items(raw)) > 1):
            rule = Key("numbers")
        match rule.kind:
            case "rows" if is_list(raw) and all(map(is_list, raw)):
                return [self._spelt(Key("numbers"), row) for row in raw]
            case "number" | "integer":
                try:
                    return self.style.number(raw)
                except ValueError as error:
                    raise ValueError("; or write ".join([str(error), *rule.words])) from None
            case "numbers":
                # NumPy would read true as 1 among other numbers.
                return [
                    self.style.number(str(x) if isinstance(x, bool) else x) for x in self.style.listed(raw)
                ]
            case "flag":
                return spelling.flag(raw)
            case "text":
                return spelling.text(raw)
            case "texts":
                return [spelling.text(entry) for entry in spelling.items(raw)]
            case "time":
                return self.style.time(raw)
            case "schedule" if not isinstance(raw, Schedule):
                return [self.style.time(entry) for entry in self.style.listed(raw)]
        return raw

    def _schedule_entry(self, name: str, raw: Any) -> Any:
        if name == "times":
            return [self.style.time(entry) for entry in self.style.listed(raw)]
        if name in ("start", "end", "every", "first_date", "last_date"):
            return as_time(self.style.time(raw))
        if name == "end_of_month":
            return spelling.flag(raw)
        return self.style.number(raw) if name in ("count", "payment_lag") else raw

    def _own(self, annotation: Any, field: dataclasses.Field[Any], raw: Any, path: str) -> Any:
        """A field of a user's class, of which only the annotation is known."""
        options = parts.alternatives(annotation)
        if raw is None:
            return None
        if all(map(parts.is_part, options)):
            return self.value(annotation, raw, path)
        if len(options) == 1 and isinstance(options[0], type) and options[0] in _PLAIN_KEYS:
            return self.keyed(_PLAIN_KEYS[options[0]], raw, path)
        origin = typing.get_origin(options[0]) or options[0]
        if origin in (tuple, list) and len(options) == 1:
            raw = spelling.items(raw)
        names = str in (*options, *typing.get_args(options[0])) and float not in options
        arrays = origin not in (tuple, list) and not field.metadata.get("static")
        built = self.attempt(path, self._guess, raw, names, float in options, arrays)
        return list(built) if origin is list and isinstance(built, tuple) else built

    def _guess(self, raw: Any, names: bool, floats: bool, arrays: bool) -> Any:
        if isinstance(raw, Mapping):
            if UNSAVED in raw:
                raise ValueError(f"held a {raw[UNSAVED]}, which a file cannot; build this part in Python")
            return {str(name): self._guess(entry, names, floats, arrays) for name, entry in raw.items()}
        if isinstance(raw, list | tuple):
            listed = tuple(self._guess(entry, names, floats, arrays) for entry in raw)
            numeric = all(isinstance(entry, int | float | np.ndarray) for entry in listed)
            return np.array(listed) if arrays and numeric and len(set(map(np.shape, listed))) == 1 else listed
        if not isinstance(raw, str):
            return raw
        if names or raw in NOT_FINITE:
            return str(raw) if names else NOT_FINITE[raw]
        if floats or isinstance(raw, Unquoted | Cell):
            if raw.lower() in ("true", "false"):
                return raw.lower() == "true"
            if spelling.number_readings(raw):
                is_whole = raw.removeprefix("-").isdecimal() and not floats
                return int(raw) if is_whole else float(self.style.number(raw))
            if floats or spelling.date_readings(raw):
                time = self.style.time(raw)
                return float(time) if isinstance(time, float) else time
        return str(raw)


def _under(raw: object, keys: tuple[str, ...]) -> object:
    """What nested mappings hold under `keys` however they spell them, or the list that stands for one."""
    for key in keys:
        if isinstance(raw, Mapping):
            by_name = {str(spelling.text(name)): entry for name, entry in raw.items()}
            raw = by_name.get(match(key, by_name) or "")
    return raw


def _is_declared(kind: type, name: str) -> bool:
    """Whether the library, and not a user's subclass, declares a field."""
    return any(
        vars(base).get("__dataclass_fields__", {}).get(name) is parts.fields(kind)[name]
        for base in filter(parts.is_built_in, kind.__mro__)
    )


def _construct(kind: Any, given: dict[str, Any]) -> Spec:
    if kind.__dataclass_params__.init:
        return kind(**given)
    # A user's own `__init__` takes other arguments than the fields that were saved.
    part = object.__new__(kind)
    for name, field in parts.fields(kind).items():
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        object.__setattr__(part, name, given.get(name, default))
    return part
