"""Tables of two columns that hold a job's mapping as it stands: each quote beside its own label."""

from .._errors import JobError
from .._plausibility import Bounds, percent_slip
from .._time import is_date
from . import spelling
from .builder import FAILED, Builder, join
from .columns import NUMBERS, Column
from .grids import Grid
from .spelling import WithUnit
from .tables import UNITS, Table, given, with_unit

# The titles that a key's two columns may have besides `label` and a quote's.
_TITLES = {
    "futures": (("contract", "month", "expiry"), ()),
    "dividends": (("exdate", "exdividenddate", "date"), ("amount", "dividend")),
    "points": (("tenor", "term"), ("points", "forwardpoints")),
}


def labelled_quotes(table: Table, key: str, bounds: Bounds) -> dict[str, float] | None:
    """None if the table has no such two columns, and the key has another way of reading it."""
    of_labels, of_numbers = _TITLES.get(key, ((), ()))

    def chosen(columns: list[Column]) -> list[Column]:
        labels = [own for own in columns if spelling.squeeze(own.title) in ("label", *of_labels)]
        numbers = [own for own in columns if own.role in NUMBERS or spelling.squeeze(own.title) in of_numbers]
        return [*labels, *numbers] if len(labels) == len(numbers) == 1 else []

    wanted = f"a column {(*of_labels, 'label')[0]} and a column {(*of_numbers, 'quote')[0]}"
    try:
        grid = table.grid(lambda columns: bool(chosen(columns)), wanted)
    except JobError:
        if of_labels:
            raise
        return None
    return _mapping(table, grid, chosen(table.columns(grid.rows[0][1])), key, bounds)


def _mapping(table: Table, grid: Grid, columns: list[Column], key: str, bounds: Bounds) -> dict[str, float]:
    labels, numbers = columns
    before = len(table.builder.problems)
    for other in table.columns(grid.rows[0][1]):
        if other not in columns and other.role != "note":
            table.builder.fail(f"{grid.name}, {other.title}", "unknown column; list it in ignore_columns")
    rows = list(table.rows(grid, columns))
    amounts, times = ([cells.get(own) for _, cells in rows] for own in (numbers, labels))
    builder = table.styled(grid, amounts, times)
    found: dict[str, float] = {}
    for row, cells in rows:
        label = builder.attempt(join(row, labels.title), _label, builder, cells.get(labels), key)
        cell = with_unit(cells.get(numbers), UNITS.get(table.unit or "", ""))
        number = builder.attempt(join(row, numbers.title), _number, builder, cell, bounds)
        if label is not FAILED and label in found:
            builder.fail(join(row, labels.title), f"repeats {label}")
        found[label] = number
    return FAILED if len(builder.problems) > before else found


def _label(builder: Builder, cell: object, key: str) -> str:
    text = str(spelling.text(given(cell))).strip()
    if "@" in text or not spelling.date_readings(text):
        return text
    time = builder.style.time(cell)
    # A spreadsheet makes a date of a month.
    return str(time)[: 7 if key == "futures" and is_date(time) else None]


def _number(builder: Builder, cell: object, bounds: Bounds) -> float:
    number = builder.style.number(given(cell))
    if not isinstance(number, WithUnit) and not bounds.holds(number):
        raise ValueError(percent_slip(number).refusal)
    return number
