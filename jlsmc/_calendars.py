"""Dates, business days and day counts, through QuantLib, which is imported only when a job has dates."""

import contextlib
import datetime
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from . import _tenors
from ._errors import suggest

ISMA = "ACT/ACT (ISMA)"
# The day counts that can be model time, with QuantLib's class and variant, and the days in their years.
_MODEL_DAY_COUNTS = {
    "ACT/365F": ("Actual365Fixed", None, 365),
    "ACT/360": ("Actual360", None, 360),
    "ACT/ACT": ("ActualActual", "ISDA", 365.25),
    "30/360": ("Thirty360", "BondBasis", 360),
    "30E/360": ("Thirty360", "European", 360),
}
CONVENTIONS = {
    "following": "Following",
    "modified_following": "ModifiedFollowing",
    "half_month_modified_following": "HalfMonthModifiedFollowing",
    "preceding": "Preceding",
    "modified_preceding": "ModifiedPreceding",
    "nearest": "Nearest",
    "unadjusted": "Unadjusted",
}
# QuantLib has no default among the markets of the United States.
_US_CALENDARS = {"UnitedStates": "Settlement", "NYSE": "NYSE", "SOFR": "SOFR"}
_ALIASES = {
    "US": "UnitedStates",
    "UK": "UnitedKingdom",
    "ACT/365": "ACT/365F",
    "ACT/365FIXED": "ACT/365F",
    "ACT/ACTISDA": "ACT/ACT",
    "ACT/ACTICMA": ISMA,
    "30/360BONDBASIS": "30/360",
    "BUS/252": "Business/252",
}
# Rules give fewer years than this a holiday on a day that has none in the next century.
_FEWEST_LISTED_YEARS = 6
Variant: TypeAlias = tuple[str, str | None]


def subclasses(base: str) -> dict[str, Any]:
    """QuantLib's classes that derive from one of its own, by name."""
    import QuantLib

    root = getattr(QuantLib, base)
    found = sorted(vars(QuantLib).items())
    return {name: x for name, x in found if isinstance(x, type) and issubclass(x, root) and x is not root}


def _variants(base: str) -> Iterator[Variant]:
    """Each class that needs no argument, and each of a class's markets or conventions."""
    for name, kind in subclasses(base).items():
        for variant in (None, *(key for key, code in vars(kind).items() if isinstance(code, int))):
            with contextlib.suppress(TypeError, RuntimeError):
                _build(name, variant)
                yield name, variant


@functools.cache
def _calendars() -> dict[str, Variant]:
    """A country's name stands for QuantLib's default market, and `Country.Market` for any."""
    found: dict[str, Variant] = {name: ("UnitedStates", market) for name, market in _US_CALENDARS.items()}
    return found | {".".join(filter(None, variant)): variant for variant in _variants("Calendar")}


@functools.cache
def _day_counts() -> dict[str, Variant]:
    """Each once: under its short name if it has one, and else under QuantLib's."""
    found: dict[str, Variant] = {name: own[:2] for name, own in _MODEL_DAY_COUNTS.items()}
    titles = {_build(*variant).name() for variant in found.values()}
    for variant in _variants("DayCounter"):
        if (title := _build(*variant).name()) not in titles:
            found.setdefault(title.replace("Actual", "ACT").removesuffix("(Brazil)"), variant)
    return found


def names(kind: str) -> tuple[str, ...]:
    """The options for a `calendar`, a `convention`, a `day_count` or a `model_day_count`."""
    if kind in ("calendar", "day_count"):
        return tuple(_calendars() if kind == "calendar" else _day_counts())
    return tuple(CONVENTIONS if kind == "convention" else _MODEL_DAY_COUNTS)


def name_of(kind: str, theirs: Any) -> str | None:
    """Of one of QuantLib's own calendars or day counts."""
    return _by_title(kind).get(theirs.name())


@functools.cache
def _by_title(kind: str) -> dict[str, str]:
    variants = _calendars() if kind == "calendar" else _day_counts()
    return {_build(*own).name(): name for name, own in reversed(variants.items())}


def _squeezed(text: str) -> str:
    return "".join(c for c in text.upper().replace("ACTUAL", "ACT") if c not in " _-().")


@functools.cache
def _by_squeezed(kind: str) -> dict[str, str]:
    return {_squeezed(name): name for name in names(kind)}


def canonical(kind: str, name: Any) -> str:
    """The spelling of a name among `names(kind)`. Calendars join with `+`."""
    if kind == "calendar" and "+" in str(name):
        return "+".join(sorted({canonical(kind, part) for part in str(name).split("+")}))
    wanted = _squeezed(_ALIASES.get(_squeezed(str(name)), str(name)))
    if wanted in _by_squeezed(kind):
        return _by_squeezed(kind)[wanted]
    word = "day_count for model time" if kind == "model_day_count" else kind
    raise ValueError(f"{name!r:.60} is not a known {word}; {suggest(str(name), names(kind))}")


def days_between(start: str, end: str) -> int:
    return (datetime.date.fromisoformat(end) - datetime.date.fromisoformat(start)).days


def days_in_year(day_count: str) -> float:
    return _MODEL_DAY_COUNTS[day_count][2]


@functools.cache
def is_currency(code: str) -> bool:
    """Whether QuantLib knows three letters as a currency's code."""
    return f"{code}Currency" in subclasses("Currency")


@functools.cache
def _build(name: str, variant: str | None) -> Any:
    import QuantLib

    if name == "France" and variant in (None, "Settlement"):
        return _france()
    kind = getattr(QuantLib, name)
    return kind() if variant is None else kind(getattr(kind, variant))


def _france() -> Any:
    """French settlement. QuantLib's has Ascension Day and Whit Monday on 10 and 21 May in every year.

    This is a calendar of its own, since a holiday added to QuantLib's would reach its every user.
    """
    import QuantLib

    calendar = QuantLib.BespokeCalendar("France")
    for weekday in (QuantLib.Saturday, QuantLib.Sunday):
        calendar.addWeekend(weekday)
    for day in QuantLib.France().holidayList(_date("1902-01-01"), _date("2198-12-31")):
        if day.ISO()[5:] not in ("05-10", "05-21"):
            calendar.addHoliday(day)
        if day.month() in (QuantLib.March, QuantLib.April):
            # This is Easter Monday. Ascension Day is 38 days later, and Whit Monday 49.
            calendar.addHoliday(day + 38)
            calendar.addHoliday(day + 49)
    return calendar


@functools.lru_cache(maxsize=256)
def _holidays(calendar: str | None) -> Any:
    import QuantLib

    parts = [_build(*_calendars()[name]) for name in (calendar or "WeekendsOnly").split("+")]
    return functools.reduce(QuantLib.JointCalendar, parts)


def _convention(name: str | None) -> int:
    import QuantLib

    return int(getattr(QuantLib, CONVENTIONS[name or "modified_following"]))


def convention_of(code: int) -> str:
    """The name of one of QuantLib's own."""
    return next(name for name in CONVENTIONS if _convention(name) == code)


@functools.lru_cache(maxsize=2**15)
def _date(iso: str) -> Any:
    import QuantLib

    if not "1902" <= iso < "2199":
        raise ValueError(f"dates must fall in the years 1902 to 2198, not {iso}")
    return QuantLib.DateParser.parseISO(iso)


@functools.lru_cache(maxsize=2**15)
def year_fraction(day_count: str, start: str, end: str) -> float:
    return float(_build(*_day_counts()[day_count]).yearFraction(_date(start), _date(end)))


def accruals(day_count: str, days: Sequence[str], calendar: str | None, every: str | None) -> list[float]:
    """Of the periods between `days`. Some day counts need the schedule's calendar, its end or its tenor."""
    import QuantLib

    periods = list(itertools.pairwise(days))
    if day_count in _MODEL_DAY_COUNTS:
        return [year_fraction(day_count, *period) for period in periods]
    counter = _build(*_day_counts()[day_count])
    if day_count == "Business/252" and calendar:
        counter = QuantLib.Business252(_holidays(calendar))
    elif day_count == "30E/360 (ISDA)":
        counter = QuantLib.Thirty360(QuantLib.Thirty360.ISDA, _date(days[-1]))
    # A short or a long period at either end is measured against the regular one beside it.
    regular = list(periods)
    if every is not None and _tenors.parse(every).months:
        for k, side in ((-1, 1), (0, -1)):
            anchor, far = periods[k][::side]
            usual = advance(anchor, every, count=side)
            if abs(_date(usual) - _date(far)) > 7:
                regular[k] = min(anchor, usual), max(anchor, usual)
    return [
        counter.yearFraction(*map(_date, (*own, *usual))) for own, usual in zip(periods, regular, strict=True)
    ]


@functools.lru_cache(maxsize=256)
def business_days(calendar: str, first_year: int, last_year: int) -> np.ndarray:
    """All those of some years, as NumPy's dates."""
    first, last = f"{first_year}-01-01", f"{last_year}-12-31"
    closed = [day.ISO() for day in _holidays(calendar).holidayList(_date(first), _date(last), True)]
    every = np.arange(np.datetime64(first), np.datetime64(last) + 1)
    return np.setdiff1d(every, np.array(closed, "datetime64[D]"))


@functools.lru_cache(maxsize=2**15)
def advance(date: str, tenor: str, calendar: str | None = None, count: int = 1) -> str:
    """The date `count` tenors later. The calendar only counts business days."""
    import QuantLib

    months, days, business_days = _tenors.parse(tenor).times(count)
    try:
        if business_days:
            return str(_holidays(calendar).advance(_date(date), business_days, QuantLib.Days).ISO())
        return str((_date(date) + QuantLib.Period(months, QuantLib.Months) + days).ISO())
    except (RuntimeError, OverflowError, TypeError):
        raise ValueError(f"{tenor} from {date} falls outside the years 1902 to 2198") from None


def nearest_day(day_count: str, start: str, years: float) -> str:
    """The date whose year fraction from `start` is closest to `years`."""
    guess = round(years * (days_in_year(day_count) if day_count.startswith("ACT") else 365.25))
    days = [advance(start, f"{guess + shift}D") for shift in sorted(range(-5, 6), key=abs)]
    return min(days, key=lambda day: abs(year_fraction(day_count, start, day) - years))


@functools.lru_cache(maxsize=2**15)
def _month_end(date: str) -> str:
    return str(_date(date).endOfMonth(_date(date)).ISO())


def roll(
    first: str,
    last: str,
    tenor: str,
    calendar: str | None = None,
    backward: bool = False,
    end_of_month: bool | None = None,
) -> list[str]:
    """The unadjusted dates from `first` and before `last`, in steps from one of the two.

    With `end_of_month`, steps from a month's last business day fall on month ends. By default they do
    between two month ends.
    """
    import QuantLib

    step = _tenors.parse(tenor)
    if not step.months and step.days < 7:
        _check_listed(calendar, last)
    if step.business_days or (step.months and step.days):
        return _stepped(first, last, tenor, calendar, backward)
    if first >= last:
        return []
    seed = last if backward else first
    if end_of_month is None:
        end_of_month = (first, last) == (_month_end(first), _month_end(last))
    dates = QuantLib.Schedule(
        _date(first),
        _date(last),
        QuantLib.Period(step.months or step.days, QuantLib.Months if step.months else QuantLib.Days),
        QuantLib.NullCalendar(),
        QuantLib.Unadjusted,
        QuantLib.Unadjusted,
        QuantLib.DateGeneration.Backward if backward else QuantLib.DateGeneration.Forward,
        end_of_month and seed == _month_end(seed),
    )
    inner = [str(date.ISO()) for date in dates.dates()[1:-1]]
    if end_of_month and step.months and is_month_end(seed, calendar):
        inner = [day for day in map(_month_end, inner) if day < last]
    return [first, *inner]


def generated(
    edges: tuple[str, str, str, str],
    tenor: str,
    calendar: str,
    conventions: tuple[str, str],
    rule: str,
    end_of_month: bool,
) -> tuple[list[str], list[bool]]:
    """The dates of QuantLib's own schedule under one of its rules, and whether each period is a regular one.

    `edges` are its start, first, last but one and end dates, of which the middle two may be empty.
    `conventions` are those of all dates but the end, and of the end.
    """
    import QuantLib

    start, first, last, end = (_date(day) if day else QuantLib.Date() for day in edges)
    terms = _holidays(calendar), *map(_convention, conventions), getattr(QuantLib.DateGeneration, rule)
    try:
        found = QuantLib.Schedule(start, end, QuantLib.Period(tenor), *terms, end_of_month, first, last)
    except RuntimeError as error:
        raise ValueError(str(error)) from None
    return [str(day.ISO()) for day in found.dates()], list(found.isRegular())


def isma_accruals(
    days: Sequence[str],
    regular: Sequence[bool],
    tenor: str | None,
    calendar: str,
    convention: str,
    end_of_month: bool,
) -> list[float]:
    """Those of QuantLib's own fixed leg under ACT/ACT (ISMA). `regular` is empty if it is not known."""
    import QuantLib

    period = None if tenor is None else QuantLib.Period(tenor)
    terms = _holidays(calendar), _convention(convention), None, period, None, end_of_month, list(regular)
    schedule = QuantLib.Schedule(list(map(_date, days)), *terms)
    leg = QuantLib.FixedRateLeg(schedule, _build(*_day_counts()[ISMA]), [1.0], [1.0])
    return [float(coupon.amount()) for coupon in leg]


def _check_listed(calendar: str | None, last: str) -> None:
    """A schedule that steps by days would count each unlisted holiday as one more date."""
    for name in filter(None, (calendar or "").split("+")):
        if (year := last_year(name)) is not None and int(last[:4]) > year:
            raise ValueError(
                f"QuantLib lists the holidays of {name} only up to {year}, so a daily schedule to {last} "
                "would have too many dates; upgrade QuantLib, or list the dates and leave out the calendar"
            )


def _stepped(first: str, last: str, tenor: str, calendar: str | None, backward: bool) -> list[str]:
    """`roll` for business days, and for sums such as 1M15D, which are no period of QuantLib's."""
    seed, side, inner = (last, -1, []) if backward else (first, 1, list[str]())
    day = advance(seed, tenor, calendar, side)
    while first < day < last:
        inner.append(day)
        # Months count from the seed, so that a 30th survives February.
        since, count = (day, 1) if _tenors.parse(tenor).business_days else (seed, len(inner) + 1)
        day = advance(since, tenor, calendar, side * count)
    return [first, *inner[::side]]


@functools.lru_cache(maxsize=2**15)
def business_day(date: str, calendar: str | None, convention: str | None = None) -> str:
    return str(_holidays(calendar).adjust(_date(date), _convention(convention)).ISO())


def is_month_end(date: str, calendar: str | None) -> bool:
    """Whether no business day of its month comes after `date`."""
    return advance(date, "1BD", calendar)[:7] != date[:7]


def later(date: str, tenor: str, calendar: str | None, end_of_month: bool) -> str:
    """The unadjusted date a tenor later. With `end_of_month`, whole months keep a month's end."""
    step = _tenors.parse(tenor)
    day = advance(date, tenor, calendar)
    keeps = end_of_month and not (step.days or step.business_days) and is_month_end(date, calendar)
    return _month_end(day) if keeps else day


def business_days_later(date: str, count: int, calendar: str | None) -> str:
    return advance(date, f"{count}BD", calendar) if count else date


def credit_dates(today: str, tenor: str) -> list[str]:
    """A standard credit default swap's quarterly dates, from the last one that is not after `today`."""
    import QuantLib

    rule = QuantLib.DateGeneration.CDS2015
    months = _tenors.parse(tenor).months
    dates = QuantLib.Schedule(
        _date(today),
        QuantLib.cdsMaturity(_date(today), QuantLib.Period(months, QuantLib.Months), rule),
        QuantLib.Period(3, QuantLib.Months),
        _holidays(None),
        QuantLib.Following,
        QuantLib.Unadjusted,
        rule,
        False,
    )
    return [str(date.ISO()) for date in dates.dates()]


def adjust(dates: list[str], calendar: str | None, convention: str | None) -> list[str]:
    """Move a start and its dates to business days. Dates that land on the same day become one."""
    if calendar is None and convention is None:
        return dates
    start, *moved = (business_day(date, calendar, convention) for date in dates)
    if dates[1:] != sorted(set(dates[1:])):
        return dates  # Out of order as written: the caller reports it.
    distinct = list(dict.fromkeys(moved))
    return [start, *([day for day in distinct if day != start or day in dates[1:]] or distinct)]


@functools.cache
def last_year(calendar: str) -> int | None:
    """The last year whose holidays the installed QuantLib lists, or None if they all follow rules."""

    def holidays(first: str, last: str) -> list[str]:
        return [day.ISO() for day in _holidays(calendar).holidayList(_date(first), _date(last))]

    # Lunar holidays are listed year by year, and so fall on days that no rule reaches in the far future.
    by_rule = {day[5:] for day in holidays("2101-01-01", "2198-12-31")}
    listed = {int(day[:4]) for day in holidays("2014-01-01", "2100-12-31") if day[5:] not in by_rule}
    # An Easter may fall on such a day too, but not in one year after another.
    listed = {year for year in listed if not listed.isdisjoint(range(year - 3, year))}
    return max(listed) if len(listed) >= _FEWEST_LISTED_YEARS and 2025 <= max(listed) < 2090 else None


def has_caveat(calendar: str) -> bool:
    return calendar == "Germany" or last_year(calendar) is not None


def caveat(calendar: str, dates: list[str]) -> str | None:
    """Why these business days of a calendar may not be those of the market that the user means."""
    if (year := last_year(calendar)) is not None and int(dates[-1][:4]) > year:
        return (
            f"QuantLib lists the holidays of {calendar} only up to {year}, so later dates may fall on "
            "holidays; upgrade QuantLib, or list the dates and leave out the calendar"
        )
    if calendar == "Germany":
        banks = _build("Germany", "Settlement")
        if shut := [date for date in dates if banks.isHoliday(_date(date))]:
            return (
                f"Germany is the Frankfurt stock exchange, which is open on the bank holiday {shut[0]}; "
                "euro payments follow TARGET"
            )
    return None
