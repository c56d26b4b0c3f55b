"""Writes a bound trade, or a block of swaps, out as padded arrays: the items that the executor maps over."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import namespace, take
from .._estimators.priced_trade import History, PricedTrade, Timeline, Traits
from .._estimators.values import Holding, RowTimes
from .._execution.batches import bucket, stack
from .._models.world import World
from .._scenarios.generator import LONGEST_STEP, Generator
from .._scenarios.observe import Lookup
from .._scenarios.steps import Steps
from .._scenarios.submarket import Submarket
from .._spec import replace
from .._time import MINUTE, Times, locate, merge, refine
from .._trades.base import Events
from .binding import ResolvedTrade, last_payment
from .legs import LONG_AGO, Bundle, account_nodes, fixing_times, legs_of, maturities
from .tracing import Payoff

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
    """The lengths of an item's arrays; the most flows and coupons that are owed at once; the most coupons
    that are valued apart; and the nodes of the bank accounts."""

    events: int = 0
    to_maturity: int = 0
    backward: int = 0
    design: int = 0
    times: int = 0
    coupons: int = 0
    bonds: int = 0
    owed_flows: int = 0
    owed_coupons: int = 0
    apart: int = 0
    nodes: int = 0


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


def _bundles(trades: list[ResolvedTrade]) -> list[Bundle]:
    return [(resolved.coupons, resolved.legs) for resolved in trades if resolved.legs is not None]


def leg_sizes(trades: list[ResolvedTrade], grid: Times) -> Sizes:
    if not (bundles := _bundles(trades)):
        return Sizes()
    compounds = any(own.compounds.any() for own, _ in bundles)
    valued = trades[0].valuations.distinct
    started = max(_overlap(own.fixes, own.ends, trades[0]) for own, _ in bundles)  # type: ignore[arg-type]
    return Sizes(
        coupons=bucket(max(len(own.ends) for own, _ in bundles), 64, 4),
        bonds=bucket(max(len(maturities(bundles)), len(fixing_times(bundles))), 64, 4),
        owed_coupons=bucket(started, 4),
        apart=bucket(max(int(legs.apart.sum()) for _, legs in bundles), 64, 4),
        nodes=bucket(len(account_nodes(grid, valued)), 64) if compounds else 0,
    )


def trade_sizes(
    resolved: ResolvedTrade, payoff: Payoff, nodes: Nodes | None, deferred: bool, grid: Times
) -> Sizes:
    events = resolved.events
    count = len(resolved.events.times)
    sizes = leg_sizes([resolved], grid)._replace(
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


def _item(
    trades: list[ResolvedTrade],
    sizes: Sizes,
    generator: Generator,
    signs: Float[np.ndarray, " replicates"],
    events: Times,
) -> Item:
    times, cutoffs, distinct, _ = trades[0].valuations
    grid = np.asarray(generator.grid)
    legs = None
    lookups = [Lookup.of(events, grid, events <= times.max() + MINUTE)]
    if sizes.coupons:
        lengths = (sizes.coupons, sizes.bonds, sizes.nodes)
        most = (sizes.owed_coupons, sizes.apart)
        legs, fixings = legs_of(_bundles(trades), lengths, most, grid, distinct)
        lookups += fixings
    lookup = Lookup(
        *(  # type: ignore[arg-type]
            np.concatenate([own, *(np.broadcast_to(x, (len(times), len(x))) for x in shared)], 1)
            for own, *shared in zip(Lookup.of(times, grid), *lookups, strict=True)
        )
    )
    quantity = stack([b.trade.quantity for b in trades])
    delivers = float(trades[0].trade._delivers)
    holding = Holding(quantity, signs, legs, delivers, sizes.owed_flows)  # type: ignore[arg-type]
    return Item(None, None, None, holding, RowTimes(times, cutoffs), locate(times, distinct), lookup)  # type: ignore[arg-type]


def legs_item(trades: list[ResolvedTrade], market: Submarket, sizes: Sizes, generator: Generator) -> Item:
    return _item(trades, sizes, generator, np.zeros(0), np.zeros(0))._replace(market=market)


def trade_item(
    resolved: ResolvedTrade,
    payoff: Payoff,
    traits: Traits,
    market: Submarket,
    nodes: Nodes | None,
    sizes: Sizes,
    generator: Generator,
    signs: Float[np.ndarray, " replicates"],
) -> Item:
    own = resolved.events
    size = sizes.events
    times, terms = _in_front(own.times, size, LONG_AGO), _in_front(own.terms, size)
    item = _item([resolved], sizes, generator, signs, times)
    if resolved.projection is not None:
        terms = terms | {"basis": resolved.projection.basis(terms["start"], terms["end"])}
    events: Events = replace(
        own,
        times=times,
        payments=_in_front(own.payments, size, LONG_AGO),
        exercisable=_in_front(own.exercisable, size, False),
        terms=terms,
        _coupons=item.holding.legs and take(item.holding.legs.books[0].coupons, 0),
    )
    real = _in_front(np.full(len(own.times), last_payment(own) > MINUTE), size, False)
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
