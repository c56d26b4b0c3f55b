"""The indices that a job can name: QuantLib's, and those that its market declares."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

from .. import _calendars, _tenors
from .._errors import JobError, suggest
from .._time import Clock
from .indices import Conventions

# Where QuantLib has a class for a family of term rates, but not for each of its tenors.
_TENORS = ("1W", "1M", "3M", "6M", "12M")
_MARKET_NAMES = {"TONAR": "TONA"}
# QuantLib's indices say nothing of their swaps. These are the fixed legs' periods and day counts by currency,
# and the overnight swaps' spot and payment lags, as in Open Source Risk Engine's example conventions.
_FIXED_LEGS = {
    **dict.fromkeys(("EUR", "CHF", "DKK", "NOK", "SEK"), ("1Y", "30/360")),
    **dict.fromkeys(("GBP", "JPY", "CAD", "AUD", "NZD", "THB"), ("6M", "ACT/365F")),
    **dict.fromkeys(("PLN", "RUB"), ("1Y", "ACT/ACT")),
    "USD": ("6M", "30/360"),
    "CZK": ("1Y", "ACT/360"),
    "ZAR": ("3M", "ACT/365F"),
}
_OWN_FIXED_LEGS = {"BBSW3M": ("3M", "ACT/365F"), "GBPLIBOR3M": ("1Y", "ACT/365F")}
_OVERNIGHT_LAGS = {
    **dict.fromkeys(("ESTR", "EONIA"), (2, 1)),
    **dict.fromkeys(("SOFR", "FEDFUNDS", "SARON", "TONA", "CORRA"), (2, 2)),
    "SONIA": (0, 0),
}


def _conventions(family: str, theirs: Any, tenor: str) -> Conventions | None:
    """None for an index whose calendar has no name, or whose rate does not accrue as simple interest."""
    calendar = _calendars.name_of("calendar", theirs.fixingCalendar())
    day_count = _calendars.name_of("day_count", theirs.dayCounter())
    if calendar is None or day_count in (None, "Business/252"):
        return None
    assert day_count is not None
    currency = theirs.currency().code()
    if tenor == "ON":
        spot_lag, payment_lag = _OVERNIGHT_LAGS.get(family, (0, 0))
        every = "1Y" if family in _OVERNIGHT_LAGS else ""
        return Conventions(
            family, currency, tenor, calendar, day_count, spot_lag, 0, every, day_count, payment_lag
        )
    name = family + tenor
    every, fixed_day_count = _OWN_FIXED_LEGS.get(name) or _FIXED_LEGS.get(currency, ("", day_count))
    lag = theirs.fixingDays()
    convention = _calendars.convention_of(theirs.businessDayConvention())
    terms = calendar, day_count, lag, lag, every, fixed_day_count, 0, convention, theirs.endOfMonth()
    return Conventions(name, currency, tenor, *terms)


@functools.cache
def built_in() -> dict[str, Conventions]:
    import QuantLib

    found = []
    classes = _calendars.subclasses("IborIndex")
    for title, kind in classes.items():
        family = _MARKET_NAMES.get(title.upper(), title.upper())
        # A base class takes other arguments, and a class of one tenor none.
        with contextlib.suppress(TypeError):
            if issubclass(kind, QuantLib.OvernightIndex):
                found.append(_conventions(family, kind(), "ON"))
            elif not title[-1].isdigit():
                tenors = (*_TENORS, *(own for own in ("2M", "4M", "5M") if title + own in classes))
                found += [_conventions(family, kind(QuantLib.Period(own)), own) for own in tenors]
    return {index.name: index for index in found if index is not None}


class KnownIndices(Mapping[str, Conventions]):
    """By name. Asking for a currency's code does not import QuantLib."""

    def __init__(self, declared: tuple[Conventions, ...]) -> None:
        self._declared = {index.name: index for index in declared}

    def __getitem__(self, name: str) -> Conventions:
        if name in self._declared or len(name) <= 3:
            return self._declared[name]
        return built_in()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(built_in() | self._declared)

    def __len__(self) -> int:
        return len(built_in() | self._declared)

    def currency_of(self, name: str) -> str:
        """An index's, or else `name` itself."""
        return self[name].currency if name in self else name


@functools.lru_cache(maxsize=64)
def known_indices(declared: tuple[Conventions, ...]) -> KnownIndices:
    return KnownIndices(declared)


def index_of(clock: Clock, name: str) -> Conventions:
    """The index that a key `index` names."""
    known = known_indices(clock._indices)
    if name not in known:
        raise JobError(f"index: {name!r} is not built in or under market.indices; {suggest(name, known)}")
    if clock.valuation_date is None:
        raise JobError(f"index: {name} fixes on dates, so it needs the job's valuation_date")
    return known[name]


def checked_index(clock: Clock, name: str, currency: str) -> Conventions:
    index = index_of(clock, name)
    if index.currency != currency:
        raise JobError(f"index: {name} is a rate in {index.currency}, not in {currency}")
    return index


def family_of(clock: Clock, index: Conventions) -> list[Conventions]:
    """The term rates whose names differ from its own only in their tenors, from the shortest."""
    stem = index.name.removesuffix(index.tenor)
    alike = [own for own in known_indices(clock._indices).values() if own.name == stem + own.tenor]
    family = {own for own in alike if own.currency == index.currency and not own.overnight} | {index}
    return sorted(family, key=lambda own: _tenors.in_years(own.tenor, 365))
