"""Binds a trade's legs to the market's curves and fixings, and writes blocks of them out as padded arrays."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _calendars
from .._arrays import is_traced, namespace
from .._estimators.coupons import Book, CapsAndFloors, Fixed, Legs, Resets
from .._execution.batches import stack
from .._execution.programs import compiled
from .._market.curves import DiscountCurve
from .._market.indices import Conventions
from .._scenarios.observe import Lookup
from .._spec import replace
from .._time import MINUTE, Times, locate, merge, refine
from .._trades.coupons import Coupons, Leg, joined
from .fixings import Fixings

# The time of a padded event or coupon.
LONG_AGO = -1000.0
TIMES = ("starts", "ends", "fixes", "firsts", "lasts")
_OTHERS = ("accruals", "sides", "gearings", "floats", "compounds", "basis", "legs")


class Projection(NamedTuple):
    """Today's curves of an index and of its currency. On a scenario they keep this ratio."""

    projecting: DiscountCurve
    discounting: DiscountCurve

    def basis(self, starts: Times, ends: Times) -> Array:
        """The log of the index's growth over the currency's."""
        return _log_growth(self.projecting, starts, ends) - _log_growth(self.discounting, starts, ends)  # type: ignore[arg-type]


def projection_of(curves: Mapping[str, DiscountCurve], index: str, currency: str) -> Projection:
    return Projection(curves.get(index, curves[currency]), curves[currency])


@compiled
def _log_growth(curve: DiscountCurve, starts: Array, ends: Array) -> Array:
    return curve.log_discount(jnp.maximum(starts, 0)) - curve.log_discount(jnp.maximum(ends, 0))


class BoundLegs(NamedTuple):
    """Beside a trade's `Coupons`: what `Fixed`, `CapsAndFloors` and `Resets` need, coupon by coupon."""

    legs: tuple[Leg, ...]
    # The first is the trade's own.
    currencies: tuple[str, ...]
    # For each leg, unless the currency's own bonds give its rates exactly.
    projections: tuple[Projection | None, ...]
    given: Float[Array, " coupons"]
    open: Bool[np.ndarray, " coupons"]
    options: CapsAndFloors | None
    resets: Resets | None

    @property
    def apart(self) -> Bool[np.ndarray, " coupons"]:
        """The coupons that are valued one by one."""
        found = np.zeros(len(self.open), bool) if self.resets is None else self.resets.waiting
        return found if self.options is None else found | self.options.capped | self.options.floored  # type: ignore[return-value]


def bind_legs(
    legs: tuple[Leg, ...],
    coupons: Coupons,
    currencies: tuple[str, ...],
    curves: Mapping[str, DiscountCurve],
    fixings: Fixings,
    live: bool,
    snap: Callable[[Times], Times],
) -> tuple[Coupons, BoundLegs]:
    """`snap` moves times on to the valuation times that they are within a minute of."""
    given, opens, firsts = zip(*(_past(leg, fixings, live) for leg in legs), strict=True)
    coupons = replace(coupons, firsts=np.concatenate(firsts))
    resets = None
    if any(leg.reset for leg in legs):
        rates, waiting, times = map(joined, zip(*(_resets(leg, fixings) for leg in legs), strict=True))
        coupons = replace(coupons, sides=coupons.sides * rates)
        resets = Resets(waiting, snap(times), None)  # type: ignore[arg-type]
    snapped = snap(np.stack([getattr(coupons, name) for name in TIMES]))
    return replace(coupons, **dict(zip(TIMES, snapped, strict=True))), BoundLegs(
        legs,
        currencies,
        tuple(_projection(leg, curves) for leg in legs),
        joined(list(given)),
        np.concatenate(opens),
        _options(legs) if any(leg.cap is not None or leg.floor is not None for leg in legs) else None,
        resets,
    )


def _projection(leg: Leg, curves: Mapping[str, DiscountCurve]) -> Projection | None:
    if isinstance(leg.rate_index, Conventions):
        return projection_of(curves, leg.rate_index.name, leg.currency)
    late = leg.rate_index is not None and (leg.periods.payments != leg.periods.ends).any()
    return projection_of(curves, leg.currency, leg.currency) if late else None


def _past(leg: Leg, fixings: Fixings, live: bool) -> tuple[Array, Bool[np.ndarray, " periods"], Times]:
    """The log growth that the fixings give, whether there is more to come, and from when."""
    starts, ends, accruals, _, days = leg.periods
    given = np.zeros(len(ends))
    due = np.flatnonzero(leg.fixing_times < MINUTE)
    opens = np.full(len(ends), leg.rate_index is not None)
    if leg.rate_index is None or not live or not due.size:
        return given, opens, starts  # type: ignore[return-value]
    if isinstance(index := leg.rate_index, str):
        known, rates = fixings.history((index,), starts, True)
        return namespace(rates).log1p(known * rates[:, 0] * accruals), ~known, starts  # type: ignore[return-value]
    assert days is not None
    firsts = starts.copy()
    parts = []
    for k in due:
        logs, reached = (_compounded if index.overnight else _fixed)(index, days[k], days[k + 1], fixings)
        parts.append(logs)
        opens[k] = reached < days[k + 1]
        if index.overnight and reached != days[k]:
            firsts[k] = fixings.clock.time(reached)
    return namespace(parts).asarray([*parts, *given[len(parts) :]]), opens, firsts


def _fixed(index: Conventions, start: str, end: str, fixings: Fixings) -> tuple[Array | float, str]:
    """The log growth that is known, and the day up to which it is."""
    rates = fixings.on(index.name, [index.fixing_day(start)])
    if not rates:
        return 0.0, start
    return namespace(rates).log1p(rates[0] * index.accruals((start, end))[0]), end


def _compounded(index: Conventions, start: str, end: str, fixings: Fixings) -> tuple[Array | float, str]:
    days = _business_days(index, start, end, str(fixings.clock.valuation_date))
    rates = fixings.on(index.name, days[:-1])
    edges = (start, *(min(day, end) for day in days[1 : len(rates) + 1]))
    xp = namespace(rates)
    return xp.log1p(xp.asarray(rates) * index.accruals(edges)).sum() if rates else 0.0, edges[-1]


@functools.lru_cache(maxsize=4096)
def _business_days(index: Conventions, start: str, end: str, today: str) -> tuple[str, ...]:
    """Those whose fixings a period uses up to today, and the next."""
    days = [index.fixing_day(start)]
    while days[-1] <= today and days[-1] < end:
        days.append(_calendars.business_days_later(days[-1], 1, index.calendar))
    return tuple(days)


def _resets(leg: Leg, fixings: Fixings) -> tuple[Array, Bool[np.ndarray, " periods"], Times]:
    """The exchange rates that are known, 1 elsewhere; which are still to come; and when."""
    count = len(leg.periods.ends)
    if leg.reset is None:
        return np.ones(count), np.zeros(count, bool), np.zeros(count)  # type: ignore[return-value]
    resets = np.arange(count) >= leg.reset.first
    known, rates = fixings.history((fixings.pair(leg.reset.currency, leg.currency),), leg.reset.times, resets)
    return namespace(rates).where(known, rates[:, 0], 1), resets & ~known, leg.reset.times


def _options(legs: tuple[Leg, ...]) -> CapsAndFloors:
    def columns(leg: Leg) -> Iterator[Array]:
        ones = np.ones(len(leg.periods.ends))
        bounds = (leg.cap, leg.floor)
        yield from (ones * (0.0 if bound is None else bound) for bound in bounds)  # type: ignore[misc]
        yield from (ones * flag > 0 for flag in (*(bound is not None for bound in bounds), leg.only_option))  # type: ignore[misc]

    return CapsAndFloors(*(joined(list(parts)) for parts in zip(*map(columns, legs), strict=True)))


Bundle = tuple[Coupons, BoundLegs]


def maturities(bundles: Sequence[Bundle]) -> Times:
    return merge(0, *(np.maximum(edges, 0) for own, _ in bundles for edges in (own.starts, own.ends)))


def fixing_times(bundles: Sequence[Bundle]) -> Times:
    """When the scenarios' factors or bank accounts are needed."""
    times = [own.fixes[own.floats] for own, _ in bundles]
    times += [x[own.compounds] for own, _ in bundles if own.compounds.any() for x in (own.firsts, own.lasts)]
    times += [legs.resets.times[legs.resets.waiting] for _, legs in bundles if legs.resets is not None]
    return merge(0, np.maximum(np.concatenate(times), 0))


def _table(rows: Sequence[Array], size: int, fill: float = 0) -> Array:
    """Rows of several lengths, padded in front."""
    if is_traced(rows):
        return jnp.stack([jnp.pad(row, (size - len(row), 0), constant_values=fill) for row in rows])
    table = np.full((len(rows), size), fill, rows[0].dtype)
    for k, row in enumerate(rows):
        table[k, size - len(row) :] = row
    return table  # type: ignore[return-value]


def _book(bundles: Sequence[Bundle], place: int, size: int, bonds: int, fixings: Times) -> Book:
    """The coupons in each trade's currency at `place`."""
    chosen = [
        slice(None)
        if len(legs.currencies) == 1
        else np.flatnonzero(np.array([leg.currency == legs.currencies[place] for leg in legs.legs])[own.legs])
        for own, legs in bundles
    ]

    def table(rows: Sequence[Array], fill: float = 0) -> Array:
        kept = [row if isinstance(k, slice) else row[k] for row, k in zip(rows, chosen, strict=True)]
        return _table(kept, size, fill)

    def places(times: Array) -> Array:
        return np.maximum(locate(np.maximum(times, 0), fixings), 0)

    owns, bound = zip(*bundles, strict=True)
    columns = {name: table([getattr(own, name) for own in owns], LONG_AGO) for name in TIMES}
    columns |= {name: table([getattr(own, name) for own in owns]) for name in _OTHERS}
    notionals, rates = stack([(own.notionals, own.rates) for own in owns])
    coupons = replace(owns[0], **columns, notionals=notionals, rates=rates)
    given, opens = table([legs.given for legs in bound]), table([legs.open for legs in bound])
    distinct = {tuple(map(id, each)): each for legs in bound for each in legs.projections if each is not None}
    for key, projection in distinct.items():
        uses = [np.array([tuple(map(id, each or ())) == key for each in legs.projections]) for legs in bound]
        if (mask := table([own[coupons.legs] for own, coupons in zip(uses, owns, strict=True)])).any():
            periods = coupons.firsts, coupons.lasts, coupons.starts, coupons.ends
            given, basis = _with_basis(projection, periods, coupons.basis, given, opens, mask)
            coupons = replace(coupons, basis=basis)
    options = resets = None
    if bound[0].options is not None:
        options = CapsAndFloors(*map(table, zip(*(legs.options for legs in bound), strict=True)))
    if bound[0].resets is not None:
        waiting, times = (table([legs.resets[k] for legs in bound]) for k in (0, 1))
        resets = Resets(waiting, times, places(times))
    edges = np.maximum([coupons.starts, coupons.ends], 0)
    times = merge(0, edges.ravel())  # type: ignore[assignment]
    return Book(
        coupons,
        Fixed(given, opens, places(coupons.fixes), places(coupons.firsts), places(coupons.lasts)),
        options,
        resets,
        np.pad(times, (0, bonds - len(times)), "edge"),  # type: ignore[arg-type]
        np.arange(bonds) < len(times),  # type: ignore[arg-type]
        *locate(edges, times),  # type: ignore[arg-type]
    )


@compiled
def _with_basis(
    projection: Projection, times: tuple[Array, ...], basis: Array, given: Array, opens: Array, mask: Array
) -> tuple[Array, Array]:
    """`given` with the index's basis, and `Coupons.basis`, for the coupons in `mask`."""
    growth, own = (opens * _log_growth(curve, *times[:2]) for curve in projection)
    delayed = _log_growth(projection.discounting, *times[2:])
    return given + mask * (growth - own), jnp.where(mask, given + growth - delayed, basis)


def account_nodes(grid: Times, valued: Times) -> Times:
    """The valuation times, the simulation's steps between them, and more where those are long.

    The trapezoid rule over steps h leaves out (h / 2t)^2 of the account's variance at t. So a step is at most
    an eighth of its end, or else two weeks, over which it leaves out 0.2 basis points at a volatility of 1%.
    """
    steps = grid[grid < valued[-1]]
    nodes = np.sort(np.append(valued, steps[locate(steps, valued) < 0]))
    return refine(nodes, np.maximum(nodes[1:] / 8, 1 / 26))


def legs_of(
    bundles: Sequence[Bundle],
    lengths: tuple[int, int, int],
    most: tuple[int, int],
    grid: Times,
    valued: Times,
) -> tuple[Legs, list[Lookup]]:
    """`lengths` are those of the coupons, of the tables of times and of the accounts' nodes. The lookups say
    where the scenarios have the times at which rates fix, and the nodes."""
    size, bonds, count = lengths
    times = fixing_times(bundles)
    books = tuple(_book(bundles, k, size, bonds, times) for k in range(len(bundles[0][1].currencies)))
    times = np.pad(times, (0, bonds - len(times)), "edge")
    needed = np.zeros(bonds, bool)
    for coupons, fixed, _, resets, *_ in books:
        needed[fixed.places[coupons.floats & ~coupons.compounds]] = True
        if resets is not None:
            needed[resets.places[resets.waiting]] = True
    lookups = [Lookup.of(times, grid, needed & (times <= valued[-1] + MINUTE))]
    nodes = None
    if count:
        nodes = np.pad(nodes := account_nodes(grid, valued), (0, count - len(nodes)), "edge")
        lookups.append(Lookup.of(nodes, grid))
    return Legs(books, times, nodes, most), lookups  # type: ignore[arg-type]
