"""CSV files, workbooks and DataFrames as numbered rows of cells, in which None is an empty cell."""

import contextlib
import csv
import datetime
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from .. import _limits
from .._errors import JobError, suggest
from . import files
from .formats import shown
from .spelling import Cell, Unquoted

Rows: TypeAlias = list[tuple[int, list[Any]]]
# A header is looked for in this many rows that are not empty.
TITLE_ROWS = 50
UNCALCULATED = Cell("#FORMULA!")
TRUNCATED = Cell("#TRUNCATED!")
# A workbook's cell holds no more characters, and programs drop the rest without a word.
WORKBOOK_CELL = 32_767
# A cell that has only a format. It states its own address, so the cells after it keep theirs without it.
_NO_CONTENT = re.compile(rb'<(?:\w+:)?c (?=[^<>]*\br=")[^<>]*(?:/>|></(?:\w+:)?c>)')


class Grid(NamedTuple):
    """The `rows` from the header on, and the cells of the rows of `titles` above it.

    `separator` is that of a text file, and `unended` the number of its last row if no line end follows it.
    """

    name: str
    rows: Rows
    separator: str | None = None
    unended: int | None = None
    titles: tuple[list[Any], ...] = ()


def read_grid(source: Any, sheet: str | None, is_header: Callable[[list[Any]], bool], wanted: str) -> Grid:
    """The table in a file or a DataFrame; `wanted` describes the header that `is_header` recognises."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        name = path.name
        data = files.read_bytes(path)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise JobError(f"{name}: is an old .xls or an encrypted workbook; save it as .xlsx or .csv")
        if data.startswith(b"PK\x03\x04"):
            grids = _sheets(data, name, sheet)
        elif sheet is not None:
            raise JobError(f"{name}: is not a workbook, so it has no sheet {sheet!r}")
        else:
            with _cells_of_any_length():
                grids = [_delimited(files.as_text(data, name), name, is_header)]
    elif hasattr(source, "itertuples"):
        name = "DataFrame"
        grids = [_frame(source)]
    else:
        raise JobError(f"table: expected a path or a DataFrame, not {source!r:.60}")
    found = [
        grid._replace(rows=grid.rows[start:], titles=tuple(cells for _, cells in grid.rows[:start]))
        for grid in grids
        if (start := _header(grid.rows, is_header)) is not None
    ]
    if len(found) > 1:
        raise JobError(f"{name}: choose one with `sheet`: {'; '.join(grid.name for grid in found)}")
    if not found:
        empty = not any(grid.rows for grid in grids)
        raise JobError(
            f"{name}: the table is empty" if empty else f"{name}: found no header row with {wanted}"
        )
    if len(found[0].rows) == 1:
        raise JobError(f"{name}: has no rows below its header")
    return found[0]


def misalignment(grid: Grid, cells: list[Any]) -> str | None:
    """Why a row's cells may not be under their own headers."""
    header = grid.rows[0][1]
    hint = f"; a cell with {grid.separator!r} in it needs quotes" if grid.separator else ""
    # Unnamed columns before the first named one are an index, as pandas and R write it.
    first = next(k for k, title in enumerate(header) if title is not None)
    for k, cell in enumerate(cells[first:], first):
        if cell is not None and (k >= len(header) or header[k] is None):
            return f"{cell!r:.60} is in column {k + 1}, which has no header{hint}"
    if grid.separator and len(cells) > len(header):
        # Some programs end every row with a separator; 1,000 without quotes also makes a row longer.
        uneven = any(len(other) != len(cells) for _, other in grid.rows[1:TITLE_ROWS])
        if uneven or (grid.separator == "," and any(re.fullmatch(r"0\d\d", str(c)) for c in cells[1:])):
            return f"has {len(cells)} cells under {len(header)} headers{hint}"
    return None


def lost_text(grid: Grid, number: int, cells: list[Any], read: Collection[int]) -> str | None:
    """Why a text file's row seems to have lost its end, or to have swallowed the rows after it."""
    if grid.separator is None:
        return None
    width = 1 + max(k for k, title in enumerate(grid.rows[0][1]) if title is not None)
    # In a column that is `read`, rows between two stray quotes are refused as its value.
    for cell in (cell for k, cell in enumerate(cells) if k not in read):
        if isinstance(cell, str) and "\n" in cell and _holds_rows(cell, grid.separator, width):
            return f"the quotes around {cell!r:.40} take in the rows below; remove them, or double them"
    remedy = f"add a {grid.separator!r} for each empty cell"
    if number == grid.unended and len(cells) < width:
        others = [row for _, row in grid.rows[1:-1]]
        if others and all(len(row) >= width for row in others):
            cut = f"has {len(cells)} cells under {width} headers and no line end, so the file seems cut short"
            return f"{cut}; if it is whole, {remedy}"
    if lacking := [k for k in read if k >= len(cells)]:
        return f"ends before the column {grid.rows[0][1][min(lacking)]}; {remedy}"
    return None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    """Prose has a space after each comma or semicolon, and rows do not."""
    tight = re.findall(f"{re.escape(separator)}(?![ \\n])", cell)
    return len(tight) >= max(width // 2, 2) and cell.count(separator) >= width - 1


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """The `csv` module's limit on a cell holds for the whole process, so it is put back."""
    before = csv.field_size_limit(max(csv.field_size_limit(), _limits.FILE_BYTES))
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _header(rows: Rows, is_header: Callable[[list[Any]], bool]) -> int | None:
    return next((k for k, (_, cells) in enumerate(rows[:TITLE_ROWS]) if is_header(cells)), None)


def _cell(value: Any) -> Any:
    if not isinstance(value, str) or isinstance(value, Unquoted):
        return value
    # Some exports write ="007" to stop a spreadsheet from dropping the zeros.
    text = value.replace("\u200b", "").replace("\ufeff", "").strip()
    if text.startswith("="):
        text = re.sub(r'^="([^"]*)"$', r"\1", text)
    return Cell(text) if text else None


def _numbered(rows: Iterable[Iterable[Any]], name: str, first: int = 1) -> Rows:
    found = []
    count = 0
    for number, row in enumerate(rows, first):
        cells = [_cell(value) for value in row]
        count += len(cells) or 1
        if count > _limits.VALUES:
            raise JobError(f"{name}: has more than {_limits.VALUES:,} cells")
        if any(cell is not None for cell in cells):
            found.append((number, cells))
    return found


def _delimited(text: str, name: str, is_header: Callable[[list[Any]], bool]) -> Grid:
    """The separator is the one under which a header appears."""

    def reader(separator: str, strict: bool) -> Any:
        return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)

    for separator in ",;\t|":
        rows = reader(separator, strict=False)
        try:
            opening = _numbered(itertools.islice(filter(any, rows), TITLE_ROWS), name)
            if _header(opening, is_header) is not None:
                whole = _numbered(rows := reader(separator, strict=False), name)
                # An unclosed quote swallows the rows after it, which only a strict reading notices.
                if text.count('"') % 2:
                    list(rows := reader(separator, strict=True))
                return Grid(name, whole, separator, None if text.endswith("\n") else whole[-1][0])
        except csv.Error as error:
            raise JobError(
                f"{name}, line {rows.line_num}: not valid CSV ({error}); check its quotes"
            ) from None
    return Grid(name, opening)


def _frame(frame: Any) -> Grid:
    """Rows count from 0, as `iloc` does."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    elif frame.index.names == [None] and frame.index.dtype.kind not in "iu":
        # Whole numbers may only count the rows. Any other index is the side of a matrix with a blank corner.
        frame = frame.reset_index(names="", allow_duplicates=True)
    filled = frame.astype(object).where(frame.notna(), None)
    names = [".".join(map(str, filter(None, c))) if isinstance(c, tuple) else str(c) for c in frame.columns]
    rows = itertools.chain([names], filled.itertuples(index=False, name=None))
    return Grid("DataFrame", _numbered(rows, "DataFrame", first=-1))


def _sheets(data: bytes, name: str, sheet: str | None) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            files.check_archive(archive, name, len(data), _limits.WORKBOOK_BYTES)
            # A program that cannot calculate asks the next spreadsheet to, which then removes the request.
            pending = any(
                re.search(rb"fullCalcOnLoad=.(1|true)", archive.read(member))
                for member in archive.namelist()
                if member.endswith("workbook.xml")
            )
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False)
                for only in (True, False)
            )
            titles = [page.title for page in values.worksheets if page.sheet_state == "visible"]
            if sheet is not None:
                titles = [title for title in values.sheetnames if title.casefold() == sheet.casefold()]
                if not titles:
                    raise JobError(f"{name}: has no sheet {sheet!r}; {suggest(sheet, values.sheetnames)}")
            labels = {title: f"{name}, sheet {title}" if values.sheetnames[1:] else name for title in titles}
            return [_sheet(values[title], formulas[title], label, pending) for title, label in labels.items()]
    except JobError:
        raise
    except Exception as error:  # A damaged workbook can fail in any layer: zip, XML or openpyxl's own.
        raise JobError(f"{name}: is not a readable .xlsx workbook ({error!s:.80})") from None


def _sheet(values: Any, formulas: Any, name: str, pending: bool) -> Grid:
    """In a workbook whose calculation is `pending`, a formula's 0 only holds the place of its value."""
    from openpyxl.utils import range_boundaries

    # The stated size of a sheet may be wrong, which would cut rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    with values._get_source() as source:
        xml = _NO_CONTENT.sub(b"", source.read())
    values._get_source = formulas._get_source = lambda: io.BytesIO(xml)
    rows: Iterable[Iterable[Any]] = (map(_shown, row) for row in values.iter_rows())
    if re.search(rb"<(\w+:)?f[ >/]", xml):
        # A formula that no spreadsheet has calculated has no value, and must not pass for an empty cell.
        rows = (
            [
                UNCALCULATED if formula.data_type == "f" and _lacks_value(cell, pending) else _shown(cell)
                for cell, formula in zip(*pair, strict=True)
            ]
            for pair in zip(values.iter_rows(), formulas.iter_rows(), strict=True)
        )
    numbered = _numbered(rows, name)
    by_number = dict(numbered)
    work = 0
    # Cells merged down a column show their value on every row, but store it on the first alone.
    for span in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml):
        left, top, _, bottom = range_boundaries(span.decode())
        if (work := work + (bottom - top) + left) > _limits.VALUES:
            raise JobError(f"{name}: has more than {_limits.VALUES:,} cells")
        for number in range(top + 1, bottom + 1):
            if number in by_number and len(by_number.get(top, ())) >= left:
                cells = by_number[number]
                cells += [None] * (left - len(cells))
                cells[left - 1] = by_number[top][left - 1]
    return Grid(name, numbered)


def _lacks_value(cell: Any, pending: bool) -> bool:
    if cell.value is None:
        return bool(cell.data_type == "n")
    # Under a date's format, 0 is read as a midnight.
    return pending and type(cell.value) is not bool and cell.value in (0, datetime.time())


def _shown(cell: Any) -> Any:
    if type(cell.value) in (int, float):
        return shown(cell.value, cell.number_format)
    return TRUNCATED if isinstance(cell.value, str) and len(cell.value) == WORKBOOK_CELL else cell.value
