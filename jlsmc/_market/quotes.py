"""Market quotes by tenor, which a run turns into curves and models' parameters."""

import dataclasses
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from .. import _tenors
from .._arrays import namespace
from .._errors import JobError
from .._spec import Spec, converted, key
from .._time import as_time, is_date, written_time

MOST_QUOTES = 256


def quotes_key(**rules: Any) -> Any:
    return key("numbers", default=None, kw_only=True, **rules)


def tenors_key() -> Any:
    return key("texts", default=None, kw_only=True)


class Quoted(Spec):
    """A part whose `_quoted` keys take a mapping by tenor. It keeps the numbers as one list, in the mapping's
    order, and their labels in `tenors`; a list with `tenors` is therefore the same."""

    _quoted: ClassVar[tuple[str, ...]]
    # What a label looks like, for messages.
    _example: ClassVar[str] = "5Y"
    # Of a key whose labels are not in `tenors`: the key that holds them, an example label and its number.
    _other_labels: ClassVar[dict[str, tuple[str, str, str]]] = {}
    _most: ClassVar[int] = MOST_QUOTES
    if TYPE_CHECKING:
        # Each subclass declares it, in its own place among the keys.
        tenors: tuple[str, ...] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        for name in self._quoted:
            if isinstance(given := getattr(self, name), Mapping):
                self._split(name, given)
        super().__post_init__()

    def _labels_key(self, name: str) -> str:
        return self._other_labels.get(name, ("tenors",))[0]

    def _converted(self) -> None:
        for labels in dict.fromkeys(map(self._labels_key, self._quoted)):
            keys = [name for name in self._quoted if self._labels_key(name) == labels]
            given = [name for name in keys if getattr(self, name) is not None]
            if len(given) > 1:
                raise JobError(f"{given[1]}: give these or {given[0]}, not both")
            if given and getattr(self, given[0]).ndim == 1:
                setattr(self, labels, self._checked_labels(given[0], getattr(self, labels)))
            elif getattr(self, labels) is not None:
                raise JobError(f"{labels}: goes with {' or '.join(keys)}")

    def _checked_labels(self, name: str, given: tuple[str, ...] | None) -> tuple[str, ...]:
        key, example, amount = self._other_labels.get(name, ("tenors", self._example, "1%"))
        noun = "tenor" if key == "tenors" else "label"
        count = len(getattr(self, name))
        if given is None:
            raise JobError(f"{name}: expected a mapping by {noun}, as in {{{example}: {amount}}}")
        if len(given) != count:
            raise JobError(f"{name}: there are {count} values for {len(given)} {key}")
        if count > self._most:
            raise JobError(f"{name}: there may be at most {self._most:,}, not {count:,}")
        labels: dict[str, None] = {}
        for written in given:
            if (label := self._label(written, name)) is None:
                raise JobError(f"{name}.{written}: expected a {noun} such as {example}")
            if label in labels:
                raise JobError(f"{name}.{written}: is repeated")
            labels[label] = None
        return tuple(labels)

    def _split(self, name: str, given: Mapping[Any, Any]) -> None:
        labels = self._labels_key(name)
        if getattr(self, labels) is not None:
            others = (own for own in self._quoted if own != name and self._labels_key(own) == labels)
            if other := next((own for own in others if getattr(self, own) is not None), None):
                raise JobError(f"{name}: give these or {other}, not both")
            raise JobError(f"{labels}: the keys of {name} give them, so leave it out")
        if not given:
            raise JobError(f"{name}: is empty")
        rule = self.__dataclass_fields__[name].metadata["key"]
        one = type(rule)("number", rule.minimum, rule.maximum, rule.exclusive)
        values = [converted(f"{name}.{label}", one, value) for label, value in given.items()]
        setattr(self, name, namespace(values).asarray(values))
        setattr(self, labels, tuple(map(str, given)))

    def _label(self, written: str, name: str) -> str | None:
        """The stored spelling of a label under the key `name`, or None if it is not one."""
        return tenor_label(written)


def tenor_label(written: str) -> str | None:
    tenor = _tenors.standard(written)
    return tenor if tenor and max(_tenors.parse(tenor)) > 0 else None


def period_label(written: str) -> str | None:
    """Two dates, as in 2026-01-28/2026-03-18."""
    days = [time_label(part) for part in written.split("/")]
    is_period = len(days) == 2 and all(day and re.fullmatch(r".{4}-..-..", day) for day in days)
    return f"{days[0]}/{days[1]}" if is_period and str(days[0]) < str(days[1]) else None


def month_label(written: str) -> str | None:
    """A contract's month, as in 2026-03."""
    return written.strip() if re.fullmatch(r"\s*[0-9]{4}-(0[1-9]|1[0-2])\s*", written) else None


def short_label(written: str) -> str | None:
    """Tonight, the next night, or a tenor."""
    word = written.strip().upper().replace("/", "")
    return word if word in ("ON", "TN") else tenor_label(written)


def time_label(written: str) -> str | None:
    """A tenor, a date, or a number of years."""
    try:
        time = as_time(written_time(written))
    except ValueError:
        return None
    if isinstance(time, float):
        return f"{time:.12g}" if time > 0 else None
    return time if is_date(time) else tenor_label(time)


def forward_label(written: str) -> str | None:
    """An FRA's months, as in 6x12."""
    months = re.fullmatch(r"\s*([0-9]{1,3})M?\s*X\s*([0-9]{1,3})M?\s*", written.upper())
    return f"{int(months[1])}x{int(months[2])}" if months and int(months[1]) < int(months[2]) else None


class Calibration(eqx.Module):
    """The outcome of one calibration: the market's quotes beside the model's, and the parameters found.

    Attributes:
        tenors: The quotes' labels.
        times: Each quote's time, in years.
        quotes: The market's quotes.
        model_quotes: The calibrated model's value of each quote, in the same unit.
        parameters: The parameters that were found, by name. One with an entry for each quote holds at that
            quote's time, or up to it.
    """

    tenors: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " quotes"]
    quotes: Float[Array, " quotes"]
    model_quotes: Float[Array, " quotes"]
    parameters: dict[str, Float[Array, "..."]]
