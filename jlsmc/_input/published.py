"""Curves as the US Treasury and the European Central Bank publish them: many days, in percent.

- The Treasury's daily par yield curve has a row for each day, and columns such as `1 Mo` and `10 Yr`.
- The ECB's euro area yield curves name each series by a key, which for a continuously compounded spot rate
  ends as in `SR_10Y`. A download has a row for each series and day, or from the portal a column for each
  series.
"""

import collections
import dataclasses
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .._errors import JobError
from .._market.market import RATE, Curve
from .._spec import Key
from .._time import Clock, is_date
from .builder import FAILED, Builder, Row, join, match
from .grids import Grid
from .spelling import Cell

if TYPE_CHECKING:
    from .tables import Table

_TREASURY = re.compile(r"([0-9]{1,2}|1\.5) (mo|month|yr)s?", re.IGNORECASE)
_SERIES = re.compile(r"YC\.B\.U2\.EUR\.4F\.(\w+)\.SV_C_YM\.(\w+)")
_SPOT = re.compile(r"SR_(?=[0-9])((?:[0-9]{1,2}Y)?(?:[0-9]{1,2}M)?)")
_LONG = {"KEY": "key", "TIME_PERIOD": "date", "OBS_VALUE": "value"}
_MISSING = ("n/a", "na", "nan", "nd", "-", ".")


def is_published(titles: list[str]) -> bool:
    if set(_LONG) <= {match(title, _LONG) for title in titles}:
        return True
    dated = any(match(title, ("date",)) for title in titles)
    return dated and (
        sum(bool(_TREASURY.fullmatch(x)) for x in titles) > 1 or any(map(_SERIES.search, titles))
    )


def published_curve(table: "Table", grid: Grid, today: str | None) -> Any:
    """The curve of the table's `date`; or else of the last day up to `today`, or the last of all."""
    header, before = [str(cell or "") for cell in grid.rows[0][1]], len(table.builder.problems)
    treasury = any(map(_TREASURY.fullmatch, header))
    columns = {k: _LONG[name] for k, title in enumerate(header) if (name := match(title, _LONG))}
    if len(columns) < len(_LONG):
        columns = {
            k: title for k, title in enumerate(header) if _TREASURY.fullmatch(title) or _SERIES.search(title)
        }
        if repeated := [title for title, count in collections.Counter(columns.values()).items() if count > 1]:
            raise JobError(f"{grid.name}: has a second column {repeated[0]}; remove one")
        columns[next(k for k, title in enumerate(header) if match(title, ("date",)))] = "date"
    builder = table._builder(grid, columns, set(columns.values()) - {"date", "key"}, ("date",))
    if treasury and builder.style.date_order is None:
        builder.style = dataclasses.replace(builder.style, date_order="mdy")
    days: dict[str, list[tuple[str, str, str, Any]]] = collections.defaultdict(list)
    dates: dict[Any, Any] = {}
    for row, cells in table._records(grid, columns, "date"):
        if (written := cells.pop("date", None)) not in dates:
            dates[written] = _date(builder, row, written)
        for entry in _entries(row, cells, table.series):
            days[dates[written]].append(entry)
    if len(builder.problems) > before:
        return FAILED
    if not days:
        raise JobError(
            f"{grid.name}: has no {'yields' if treasury else 'spot rates, whose keys end as in SR_10Y'}"
        )
    entries = days[_chosen(table, grid, sorted(days), today)]
    if len(series := sorted({name for _, name, _, _ in entries})) > 1:
        raise JobError(f"{grid.name}: has the curves {' and '.join(series)}; choose one with `series`")
    rates: dict[str, Any] = {}
    for where, _, tenor, cell in entries:
        if tenor in rates:
            builder.fail(where, f"repeats {tenor} on that day")
        rates[tenor] = builder.keyed(RATE, cell if str(cell).endswith("%") else _percent(cell), where)
    if len(builder.problems) > before:
        return FAILED
    rates = {tenor: rates[tenor] for tenor in sorted(rates, key=Clock().time)}
    if treasury:
        return builder.attempt(Row(grid.name), Curve, par_yields=rates)
    return builder.attempt(Row(grid.name), Curve, list(rates), list(rates.values()))


def _percent(cell: Any) -> Any:
    return (
        Cell(f"{cell}%") if isinstance(cell, str) else cell / 100 if isinstance(cell, int | float) else cell
    )


def _date(builder: Builder, row: Row, written: Any) -> Any:
    if written is None:
        return builder.fail(join(row, "date"), "is empty")
    date = builder.keyed(Key("time"), written, join(row, "date"))
    return (
        date
        if date is FAILED or is_date(date)
        else builder.fail(join(row, "date"), f"{written} is not a date")
    )


def _entries(row: Row, cells: dict[str, Any], series: str | None) -> Iterator[tuple[str, str, str, Any]]:
    """Each rate's place, its curve, its tenor and its cell."""
    for title, cell in [(str(cells["key"]), cells.get("value"))] if "key" in cells else cells.items():
        if cell is None or str(cell).lower() in _MISSING:
            continue
        if term := _TREASURY.fullmatch(title):
            # The Treasury's "1.5 Month" is the six-week bill.
            yield (
                join(row, title),
                "",
                "6W" if term[1] == "1.5" else f"{int(term[1])}{term[2][0].upper()}",
                cell,
            )
        elif (
            (key := _SERIES.search(title)) and (spot := _SPOT.fullmatch(key[2])) and series in (None, key[1])
        ):
            yield join(row, key[2]), key[1], spot[1], cell


def _chosen(table: "Table", grid: Grid, days: list[str], today: str | None) -> str:
    wanted, span = table.date or today or days[-1], f"its days run from {days[0]} to {days[-1]}"
    if wanted in days:
        return wanted
    if table.date is not None or wanted < days[0]:
        raise JobError(f"{grid.name}: has no curve for {wanted}; {span}")
    latest = max(day for day in days if day < wanted)
    table.builder.warnings.append(
        f"{grid.name}: has no curve for {wanted}, so that of {latest} is used; set `date` beside "
        "`file` to choose one"
    )
    return latest
