"""How the parts of a job declare their keys.

A key is declared once, as a field. Its `Key` checks and converts the value when the object is built,
and tells the file readers and the JSON Schema what to expect. A field without a `Key` holds nested
parts, which its annotation describes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._arrays import is_traced
from ._errors import JobError, suggest
from ._time import as_schedule, as_time

Kind = Literal["number", "numbers", "rows", "integer", "choice", "flag", "text", "texts", "time", "schedule"]


@jax.tree_util.register_static
class Word(str):
    """Text in place of a number. It is structure and not a leaf, so that the job can be traced."""


@dataclasses.dataclass(frozen=True)
class Key:
    """What a field accepts. `words` are a choice's options, or what may stand in place of a value."""

    kind: Kind
    minimum: float = -math.inf
    maximum: float = math.inf
    exclusive: bool = False
    words: tuple[str, ...] = ()
    # Only `Trade.events` reads it, so trades that differ in it can still be stacked.
    events_only: bool = False
    # What compiled code takes in place of each of `words`, so that one program serves every choice.
    codes: tuple[float, ...] = ()
    # Parts that may stand in place of a number. The limits also hold for the keys in a part's `_limited`.
    forms: tuple[type["Spec"], ...] = ()
    # A list may stand in place of a number, or a JAX key in place of an integer.
    or_list: bool = False
    or_key: bool = False

    def convert(self, value: Any) -> Any:
        """The value in the form that is stored; a `ValueError` says why there is none."""
        if isinstance(value, str | bool) and (word := str(value).strip().lower()) in self.words:
            return Word(word) if self.kind == "number" else word
        if self.forms and isinstance(value, (Mapping, *self.forms)):
            return self._form(value)
        if self.or_key and is_key(value):
            value = _seed(value)
        match self.kind:
            case "number" | "numbers" | "rows" | "integer":
                return self._numeric(value)
            case "choice":
                raise ValueError(f"{value!r} is not an option; {suggest(str(value), self.words)}")
            case "flag" if isinstance(value, bool | np.bool_):
                return bool(value)
            case "flag":
                raise ValueError(f"expected true or false, not {value!r}")
            case "text":
                return _text(value)
            case "texts":
                return tuple(map(_text, value if isinstance(value, list | tuple) else [value]))
            case "time":
                return as_time(value)
        return as_schedule(value)

    def form_of(self, names: Iterable[object]) -> type["Spec"]:
        """The form that has most of these keys."""
        given = set(names)
        return max(self.forms, key=lambda form: sum(f.name in given for f in dataclasses.fields(form)))

    def _form(self, value: Any) -> "Spec":
        if isinstance(value, Mapping):
            form = self.form_of(value)
            try:
                value = form(**value)
            except TypeError:
                keys = ", ".join(field.name for field in dataclasses.fields(form))
                raise ValueError(f"expected a number or the keys {keys}, not {value!r:.60}") from None
        for name in getattr(value, "_limited", ()):
            converted(name, Key("numbers", self.minimum, self.maximum), getattr(value, name))
        return value

    def _numeric(self, value: Any) -> Any:
        if self.kind == "number" and isinstance(value, float) and self.minimum < value < self.maximum:
            return np.float64(value)
        if is_traced(value):
            return jnp.asarray(value)
        try:
            array = np.asarray(value)
        except (ValueError, TypeError):
            array = np.asarray(None)
        listed = (self.or_list and array.ndim) or (self.kind == "rows" and array.ndim == 1)
        kind = "numbers" if listed else self.kind
        ranks = {"numbers": (1, "a list of numbers"), "rows": (2, "rows of numbers, all of one length")}
        rank, wanted = ranks.get(kind, (0, "a number"))
        if array.dtype.kind not in "iuf" or array.ndim != rank or not array.size:
            raise ValueError(f"expected {' or '.join([wanted, *map(repr, self.words)])}, not {value!r:.60}")
        for x in array.reshape(-1).tolist():
            if not math.isfinite(x):
                raise ValueError(f"must be finite, not {x}")
            if x < self.minimum or (self.exclusive and x == self.minimum):
                raise ValueError(
                    f"must be {'above' if self.exclusive else 'at least'} {self.minimum:g}, not {x:g}"
                )
            if x > self.maximum:
                raise ValueError(f"must be at most {self.maximum:,.12g}, not {x:,.12g}")
            if self.kind == "integer" and x != int(x):
                raise ValueError(f"must be a whole number, not {x:g}")
        if self.or_key and array >= 2**31:
            # `jax.jit` would take a Python integer for an int32.
            return np.uint32(array)
        return int(array) if self.kind == "integer" else array.astype(np.float64)[()]


def is_key(value: object) -> bool:
    """Whether it is one key of `jax.random`, typed or raw."""
    if not isinstance(value, jax.Array | np.ndarray):
        return False
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return not value.shape
    return value.dtype == np.uint32 and value.shape in ((2,), (4,))


def _seed(random_key: Any) -> Any:
    """A key's words folded into one, so that `jax.random.key(n)` is the seed n."""
    words = random_key if random_key.dtype == np.uint32 else jax.random.key_data(random_key)
    words = words if is_traced(words) else np.asarray(words)
    seed = words[:1]
    for k in range(1, len(words)):
        seed = (seed ^ (seed >> 15)) * np.uint32(0x9E3779B1) + words[k : k + 1]
    return seed[0]


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"expected a name, not {value!r:.60}")
    return str(value)


def key(
    kind: Kind,
    *,
    default: Any = dataclasses.MISSING,
    static: bool | None = None,
    kw_only: bool = False,
    **rules: Any,
) -> Any:
    """Declare a field. Numbers are leaves of the pytree, and everything else is static."""
    static = kind not in ("number", "numbers", "rows") if static is None else static
    return eqx.field(default=default, static=static, kw_only=kw_only, metadata={"key": Key(kind, **rules)})


def positive(**options: Any) -> Any:
    return key("number", minimum=0, exclusive=True, **options)


def non_negative(**options: Any) -> Any:
    return key("number", minimum=0, **options)


def correlation(**options: Any) -> Any:
    return key("number", minimum=-1, maximum=1, **options)


def choice(*words: str, **options: Any) -> Any:
    return key("choice", words=words, **options)


def converted(name: str, rule: Key, value: Any) -> Any:
    """`value` in its stored form, or a `JobError` that names it."""
    try:
        return rule.convert(value)
    except JobError as error:
        raise error._under(name) from None
    except ValueError as error:
        raise JobError(f"{name}: {error}") from None


def checked_mapping(name: str, value: Any, kinds: type | tuple[type, ...]) -> dict[str, Any]:
    """A copy of a mapping from names to parts of the job, or a `JobError`."""
    if not isinstance(value, Mapping) or not all(isinstance(entry, str) for entry in value):
        raise JobError(f"{name}: expected a mapping by name, not {value!r:.60}")
    return {entry: checked_part(f"{name}.{entry}", part, kinds) for entry, part in value.items()}


def checked_part(name: str, value: Any, kinds: type | tuple[type, ...]) -> Any:
    """`value` if it is one of `kinds`, or a `JobError`."""
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in (kinds if isinstance(kinds, tuple) else [kinds]))
        raise JobError(f"{name}: expected {wanted}, not {value!r:.60}")
    return value


def built(name: str, value: Any, kind: type) -> Any:
    """`checked_part`, which also takes a mapping of the part's keys."""
    if not isinstance(value, Mapping):
        return checked_part(name, value, kind)
    known = [field.name for field in dataclasses.fields(kind)]
    if unknown := [str(entry) for entry in value if entry not in known]:
        raise JobError(f"{name}.{unknown[0]}: unknown key; {suggest(unknown[0], known)}")
    try:
        return kind(**value)
    except JobError as error:
        raise error._under(name) from None


def replace(module: Any, **changes: Any) -> Any:
    """A copy of a module with other values in some fields, static ones too, without any checks."""
    copy = object.__new__(type(module))
    assert changes.keys() <= module.__dataclass_fields__.keys(), f"{type(module).__name__} lacks {[*changes]}"
    vars(copy).update(vars(module), **changes)
    return copy


def is_built_in(definition: Callable[..., object]) -> bool:
    """Whether a class or a method was written in the package."""
    return definition.__module__.startswith("jlsmc.")


@functools.lru_cache(maxsize=1024)
def still_holds(kind: type, name: str, ignoring: tuple[str, ...] = ()) -> bool:
    """Whether the shortcut `name` is true of a class that may have inherited it.

    It is not, if a class of the user's below the one that defines it overrides a method not in `ignoring`.
    """
    for below, own in enumerate(kind.__mro__):
        if name in vars(own) or is_built_in(own):
            return True
        for method, code in vars(own).items():
            inherited = any(method in vars(base) for base in kind.__mro__[below + 1 :])
            is_code = callable(code) or hasattr(code, "__get__")
            if inherited and is_code and not method.startswith("__") and method not in ignoring:
                return False
    return True


class Spec(eqx.Module):
    """A part of a job. Building one checks its keys and reports every mistake in them at once."""

    def __post_init__(self) -> None:
        problems: list[str] = []
        given = vars(self)
        for field in dataclasses.fields(self):
            rule = field.metadata.get("key")
            value = given[field.name] if field.name in given else getattr(self, field.name)
            if rule is None and field.type in (float, "float") and type(value) in (int, float):
                # In a user's own class. Equinox's filters would take a Python number for a constant.
                setattr(self, field.name, value if field.metadata.get("static") else np.float64(value))
            elif rule is not None and not (value is None and field.default is None):
                try:
                    given[field.name] = converted(field.name, rule, value)
                except JobError as error:
                    problems += error.problems
        if problems:
            raise JobError(*problems)
        self._converted()
        self._finish()

    def _converted(self) -> None:
        """For a base class: runs once the keys are in their stored forms, and before `_finish`."""

    def _finish(self) -> None:
        """Convert the nested fields, and check the keys against each other."""
