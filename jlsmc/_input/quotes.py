"""Quotes and fixings from tables."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._errors import JobError, folded
from .._spec import Key
from . import spelling
from .builder import FAILED, Builder, Row, join, match
from .grids import Grid
from .tables import _PLACEHOLDERS, Table, _required, _title

_NAMES = dict.fromkeys(("name", "curve", "index", "counterparty", "underlying"), "name")
_QUOTES = dict.fromkeys(("quote", "rate", "spread", "volatility", "vol", "yield", "value"), "value")
_FIXINGS = dict.fromkeys(("fixing", "rate", "value", "spot", "close", "price"), "value")
_TENORS = dict.fromkeys(("tenor", "term", "maturity"), "tenor")
_DATES = dict.fromkeys(("date", "fixing_date", "effective_date", "time", "day"), "date")
_NUMBER = Key("number")


def quotes_by_tenor(table: Table, key: str, names: Sequence[str]) -> Any:
    """The mapping for the key `key`, or `FAILED`. A table of several lists has one of `names` as a column, or
    in a column `name`. A swaption has an expiry and a tenor, and an option may have an expiry and a
    strike."""
    labels = _TENORS | {"expiry": "expiry" if key == "swaptions" else "tenor"}
    labels |= {"strike": "strike"} if key == "options" else {}
    before, found = len(table.builder.problems), {}
    for builder, row, cells in _rows(table, labels, "tenor", _QUOTES, names):
        label = _tenor(builder, row, cells, "tenor")
        if "expiry" in cells and label is not FAILED:
            expiry = _tenor(builder, row, cells, "expiry")
            label = expiry if expiry is FAILED else f"{expiry}x{label}"
        if "strike" in cells and label is not FAILED and match(cells["strike"], ("atm", "atmf")) is None:
            strike = _required(builder, row, cells, "strike", _NUMBER)
            label = strike if strike is FAILED else f"{label}@{strike:.12g}"
        value = _required(builder, row, cells, "value", _NUMBER)
        bare = not str(cells.get("value")).lower().endswith(("%", "bp", "bps"))
        if value is not FAILED and bare and abs(value) > (3 if key == "options" else 1):
            builder.fail(
                join(row, "value"),
                f"{value:g} would be {value:.0%}; write % or bp in the cells or the header",
            )
        if label is not FAILED and label in found:
            builder.fail(join(row, "tenor"), f"{label} is repeated")
        found[label] = value
    return FAILED if len(table.builder.problems) > before else found


def fixings_by_date(table: Table, name: str) -> Any:
    before, found = len(table.builder.problems), {}
    for builder, row, cells in _rows(table, _DATES, "date", _FIXINGS, [name]):
        date, value = (
            _required(builder, row, cells, "date", Key("time")),
            _required(builder, row, cells, "value", _NUMBER),
        )
        if date is not FAILED and str(date) in found:
            builder.fail(join(row, "date"), f"{date} is repeated")
        found[str(date)] = value
    return FAILED if len(table.builder.problems) > before else found


def _tenor(builder: Builder, row: Row, cells: dict[str, Any], column: str) -> Any:
    if column not in cells:
        return builder.fail(join(row, column), "is empty")
    text = str(spelling.text(cells[column]))
    # FRAs, swaptions and tom-next have labels that are no times, which their own parts check.
    if "x" in text.lower() or "@" in text or match(text.replace("/", ""), ("tn",)):
        return text
    time = _required(builder, row, cells, column, Key("time"))
    if isinstance(time, float):
        return builder.fail(join(row, column), f"expected a tenor such as {time:g}Y or {time:g}M, not {text}")
    return time


def _rows(
    table: Table, labels: dict[str, str], label: str, values: dict[str, str], names: Sequence[str]
) -> Iterator[tuple[Builder, Row, dict[str, Any]]]:
    """The rows that have a value for one of `names`."""
    own = dict.fromkeys(names, "value")

    def keys(titles: list[str], known: dict[str, str]) -> set[str | None]:
        return {known.get(match(title, known) or "") for title in titles}

    grid = table._grid(
        lambda titles: {label, "value"} <= keys(titles, labels | values | own),
        f"a column {label} and a column {next(iter(values))} or {names[0]}",
    )
    wide = "value" in keys([_title(cell) for cell in grid.rows[0][1] if cell is not None], own)
    columns = table._columns(grid, labels | (own if wide else values | _NAMES), others=True)
    builder = table._builder(grid, columns, ("value", "strike"), (label,))
    records = list(table._records(grid, columns, label))
    if "name" in columns.values():
        records = _named(grid, records, names)
    if wide:
        records = [each for each in records if str(each[1].get("value", "-")).lower() not in _PLACEHOLDERS]
    if not records and not builder.problems:
        raise JobError(f"{grid.name}: has no values for {names[0]}")
    return ((builder, row, cells) for row, cells in records)


def _named(
    grid: Grid, records: list[tuple[Row, dict[str, Any]]], names: Sequence[str]
) -> list[tuple[Row, dict[str, Any]]]:
    if blank := [row for row, cells in records if "name" not in cells]:
        raise JobError(f"{join(blank[0], 'name')}: is empty")
    for name in names:
        if own := [each for each in records if folded(str(each[1]["name"])) == folded(name)]:
            return own
    found = sorted({str(cells["name"]) for _, cells in records})
    raise JobError(f"{grid.name}: has rows for {', '.join(found):.80}, and none for {' or '.join(names)}")
