"""A table's options, and its rows as cells by column. Trades and market data are both read through this."""

import dataclasses
import itertools
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from .._spec import Key
from . import spelling
from .builder import Builder, Row, join
from .columns import Column, columns_of
from .grids import TRUNCATED, UNCALCULATED, WORKBOOK_CELL, Grid, lost_text, misalignment, read_grid
from .spelling import Cell, Style, Unquoted, squeeze

UNITS = {"percent": "%", "bp": "bp", "fraction": ""}
# What a job may say beside a table's `file`.
TABLE_KEYS = {"file": Key("text"), "sheet": Key("text"), "ignore_columns": Key("texts"), **spelling.OPTIONS}
TABLE_KEYS |= {"date": Key("time"), "series": Key("text"), "unit": Key("choice", words=tuple(UNITS))}
# As in a spreadsheet.
_MOST_COLUMNS = 16_384
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt)\b.{0,40}|.{0,40} totals?:?", re.IGNORECASE
)
_FOOTER = re.compile(
    r"(sources?|notes?|generated|exported|downloaded|printed|(last )?updated)\b|[*©]|\(c\)", re.IGNORECASE
)
# Under a header in percent, numbers that all stay below this would be plausible rates as fractions too.
_FRACTIONS = 0.2
_NUMERIC_DATE = re.compile(r"\b\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}\b")
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+)")
_PLACEHOLDERS = ("-", "--", "\u2013", "\u2014", ".", "na", "n/a", "#n/a", "nd", "nan", "none", "null", "\\n")


@dataclasses.dataclass
class Table:
    """A table to be read. Mistakes in its cells go to `builder`; one in the whole file is raised."""

    builder: Builder
    source: object
    sheet: str | None = None
    ignore_columns: tuple[str, ...] = ()
    date_order: str | None = None
    decimal_mark: str | None = None
    date: str | None = None
    series: str | None = None
    unit: str | None = None

    @classmethod
    def opened(cls, builder: Builder, source: object, *options: object) -> "Table":
        """With options from Python, in the order of the fields, which are checked as a job's are."""
        names = [field.name for field in dataclasses.fields(cls) if field.name in TABLE_KEYS]
        checked = {
            name: builder.keyed(TABLE_KEYS[name], value, name)
            for name, value in zip(names, options, strict=False)
            if value is not None
        }
        builder.finish()
        return cls(builder, source, **checked)

    def grid(self, recognises: Callable[[list[Column]], bool], wanted: str) -> Grid:
        """From the header on, without a footer."""

        def is_header(cells: list[object]) -> bool:
            return len(cells) <= _MOST_COLUMNS and recognises(self.columns(cells))

        grid = read_grid(self.source, self.sheet, is_header, wanted)
        while len(grid.rows) > 2 and _ends_in_a_remark(grid):
            grid.rows.pop()
        return grid

    def columns(self, header: Sequence[object]) -> list[Column]:
        """Those that are not to be ignored."""
        ignored = set(map(squeeze, self.ignore_columns))
        return [
            column
            for column in columns_of(header)
            if ignored.isdisjoint({squeeze(column.title), squeeze(str(header[column.position]))})
        ]

    def styled(
        self, grid: Grid, amounts: Iterable[object], times: Iterable[object], date_order: str | None = None
    ) -> Builder:
        """A builder that shares the list of problems, in the style that these cells show."""
        texts = {cell for cell in times if type(cell) is Cell}
        dates = {date for cell in texts for date in _NUMERIC_DATE.findall(cell)}
        style = Style(self.date_order, self.decimal_mark, usual_point=grid.separator != ";")
        style = style.learn({cell for cell in amounts if type(cell) is Cell}, dates)
        if style.date_order is None and all("/" in date for date in dates):
            style = dataclasses.replace(style, date_order=date_order)
        # Where the day comes first, a point often parts thousands. Between commas, only after 25.03.
        if style.date_order == "dmy" and any(grid.separator != "," or "." in date for date in dates):
            style = dataclasses.replace(style, usual_point=False)
        builder = Builder(self.builder.types, style)
        builder.problems = self.builder.problems
        builder.clock = self.builder.clock
        return builder

    def rows(self, grid: Grid, columns: Collection[Column]) -> Iterator[tuple[Row, dict[Column, object]]]:
        """The cells that are not empty, with their headers' units, of each row that lines up with the header.

        The first of `columns` tells a row from a total.
        """
        header = grid.rows[0][1]
        read = [column.position for column in columns]
        self._check_percent_columns(grid, columns)
        for number, cells in grid.rows[1:]:
            row = Row(f"{grid.name}, row {number}")
            filled = {k: cell for k, cell in enumerate(cells) if cell is not None}
            repeats_header = all(str(filled.get(k)) == str(header[k]) for k in read)
            if repeats_header or (len(filled) == 1 and str(*filled.values()).startswith("# ")):
                continue
            labels = [filled[read[0]]] if read[0] in filled else filled.values()
            if total := next((c for c in labels if isinstance(c, str) and _TOTAL.fullmatch(c)), None):
                self.builder.fail(row, f"{total!r} marks a row of totals, which is not data; delete the row")
            elif problem := lost_text(grid, number, cells, read) or misalignment(grid, cells):
                self.builder.fail(row, problem)
            else:
                yield row, {c: with_unit(filled[c.position], c.unit) for c in columns if c.position in filled}

    def _check_percent_columns(self, grid: Grid, columns: Iterable[Column]) -> None:
        for column in columns if hasattr(self.source, "itertuples") and self.unit is None else ():
            cells = (row[column.position] for _, row in grid.rows[1:])
            size = max((abs(float(cell)) for cell in cells if isinstance(cell, numbers.Real)), default=0)
            if column.unit == "%" and 0 < size < _FRACTIONS:
                self.builder.fail(
                    join(Row(grid.name), column.title),
                    f"{size:g} is ambiguous: {size:g}%, or the {100 * size:g}% that pandas read from a "
                    "percent cell; give fractions and drop the % from the header, or pass the workbook",
                )


def _ends_in_a_remark(grid: Grid) -> bool:
    """Whether the last row is a few cells that start as a source does, or a sentence that stands alone."""
    (before, _), (number, cells) = grid.rows[-2:]
    first, *others = (str(cell) for cell in cells if cell is not None)
    if len(others) > 2 or _TOTAL.fullmatch(first) or spelling.date_readings(first):
        return False
    if others:
        return bool(_FOOTER.match(first)) and not any(map(spelling.number_readings, others))
    return bool(_FOOTER.match(first)) or (
        first[0].isalpha() and len(first.split()) > (1 if number > before + 1 else 2)
    )


def transposed(grid: Grid, corner: str) -> Grid:
    """Its columns as rows. `corner` stands in for a blank one."""
    columns = itertools.zip_longest(*(cells for _, cells in grid.rows))
    rows = [
        (number, list(cells)) for number, cells in enumerate(columns, 1) if any(c is not None for c in cells)
    ]
    rows[0][1][0] = rows[0][1][0] or Cell(corner)
    return Grid(f"{grid.name}, transposed", rows, titles=grid.titles)


def is_placeholder(cell: object) -> bool:
    return cell is None or str(cell).lower() in _PLACEHOLDERS


def with_unit(cell: object, unit: str) -> object:
    """A cell's own unit, or its error, goes before its header's."""
    if not unit or not re.search(r"\d[.)-]?$", text := str(cell)):
        return cell
    text = f"({text[1:-1]}{unit})" if text[0] + text[-1] == "()" else text + unit
    return (Cell if isinstance(cell, Cell) else Unquoted)(text)


def given(cell: object) -> object:
    """A cell, unless it is empty or stands where the spreadsheet had no value to give."""
    if cell is None:
        raise ValueError("is empty")
    if not isinstance(cell, Cell):
        return cell
    if cell == UNCALCULATED:
        raise ValueError("its formula has no value; open the workbook, recalculate it and save it")
    if cell == TRUNCATED:
        raise ValueError(f"fills a cell's {WORKBOOK_CELL:,} characters, so its end is lost; use a CSV file")
    if _ERROR.fullmatch(cell):
        raise ValueError(f"holds the spreadsheet error {cell}")
    return cell
