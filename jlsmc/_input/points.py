"""Any table of market data as points: each number, with the labels of its row and of its column.

A header such as `5Y`, `95` or `Call IV` is a label like the cells of a column `tenor`, `strike` or `option`.
So long tables, matrices and chains all give the same points, among which `selection` then chooses.
"""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._errors import JobError
from .._plausibility import Bounds
from . import spelling
from .builder import Builder, Row, join
from .columns import LABELS, NAMES, NUMBERS, TIMES, Column, role_of, unit_in
from .grids import Grid
from .publishers import Publisher, code_in, ecb_series, markets_in, name_key, publisher_of, tenor_title
from .spelling import Cell, Style
from .tables import UNITS, Table, is_placeholder, transposed, with_unit

AT_THE_MONEY = ("atm", "atmf")
# The labels that a point has from its column's header. They have no place in the table.
_SIDE = Column(-1, "side", "option")
_ECB_CURVE = Column(-1, "series", "series")
_ECB_TENOR = Column(-1, "tenor", "tenor")
_TITLE_CURRENCY = Column(-1, "title", "currency")
_TITLE_DATE = Column(-1, "title", "date")
_SIDE_WORD = re.compile(r"\b(call|put)s?(?![a-z])", re.IGNORECASE)
_TIME_UNIT = re.compile(r"[dwmy]|(day|week|wk|month|mo|year|yr)s?", re.IGNORECASE)
_RELATIVE_STRIKE = re.compile(r"delta|moneyness|strikes?%", re.IGNORECASE)
_AS_OF = re.compile(
    r"\b(?:as (?:of|at)|(?:valuation|curve) date):? +(\S+(?: \w+,? [0-9]{4})?)", re.IGNORECASE
)
# Cells that say that a curve's numbers are not continuously compounded zero rates.
_OTHER_RATES = {"par", "forward", "simple", "annual", "semiannual", "quarterly"}
# Beside a plain `Rate`, these say that it is a quote.
_INSTRUMENTS = {"deposit", "depo", "fra", "future", "swap"}


class Wanted(NamedTuple):
    """What a key needs from a table. Roles and names are in order of preference.

    Each of `axes` lists the roles that may give that label of a point; a second one may be lacking.
    """

    axes: tuple[tuple[str, ...], ...]
    numbers: tuple[str, ...]
    names: tuple[str, ...] = ()
    currency: str | None = None
    # Of a rate or a volatility. A price has none.
    bounds: Bounds | None = None
    # An index's, which chooses among a table's fixings.
    tenor: str | None = None
    # It chooses between a call and a put.
    spot: float | None = None
    # Of CDS: the job's own, with which a table's must agree.
    recovery: float | None = None
    # How far a date may lie from its tenor's end: by default, a spot lag and a roll over holidays.
    roll_days: int = 12

    @property
    def has_strikes(self) -> bool:
        return self.axes[1:] == (("strike",),)

    def rank(self, written: object) -> int | None:
        """The place among `names` of the one that `written` spells."""
        text = code_in(str(spelling.text(written)))
        keys = (name_key(text), name_key(text, self.currency))
        return next((place for place, name in enumerate(self.names) if name_key(name) in keys), None)


class Point(NamedTuple):
    row: Row
    column: Column
    cell: object
    labels: Mapping[Column, object]


class Points(NamedTuple):
    """Those of the table `name`. Its numbers have the `role`, and `builder` knows how it is spelt."""

    name: str
    points: list[Point]
    labels: list[Column]
    role: str
    publisher: Publisher
    builder: Builder


def points_of(table: Table, wanted: Wanted) -> Points:
    def is_header(columns: list[Column]) -> bool:
        has_axis = any(column.role in wanted.axes[0] for column in columns)
        return bool(_across(columns, wanted) or (has_axis and _number_columns(columns, wanted)))

    numbers = " or ".join([*wanted.numbers[:3], *wanted.names[:1]])
    hint = f"; `series` may name another column than {wanted.names[0]}" if wanted.names else ""
    grid = table.grid(is_header, f"a column {wanted.axes[0][0]} and a column {numbers}{hint}")
    columns = table.columns(grid.rows[0][1])
    if _is_sideways(grid, columns, wanted):
        grid = transposed(grid, wanted.axes[0][0])
        columns = table.columns(grid.rows[0][1])
        if not is_header(columns):
            raise JobError(f"{grid.name}: has no row {numbers}{hint}")
    publisher = publisher_of(grid, columns)
    _check_strikes(grid, columns, wanted)
    if across := _across(columns, wanted):
        labels, headers = _matrix(table, grid, columns, across, wanted)
        role = publisher.role or (columns[0].role if columns[0].role in NUMBERS else wanted.numbers[0])
    else:
        labels = []
        headers = _sides(grid, columns, _number_columns(columns, wanted), wanted)
        role = publisher.role or next(iter(headers)).role
    taken = {column.position for column in (*labels, *headers)}
    others = [_by_its_cells(grid, column, wanted, role) for column in columns if column.position not in taken]
    labels += [column for column in others if column.role in (*LABELS, "convention")]
    # A list has a number on each row. Others have gaps: holidays, or what only another column quotes.
    has_gaps = bool(across or publisher.role) or len(headers) > 1 or wanted.axes[0][0] == "date"
    has_gaps |= any(c.role == "option" or wanted.rank(c.title) is not None for c in (*headers, *labels))
    title = "" if "title" in table.ignore_columns else _title(grid)
    unit = publisher.unit if table.unit is None else UNITS[table.unit]
    if table.unit is None and wanted.bounds and role != "discount_factor":
        unit = unit or next(filter(None, map(_rate_unit, title.splitlines())), "")
    units = [column for column in columns if column.role == "unit"][:1]
    stated = _title_labels(title, table, [*labels, *headers], wanted)
    # Beside `As of`, a plain `Date` places the numbers.
    labels.sort(key=lambda column: (column.role not in TIMES, column.title.lower() != "date"))
    points = []
    for row, cells in table.rows(grid, [*labels, *headers, *units]):
        row_unit = str(cells.get(units[0])) if units else ""
        tenor_unit = row_unit if _TIME_UNIT.fullmatch(row_unit) else ""
        number_unit = (_rate_unit(row_unit) if table.unit is None else "") or unit
        own = {c: with_unit(cells[c], tenor_unit if c.role == "tenor" else "") for c in labels if c in cells}
        for column, header in headers.items():
            if not (has_gaps and is_placeholder(cells.get(column))):
                cell = with_unit(cells.get(column), number_unit)
                points.append(_of_the_ecb(Point(row, column, cell, own | stated | header), publisher))
    labels = list(dict.fromkeys(label for point in points if point for label in point.labels))
    found = [point for point in points if point]
    # No rate or volatility is in the thousands, so as a percentage 1,925 shows the decimal mark.
    amounts = {
        cell if wanted.bounds is None else as_percent(cell) for cell in {point.cell for point in found}
    }
    amounts |= {point.labels.get(label) for label in labels if label.role == "strike" for point in found}
    times = {point.labels.get(label) for label in labels if label.role in TIMES for point in found}
    builder = table.styled(grid, amounts | times, times, publisher.date_order)
    return Points(grid.name, found, labels, role, publisher, builder)


def _title(grid: Grid) -> str:
    """The text above the header, a line for each row."""
    rows = ((str(spelling.text(cell)) for cell in cells if cell is not None) for cells in grid.titles)
    return "\n".join(map(" ".join, rows))


def _rate_unit(text: str) -> str:
    """As in `Zero rates in %`. In `Change: 1.2%` the unit is that number's own."""
    unit = unit_in(text)
    return unit if unit in ("%", "bp") and not re.search(r"[0-9] ?(%|[a-z]+)$", text) else ""


def _title_labels(
    title: str, table: Table, columns: Sequence[Column], wanted: Wanted
) -> dict[Column, object]:
    """The currency and the day that a title states, where no column does."""
    stated: dict[Column, object] = {}
    currencies = set(markets_in(title).values())
    is_named = any(c.role in (*NAMES, "currency") or wanted.rank(c.title) is not None for c in columns)
    if len(currencies) == 1 and not is_named:
        stated[_TITLE_CURRENCY] = currencies.pop()
    as_of = _AS_OF.search(title)
    days = spelling.date_readings(as_of[1]).values() if as_of else ()
    if as_of and days and wanted.axes[0][0] != "date" and all(c.role != "date" for c in columns):
        today = table.date or table.builder.clock.valuation_date
        stated[_TITLE_DATE] = Cell(today if today in days else as_of[1])
    return stated


def _check_strikes(grid: Grid, columns: Sequence[Column], wanted: Wanted) -> None:
    """A column of deltas is only a detail of options that have strikes."""
    relative = [column for column in columns if _RELATIVE_STRIKE.search(column.title + column.unit)]
    if relative and len(wanted.axes) == 2 and all(c.role != "strike" or c in relative for c in columns):
        raise JobError(
            f"{grid.name}, {relative[0].title}: a strike is a level of the spot; "
            "give such strikes, or list the column in ignore_columns"
        )


def _by_its_cells(grid: Grid, column: Column, wanted: Wanted, numbers: str) -> Column:
    """With the role that its cells show, where its title leaves that open. `numbers` is the numbers' role."""
    if column.role not in ("", "type") and not column.title.lower().endswith(" curve"):
        return column
    cells = (cell for _, row in grid.rows[1:] for cell in row[column.position :][:1] if cell is not None)
    texts = {str(spelling.text(cell)) for cell in cells}
    words = set(map(spelling.squeeze, texts))
    if column.role == "name":
        # `USD Curve` may hold that curve's rates.
        return column._replace(role="") if any(map(spelling.number_readings, texts)) else column
    if wanted.has_strikes and words <= {"call", "put", "c", "p"}:
        return column._replace(role="option")
    if texts & {"USD", "EUR", "GBP", wanted.currency} and all(len(text) == 3 for text in texts):
        return column._replace(role="currency")
    if texts and all(map(spelling.date_readings, texts)):
        # Several days under an unknown title must not lose rows: they agree with the tenors or are refused.
        return column._replace(role="date" if len(texts) == 1 else "maturity")
    is_zero_curve = wanted.numbers[0] == "zero_rate" and numbers in ("zero_rate", "rate")
    if is_zero_curve and (words & _OTHER_RATES or (numbers == "rate" and words & _INSTRUMENTS)):
        return column._replace(role="convention")
    markets = markets_in(" ".join(texts)) if wanted.currency else {}
    indices = markets.keys() - markets.values()
    if len(indices) > 1 or set(markets.values()) - {wanted.currency}:
        return column._replace(role="name")
    return column


def as_percent(cell: object) -> object:
    return cell if str(cell).lower().endswith(("bp", "bps")) else with_unit(cell, "%")


def _number_columns(columns: Sequence[Column], wanted: Wanted) -> list[Column]:
    """Those with the best of the wanted names, as in `SOFR` or `Zero rate (EUR)`; or else the best role."""
    ranked: list[tuple[tuple[int, ...], Column]] = []
    for column in columns:
        words = re.split(r"[ _]", column.title)
        # The role has at most two words, after the name or before it.
        counts = range(min(len(words), 3))
        splits = [(words[: len(words) - count], words[len(words) - count :]) for count in counts]
        splits += [(words[count:], words[:count]) for count in counts]
        for name, rest in (map(" ".join, split) for split in splits):
            role = wanted.numbers[0] if rest.lower() in ("", "curve") else role_of(rest)
            if role in wanted.numbers and wanted.has_strikes and rest and name.lower() in ("call", "put"):
                ranked.append(((1, wanted.numbers.index(role)), column._replace(role=role)))
            elif role in wanted.numbers and (rank := wanted.rank(name)) is not None:
                ranked.append(((0, rank, wanted.numbers.index(role)), column._replace(role=role)))
        if column.role in wanted.numbers:
            ranked.append(((1, wanted.numbers.index(column.role)), column))
    best = min((rank for rank, _ in ranked), default=None)
    return list({column.position: column for rank, column in ranked if rank == best}.values())


def _sides(
    grid: Grid, columns: Sequence[Column], numbers: Sequence[Column], wanted: Wanted
) -> dict[Column, dict[Column, object]]:
    """One column of numbers, or a chain's two: calls first, unless the titles name puts first."""
    if len(numbers) == 1:
        return {numbers[0]: {}}
    if len(numbers) > 2 or not wanted.has_strikes:
        raise JobError(
            f"{grid.name}: has the columns {numbers[0].title} and {numbers[1].title}; ignore or remove one"
        )
    words = _SIDE_WORD.findall(" ".join(column.title for column in columns))
    words = words or _SIDE_WORD.findall(str(grid.titles[-1:]))
    if not words and not any(c.role == "strike" and numbers[0] < c < numbers[1] for c in columns):
        raise JobError(f"{grid.name}: has a second column of volatilities; title them call IV and put IV")
    sides = ("put", "call") if words and words[0].lower() == "put" else ("call", "put")
    return {column: {_SIDE: side} for column, side in zip(numbers, sides, strict=True)}


def _kind(title: object) -> str | None:
    """Whether a header or a cell is a `tenor`, a `date` or a `number`."""
    text = Cell(tenor_title(str(spelling.text(title))))
    if spelling.date_readings(re.sub(r"[T ][0-9]{1,2}:.*", "", text)):
        return "date"
    if spelling.number_readings(text) or text.lower() in AT_THE_MONEY:
        return "number"
    with contextlib.suppress(ValueError):
        if ecb_series(text) or is_compound(text) or Style().time(text):
            return "tenor"
    return None


def is_compound(label: object) -> bool:
    """FRAs, swaptions, options and tom-next have labels that are no times, which their own parts check."""
    return bool(re.fullmatch(r"[0-9][0-9dwmy. -]*[x@] ?[0-9][0-9dwmy.]*|t/?n", str(label).lower()))


def _across(columns: Sequence[Column], wanted: Wanted) -> list[Column]:
    """The columns whose headers are labels, if there are several."""
    kinds = {column: kind for column in columns if (kind := _kind(column.title))}
    if len(kinds) < 2 and not any(ecb_series(column.title) for column in kinds):
        return []
    if any(column.role in LABELS for column in columns):
        return list(kinds)
    # With no word to go by, a header differs from a row of data in its corner, or in having only tenors.
    corner_is_free = min(kinds).position > 0 and len(kinds) >= len(columns) - 1
    if set(kinds.values()) == {"number"}:
        return list(kinds) if corner_is_free and wanted.has_strikes else []
    return list(kinds) if len(kinds) >= len(columns) - 1 and "number" not in kinds.values() else []


def _is_sideways(grid: Grid, columns: Sequence[Column], wanted: Wanted) -> bool:
    """Whether a list runs across, with a row for its labels and a row for its numbers."""
    across = _across(columns, wanted)
    first = grid.rows[1][1][0]
    if not across or across[0].position != 1 or first is None or _kind(first):
        return False
    return all(column.role not in LABELS or column.role in TIMES for column in columns)


def _matrix(
    table: Table, grid: Grid, columns: Sequence[Column], across: Sequence[Column], wanted: Wanted
) -> tuple[list[Column], dict[Column, dict[Column, object]]]:
    """The columns that label a matrix's rows, and each other column with the label that its header gives."""
    labels = [column for column in columns if column.role in LABELS and not _kind(column.title)]
    roles = {column.role for column in labels}
    kind = _kind(across[0].title)
    corner = Column(across[0].position - 1, "first column")
    has_corner = not labels and corner.position >= 0
    if has_corner:
        corner = next((column for column in columns if column.position == corner.position), corner)
    row_kind = _kind(grid.rows[1][1][corner.position]) if has_corner else None
    if len(wanted.axes) == 1 and kind != "date":
        role, row_role = "tenor", "date"
    elif len(wanted.axes) == 1:
        role, row_role = ("maturity", "date") if "date" in roles or row_kind == "date" else ("date", "tenor")
    elif not wanted.has_strikes:
        role, row_role = ("expiry", "tenor") if _has_expiries_across(grid, labels) else ("tenor", "expiry")
    elif kind != "number" or "strike" in roles:
        role, row_role = "expiry", "strike"
    else:
        role, row_role = "strike", "expiry"
        if row_kind == "number":
            raise JobError(
                f"{grid.name}: either side could be the strikes; write expiry or strike in the corner"
            )
    known = {*labels, *across, *[corner] * has_corner}
    for column in columns:
        where = join(Row(grid.name), grid.rows[0][1][column.position])
        may_be_misspelt = role == "strike" or re.search("[0-9]", column.title)
        if column not in known and column.role not in ("note", "option_detail") and may_be_misspelt:
            table.builder.fail(where, f"is not a {role}; remove the column, or list it in ignore_columns")
        elif column.unit == "%" and role == "strike" and _kind(column.title):
            table.builder.fail(where, "a strike is a level of the spot, and has no unit")
    header = Column(-1, role, role)
    unit = corner.unit if has_corner else ""
    headers: dict[Column, dict[Column, object]] = {
        column._replace(unit=column.unit or unit): {header: _header_label(grid, column)} for column in across
    }
    return ([corner._replace(role=row_role, unit="")] if has_corner else labels), headers


def _has_expiries_across(grid: Grid, labels: Sequence[Column]) -> bool:
    """Of a matrix of swaptions. A word above the headers names them, and one in the corner names the rows."""
    titles = {label.role: label.title for label in labels}
    above = [role_of(str(cell)) for cells in grid.titles[-1:] for cell in cells[1:] if cell is not None]
    if "expiry" in titles or above in (["expiry"], ["tenor"]):
        return "expiry" not in titles and above == ["expiry"]
    if titles.get("tenor", "").lower() in ("tenor", "tenors", "term"):
        # Desks write this word in the corner for the rows and for the columns alike.
        raise JobError(
            f"{grid.name}: either side could be the expiries; write expiry or swap tenor in the corner"
        )
    return "tenor" in titles


def _header_label(grid: Grid, column: Column) -> object:
    """A workbook's or a DataFrame's own number has a decimal point, whatever its text cells have."""
    written = grid.rows[0][1][column.position]
    return Cell(tenor_title(column.title)) if isinstance(written, str) else written


def _of_the_ecb(point: Point, publisher: Publisher) -> Point | None:
    """With the curve and the tenor that an ECB key holds in its place; None if that is not a spot rate's."""
    for label, cell in point.labels.items() if publisher.day_count else ():
        if series := ecb_series(str(cell)):
            others = {other: text for other, text in point.labels.items() if other != label}
            return (
                point._replace(labels=others | {_ECB_CURVE: series[0], _ECB_TENOR: series[1]})
                if series[1]
                else None
            )
    return point
