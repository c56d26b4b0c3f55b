"""Writes a bound trade, or a block of swaps, out as padded arrays: the items that the executor maps over."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import namespace
from .._estimators.coupons import Legs
from .._estimators.position import History, Position, Timeline, Traits
from .._estimators.values import Holding, Rows
from .._execution.batches import bucket, stack
from .._models.world import World
from .._scenarios.generator import LONGEST_STEP, Generator
from .._scenarios.observe import Lookup
from .._scenarios.steps import Steps
from .._scenarios.submarket import Submarket
from .._spec import replace
from .._time import MINUTE, Times, locate, merge, refine
from .._trades.base import Events
from .._trades.coupons import Coupons
from .binding import Bound, last_payment
from .tracing import Payoff

# The time of a padded event or coupon.
_LONG_AGO = -1000.0


class Item(NamedTuple):
    """`rows` and `lookup` have a leading axis of the kinds of row. `lookup` has the rows' times, then the
    events' and then the legs' maturities; `fit_rows` are the rows' places among the fit's times."""

    market: Submarket | None
    position: Position | None
    timeline: Timeline | None
    holding: Holding
    rows: Rows
    fit_rows: Int[Array, "kinds dates"]
    lookup: Lookup


class Sizes(NamedTuple):
    """The lengths of an item's arrays. The last two count the flows and coupons that are owed at once."""

    events: int = 0
    to_maturity: int = 0
    backward: int = 0
    design: int = 0
    times: int = 0
    coupons: int = 0
    bonds: int = 0
    owed_flows: int = 0
    owed_coupons: int = 0


class Nodes(NamedTuple):
    """The times of a trade's paths, from 0."""

    to_maturity: Times
    backward: Times
    design: Times

    @classmethod
    def of(cls, bound: Bound, world: World, designed_to_maturity: bool) -> "Nodes":
        events, times = bound.events.times[bound.events.times > MINUTE], bound.valuations.distinct
        step = bound.pricing._max_step(world, bound.observables)
        changes = bound.pricing._stops(world, bound.observables)
        changes = changes[(changes < bound.last_event) & (locate(changes, events) < 0)]  # type: ignore[arg-type]
        stops = merge(0, events, times[times < bound.last_event], changes[locate(changes, times) < 0])
        backward = refine(stops, min(step, LONGEST_STEP))
        design = backward[:-1] if designed_to_maturity else stops[stops <= min(times[-1], stops[-1] - MINUTE)]
        return cls(
            refine(merge(0, events, changes), step),
            backward,
            refine(merge(0, design), min(world.max_step, LONGEST_STEP)),
        )


def _overlap(starts: Times, ends: Times, bound: Bound) -> int:
    """The most flows that are fixed by a row's time and paid after its cutoff, with two minutes to spare."""
    times, cutoffs = bound.valuations[:2]
    fixed = np.sort(starts).searchsorted(times + 2 * MINUTE, "right")
    return int((fixed - np.sort(ends).searchsorted(cutoffs, "right")).max())


def _maturities(bounds: list[Bound]) -> Times:
    return merge(
        0,
        *(np.maximum(edges, 0) for b in bounds for edges in (b.coupons.starts, b.coupons.ends)),
    )


def leg_sizes(bounds: list[Bound]) -> Sizes:
    if bounds[0].events._coupons is None:
        return Sizes()
    coupons = [(b, b.events._coupons) for b in bounds if b.events._coupons is not None]
    return Sizes(
        coupons=bucket(max(len(own.ends) for _, own in coupons), 64, 4),
        bonds=bucket(len(_maturities(bounds)), 64, 4),
        owed_coupons=bucket(max(_overlap(own.starts, own.ends, b) for b, own in coupons), 4),  # type: ignore[arg-type]
    )


def trade_sizes(bound: Bound, payoff: Payoff, nodes: Nodes | None, deferred: bool) -> Sizes:
    events, count = bound.events, len(bound.events.times)
    sizes = leg_sizes([bound])._replace(
        events=bucket(count, 16) if payoff.paddable and count > 1 else count,
        owed_flows=bucket(_overlap(events.times, events.payments, bound), 4) if deferred else 0,  # type: ignore[arg-type]
    )
    if nodes is None:
        return sizes
    return sizes._replace(
        to_maturity=bucket(len(nodes.to_maturity) - 1, 16 if len(nodes.to_maturity) > 2 or count > 1 else 1),
        backward=bucket(len(nodes.backward) - 1, 64),
        design=bucket(len(nodes.design) - 1, 64, 4),
        times=bucket(len(bound.valuations.distinct), 64),
    )


def _in_front(tree: PyTree, size: int, fill: float | None = None) -> PyTree:
    """Padding is `fill`, or repeats the first entry, which keeps a trade's formulas finite."""

    def pad(array: Array) -> Array:
        xp, missing = namespace(array), size - len(array)
        first = (
            array[:1]
            if fill is None and len(array)
            else np.full((1, *array.shape[1:]), fill or 0, array.dtype)
        )
        return xp.concatenate([xp.repeat(first, missing, 0), array])

    return jax.tree.map(pad, tree)


def _padded_coupons(coupons: Coupons, size: int) -> Coupons:
    timing = {name: _in_front(getattr(coupons, name), size, _LONG_AGO) for name in ("starts", "ends")}
    rest = {
        name: _in_front(getattr(coupons, name), size, 0) for name in ("accruals", "sides", "floats", "legs")
    }
    return replace(coupons, **timing, **rest)


def _legs(bounds: list[Bound], sizes: Sizes, grid: Times, until: float) -> tuple[Legs, Lookup]:
    """Also where the scenarios have the maturities on which a floating rate fixes."""
    table = _maturities(bounds)
    coupons = stack([_padded_coupons(b.coupons, sizes.coupons) for b in bounds])
    known, rates = stack([History(*_in_front(b.coupon_history, sizes.coupons, 0)) for b in bounds])
    starts, ends = (locate(np.maximum(edges, 0), table) for edges in (coupons.starts, coupons.ends))
    maturities, needed = np.pad(table, (0, sizes.bonds - len(table)), "edge"), np.zeros(sizes.bonds, bool)
    needed[starts[(coupons.floats > 0) & (coupons.starts <= until + MINUTE)]] = True
    real = np.arange(sizes.bonds) < len(table)
    return Legs(coupons, maturities, real, starts, ends, known, rates[..., 0]), Lookup.of(  # type: ignore[arg-type]
        maturities, grid, needed
    )


def _item(
    bounds: list[Bound],
    sizes: Sizes,
    generator: Generator,
    signs: Float[np.ndarray, " replicates"],
    events: Times,
) -> Item:
    (times, cutoffs, distinct, _), grid = bounds[0].valuations, np.asarray(generator.grid)
    legs, lookups = None, [Lookup.of(events, grid, events <= times.max() + MINUTE)]
    if sizes.coupons:
        legs, fixings = _legs(bounds, sizes, grid, times.max())
        lookups.append(fixings)
    lookup = Lookup(
        *(  # type: ignore[arg-type]
            np.concatenate([own, *(np.broadcast_to(x, (len(times), len(x))) for x in shared)], 1)
            for own, *shared in zip(Lookup.of(times, grid), *lookups, strict=True)
        )
    )
    quantity, delivers = stack([b.trade.quantity for b in bounds]), float(bounds[0].trade._delivers)
    holding = Holding(quantity, signs, legs, delivers, (sizes.owed_flows, sizes.owed_coupons))  # type: ignore[arg-type]
    return Item(None, None, None, holding, Rows(times, cutoffs), locate(times, distinct), lookup)  # type: ignore[arg-type]


def legs_item(bounds: list[Bound], market: Submarket, sizes: Sizes, generator: Generator) -> Item:
    return _item(bounds, sizes, generator, np.zeros(0), np.zeros(0))._replace(market=market)


def trade_item(
    bound: Bound,
    payoff: Payoff,
    traits: Traits,
    market: Submarket,
    nodes: Nodes | None,
    sizes: Sizes,
    generator: Generator,
    signs: Float[np.ndarray, " replicates"],
) -> Item:
    own, size = bound.events, sizes.events
    events: Events = replace(
        own,
        times=_in_front(own.times, size, _LONG_AGO),
        payments=_in_front(own.payments, size, _LONG_AGO),
        exercisable=_in_front(own.exercisable, size, False),
        terms=_in_front(own.terms, size),
        _coupons=own._coupons and _padded_coupons(own._coupons, sizes.coupons),
    )
    real = _in_front(np.full(len(own.times), last_payment(own) > MINUTE), size, False)
    history = History(_in_front(bound.history.known, size, False), _in_front(bound.history.values, size))
    minutes = np.round(np.maximum(events.times, 0) / MINUTE).astype(np.uint32)
    position = Position(
        payoff.sealed,
        payoff.choices,
        events,
        real,
        minutes,  # type: ignore[arg-type]
        history,
        market,
        bound.pricing,
        traits,
    )
    timeline = None if nodes is None else _timeline(bound, events.times, nodes, sizes, generator)  # type: ignore[arg-type]
    return _item([bound], sizes, generator, signs, events.times)._replace(  # type: ignore[arg-type]
        position=position, timeline=timeline
    )


def _timeline(bound: Bound, events: Times, nodes: Nodes, sizes: Sizes, generator: Generator) -> Timeline:
    distinct, grid = bound.valuations.distinct, np.asarray(generator.grid)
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
