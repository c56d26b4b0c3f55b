"""Trades and curves from tables."""

import dataclasses
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from .. import _limits
from .._errors import JobError, suggest
from .._market.market import DISCOUNT_FACTOR, RATE, Curve
from .._spec import Key
from .._time import Clock, Schedule, is_date
from .._trades.base import Trade
from .._trades.legs import Leg, Legs
from . import parts, spelling
from .builder import FAILED, Builder, Row, join, match
from .documents import parse_yaml
from .grids import TRUNCATED, UNCALCULATED, WORKBOOK_CELL, Grid, lost_text, misalignment, read_grid
from .published import is_published, published_curve
from .spelling import Cell, Style, Unquoted, squeeze

# What a job may say beside a table's `file`.
TABLE_KEYS = {"file": Key("text"), "sheet": Key("text"), "ignore_columns": Key("texts"), **spelling.OPTIONS}
TABLE_KEYS |= {"date": Key("time"), "series": Key("text")}
_TIME_COLUMNS = ("times", "time", "tenor", "tenors", "date", "dates", "maturity", "pillar", "term", "years")
_RATE_COLUMNS = ("zero_rates", "zero_rate", "zero", "rate", "rates")
_FACTOR_COLUMNS = ("discount_factors", "discount_factor", "discount", "df")
_NOTE_COLUMNS = ("comment", "comments", "description", "note", "notes", "remark", "remarks")
_UNIT = re.compile(r"\s*[(\[]?(?:in )?(%|(?<=[\s(\[_])bps?)[)\]]?$", re.IGNORECASE)
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt)\b.{0,40}|.{0,40} totals?:?", re.IGNORECASE
)
# Under a header in percent, numbers that all stay below this would be plausible rates as fractions too.
_FRACTIONS = 0.2
_NUMERIC_DATE = re.compile(r"\b\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}\b")
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+)")
_PLACEHOLDERS = ("-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "none", "null", "\\n")


def read_trades(
    source: Any,
    *,
    sheet: str | None = None,
    ignore_columns: Sequence[str] = (),
    date_order: str | None = None,
    decimal_mark: str | None = None,
    types: Iterable[type] = (),
) -> tuple[Trade, ...]:
    """The trades in a CSV file, an Excel workbook or a DataFrame: one a row, with their keys as columns.

    `date_order` (`dmy`, `mdy` or `ymd`) and `decimal_mark` (`point` or `comma`) settle what the table
    leaves ambiguous. `types` are your own trade classes. A `JobError` lists every mistake by row.
    """
    builder = Builder(types)
    table = _opened(builder, source, sheet, ignore_columns, date_order, decimal_mark)
    trades = tuple(trade for _, trade in table.trades())
    builder.finish()
    return trades


def read_curve(
    source: Any,
    *,
    currency: str | None = None,
    sheet: str | None = None,
    ignore_columns: Sequence[str] = (),
    date_order: str | None = None,
    decimal_mark: str | None = None,
    date: str | None = None,
    series: str | None = None,
) -> Curve:
    """The curve in a table of times and continuously compounded zero rates, or discount factors.

    In a table of several curves, `currency` picks the column of that name, or the rows that have it
    under `currency`. The other options are those of `read_trades`.

    It also reads the US Treasury's daily par yields and the ECB's spot rates as they are published: those of
    `date`, or else the last. `series` chooses between the ECB's curves, `G_N_A` and `G_N_C`.
    """
    builder = Builder()
    options = sheet, ignore_columns, date_order, decimal_mark, date, series
    curve = _opened(builder, source, *options).curve(currency)
    builder.finish()
    return curve


def _opened(builder: Builder, source: Any, *values: Any) -> "Table":
    names = ("sheet", "ignore_columns", "date_order", "decimal_mark", "date", "series")
    options = {
        name: builder.keyed(TABLE_KEYS[name], value, name)
        for name, value in zip(names, values, strict=False)
        if value is not None
    }
    if builder.problems:
        raise JobError(*builder.problems)
    return Table(builder, source, **options)


def _title(cell: Any) -> str:
    """A header cell without its unit, or the # that some programs put before a header."""
    return _UNIT.sub("", str(spelling.text(cell))[:200]).lstrip("# ")


@dataclasses.dataclass
class Table:
    """A table to be read. Mistakes in its cells go to `builder`; one in the whole file is raised."""

    builder: Builder
    source: Any
    sheet: str | None = None
    ignore_columns: tuple[str, ...] = ()
    date_order: str | None = None
    decimal_mark: str | None = None
    # Of a published curve.
    date: str | None = None
    series: str | None = None

    def trades(self) -> list[tuple[Row, Trade]]:
        """Each row's path and trade, for the rows that make one."""
        kinds = self.builder.family(Trade)
        rules = {
            name: field.metadata.get("key")
            for kind in (Leg, *kinds.values())
            for name, field in parts.fields(kind).items()
        }
        known = {"type": "type", "trade_id": "id", "trade_type": "type"}
        for name, rule in rules.items():
            if rule is None or rule.kind == "schedule":
                known |= {
                    f"{name}{mark}{field.name}": f"{name}.{field.name}"
                    for mark in "._"
                    for field in dataclasses.fields(Schedule)
                }
        known |= {name: name for name in rules}
        grid = self._grid(
            lambda titles: len({match(title, known) for title in titles} - {None}) >= 3,
            "columns such as id, type and strike",
        )
        if len(grid.rows) - 1 > _limits.TRADES:
            raise JobError(f"{grid.name}: has more than {_limits.TRADES:,} trades")
        columns = self._columns(grid, known, others=False)
        if missing := [name for name in ("id", "type") if name not in columns.values()]:
            raise JobError(*(f"{grid.name}: has no column {name}" for name in missing))
        names = {"type", *(name for name, rule in rules.items() if rule and rule.kind == "text")}
        amounts = {name for name, rule in rules.items() if rule is None or rule.kind == "number"}
        builder = self._builder(grid, columns, amounts, set(columns.values()) - names)
        listed: list[tuple[Row, dict[str, Any]]] = []
        with_legs: dict[str, dict[str, Any]] = {}
        for row, cells in self._records(grid, columns, "type"):
            kind = kinds.get(match(cells.get("type"), kinds) or "")
            if kind is Legs and "legs" not in cells:
                entries = _nested(builder, row, cells, (*parts.fields(Legs), *parts.fields(Leg)), names)
                whole = with_legs.setdefault(str(spelling.text(cells.get("id", row))), {"legs": []})
                listed += [(row, whole)] * (not whole["legs"])
                _add_leg(builder, row, entries, whole)
            else:
                listed.append(
                    (row, _nested(builder, row, cells, parts.fields(kind), names) if kind else cells)
                )
        for whole in with_legs.values():
            whole["legs"] = FAILED if any(leg is FAILED for leg in whole["legs"]) else whole["legs"]
        built = [(row, builder.part((Trade,), entries, row)) for row, entries in listed]
        return [(row, trade) for row, trade in built if trade is not FAILED]

    def curve(self, currency: str | None, today: str | None = None) -> Any:
        known = dict.fromkeys(_TIME_COLUMNS, "times") | dict.fromkeys(_RATE_COLUMNS, "zero_rates")
        known |= {"currency": "currency", "ccy": "currency"} | ({currency: "zero_rates"} if currency else {})
        factors = dict.fromkeys(_FACTOR_COLUMNS, "discount_factors")
        either = factors | known

        def keys(titles: list[str]) -> set[str | None]:
            return {either.get(match(title, either) or "") for title in titles}

        grid = self._grid(
            lambda titles: (
                is_published(titles)
                or ("times" in keys(titles) and bool(keys(titles) & {"zero_rates", "discount_factors"}))
            ),
            "a column time, tenor or date and a column zero_rate or discount_factor"
            + (f" or {currency}" if currency else ""),
        )
        titles = [_title(cell) for cell in grid.rows[0][1] if cell is not None]
        if is_published(titles):
            return published_curve(self, grid, today)
        if self.date is not None or self.series is not None:
            raise JobError(f"{grid.name}: date and series apply only to the Treasury's and the ECB's files")
        has_rates = "zero_rates" in keys(titles)
        quoted, rule = ("zero_rates", RATE) if has_rates else ("discount_factors", DISCOUNT_FACTOR)
        before = len(self.builder.problems)
        columns = self._columns(grid, known if has_rates else either, others=True)
        builder = self._builder(grid, columns, ("times", quoted), ("times",))
        records = list(self._records(grid, columns, "times"))
        if "currency" in columns.values():
            records = _of_currency(grid, records, currency)
        pillars: dict[Any, Any] = {}
        for row, cells in records:
            time = _required(builder, row, cells, "times", Key("time"))
            value = _required(builder, row, cells, quoted, rule)
            if has_rates and value is not FAILED and value > 1 and "%" not in str(cells[quoted]):
                hint = "write the % sign in the cells or in the header"
                hint += ", or name a column of discount factors discount_factor" if value < 1.2 else ""
                builder.fail(join(row, quoted), f"{value:g} would be {value:.0%}; {hint}")
            if time is not FAILED and time in pillars:
                builder.fail(join(row, "times"), f"{time} is repeated")
            pillars[time] = value
        if len(builder.problems) > before:
            return FAILED
        times = list(pillars)
        # Dates can be ordered among tenors only by a job's clock, which will check them.
        if len(set(map(is_date, times))) == 1:
            times = builder.attempt(grid.name, sorted, times, key=None if is_date(times[0]) else Clock().time)
        if times is FAILED:
            return FAILED
        return builder.attempt(Row(grid.name), Curve, times, **{quoted: [pillars[time] for time in times]})

    def _grid(self, recognises: Callable[[list[str]], bool], wanted: str) -> Grid:
        def is_header(cells: list[Any]) -> bool:
            return recognises([_title(cell) for cell in cells if isinstance(cell, str)])

        return read_grid(self.source, self.sheet, is_header, wanted)

    def _columns(self, grid: Grid, known: Mapping[str, str], others: bool) -> dict[int, str]:
        """The key of each column that is read, by position. `others` allows unknown columns."""
        number, header = grid.rows[0]
        where = Row(grid.name if number < 0 else f"{grid.name}, row {number}")
        ignored, columns = set(map(squeeze, self.ignore_columns)), dict[int, str]()
        for k, cell in enumerate(header):
            if cell is None or {squeeze(str(cell)), squeeze(_title(cell))} & ignored:
                continue
            if (name := known.get(match(_title(cell), known) or "")) is None:
                index = re.fullmatch(r"Unnamed: 0|#", str(cell))
                if not (others or index or match(cell, _NOTE_COLUMNS)):
                    dotted = "." in str(cell) or "_" in str(cell)
                    hint = suggest(str(cell), [name for name in known.values() if dotted or "." not in name])
                    self.builder.fail(
                        join(where, cell), f"unknown column; {hint} (or list it in ignore_columns)"
                    )
            elif name in columns.values():
                self.builder.fail(join(where, cell), f"a second column of {name}; remove or ignore one")
            else:
                columns[k] = name
        return columns

    def _builder(
        self, grid: Grid, columns: dict[int, str], amounts: Collection[str], times: Collection[str]
    ) -> Builder:
        """A builder that shares the list of problems, in the style that these columns show."""

        def texts(names: Collection[str]) -> set[str]:
            chosen = [k for k, name in columns.items() if name in names]
            return {row[k] for _, row in grid.rows[1:] for k in chosen if row[k:] and type(row[k]) is Cell}

        style = Style(self.date_order, self.decimal_mark, usual_point=grid.separator != ";")
        dates = {date for cell in texts(times) for date in _NUMERIC_DATE.findall(cell)}
        style = style.learn(texts(amounts), dates)
        # Where the day comes first, a point often parts thousands. Between commas, only after 25.03.
        if style.date_order == "dmy" and any(grid.separator != "," or "." in date for date in dates):
            style = dataclasses.replace(style, usual_point=False)
        builder = Builder(self.builder.types, style)
        builder.problems = self.builder.problems
        return builder

    def _records(self, grid: Grid, columns: dict[int, str], key: str) -> Iterator[tuple[Row, dict[str, Any]]]:
        """The cells that are not empty, by key, for each row that lines up with the header.

        Every row needs the column `key`, by which it is told from a total.
        """
        header, units, short = grid.rows[0][1], self._units(grid, columns), []
        at = next(k for k, name in columns.items() if name == key)
        for number, cells in grid.rows[1:]:
            row = Row(f"{grid.name}, row {number}")
            filled = {k: cell for k, cell in enumerate(cells) if cell is not None}
            repeats_header = all(str(filled.get(k)) == str(header[k]) for k in columns)
            if repeats_header or (len(filled) == 1 and str(*filled.values()).startswith("# ")):
                continue
            labels = [filled[at]] if at in filled else filled.values()
            if total := next((c for c in labels if isinstance(c, str) and _TOTAL.fullmatch(c)), None):
                self.builder.fail(row, f"{total!r} marks a row of totals, which is not data; delete the row")
            elif problem := lost_text(grid, number, cells, columns) or misalignment(grid, cells):
                self.builder.fail(row, problem)
            else:
                if grid.separator and len(cells) <= max(columns):
                    short.append((row, len(cells)))
                filled |= {k: _with_unit(filled[k], units[k]) for k in units.keys() & filled.keys()}
                yield row, {columns[k]: cell for k, cell in filled.items() if k in columns}
        if short:
            row, length = short[0]
            more = f" (and {len(short) - 1:,} more are short)" if short[1:] else ""
            self.builder.warnings.append(
                f"{row}: ends before the column {columns[min(k for k in columns if k >= length)]}{more}, so "
                f"the rest counts as empty; if that is meant, add a {grid.separator!r} for each empty cell"
            )

    def _units(self, grid: Grid, columns: dict[int, str]) -> dict[int, str]:
        """The % or bp that headers give their columns."""
        header = grid.rows[0][1]
        units = {k: found[1].lower() for k in columns if (found := _UNIT.search(str(header[k])[:200]))}
        for k in units if hasattr(self.source, "itertuples") else ():
            sizes = [abs(float(cells[k])) for _, cells in grid.rows[1:] if isinstance(cells[k], numbers.Real)]
            if units[k] == "%" and 0 < (size := max(sizes, default=0)) < _FRACTIONS:
                self.builder.fail(
                    join(Row(grid.name), header[k]),
                    f"{size:g} is ambiguous: {size:g}%, or the {100 * size:g}% that pandas read from a "
                    "percent cell; give fractions and drop the % from the header, or pass the workbook",
                )
        return units


def _with_unit(cell: Any, unit: str) -> Any:
    """A cell's own unit, or its error, goes before its header's."""
    text = str(cell).lower()
    if text.endswith(("%", "bp", "bps")) or text.startswith("#") or text in _PLACEHOLDERS:
        return cell
    return (Cell if isinstance(cell, Cell) else Unquoted)(f"{cell}{unit}")


def _of_currency(
    grid: Grid, records: list[tuple[Row, dict[str, Any]]], currency: str | None
) -> list[tuple[Row, dict[str, Any]]]:
    if blank := [row for row, cells in records if "currency" not in cells]:
        raise JobError(f"{join(blank[0], 'currency')}: is empty")
    found = sorted({str(cells["currency"]).upper() for _, cells in records})
    if currency is None and len(found) <= 1:
        return records
    if currency is None or currency.upper() not in found:
        wish = "choose one with `currency`" if currency is None else f"none is {currency}"
        raise JobError(f"{grid.name}: has curves for {', '.join(found):.80}; {wish}")
    return [(row, cells) for row, cells in records if str(cells["currency"]).upper() == currency.upper()]


def _nested(
    builder: Builder, row: Row, cells: dict[str, Any], keys: Collection[str], names: Collection[str]
) -> dict[str, Any]:
    """A row as the mapping that a job would hold, given the `keys` of its type."""
    entries: dict[str, Any] = {}
    for column, cell in sorted(cells.items()):
        (name, _, inner), where = column.partition("."), join(row, column)
        applies = name in keys or name == "type"
        # A dash or N/A says that the column is not for this row, but NA may be someone's name.
        if (inner or not applies) and str(cell).lower() in _PLACEHOLDERS:
            continue
        if not applies:
            builder.fail(where, f"is not a key of the type {cells['type']}; leave the cell empty")
            continue
        value = builder.attempt(where, _content, cell, name in names, builder.style)
        whole = entries.get(name, {})
        if value is FAILED or whole is FAILED:
            entries[name] = FAILED
        elif not inner:
            entries[name] = value
        elif not isinstance(whole, dict):
            entries[name] = {"times": whole, inner: value}
        elif inner in whole:
            entries[name] = builder.fail(where, f"the column {name} gives it too; keep one of them")
        else:
            whole[inner] = value
            entries[name] = whole
    return entries


def _add_leg(builder: Builder, row: Row, entries: dict[str, Any], trade: dict[str, Any]) -> None:
    """The rows of one `legs` trade share an id. Its own keys may be on any of them."""
    own = {name: value for name, value in entries.items() if name in parts.fields(Leg)}
    trade["legs"].append(builder.part((Leg,), own, row))
    for name in entries.keys() - own.keys():
        if trade.setdefault(name, entries[name]) != entries[name] and name != "type":
            builder.fail(join(row, name), f"differs from {trade[name]!r:.60} on the trade's earlier row")


def _required(builder: Builder, row: Row, cells: dict[str, Any], name: str, rule: Key) -> Any:
    if name not in cells:
        return builder.fail(join(row, name), "is empty")
    if builder.attempt(join(row, name), _check_value, cells[name]) is FAILED:
        return FAILED
    return builder.keyed(rule, cells[name], join(row, name))


def _check_value(cell: Any) -> None:
    """Refuse a cell that stands where the spreadsheet had no value to give."""
    if not isinstance(cell, Cell):
        return
    if cell == UNCALCULATED:
        raise ValueError("its formula has no value; open the workbook, recalculate it and save it")
    if cell == TRUNCATED:
        raise ValueError(f"fills a cell's {WORKBOOK_CELL:,} characters, so its end is lost; use a CSV file")
    if _ERROR.fullmatch(cell):
        raise ValueError(f"holds the spreadsheet error {cell}")


def _content(cell: Any, is_name: bool, style: Style) -> Any:
    """What a cell holds: itself, or the list or rule that it writes in brackets."""
    if not isinstance(cell, Cell):
        return dict(cell) if isinstance(cell, dict) else cell
    _check_value(cell)
    if is_name and "\n" in cell:
        raise ValueError(f"{cell!r:.60} runs over several lines; check its quotes")
    if is_name or cell[0] not in "[{":
        return cell
    if (style.decimal_mark == "comma" or not style.usual_point) and re.search(r"\d,\d", cell):
        raise ValueError(
            f"{cell!r:.60} is ambiguous; inside brackets, write decimal points, and a space after each comma"
        )
    return parse_yaml(" ".join(cell.split()))
