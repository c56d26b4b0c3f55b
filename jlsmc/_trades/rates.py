"""What swaps, caps and floors share: a currency with schedules, or an index with a start and an end."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from .. import _calendars
from .._errors import JobError
from .._market.indices import Conventions
from .._market.known_indices import index_of
from .._spec import is_built_in, key
from .._time import MINUTE, Accrual, Clock, Schedule, Time, Times, is_date
from .base import Trade, time_key
from .coupons import fixing_times


def required(field: Any) -> Any:
    """A key that must be given, although it follows one that has a default."""
    field.default = None
    field.metadata = {**field.metadata, "required": True}
    return field


def accrual_of(clock: Clock, name: str, schedule: Schedule) -> Accrual:
    try:
        return clock._accrual(schedule)
    except ValueError as error:
        raise JobError(f"{name}: {error}") from None


class RateTrade(Trade):
    """`start` is by default the index's spot date. A tenor counts from the spot date, except that `end`
    counts from a `start` that is a date."""

    # As in `Module`: a book of swaps calls these methods many thousands of times.
    __getattribute__ = object.__getattribute__
    # The keys that `start` and `end` stand for.
    _schedules: ClassVar[tuple[str, ...]]

    currency: str = key("text", default=None)
    index: str | None = key("text", default=None, kw_only=True, events_only=True)
    start: Time | None = time_key(default=None, kw_only=True)
    end: Time | None = time_key(default=None, kw_only=True)

    def __init_subclass__(cls, **options: Any) -> None:
        """A user's own fields need no default, although those before them have one."""
        super().__init_subclass__(**options)
        for name, kind in ({} if is_built_in(cls) else cls.__annotations__).items():
            field = vars(cls).get(name, eqx.field())
            if isinstance(field, dataclasses.Field) and "ClassVar" not in str(kind) and name != "_":
                missing = field.default is field.default_factory is dataclasses.MISSING
                setattr(cls, name, required(field) if missing and field.init else field)

    def _finish(self) -> None:
        needed = [field.name for field in dataclasses.fields(self) if field.metadata.get("required")]
        problems = [f"{name}: is required" for name in needed if getattr(self, name) is None]
        lacking = [name for name in self._schedules if getattr(self, name) is None]
        dated = [name for name in ("start", "end") if getattr(self, name) is not None]
        if self.index is None:
            lacking = ["currency"] * (self.currency is None) + lacking
            problems += [f"{name}: is required" for name in lacking if not dated]
            problems += [f"{name}: needs an index, whose conventions give the periods" for name in dated]
        elif lacking and self.end is None:
            problems.append(f"end: is required, or {' and '.join(lacking)} in its place")
        elif dated and not lacking:
            problems.append(f"{dated[0]}: give it or {' and '.join(self._schedules)}, not both")
        if problems:
            raise JobError(*problems)

    def _index(self, clock: Clock) -> Conventions | None:
        if self.index is None:
            return None
        index = index_of(clock, self.index)
        if self.currency not in (None, index.currency):
            raise JobError(f"currency: {index.name} is a rate in {index.currency}, not in {self.currency}")
        return index

    def _currency(self, clock: Clock) -> str:
        return self.currency if (index := self._index(clock)) is None else index.currency

    def _accrual(self, clock: Clock, name: str) -> Accrual:
        """The periods under the key `name`, or else the index's standard swap's."""
        return _accrual(clock, self._index(clock), name, getattr(self, name), self.start, self.end)

    def _unpaid(self, clock: Clock, name: str, index: Conventions | None) -> "Unpaid":
        terms = index, name, getattr(self, name), self.start, self.end
        return _unpaid(clock.valuation_date, clock.day_count, *terms)


class Unpaid(NamedTuple):
    """The periods that are still to be paid, and when a floating rate would fix for each."""

    periods: Accrual
    fixes: Times
    # The number of periods before those.
    paid: int


@functools.lru_cache(maxsize=2**16)
def _unpaid(
    today: str | None,
    day_count: str,
    index: Conventions | None,
    name: str,
    schedule: Schedule | None,
    start: Time | None,
    end: Time | None,
) -> Unpaid:
    """A large book repeats its schedules, and builds each once."""
    clock = Clock(today, day_count)
    periods = _accrual(clock, index, name, schedule, start, end)
    paid = periods.payments.searchsorted(MINUTE, "right")
    periods = Accrual._make(None if column is None else column[paid:] for column in periods)
    return Unpaid(
        periods, periods.starts if name == "fixed" else fixing_times(clock, periods, index), int(paid)
    )


def _accrual(
    clock: Clock,
    index: Conventions | None,
    name: str,
    schedule: Schedule | None,
    start: Time | None,
    end: Time | None,
) -> Accrual:
    fixed = name == "fixed"
    if schedule is not None:
        return accrual_of(clock, name, schedule if index is None else index.completed(schedule, fixed))
    assert index is not None and end is not None
    try:
        return clock._accrual(index.swap(*_term(clock, index, start, end))[0 if fixed else 1])
    except ValueError as error:
        raise JobError(f"end: {error}") from None


def _term(clock: Clock, index: Conventions, start: Time | None, end: Time) -> tuple[str, str]:
    """The start as a date, and the end as a date or a tenor from the start."""
    assert clock.valuation_date is not None
    spot = index.spot(clock.valuation_date)
    if start is None or is_date(start):
        return str(start or spot), as_tenor(end)
    first, last = (
        time if is_date(time) else _calendars.later(spot, time, index.calendar, True)
        for time in map(as_tenor, (start, end))
    )
    return first, last


def as_tenor(time: Time) -> str:
    if isinstance(time, str):
        return time
    return f"{round(12 * time)}M" if abs(12 * time - round(12 * time)) < 1e-9 else f"{round(365 * time)}D"
