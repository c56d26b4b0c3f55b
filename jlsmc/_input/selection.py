"""The numbers that a key wants among a table's points.

In every table, a label that does not place a number selects the rows, or the table is refused.
"""

import datetime
import functools
import math
import re
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._errors import JobError
from .._plausibility import or_discount_factors, percent_slip
from .._spec import Key
from .._time import Clock, Time, as_time, is_date
from . import spelling
from .builder import FAILED, Builder, join
from .columns import NAMES, TIMES, Column
from .points import AT_THE_MONEY, Point, Points, Wanted, is_compound, points_of
from .publishers import Publisher, name_key
from .spelling import WithUnit
from .tables import Table, given

# A job takes an earlier day's numbers, unless they are older than this.
_STALE_DAYS = 7
# Labels that may select only one kind of row.
_ONLY = {"strike": (*AT_THE_MONEY, ""), "convention": ("zero", "spot", "continuous")}
# A point's place on each axis. An option at the money has no strike.
Place = tuple[Time | None, ...]


class Numbers(NamedTuple):
    """Those of the table `name` by their places, and their `role`."""

    name: str
    by_place: dict[Place, float]
    role: str
    publisher: Publisher


def select(table: Table, wanted: Wanted, doubts_units: bool = True) -> Numbers | None:
    """None once the table's builder has the reasons. `doubts_units` refuses a bare number out of bounds."""
    before = len(table.builder.problems)
    if table.series is not None:
        wanted = wanted._replace(names=(table.series, *wanted.names))
    found = points_of(table, wanted)
    if len(table.builder.problems) > before:
        return None
    if found.role not in wanted.numbers or not found.points:
        raise JobError(f"{found.name}: has no {wanted.numbers[0]} for {next(iter(wanted.names), 'any time')}")
    if wanted.currency and found.publisher.currency not in (None, wanted.currency):
        raise JobError(
            f"{found.name}: is a published table of {found.publisher.currency} rates, not {wanted.currency}"
        )
    axes: list[Column] = []
    for roles in wanted.axes:
        axes += [c for role in roles for c in found.labels if c.role == role and c not in axes][:1]
    if not axes or axes[0].role not in wanted.axes[0]:
        raise JobError(f"{found.name}: has no column {wanted.axes[0][0]}, or it is empty")
    selector = _Selector(table, wanted, found, axes)
    points = selector.selected()
    if len(table.builder.problems) > before:
        return None
    if found.role == "discount_factor" and selector.maturities and table.builder.clock.valuation_date:
        # A factor is exact only on its own date.
        axes[0] = selector.maturities
    if not points:
        raise JobError(f"{found.name}: has only options that expire today")
    checked = doubts_units and found.role != "discount_factor" and table.unit is None
    numbers = _by_place(found.builder, points, axes, wanted, checked)
    return (
        None
        if len(table.builder.problems) > before
        else Numbers(found.name, numbers, found.role, found.publisher)
    )


class _Selector:
    """Narrows a table's points by each label that is not an axis."""

    def __init__(self, table: Table, wanted: Wanted, found: Points, axes: Sequence[Column]) -> None:
        self.table = table
        self.wanted = wanted
        self.found = found
        self.axes = axes
        self.today = table.builder.clock.valuation_date
        self.time = _time_reader(found.builder)
        # A column of dates that repeats what the tenors say.
        self.maturities: Column | None = None

    def selected(self) -> list[Point]:
        points = self.found.points
        others = [label for label in self.found.labels if label not in self.axes and label.role != "recovery"]
        self._check_options(others)
        # Days come last, since each curve has its own latest one.
        for label in sorted(others, key=lambda label: (label.role in TIMES, label.role != "date")):
            if not (label.role == "option" and self.wanted.has_strikes):
                points = self._by_time(points, label) if label.role in TIMES else self._by_name(points, label)
        self._check_recovery(points)
        if self.wanted.has_strikes:
            # An exchange's chain still lists the options that expire today, which have no volatility left.
            return [point for point in points if self.time(point, self.axes[0]) != self.today]
        return points

    def _check_options(self, others: Sequence[Column]) -> None:
        if self.table.date is not None and not any(label.role in ("date", "start") for label in others):
            raise JobError(f"{self.found.name}: has no column of days from which `date` could choose")
        if self.table.series is not None:
            written = {str(point.labels.get(label)) for label in others for point in self.found.points}
            if 0 not in map(self.wanted.rank, {*written, self.found.points[0].column.title}):
                raise JobError(f"{self.found.name}: has no series {self.table.series}")

    def _check_recovery(self, points: list[Point]) -> None:
        """A bare 40 is in percent."""
        labels = [label for label in self.found.labels if label.role == "recovery"]
        if not labels or (recovery := self.wanted.recovery) is None:
            return
        for point in points:
            written = point.labels.get(labels[0])
            shares = [x / 100 if x > 1 else x for x in spelling.number_readings(str(written)).values()]
            if shares and not any(math.isclose(share, recovery) for share in shares):
                raise JobError(
                    f"{join(point.row, labels[0].title)}: is {written}, but the job's recovery is "
                    f"{recovery:.4g}; make them agree, or list {labels[0].title} in ignore_columns"
                )

    def _by_name(self, points: list[Point], label: Column) -> list[Point]:
        written = {str(spelling.text(point.labels.get(label) or "")) for point in points}
        if label.role in _ONLY:
            names = ["ATM" if label.role == "strike" else "continuously compounded zero rates"]
            ranks = {text: 0 for text in written if text.lower() in _ONLY[label.role]}
        else:
            names = [*self.wanted.names] if label.role in NAMES else [self.table.series or ""]
            ranks = {text: rank for text in written if (rank := self.wanted.rank(text)) is not None}
        if label.role == "currency" and (currency := self.wanted.currency):
            names = [currency]
            ranks |= {text: len(self.wanted.names) for text in written if text.upper() == currency.upper()}
        if written == {""} or (not any(names) and not ranks and len(set(map(name_key, written))) == 1):
            return points
        if "" in written - ranks.keys():
            raise JobError(
                f"{join(next(p.row for p in points if label not in p.labels), label.title)}: is empty"
            )
        if not ranks:
            lack = f", and none for {' or '.join(dict.fromkeys(names[:2]))}" if any(names) else ""
            option = "`currency`" if label.role == "currency" and not self.wanted.names else "`series`"
            remedy = (
                "correct it" if label.role in _ONLY or label.title == "title" else f"choose one with {option}"
            )
            raise JobError(
                f"{self.found.name}, {label.title}: has rows for {', '.join(sorted(written)):.80}{lack}; "
                f"{remedy}, or list {label.title} in ignore_columns"
            )
        best = min(ranks.values())
        return [p for p in points if ranks.get(str(spelling.text(p.labels.get(label) or ""))) == best]

    def _by_time(self, points: list[Point], label: Column) -> list[Point]:
        if all(re.fullmatch(r"(\d\d?:\d\d.*)?", str(point.labels.get(label, ""))) for point in points):
            return points  # It is empty, or has the hour of each close.
        times = [self.time(point, label) for point in points]
        places = [self.time(point, self.axes[0]) for point in points]
        if any(time is FAILED for time in (*times, *places)):
            return points
        if self.wanted.tenor and label.role == "tenor":
            if self.wanted.tenor not in times:
                raise JobError(f"{self.found.name}, {label.title}: has no rows for {self.wanted.tenor}")
            return [point for point, time in zip(points, times, strict=True) if time == self.wanted.tenor]
        if self._restates(label, places, times):
            return points
        if label.role in ("date", "start") and all(map(is_date, times)) and self.wanted.axes[0][0] != "date":
            day = self._day(sorted(set(map(str, times))))
            return [point for point, time in zip(points, times, strict=True) if time == day]
        raise self._mismatch(label)

    def _mismatch(self, label: Column) -> JobError:
        return JobError(
            f"{self.found.name}, {label.title}: does not go with the column {self.axes[0].title}"
            f"{f' on {self.today}' if self.today else ''}; correct it, or list it in ignore_columns"
        )

    def _restates(self, label: Column, places: Sequence[Time], times: Sequence[Time]) -> bool:
        """Whether `times` say what `places` do: as maturities, in years, or as the spot date."""
        pairs = {pair for pair in set(zip(places, times, strict=True)) if not any(map(is_compound, pair))}
        if pairs and all(is_date(time) for pair in pairs for time in pair):
            lags = {_ordinal(time) - _ordinal(place) for place, time in pairs}
            # A fixing is published, and takes effect, a few days after its own date.
            longest = self.wanted.roll_days if self.wanted.axes[0][0] == "date" else 0
            return min(lags) >= 0 and max(lags) <= longest
        if len(pairs) > len({place for place, _ in pairs}):
            return False
        dates = sorted(str(time) for pair in pairs for time in pair if is_date(time))
        if label.role == "start":
            pairs = {(0.0, time) for _, time in pairs}
        if not dates:
            gaps = [365 * abs(Clock().time(place) - Clock().time(time)) for place, time in pairs]
            return max(gaps, default=0) <= self.wanted.roll_days
        # Each pair implies the day on which it was quoted.
        origins = [
            _origin(*sorted(pair, key=is_date)) for pair in pairs if is_date(pair[0]) != is_date(pair[1])
        ]
        slack = self.wanted.roll_days
        if len(origins) < len(pairs) or max(origins) - min(origins) > slack:
            return False
        if today := self.table.date or self.today:
            restates = all(abs(origin - _ordinal(today)) <= slack for origin in origins)
            restates &= {"date": dates[0] > today, "start": dates[0] >= today}.get(label.role, True)
        else:
            restates = label.role not in ("date", "start") or len({time for _, time in pairs}) > 1
        if not restates and _ordinal(dates[-1]) - _ordinal(dates[0]) > slack:
            # These are another day's maturities, and one of them must not pass for today's rows.
            raise self._mismatch(label)
        if restates and label.role != "start" and is_date(times[0]):
            self.maturities = label
        return restates

    def _day(self, days: Sequence[str]) -> str:
        """The table's `date`; or else the last day up to today, or the last of all."""
        day = self.table.date or self.today or days[-1]
        if day in days:
            return day
        lack = f"{self.found.name}: has nothing for {day}"
        if self.table.date is not None or day < days[0]:
            raise JobError(f"{lack}; its days run from {days[0]} to {days[-1]}")
        latest = max(earlier for earlier in days if earlier < day)
        remedy = f"write `date: {latest}` beside `file` if that day is meant"
        if _ordinal(day) - _ordinal(latest) > _STALE_DAYS:
            raise JobError(f"{lack}, and {latest} is over a week earlier; {remedy}")
        if (warning := f"{lack}, so {latest} is used; {remedy}") not in self.table.builder.warnings:
            self.table.builder.warnings.append(warning)
        return latest


def _ordinal(date: Time) -> int:
    return datetime.date.fromisoformat(str(date)).toordinal()


def _origin(tenor: Time, date: Time) -> float:
    return _ordinal(date) - 365.25 * Clock().time(tenor)


def _time_reader(builder: Builder) -> Callable[[Point, Column], Time]:
    """It reads each spelling once, and so reports a faulty one once."""
    known: dict[object, Time] = {}

    def parsed(cell: object) -> Time:
        if is_compound(cell):
            return str(cell).upper().replace(" ", "")
        time = builder.style.time(spelling.without_time_of_day(given(cell)))
        return time if as_time(time) == time and isinstance(time, WithUnit) else as_time(time)

    def read(point: Point, label: Column) -> Time:
        if (cell := point.labels.get(label)) not in known:
            known[cell] = builder.attempt(join(point.row, label.title), parsed, cell)
        return known[cell]

    return read


def _strike(builder: Builder, cell: object) -> float | None:
    if cell is None or str(cell).lower() in AT_THE_MONEY:
        return None
    if isinstance(strike := builder.style.number(given(cell)), WithUnit):
        raise ValueError("a strike is a level of the spot, and has no unit")
    return float(Key("number", minimum=0, exclusive=True).convert(strike))


def _number(builder: Builder, cell: object) -> float:
    number = builder.style.number(given(cell))
    checked = float(Key("number").convert(number))
    return number if isinstance(number, WithUnit) else checked


def _by_place(
    builder: Builder, points: Sequence[Point], axes: Sequence[Column], wanted: Wanted, doubts_units: bool
) -> dict[Place, float]:
    read_time = _time_reader(builder)
    read_strike = functools.cache(functools.partial(_strike, builder))
    sides: dict[Place, dict[str, float]] = {}
    doubtful = []
    for point in points:
        where = join(point.row, point.column.title)
        place = tuple(
            builder.attempt(join(point.row, axis.title), read_strike, point.labels.get(axis))
            if axis.role == "strike"
            else read_time(point, axis)
            for axis in axes
        )
        number = builder.attempt(where, _number, builder, point.cell)
        side = next(
            (str(cell)[0].lower() for label, cell in point.labels.items() if label.role == "option"), ""
        )
        # An exchange writes 0 for the volatility of an option that has no price.
        if any(part is FAILED for part in (*place, number)) or (side and not number):
            continue
        if (
            doubts_units
            and wanted.bounds
            and not (isinstance(number, WithUnit) or wanted.bounds.holds(number))
        ):
            doubtful.append((where, number))
        if sides.setdefault(place, {}).setdefault(side, number) != number:
            builder.fail(
                where, f"{' and '.join(map(str, filter(None, place)))} is repeated, with another number"
            )
    numbers = {place: _one_side(by_side, place, wanted.spot) for place, by_side in sides.items()}
    for where, number in doubtful[:1]:
        advice = f"{percent_slip(number).text} in the cells or the header, or set `unit`"
        if "zero_rate" in wanted.numbers:
            advice += or_discount_factors(list(numbers.values())) or "; par yields go under `par_yields`"
        builder.fail(where, advice)
    return numbers


def _one_side(by_side: dict[str, float], place: Place, spot: float | None) -> float:
    """Of a call and a put, the one out of the money, which trades more; or with no spot their mean."""
    strike = place[-1]
    if len(by_side) == 1:
        return next(iter(by_side.values()))
    if spot and isinstance(strike, float) and (side := "p" if strike < spot else "c") in by_side:
        return by_side[side]
    return statistics.fmean(by_side.values())
