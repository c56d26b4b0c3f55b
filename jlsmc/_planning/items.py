"""Writes a bound trade, or a block of linear trades, as padded arrays: the items of the executor."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import namespace
from .._estimators.books import Books, spreads_of
from .._estimators.coupons import RowTimes
from .._estimators.priced_trade import History, PricedTrade, Timeline, Traits
from .._estimators.values import Holding, PremiumFlow
from .._execution.batches import bucket, stack_numbers
from .._execution.programs import compiled
from .._models.world import World
from .._scenarios.generator import LONGEST_STEP, Generator
from .._scenarios.observe import Lookup
from .._scenarios.steps import Steps
from .._scenarios.submarket import Submarket
from .._spec import replace
from .._time import LONG_AGO, MINUTE, Times, locate, merge, refine
from .._trades.base import Events
from .._trades.coupons import Coupons
from .binding import ResolvedTrade, ValuationTimes
from .books import BlockSizes, Tables, books_of
from .coupon_columns import coupon_columns
from .linear import LinearBlock, LinearGroup
from .market_parts import MarketParts
from .tracing import Payoff

_spreads_of = compiled(spreads_of)
# Where steps leave a bias, a short life takes as many as this, but none that is shorter than an hour.
_FEWEST_STEPS = 16
_SHORTEST_STEP = 60 * MINUTE


class Item(NamedTuple):
    """`rows` and `lookup` have a leading axis of the kinds of row. `lookup` has the rows' times, then the
    events' and then the legs'; `fit_rows` are the rows' places among the fit's times."""

    market: Submarket | None
    priced: PricedTrade | None
    timeline: Timeline | None
    holding: Holding
    rows: RowTimes
    fit_rows: Int[Array, "kinds dates"]
    lookup: Lookup


class Sizes(NamedTuple):
    """The lengths of a trade's arrays, and the most flows that it owes at once."""

    events: int = 0
    to_maturity: int = 0
    backward: int = 0
    design: int = 0
    times: int = 0
    coupons: int = 0
    owed_flows: int = 0


class Nodes(NamedTuple):
    """The times of a trade's paths, from 0."""

    to_maturity: Times
    backward: Times
    design: Times

    @classmethod
    def of(cls, resolved: ResolvedTrade, world: World, designed_to_maturity: bool) -> "Nodes":
        events = resolved.events.times[resolved.events.times > MINUTE]
        times = resolved.valuations.distinct
        step = resolved.pricing._max_step(world, resolved.observables)
        own_steps = resolved.pricing._has_own_steps(world, resolved.observables)
        if resolved.pricing._has_step_bias(world, resolved.observables) and not own_steps:
            step = min(step, max(resolved.last_event / _FEWEST_STEPS, _SHORTEST_STEP))
        changes = resolved.pricing._stops(world, resolved.observables)
        changes = changes[(changes < resolved.last_event) & (locate(changes, events) < 0)]  # type: ignore[arg-type]
        stops = merge(0, events, times[times < resolved.last_event], changes[locate(changes, times) < 0])
        backward = refine(stops, min(step, LONGEST_STEP))
        design = backward[:-1] if designed_to_maturity else stops[stops <= min(times[-1], stops[-1] - MINUTE)]
        return cls(
            refine(merge(0, events, changes), step),
            backward,
            refine(merge(0, design), min(world.max_step, LONGEST_STEP)),
        )


def _overlap(starts: Times, ends: Times, resolved: ResolvedTrade) -> int:
    """The most flows that are fixed by a row's time and paid after its cutoff, with two minutes to spare."""
    times, cutoffs = resolved.valuations[:2]
    fixed = np.sort(starts).searchsorted(times + 2 * MINUTE, "right")
    return int((fixed - np.sort(ends).searchsorted(cutoffs, "right")).max())


def trade_sizes(resolved: ResolvedTrade, payoff: Payoff, nodes: Nodes | None, deferred: bool) -> Sizes:
    events = resolved.events
    count = len(resolved.events.times)
    sizes = Sizes(
        coupons=0 if events._coupons is None else bucket(len(events._coupons.ends), 64, 4),
        events=bucket(count, 16) if payoff.paddable and count > 1 else count,
        owed_flows=bucket(_overlap(events.times, events.payments, resolved), 4) if deferred else 0,  # type: ignore[arg-type]
    )
    if nodes is None:
        return sizes
    return sizes._replace(
        to_maturity=bucket(len(nodes.to_maturity) - 1, 16 if len(nodes.to_maturity) > 2 or count > 1 else 1),
        backward=bucket(len(nodes.backward) - 1, 64),
        design=bucket(len(nodes.design) - 1, 64, 4),
        times=bucket(len(resolved.valuations.distinct), 64),
    )


def _in_front(tree: PyTree, size: int, fill: float | None = None) -> PyTree:
    """Padding is `fill`, or repeats the first entry, which keeps a trade's formulas finite."""

    def pad(array: Array) -> Array:
        xp = namespace(array)
        missing = size - len(array)
        first = (
            array[:1]
            if fill is None and len(array)
            else np.full((1, *array.shape[1:]), fill or 0, array.dtype)
        )
        return xp.concatenate([xp.repeat(first, missing, 0), array])

    return jax.tree.map(pad, tree)


def _item(valuations: ValuationTimes, holding: Holding, lookups: list[Lookup], grid: Times) -> Item:
    """`lookups` are those of the events and of the books."""
    times, cutoffs, distinct, _ = valuations
    columns = zip(Lookup.of(times, grid), *lookups, strict=True)
    lookup = Lookup._make(
        np.concatenate([own, *(np.broadcast_to(x, (len(times), len(x))) for x in shared)], 1)
        for own, *shared in columns
    )
    return Item(None, None, None, holding, RowTimes(times, cutoffs), locate(times, distinct), lookup)  # type: ignore[arg-type]


def linear_item(block: LinearBlock, group: LinearGroup, parts: MarketParts, grid: Times) -> Item:
    first = block.trades[0]
    books, lookups = books_of(block.tables, group.sizes, block.holders, group.width, first, grid)
    holding = Holding(np.ones(group.width), np.zeros(0), books, 0.0, 0, None, first.break_time)  # type: ignore[arg-type]
    return _item(first.valuations, holding, lookups, grid)._replace(market=parts.submarket(first.observables))


class Draft(NamedTuple):
    """A trade with events, before it is padded. `tables` are those of its legs."""

    resolved: ResolvedTrade
    payoff: Payoff
    traits: Traits
    market: Submarket
    nodes: Nodes | None
    sizes: Sizes
    tables: list[Tables]
    premium: PremiumFlow | None


def _entered_coupons(resolved: ResolvedTrade, parts: MarketParts, size: int) -> Coupons | None:
    if (coupons := resolved.events._coupons) is None:
        return None
    currency = resolved.observables.currency
    projections = parts.projections(currency)
    anchors = merge(resolved.valuations.distinct, resolved.events.times)
    periods = coupon_columns(resolved.legs, [0] * len(resolved.legs), list(projections), anchors).periods
    discounting = parts.world_of(resolved.observables).curves[currency]
    spreads = _spreads_of(_in_front(periods, size, 0), discounting, (*projections.values(),))
    times = {name: _in_front(getattr(coupons, name), size, LONG_AGO) for name in ("starts", "ends", "fixes")}
    coupons = _in_front(coupons, size, 0)
    return replace(coupons, **times, basis=coupons.floats * spreads.unfixed)


def trade_item(
    draft: Draft,
    sizes: Sizes,
    book_sizes: BlockSizes | None,
    parts: MarketParts,
    generator: Generator,
    signs: Float[np.ndarray, " replicates"],
) -> Item:
    resolved, payoff, traits, market, nodes, _, tables, _ = draft
    own = resolved.events
    size = sizes.events
    grid = np.asarray(generator.grid)
    times, terms = _in_front(own.times, size, LONG_AGO), _in_front(own.terms, size)
    books: Books | None = None
    lookups = [Lookup.of(times, grid, times <= resolved.valuations.times.max() + MINUTE)]
    if book_sizes is not None:
        books, of_books = books_of(tables, book_sizes, np.zeros(1, int), 1, resolved, grid)
        lookups += of_books
    quantity = stack_numbers([resolved.trade.quantity])
    delivers = float(resolved.trade._delivers)
    holding = Holding(quantity, signs, books, delivers, sizes.owed_flows, draft.premium, resolved.break_time)  # type: ignore[arg-type]
    item = _item(resolved.valuations, holding, lookups, grid)
    if resolved.projection is not None:
        terms = terms | {"basis": resolved.projection.basis(terms["start"], terms["end"])}
    events: Events = replace(
        own,
        times=times,
        payments=_in_front(own.payments, size, LONG_AGO),
        exercisable=_in_front(own.exercisable, size, False),
        terms=terms,
        _coupons=_entered_coupons(resolved, parts, sizes.coupons),
    )
    real = _in_front(np.full(len(own.times), resolved.last_payment > MINUTE), size, False)
    history = History(
        _in_front(resolved.history.known, size, False), _in_front(resolved.history.values, size)
    )
    minutes = np.round(np.maximum(events.times, 0) / MINUTE).astype(np.uint32)
    priced = PricedTrade(
        payoff.sealed,
        payoff.choices,
        events,
        real,
        minutes,  # type: ignore[arg-type]
        history,
        market,
        resolved.pricing,
        traits,
        parts.basis(resolved.observables),
    )
    timeline = None if nodes is None else _timeline(resolved, events.times, nodes, sizes, generator)  # type: ignore[arg-type]
    return item._replace(priced=priced, timeline=timeline)


def _timeline(
    resolved: ResolvedTrade, events: Times, nodes: Nodes, sizes: Sizes, generator: Generator
) -> Timeline:
    distinct = resolved.valuations.distinct
    grid = np.asarray(generator.grid)
    times = np.pad(distinct, (0, sizes.times - len(distinct)), "edge")
    to_maturity, backward, design = (
        Steps.through(own, events, size) for own, size in zip(nodes, sizes[1:4], strict=True)
    )

    def places(times: Times) -> Int[np.ndarray, " times"]:
        return np.maximum(np.searchsorted(nodes.design, times + MINUTE) - 1, 0)

    external = None
    if generator.external is not None:
        ends = np.append(0, design.ends)
        external = Lookup.of(ends, grid), ends <= grid[-1] + MINUTE
    return Timeline(
        times,  # type: ignore[arg-type]
        np.arange(len(times)) < len(distinct),  # type: ignore[arg-type]
        to_maturity,
        backward,
        design,
        places(events),  # type: ignore[arg-type]
        places(times),  # type: ignore[arg-type]
        places(backward.starts),  # type: ignore[arg-type]
        Lookup.of(np.append(events, times), grid),
        external,
    )
