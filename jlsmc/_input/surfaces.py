"""A surface of implied volatilities from a table."""

from collections.abc import Sequence
from typing import Any

from .._errors import JobError
from .._models.local import LocalVolatility
from .._spec import Key
from .._time import Clock, is_date
from . import spelling
from .builder import FAILED, Builder, Row, join, match
from .grids import Grid
from .tables import _TIME_COLUMNS, Table, _opened, _required, _title

SURFACE_KEYS = ("expiries", "strikes", "implied")
_COLUMNS = (
    dict.fromkeys(("expiry", "expiries", "expiration", *_TIME_COLUMNS), "expiries")
    | dict.fromkeys(("strike", "strikes"), "strikes")
    | dict.fromkeys(("implied", "implied_volatility", "implied_vol", "volatility", "vol", "iv"), "implied")
)
_POSITIVE = Key("number", minimum=0, exclusive=True)
# A bare number above this is a percentage without its sign.
_BARE = 3


def read_surface(
    source: Any,
    *,
    sheet: str | None = None,
    ignore_columns: Sequence[str] = (),
    date_order: str | None = None,
    decimal_mark: str | None = None,
) -> LocalVolatility:
    """The model of a table with a column `expiry`, and then a column of volatilities for each strike.

    It may instead have one point a row, under `expiry`, `strike` and `implied`. The options are those of
    `read_trades`.
    """
    builder = Builder()
    keys = surface_keys(_opened(builder, source, sheet, ignore_columns, date_order, decimal_mark))
    builder.finish()
    return LocalVolatility(**keys)


def surface_keys(table: Table) -> Any:
    """The values of `SURFACE_KEYS`, or `FAILED`."""

    def is_header(titles: list[str]) -> bool:
        return any(_COLUMNS.get(match(title, _COLUMNS) or "") == "expiries" for title in titles)

    grid = table._grid(
        is_header, "a column expiry, and a column for each strike or columns strike and implied"
    )
    before, columns = len(table.builder.problems), table._columns(grid, _COLUMNS, others=True)
    by_point = "strikes" in columns.values()
    if by_point and "implied" not in columns.values():
        raise JobError(f"{grid.name}: has a column strike, so it needs a column implied")
    headers = {} if by_point else _strike_headers(table, grid, columns)
    columns |= {k: f"column {k + 1}" for k in headers}
    builder = table._builder(grid, columns, set(columns.values()), ("expiries",))
    strikes = {
        columns[k]: builder.keyed(_POSITIVE, title, join(Row(grid.name), columns[k]))
        for k, title in headers.items()
    }
    points: dict[tuple[Any, Any], Any] = {}
    for row, cells in table._records(grid, columns, "expiries"):
        expiry = _required(builder, row, cells, "expiries", Key("time"))
        own = {"implied": _required(builder, row, cells, "strikes", _POSITIVE)} if by_point else strikes
        for name, strike in own.items():
            value = _required(builder, row, cells, name, _POSITIVE)
            if value is not FAILED and value > _BARE and "%" not in str(cells[name]):
                builder.fail(join(row, name), f"{value:g} would be {value:.0%}; write the % sign")
            if expiry is not FAILED and strike is not FAILED and (expiry, strike) in points:
                builder.fail(join(row, name), f"repeats the expiry {expiry} and the strike {strike:g}")
            points[expiry, strike] = value
    return FAILED if len(builder.problems) > before else _arranged(builder, grid.name, points)


def _strike_headers(table: Table, grid: Grid, columns: dict[int, str]) -> dict[int, Any]:
    """The header cells that are numbers, by position. Any other must be a column to ignore."""
    ignored, found = set(map(spelling.squeeze, table.ignore_columns)), {}
    for k, cell in enumerate(grid.rows[0][1]):
        if cell is None or columns.get(k) == "expiries" or spelling.squeeze(str(cell)) in ignored:
            continue
        where = join(Row(grid.name), cell)
        if _title(cell) != str(spelling.text(cell)):
            table.builder.fail(where, "a strike is a level of the spot, and has no unit")
        elif spelling.number_readings(str(cell)):
            found[k] = cell
        else:
            table.builder.fail(where, "is not a strike; remove the column, or list it in ignore_columns")
    return found


def _arranged(builder: Builder, name: str, points: dict[tuple[Any, Any], float]) -> Any:
    expiries, strikes = list(dict.fromkeys(e for e, _ in points)), sorted({k for _, k in points})
    if len(strikes) < 2:
        return builder.fail(name, "a surface needs at least two strikes")
    for expiry in expiries:
        if lacking := [strike for strike in strikes if (expiry, strike) not in points]:
            return builder.fail(
                name,
                f"the expiry {expiry} lacks the strike {lacking[0]:g}; every expiry needs the same strikes",
            )
    # Dates can be ordered among tenors only by a job's clock, which will check them.
    if len(set(map(is_date, expiries))) == 1:
        expiries = builder.attempt(name, sorted, expiries, key=None if is_date(expiries[0]) else Clock().time)
    if expiries is FAILED:
        return FAILED
    rows = [[points[expiry, strike] for strike in strikes] for expiry in expiries]
    return dict(zip(SURFACE_KEYS, (expiries, strikes, rows), strict=True))
