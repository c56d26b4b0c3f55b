"""Nets coupons into the tables of a `Book`, and pads those so that many blocks share a program."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import is_traced, namespace, take
from .._estimators.books import (
    SLAB,
    Book,
    Books,
    CapsAndFloors,
    Convexities,
    Floating,
    Periods,
    Resets,
    SingleCoupons,
)
from .._execution.batches import bucket, stack_numbers
from .._market.curves import DiscountCurve
from .._scenarios.observe import Lookup
from .._time import LONG_AGO, MINUTE, Times, locate, refine
from .._trades.coupons import joined
from .binding import ResolvedTrade
from .coupon_columns import CouponColumns, coupon_columns


class Entries(NamedTuple):
    """What each coupon adds to a row of a table, and whose it is."""

    rows: Int[np.ndarray, " coupons"]
    trades: Int[np.ndarray, " coupons"]
    amounts: Float[Array, " coupons"]

    def summed(
        self, holders: Int[np.ndarray, " trades"], shape: tuple[int, int]
    ) -> Float[Array, "rows holders"]:
        cells = self.rows * shape[1] + holders[self.trades]
        return summed_by(cells, self.amounts, math.prod(shape)).reshape(shape)


def summed_by(places: Int[np.ndarray, " entries"], amounts: Float[Array, " entries"], size: int) -> Array:
    if is_traced(amounts):
        return jnp.zeros(size).at[places].add(amounts)
    return np.bincount(places, amounts, size).astype(float)  # type: ignore[return-value]


class Table(NamedTuple):
    """`rows` has the terms of each row, which pays at its entry in `ends`."""

    rows: PyTree
    ends: Times
    entries: Entries


class Tables(NamedTuple):
    """One currency's, before padding."""

    known: Table
    term: Table
    overnight: Table
    singles: Table
    projections: tuple[DiscountCurve, ...]


class BookSizes(NamedTuple):
    """The rows of each table, `Book.running`, and what the single coupons have. 0 stands for none."""

    known: int
    term: int
    overnight: int
    singles: int
    running_term: int
    running_overnight: int
    options: bool
    resets: bool
    convexities: bool
    compounds: bool


def tables_of(
    trades: Sequence[ResolvedTrade], unit: str, projections: Mapping[str, DiscountCurve], anchors: Times
) -> Tables:
    """Of the trades' legs in `unit`. A trade with events has its quantity applied later."""
    owned = [
        (k, own) for k, resolved in enumerate(trades) for own in resolved.legs if own.leg.currency == unit
    ]
    owners, legs = zip(*owned, strict=True)
    coupons = coupon_columns(legs, owners, list(projections), anchors)
    quantities = stack_numbers([own.trade.quantity if own.is_linear else 1.0 for own in trades])[
        coupons.trades
    ]
    single = _is_single(coupons)
    known = ~single
    # Past fixings go into the amounts, so that the periods that are running today net as later ones do.
    floating = quantities * coupons.floating * namespace(coupons).exp(coupons.periods.given)
    periods = _from_today(coupons.periods)
    has_fixed = known & ~periods.open
    fixed = quantities * coupons.fixed + floating * has_fixed
    floats = known & periods.open
    is_term = floats & ~coupons.compounds
    term = take((periods, coupons.indices, coupons.trades, floating), is_term)
    if trades[0].exercisable:
        # What an exercise delivers depends on when each coupon began, so its fixed amount is a period too.
        closed = _closed_periods(periods)
        more = take((closed, 0 * coupons.indices, coupons.trades, fixed), known)
        term = jax.tree.map(lambda *parts: joined(list(parts)), term, more)
        known = np.zeros_like(known)
    maturities, rows = np.unique(periods.ends[known], return_inverse=True)
    return Tables(
        Table(maturities, maturities, Entries(rows, coupons.trades[known], fixed[known])),
        _netted(*term),
        _netted(*take((periods, coupons.indices, coupons.trades, floating), floats & coupons.compounds)),
        _singles(take(coupons, single), quantities[single]),
        tuple(projections.values()),
    )


def _is_single(coupons: CouponColumns) -> Bool[np.ndarray, " coupons"]:
    single = np.zeros(len(coupons.trades), bool) if coupons.resets is None else coupons.resets.waiting
    if coupons.convexities is not None:
        single = single | (coupons.convexities.early > 0) | coupons.convexities.averaged
    return single if coupons.options is None else single | coupons.options.capped | coupons.options.floored  # type: ignore[return-value]


def _from_today(periods: Periods) -> Periods:
    starts, fixes, firsts = np.maximum([periods.starts, periods.fixes, periods.firsts], 0)
    return periods._replace(starts=starts, fixes=fixes, firsts=firsts, given=np.zeros(len(starts)))  # type: ignore[arg-type]


def _closed_periods(periods: Periods) -> Periods:
    """Each pays 1 at its end."""
    ends = periods.ends
    zeros = np.zeros(len(ends))
    return Periods(ends, ends, periods.fixes, ends, ends, zeros, zeros > 0, zeros.astype(int))  # type: ignore[arg-type]


def _netted(periods: Periods, indices: np.ndarray, trades: np.ndarray, amounts: Array) -> Table:
    """Each distinct period once. Those of about one length are in order, so few slabs run at a time."""
    lengths = np.round(np.log2(np.maximum(periods.ends - periods.fixes, 1 / 52)))
    keys = np.stack([indices, periods.lasts, periods.firsts, periods.ends, periods.fixes, lengths])
    order = np.lexsort(keys)
    is_new = np.diff(keys[:, order], prepend=np.nan).any(0)
    rows = np.empty(len(order), int)
    rows[order] = np.cumsum(is_new) - 1
    distinct = take(periods, order[is_new])
    return Table(distinct, distinct.ends, Entries(rows, trades, amounts))


def _singles(coupons: CouponColumns, quantities: Array) -> Table:
    order = np.argsort(coupons.periods.ends, kind="stable")
    own, quantities = take((coupons, quantities), order)
    rows = SingleCoupons(
        own.periods,
        own.compounds,
        own.fixed,
        own.floating,
        own.annuity,
        own.options,
        own.resets,
        own.convexities,
    )
    return Table(rows, own.periods.ends, Entries(np.arange(len(order)), own.trades, quantities))


def sizes_of(tables: Tables, lag: float, is_block: bool) -> BookSizes:
    """`lag` is the longest time for which a flow still counts after it is due."""
    # With this much room most blocks of swaps share a program, and so do most single trades.
    least_rows, least_slabs = (256, 8) if is_block else (64, 2)
    known, term, overnight, singles = (len(table.ends) for table in tables[:4])
    coupons = tables.singles.rows
    return BookSizes(
        known=_padded_length(max(known, 1), least_rows),
        term=_padded_length(term, least_rows),
        overnight=_padded_length(overnight, least_rows),
        singles=singles and bucket(singles, 64, 4),
        running_term=_running_slabs(tables.term.rows, lag, least_slabs),
        running_overnight=_running_slabs(tables.overnight.rows, lag, least_slabs),
        options=bool(singles) and coupons.options is not None,
        resets=bool(singles) and coupons.resets is not None,
        convexities=bool(singles) and coupons.convexities is not None,
        compounds=bool(overnight or coupons.compounds.any()),
    )


def _padded_length(size: int, least: int) -> int:
    return size and (bucket(size, least, 4) if size <= 256 else _half_octave(size, 1024))


def _half_octave(size: int, least: int) -> int:
    """The least of `least` times 1, 2, 3, 4, 6, 8, 12, ... that holds `size`."""
    whole = bucket(size, least)
    return 3 * whole // 4 if whole > 2 * least and size <= 3 * whole // 4 else whole


def _running_slabs(periods: Periods, lag: float, least: int) -> int:
    if not len(periods.ends):
        return 0
    firsts = np.arange(0, len(periods.ends), SLAB)
    opens = np.sort(np.minimum.reduceat(periods.fixes, firsts)) - 2 * MINUTE
    closes = np.sort(np.maximum.reduceat(periods.ends, firsts)) + lag + 2 * MINUTE
    return _half_octave(int((np.arange(1, len(opens) + 1) - closes.searchsorted(opens)).max()), least)


def _padded(rows: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda x: namespace(x).pad(x, (0, size - len(x))), rows)


def padded_times(times: Times, size: int) -> Times:
    return np.pad(times, (0, size - len(times)), constant_values=LONG_AGO)


def _padded_periods(periods: Periods, size: int) -> Periods:
    times = [padded_times(times, size) for times in periods[:5]]  # type: ignore[arg-type]
    return Periods(*times, *_padded(periods[5:], size))  # type: ignore[arg-type]


def _padded_singles(coupons: SingleCoupons, sizes: BookSizes) -> SingleCoupons:
    """A block with no option, reset or convexity takes idle ones if others of its group have any."""
    zeros = np.zeros(len(coupons.compounds))
    options = coupons.options or CapsAndFloors(zeros, zeros, zeros > 0, zeros > 0, zeros > 0)  # type: ignore[arg-type]
    resets = coupons.resets or Resets(zeros > 0, zeros)  # type: ignore[arg-type]
    convexities = coupons.convexities or Convexities(zeros, zeros > 0)  # type: ignore[arg-type]
    coupons = coupons._replace(
        options=options if sizes.options else None,
        resets=resets if sizes.resets else None,
        convexities=convexities if sizes.convexities else None,
    )
    return _padded(coupons, sizes.singles)._replace(periods=_padded_periods(coupons.periods, sizes.singles))


def _book(tables: Tables, sizes: BookSizes, holders: Int[np.ndarray, " trades"], width: int) -> Book:
    def floating(table: Table, size: int) -> Floating | None:
        if not size:
            return None
        return Floating(_padded_periods(table.rows, size), table.entries.summed(holders, (size, width)))

    has_singles = sizes.singles > 0
    return Book(
        maturities=padded_times(tables.known.ends, sizes.known),  # type: ignore[arg-type]
        amounts=tables.known.entries.summed(holders, (sizes.known, width)),
        term=floating(tables.term, sizes.term),
        overnight=floating(tables.overnight, sizes.overnight),
        singles=_padded_singles(tables.singles.rows, sizes) if has_singles else None,
        single_amounts=tables.singles.entries.summed(holders, (sizes.singles, width))
        if has_singles
        else None,
        projections=tables.projections,
        running=(sizes.running_term, sizes.running_overnight),
    )


def account_nodes(grid: Times, valued: Times) -> Times:
    """The valuation times, the simulation's steps between them, and more where those are long.

    The trapezoid rule over steps h leaves out (h / 2t)^2 of the account's variance at t. So a step is at most
    an eighth of its end, or else two weeks, over which it leaves out 0.2 basis points at a volatility of 1%.
    """
    steps = grid[grid < valued[-1]]
    nodes = np.sort(np.append(valued, steps[locate(steps, valued) < 0]))
    return refine(nodes, np.maximum(nodes[1:] / 8, 1 / 26))


class BlockSizes(NamedTuple):
    """Of each book, and the nodes of the bank accounts."""

    books: tuple[BookSizes, ...]
    nodes: int

    @classmethod
    def of(cls, tables: Sequence[Tables], first: ResolvedTrade, grid: Times, width: int = 1) -> "BlockSizes":
        valuations = first.valuations
        lag = float((valuations.times - valuations.cutoffs).max())
        books = tuple(sizes_of(own, lag, width > 1) for own in tables)
        compounds = any(own.compounds for own in books)
        return cls(books, bucket(len(account_nodes(grid, valuations.distinct)), 64) if compounds else 0)

    @classmethod
    def largest(cls, sizes: Sequence["BlockSizes"]) -> "BlockSizes":
        return jax.tree.map(lambda *each: max(each), *sizes)


def books_of(
    tables: Sequence[Tables],
    sizes: BlockSizes,
    holders: Int[np.ndarray, " trades"],
    width: int,
    first: ResolvedTrade,
    grid: Times,
) -> tuple[Books, list[Lookup]]:
    """`holders` has each trade's column. The lookups say where the scenarios have the books' own times."""
    books = tuple(_book(own, size, holders, width) for own, size in zip(tables, sizes.books, strict=True))
    valued = first.valuations.distinct
    wanted = []
    for book in books:
        if book.term is not None:
            wanted.append((book.term.periods.fixes, book.term.periods.open))
        if (singles := book.singles) is not None:
            wanted.append((singles.periods.fixes, singles.periods.open & ~singles.compounds))
            wanted += [] if singles.resets is None else [(singles.resets.times, singles.resets.waiting)]
    lookups = [Lookup.of(times, grid, needed & (times <= valued[-1] + MINUTE)) for times, needed in wanted]  # type: ignore[arg-type]
    nodes = None
    if sizes.nodes:
        nodes = account_nodes(grid, valued)
        nodes = np.pad(nodes, (0, sizes.nodes - len(nodes)), "edge")
        lookups.append(Lookup.of(nodes, grid))
    return Books(books, nodes, first.settles_in_cash), lookups  # type: ignore[arg-type]
