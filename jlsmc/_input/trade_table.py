"""Trades from a table: one a row, with their keys as columns."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from .. import _limits
from .._errors import JobError, suggest
from .._time import Schedule
from .._trades.base import TRADE_PARTS, Trade
from .._trades.legs import Leg, Legs
from . import parts, spelling
from .builder import FAILED, Builder, Row, join, match, word_of
from .columns import Column
from .documents import parse_yaml
from .grids import Grid
from .spelling import Cell, Style
from .tables import Table, given, is_placeholder
from .trade_rows import check_amounts, resolve_index, sign_quantity

# A column's key, where its role among the synonyms has another name.
_KEYS = {"maturity": "end", "counterparty": "netting_set"}
# What a column stands for in a row whose type lacks its key.
_STAND_INS = {"end": "expiry", "rate": "fixed_rate"}
_ADVICE = {
    "notional": "give its size in a column quantity, and leave this cell empty",
    "side": "write buy or sell, or leave the cell empty",
}
_PLAIN = re.compile(r"[\w.%-]{1,100}")


def read_trades(
    source: Any,
    *,
    sheet: str | None = None,
    ignore_columns: Sequence[str] = (),
    date_order: str | None = None,
    decimal_mark: str | None = None,
    types: Iterable[type] = (),
) -> tuple[Trade, ...]:
    """Read trades from a table that has one trade in each row, and their keys as columns.

    The column `type` chooses the trade, and an empty cell takes the key's default. A schedule may have a
    column for each of its keys, such as `fixings.end` and `fixings.count`, or be a list in one cell, such as
    `3M; 6M; 1Y`.

    Args:
        source: The path of a CSV file or an Excel workbook, or a pandas DataFrame.
        sheet: The name of the sheet to read, in a workbook.
        ignore_columns: The headers of columns that are not to be read.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, where the table's dates leave the order ambiguous.
        decimal_mark: `"point"` or `"comma"`, where the table's numbers leave it ambiguous.
        types: Your own trade classes, which the column `type` names by their class names.

    Raises:
        JobError: With a line for each mistake, under its row.
    """
    table = Table.opened(Builder(types), source, sheet, ignore_columns, date_order, decimal_mark)
    trades = tuple(trade for _, trade in trades_by_row(table))
    table.builder.finish()
    return trades


def trades_by_row(table: Table) -> list[tuple[Row, Trade]]:
    """Each row's path and trade, for the rows that make one."""
    kinds = table.builder.family(Trade)
    rules = {
        name: field.metadata.get("key")
        for kind in (Leg, *kinds.values())
        for name, field in parts.fields(kind).items()
    }
    known = {
        f"{name}{mark}{field.name}": f"{name}.{field.name}"
        for name, rule in rules.items()
        if (rule is None and name not in TRADE_PARTS) or (rule and rule.kind == "schedule")
        for mark in "._"
        for field in dataclasses.fields(Schedule)
    }
    known |= {name: name for name in ("type", "buy_sell", *rules)}
    for part, holder in TRADE_PARTS.items():
        for name, field in parts.fields(holder).items():
            known |= {f"{part}{mark}{name}": f"{part}.{name}" for mark in "._"}
            rules[f"{part}.{name}"] = field.metadata["key"]
    grid = table.grid(
        lambda columns: len({_key(column, known) for column in columns} - {None}) >= 3,
        "columns such as id, type and strike",
    )
    if len(grid.rows) - 1 > _limits.TRADES:
        raise JobError(f"{grid.name}: has more than {_limits.TRADES:,} trades")
    keys = _keys(table, grid, known)
    columns = sorted(keys, key=lambda column: keys[column] != "type")
    rows = [(row, {keys[c]: cell for c, cell in cells.items()}) for row, cells in table.rows(grid, columns)]
    names = {"type", *(name for name, rule in rules.items() if rule and rule.kind == "text")}
    amounts = {name for name, rule in rules.items() if rule is None or rule.kind == "number"}
    builder = table.styled(
        grid,
        (cell for _, cells in rows for name, cell in cells.items() if name in amounts),
        (cell for _, cells in rows for name, cell in cells.items() if name not in names),
    )
    listed: list[tuple[Row, dict[str, Any]]] = []
    with_legs: dict[str, dict[str, Any]] = {}
    for row, cells in rows:
        kind = kinds.get(word_of(cells.get("type"), kinds) or "")
        check_amounts(builder, row, cells, resolve_index(builder, cells))
        if kind is not None:
            sign_quantity(builder, row, cells, kind)
        if kind is Legs and "legs" not in cells:
            entries = _nested(builder, row, cells, (*parts.fields(Legs), *parts.fields(Leg)), names)
            whole = with_legs.setdefault(str(spelling.text(cells.get("id", row))), {"legs": []})
            listed += [(row, whole)] * (not whole["legs"])
            _add_leg(builder, row, entries, whole)
        else:
            listed.append((row, _nested(builder, row, cells, parts.fields(kind), names) if kind else cells))
    for whole in with_legs.values():
        whole["legs"] = FAILED if any(leg is FAILED for leg in whole["legs"]) else whole["legs"]
    built = [(row, builder.part((Trade,), entries, row)) for row, entries in listed]
    return [(row, trade) for row, trade in built if trade is not FAILED]


def _key(column: Column, known: Mapping[str, str]) -> str | None:
    # `Pay Currency` or `Call Strike` is a currency or a strike, but not surely the trade's own.
    synonym = _KEYS.get(column.role, column.role) if column.listed else ""
    return known.get(match(column.title, known) or synonym)


def _keys(table: Table, grid: Grid, known: Mapping[str, str]) -> dict[Column, str]:
    number, header = grid.rows[0]
    keys: dict[Column, str] = {}
    for column in table.columns(header):
        where = join(Row(grid.name if number < 0 else f"{grid.name}, row {number}"), header[column.position])
        if (name := _key(column, known)) in keys.values():
            table.builder.fail(where, f"a second column of {name}; remove or ignore one")
        elif name is not None:
            keys[column] = name
        elif column.role != "note":
            dotted = "." in column.title or "_" in column.title
            hint = suggest(column.title, [name for name in known.values() if dotted or "." not in name])
            table.builder.fail(where, f"unknown column; {hint} (or list it in ignore_columns)")
    if missing := [name for name in ("id", "type") if name not in keys.values()]:
        raise JobError(*(f"{grid.name}: has no column {name}" for name in missing))
    return keys


def _nested(
    builder: Builder, row: Row, cells: dict[str, Any], keys: Collection[str], names: Collection[str]
) -> dict[str, Any]:
    """A row as the mapping that a job would hold, given the `keys` of its type."""
    entries: dict[str, Any] = {}
    for column, cell in sorted(cells.items()):
        name, _, inner = column.partition(".")
        if not inner and name in keys and _is_plain(cell):
            entries[name] = cell
            continue
        where = join(row, column)
        # A dash or N/A says that the column is not for this row, but NA may be someone's name.
        if (inner or name not in (*keys, "type")) and is_placeholder(cell):
            continue
        if name not in keys and _STAND_INS.get(name) in keys and _STAND_INS[name] not in cells:
            name = _STAND_INS[name]
        if name not in keys and name != "type":
            advice = _ADVICE.get(name, "leave the cell empty")
            builder.fail(where, f"is not a key of the type {cells['type']}; {advice}")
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


def _is_plain(cell: object) -> bool:
    """Whether a cell is one word or number, which `_content` would leave as it is."""
    return isinstance(cell, Cell) and _PLAIN.fullmatch(cell) is not None


def _add_leg(builder: Builder, row: Row, entries: dict[str, Any], trade: dict[str, Any]) -> None:
    """The rows of one `legs` trade share an id. Its own keys may be on any of them."""
    own = {name: value for name, value in entries.items() if name in parts.fields(Leg)}
    trade["legs"].append(builder.part((Leg,), own, row))
    for name in entries.keys() - own.keys():
        if trade.setdefault(name, entries[name]) != entries[name] and name != "type":
            builder.fail(join(row, name), f"differs from {trade[name]!r:.60} on the trade's earlier row")


def _content(cell: object, is_name: bool, style: Style) -> object:
    """What a cell holds: itself, or the list or rule that it writes in brackets."""
    if not isinstance(cell, Cell):
        return dict(cell) if isinstance(cell, dict) else cell
    given(cell)
    if is_name and "\n" in cell:
        raise ValueError(f"{cell!r:.60} runs over several lines; check its quotes")
    if is_name or cell[0] not in "[{":
        return cell
    if (style.decimal_mark == "comma" or not style.usual_point) and re.search(r"\d,\d", cell):
        raise ValueError(
            f"{cell!r:.60} is ambiguous; inside brackets, write decimal points, and a space after each comma"
        )
    return parse_yaml(" ".join(cell.split()))
