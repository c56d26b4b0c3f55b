"""Dates, business days and day counts, through QuantLib, which is imported only when a job has dates."""

import functools
from typing import Any

from . import _tenors
from ._errors import suggest

_DAY_COUNTS = {
    "ACT/365F": ("Actual365Fixed", None, 365),
    "ACT/360": ("Actual360", None, 360),
    "ACT/ACT": ("ActualActual", "ISDA", 365.25),
    "30/360": ("Thirty360", "BondBasis", 360),
    "30E/360": ("Thirty360", "European", 360),
}
_CONVENTIONS = {
    "following": "Following",
    "modified_following": "ModifiedFollowing",
    "preceding": "Preceding",
    "modified_preceding": "ModifiedPreceding",
    "unadjusted": "Unadjusted",
}
_PLAIN_CALENDARS = (
    "TARGET WeekendsOnly UnitedKingdom Japan Switzerland Canada Australia NewZealand Sweden Norway Denmark "
    "HongKong Singapore China India Brazil Mexico SouthAfrica SouthKorea Poland Germany France Italy"
)
_CALENDARS = {name: (name, None) for name in _PLAIN_CALENDARS.split()} | {
    "UnitedStates": ("UnitedStates", "Settlement"),
    "NYSE": ("UnitedStates", "NYSE"),
    "SOFR": ("UnitedStates", "SOFR"),
}
# QuantLib lists some holidays year by year. In these spans of (month, day) a listed year has one and a
# later year has none: the lunar new year, Diwali and Matariki.
_LISTED_HOLIDAYS = {
    **dict.fromkeys(("China", "HongKong", "Singapore", "SouthKorea"), ((1, 21), (2, 24))),
    "India": ((10, 15), (11, 30)),
    "NewZealand": ((6, 15), (7, 25)),
}
WITH_CAVEATS = frozenset((*_LISTED_HOLIDAYS, "Germany"))
NAMES = {"calendar": tuple(_CALENDARS), "convention": tuple(_CONVENTIONS), "day_count": tuple(_DAY_COUNTS)}
_ALIASES = {"US": "UnitedStates", "UK": "UnitedKingdom", "ACT/365": "ACT/365F", "ACT/365FIXED": "ACT/365F"}


def canonical(kind: str, name: Any) -> str:
    """The listed spelling of a calendar, convention or day count. Calendars join with `+`."""
    if kind == "calendar" and "+" in str(name):
        return "+".join(sorted({canonical(kind, part) for part in str(name).split("+")}))

    def squeezed(text: str) -> str:
        return "".join(c for c in text.upper().replace("ACTUAL", "ACT") if c not in " _-()")

    wanted = squeezed(_ALIASES.get(squeezed(str(name)), str(name)))
    for option in NAMES[kind]:
        if squeezed(option) == wanted:
            return option
    raise ValueError(f"{name!r:.60} is not a known {kind}; {suggest(str(name), NAMES[kind])}")


def days_in_year(day_count: str) -> float:
    return _DAY_COUNTS[day_count][2]


@functools.cache
def _build(name: str, variant: str | None) -> Any:
    import QuantLib

    if name == "France":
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

    parts = [_build(*_CALENDARS[name]) for name in (calendar or "WeekendsOnly").split("+")]
    return functools.reduce(QuantLib.JointCalendar, parts)


def _convention(name: str | None) -> int:
    import QuantLib

    return int(getattr(QuantLib, _CONVENTIONS[name or "modified_following"]))


@functools.lru_cache(maxsize=2**15)
def _date(iso: str) -> Any:
    import QuantLib

    if not "1902" <= iso < "2199":
        raise ValueError(f"dates must fall in the years 1902 to 2198, not {iso}")
    return QuantLib.DateParser.parseISO(iso)


@functools.lru_cache(maxsize=2**15)
def year_fraction(day_count: str, start: str, end: str) -> float:
    return float(_build(*_DAY_COUNTS[day_count][:2]).yearFraction(_date(start), _date(end)))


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


def _check_listed(calendar: str | None, last: str) -> None:
    """A schedule that steps by days would count each unlisted holiday as one more date."""
    for name in (calendar or "").split("+"):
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
    import QuantLib

    if calendar not in _LISTED_HOLIDAYS:
        return None
    for year in range(2024, 2199):
        span = (QuantLib.Date(day, month, year) for month, day in _LISTED_HOLIDAYS[calendar])
        if not _holidays(calendar).holidayList(*span):
            return year - 1
    return None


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
