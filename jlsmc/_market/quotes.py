"""Market quotes by tenor, which a run turns into curves and models' parameters."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .. import _tenors
from .._arrays import namespace
from .._errors import JobError, suggest
from .._spec import Spec, converted, key
from .._time import Clock, Times, as_time, is_date, written_time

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
    _most: ClassVar[int] = MOST_QUOTES

    def __post_init__(self) -> None:
        for name in self._quoted:
            if isinstance(given := getattr(self, name), Mapping):
                self._split(name, given)
        super().__post_init__()
        given = [name for name in self._quoted if getattr(self, name) is not None]
        if not given or getattr(self, given[0]).ndim > 1:
            if self.tenors is not None:
                raise JobError(f"tenors: goes with {' or '.join(self._quoted)}")
            return
        count = len(getattr(self, given[0]))
        if self.tenors is None:
            raise JobError(f"{given[0]}: expected a mapping by tenor, as in {{{self._example}: 1%}}")
        if len(self.tenors) != count:
            raise JobError(f"{given[0]}: there are {count} values for {len(self.tenors)} tenors")
        if count > self._most:
            raise JobError(f"{given[0]}: there may be at most {self._most:,}, not {count:,}")
        labels: dict[str, None] = {}
        for written in self.tenors:
            if (label := self._label(written)) is None:
                raise JobError(f"{given[0]}.{written}: expected a tenor such as {self._example}")
            if label in labels:
                raise JobError(f"{given[0]}.{written}: is repeated")
            labels[label] = None
        self.tenors: Any = tuple(labels)

    def _split(self, name: str, given: Mapping[Any, Any]) -> None:
        if self.tenors is not None:
            raise JobError(f"tenors: the keys of {name} give them, so leave it out")
        if not given:
            raise JobError(f"{name}: is empty")
        rule = self.__dataclass_fields__[name].metadata["key"]
        one = type(rule)("number", rule.minimum, rule.maximum, rule.exclusive)
        values = [converted(f"{name}.{label}", one, value) for label, value in given.items()]
        setattr(self, name, namespace(values).asarray(values))
        self.tenors = tuple(map(str, given))

    def _label(self, written: str) -> str | None:
        """The stored spelling of a quote's label, or None if it is not one."""
        return tenor_label(written)


def tenor_label(written: str) -> str | None:
    tenor = _tenors.standard(written)
    return tenor if tenor and max(_tenors.parse(tenor)) > 0 else None


def expiry_label(written: str) -> str | None:
    """A tenor, a date, or a number of years."""
    try:
        time = as_time(written_time(written))
    except ValueError:
        return None
    if isinstance(time, float):
        return f"{time:.12g}" if time > 0 else None
    return time if is_date(time) else tenor_label(time)


def option_label(written: str) -> str | None:
    """An expiry and a strike, as in 1Y@95."""
    expiry, _, strike = written.partition("@")
    valid = re.fullmatch(r"\s*[0-9]{1,12}(\.[0-9]{1,20})?(e-[0-9]{1,2})?\s*", strike) and float(strike) > 0
    label = expiry_label(expiry)
    return f"{label}@{strike.strip()}" if label and valid else None


def expiries_of(clock: Clock, labels: Sequence[str]) -> tuple[Times, Times]:
    """Of options' labels: in model time, and on ACT/365F, in which volatilities are quoted."""
    found = []
    for label in labels:
        expiry = written_time(label.partition("@")[0])
        try:
            found.append([own.time(expiry) for own in (clock, Clock(clock.valuation_date))])
        except ValueError as error:
            raise JobError(f"{label}: {error}") from None
        if found[-1][0] <= 0:
            raise JobError(f"{label}: an option must expire after today")
    expiries, years = np.array(found).T
    return expiries, years


def strikes_of(labels: Sequence[str]) -> Float[np.ndarray, " quotes"]:
    """Of options' labels. 0 stands for the forward."""
    return np.array([float(label.partition("@")[2] or 0) for label in labels])


def forward_label(written: str) -> str | None:
    """An FRA's months, as in 6x12."""
    months = re.fullmatch(r"\s*([0-9]{1,3})M?\s*X\s*([0-9]{1,3})M?\s*", written.upper())
    return f"{int(months[1])}x{int(months[2])}" if months and int(months[1]) < int(months[2]) else None


class SwaptionVolatilities(Quoted):
    """At-the-money normal volatilities of swaptions on `index`'s standard swap, by expiry and tenor."""

    _quoted = ("swaptions",)
    _example = "1Yx9Y"

    index: str = key("text")
    swaptions: Float[Array, " quotes"] = key("numbers", minimum=0, exclusive=True, maximum=1)
    tenors: tuple[str, ...] = tenors_key()

    def _label(self, written: str) -> str | None:
        parts = [tenor_label(part) for part in written.upper().split("X")]
        return f"{parts[0]}x{parts[1]}" if len(parts) == 2 and all(parts) else None


class OptionVolatilities(Quoted):
    """At-the-money-forward Black volatilities by expiry."""

    _quoted = ("options",)

    options: Float[Array, " quotes"] = key("numbers", minimum=0, exclusive=True, maximum=10)
    tenors: tuple[str, ...] = tenors_key()

    def _label(self, written: str) -> str | None:
        return expiry_label(written)


def _checked_parameters(given: tuple[str, ...], known: tuple[str, ...]) -> tuple[str, ...]:
    if unknown := [name for name in given if name not in known]:
        raise JobError(f"parameters: {unknown[0]!r} is not one of the model's; {suggest(unknown[0], known)}")
    if not given:
        raise JobError(f"parameters: is empty; choose from {', '.join(known)}")
    return tuple(dict.fromkeys(given))


class HullWhite2FCalibration(SwaptionVolatilities):
    """Swaptions to which two-factor Hull-White's `parameters` are fitted by least squares."""

    _PARAMETERS: ClassVar[tuple[str, ...]] = ("a", "sigma", "b", "eta", "rho")

    parameters: tuple[str, ...] = key("texts", default=_PARAMETERS, kw_only=True)

    def _finish(self) -> None:
        self.parameters = _checked_parameters(self.parameters, self._PARAMETERS)


class HestonCalibration(Quoted):
    """Black volatilities, by expiry and strike as in `1Y@95`, to which Heston's `parameters` are fitted by
    least squares. An expiry alone stands for the forward."""

    _PARAMETERS: ClassVar[tuple[str, ...]] = ("v0", "kappa", "theta", "xi", "rho")
    _quoted = ("options",)
    _example = "1Y@95"

    options: Float[Array, " quotes"] = key("numbers", minimum=0, exclusive=True, maximum=10)
    tenors: tuple[str, ...] = tenors_key()
    parameters: tuple[str, ...] = key("texts", default=_PARAMETERS, kw_only=True)

    def _finish(self) -> None:
        self.parameters = _checked_parameters(self.parameters, self._PARAMETERS)

    def _label(self, written: str) -> str | None:
        return option_label(written) if "@" in written else expiry_label(written)


class Surface(NamedTuple):
    """Black volatilities at scattered points, in order of expiry. `rows` places each among the `expiries`,
    which are in model time, and each of which has at least one. `years` are the same on ACT/365F, in which
    volatilities are quoted. `places` gives each point's place among the quotes as they were given."""

    expiries: Float[np.ndarray, " expiries"]
    years: Float[np.ndarray, " expiries"]
    places: Int[np.ndarray, " quotes"]
    rows: Int[np.ndarray, " quotes"]
    strikes: Float[np.ndarray, " quotes"]
    implied: Float[Array, " quotes"]


class Calibration(eqx.Module):
    """Each of the `quotes` beside the model's own, and the `parameters` that were found, by name.

    A parameter with an entry for each quote holds at that quote's `times`, or up to it.
    """

    tenors: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " quotes"]
    quotes: Float[Array, " quotes"]
    model_quotes: Float[Array, " quotes"]
    parameters: dict[str, Float[Array, "..."]]
