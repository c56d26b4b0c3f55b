"""Turns a job into arrays, grouped so that compilation grows with the kinds of trade and not their number."""

import collections
import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import flatten, namespace, take
from .._errors import JobError
from .._job import Job
from .._measures.agreements import Collateral, Credit, Funding, HazardCurve, NettingSet
from .._measures.xva import Default
from .._scenarios.generator import Generator
from .._scenarios.world import pillars
from .._spec import replace
from .._time import MINUTE, Clock, Times, locate, merge
from .._trades.base import Trade
from .._valuation.estimate import route
from .._valuation.methods import Valuation
from .._valuation.position import Position, Setting
from .payments import set_maturities
from .positions import Fixings, events_of, needs_of, position_of, pricing_of, stack

# Swaps are valued in blocks of at most this many trades, and of at most this many values.
_SWAPS, _SWAP_VALUES = 16, 2**23


class Margin(NamedTuple):
    """The terms that decide at which times a netting set's trades are valued."""

    period: float
    unpaid: bool


class Group(eqx.Module):
    """Trades that share their code. Positions have a leading axis of trades, or blocks of swaps."""

    setting: Setting
    positions: Position
    maturities: Float[Array, "blocks bonds"] | None
    route: str = eqx.field(static=True)


class Plan(eqx.Module):
    """Everything that compiled code needs. `books` holds the collateral terms of like netting sets."""

    generator: Generator
    valuation: Valuation
    groups: tuple[Group, ...]
    books: tuple[Collateral | None, ...]


@dataclasses.dataclass(frozen=True)
class Index:
    """What stays on the host: names, and where each one's numbers are."""

    times: Times
    # For each group: its trades' ids, and its book. For each book: its netting sets' names.
    ids: list[list[str]]
    book_of: list[int]
    sets: list[list[str]]
    # The last event of any trade whose fit steps backwards, which the design must reach.
    horizon: float
    counterparties: dict[str, Default]
    own_credit: Default | None
    funding: Funding | None
    positions: dict[str, Position]
    # Each netting set's last payment.
    maturities: dict[str, float]


def _margin(name: str, netting_set: NettingSet | None, clock: Clock) -> Margin | None:
    if netting_set is None or netting_set.collateral is None:
        return None
    where = f"netting_sets.{name}.collateral.margin_period"
    try:
        period = clock.time(netting_set.collateral.margin_period)
    except ValueError as error:
        raise JobError(f"{where}: {error}") from None
    if period < 0:
        raise JobError(f"{where}: must not be negative")
    return Margin(period, netting_set.collateral.flows == "unpaid")


def _rows(dates: Times, margin: Margin | None) -> tuple[Times, Times]:
    """Each row's valuation time, and the time after which flows count in it."""
    if margin is None:
        return dates, dates
    earlier = np.where(dates - margin.period < MINUTE, 0, dates - margin.period)
    extra = [(dates, earlier)] if margin.unpaid else []
    times, cutoffs = zip((dates, dates), (earlier, earlier), *extra, strict=True)
    return np.concatenate(times), np.concatenate(cutoffs)


def default_of(where: str, credit: Credit | None, clock: Clock) -> Default | None:
    if credit is None:
        return None
    if not isinstance(curve := credit.hazard_rate, HazardCurve):
        return Default(np.zeros(1), curve, credit.recovery)  # type: ignore[arg-type]
    try:
        ends = pillars(clock, curve.times, curve.hazard_rates, "hazard_rates")
    except JobError as error:
        raise error._under(f"{where}.hazard_rate") from None
    return Default(np.append(0, ends[:-1]), curve.hazard_rates, credit.recovery)  # type: ignore[arg-type]


def _overlap(starts: Any, ends: Any, times: Times, cutoffs: Times) -> int:
    """The most flows of any one trade that are fixed by a row's time and paid after its cutoff."""
    return max(
        int(
            (first.searchsorted(times + MINUTE, "right") - last.searchsorted(cutoffs + MINUTE, "right")).max()
        )
        for first, last in zip(np.sort(starts), np.sort(ends), strict=True)
    )


def _group(
    job: Job, generator: Generator, kind: Any, members: list[tuple[Trade, Position]], dates: Times
) -> Group:
    margin, needs, pricing, callable_ = kind
    positions, (times, cutoffs) = stack([position for _, position in members]), _rows(dates, margin)
    events, coupons, trade, valued = positions.events, positions.events._coupons, members[0][0], merge(times)
    grid, observed = np.asarray(generator.grid), np.asarray(events.times).ravel()
    if coupons is not None and (trade._only_coupons or trade._delivers):
        starts, ends = np.where(
            (coupons.floating != 0) | trade._delivers, [coupons.starts, coupons.ends], -np.inf
        )
        owed, observed = _overlap(starts, ends, times, cutoffs), np.append(observed, coupons.starts)
    else:
        owed = _overlap(events.times, events.payments, times, cutoffs)
    histories = [history for history in (positions.history, positions.coupon_history) if history is not None]
    setting = Setting(
        generator.world,
        pricing,
        needs,
        valued,  # type: ignore[arg-type]
        locate(times, valued),
        cutoffs,  # type: ignore[arg-type]
        # Beyond the grid only a design is needed, and there the nearest earlier time will do.
        bridged_events=bool((locate(observed[(observed > 0) & (observed < grid[-1])], grid) < 0).any()),
        bridged_times=bool((locate(valued, grid) < 0).any()),
        seasoned=any(history.known.any() for history in histories),
        callable=callable_,
        deferred=bool((events.payments > events.times + MINUTE).any()),
        owed=owed,
        unpaid=margin is not None and margin.unpaid,
    )
    chosen = route(trade, setting, job.valuation)
    if chosen != "coupons":
        return Group(setting, positions, None, chosen)
    count = len(members)
    blocks = math.ceil(count / np.clip(_SWAP_VALUES // (len(times) * generator.count), 1, _SWAPS))
    order = np.arange(blocks * math.ceil(count / blocks)).reshape(blocks, -1)
    positions = take(positions, np.minimum(order, count - 1))
    positions = eqx.tree_at(lambda p: p.trade.quantity, positions, positions.trade.quantity * (order < count))
    coupons = positions.events._coupons
    tables = [
        merge(np.maximum(np.append(starts, ends), 0))
        for starts, ends in zip(coupons.starts, coupons.ends, strict=True)
    ]
    width = max(map(len, tables))
    return Group(
        setting,
        positions,
        np.stack([np.pad(table, (0, width - len(table)), mode="edge") for table in tables]),  # type: ignore[arg-type]
        chosen,
    )


def _structure(position: Position) -> Any:
    """Equal for positions that can be stacked."""
    leaves, structure = flatten((position.trade, position.events.terms))
    own = len(jax.tree.leaves(position.trade))
    return structure, tuple(
        leaf if isinstance(leaf, str) or callable(leaf) else np.shape(leaf)[k >= own :]
        for k, leaf in enumerate(leaves)
    )


def plan(job: Job, by_netting_set: bool = False) -> tuple[Plan, Index]:
    """`job` has been through `as_arrays`. All its trades' mistakes are reported at once.

    `by_netting_set` keeps each set's swaps in few blocks, for work that takes one set at a time.
    """
    clock = job._clock
    generator, fixings = Generator.of(job.market, job.scenarios, clock), Fixings(job)
    world, dates = generator.world, np.asarray(generator.grid)[generator.exposed]
    margins = {
        name: _margin(name, job.netting_sets.get(name), clock)
        for name in sorted({trade.netting_set for trade in job.trades})
    }
    books = {margin: [name for name in margins if margins[name] == margin] for margin in margins.values()}
    places = {name: k for names in books.values() for k, name in enumerate(names)}
    valued = {margin: merge(_rows(dates, margin)[0]) for margin in books}
    clocks = {margin: dataclasses.replace(clock, _valued=tuple(times)) for margin, times in valued.items()}
    problems = [
        f"trades.{name}.id: is used by {count} trades"
        for name, count in collections.Counter(t.id for t in job.trades).items()
        if count > 1
    ]
    kinds: dict[Any, Any] = {}
    members, positions = collections.defaultdict(list), {}
    for trade in job.trades:
        try:
            margin, needs = margins[trade.netting_set], needs_of(trade, job, world)
            events = events_of(trade, clocks[margin])
            callable_ = bool(events.exercisable.any())
            pricing = pricing_of(trade, job, world, needs, callable_)
            position = position_of(
                trade, events, needs, fixings, pricing._max_step(world, needs), valued[margin]
            )
        except JobError as error:
            problems += [
                problem if problem.startswith("trades.") else f"trades.{trade.id}.{problem}"
                for problem in error.problems
            ]
            continue
        position = positions[trade.id] = replace(position, holder=places[trade.netting_set])
        key = margin, needs.underlyings, needs.currency, callable_, _structure(position)
        kinds.setdefault(key, (margin, needs, pricing, callable_))
        members[key].append((trade, position))
    if problems:
        raise JobError(*problems)
    for listed in members.values():
        # Swaps that mature together share their bonds, and drop out of the work together.
        listed.sort(key=lambda member: (_maturity(member[1]), member[0].id))
        if by_netting_set and listed[0][0]._only_coupons:
            listed.sort(key=lambda member: member[1].holder)
    groups = [_group(job, generator, kinds[key], listed, dates) for key, listed in members.items()]
    backwards = [
        g
        for g in groups
        if g.setting.callable or (g.route == "lsmc" and g.setting.pricing._restarts(world, g.setting.needs))
    ]
    credits = {
        name: default_of(f"netting_sets.{name}.counterparty", part.counterparty, clock)
        for name, part in job.netting_sets.items()
    }
    index = Index(
        dates,
        [[trade.id for trade, _ in listed] for listed in members.values()],
        [list(books).index(kinds[key][0]) for key in members],
        list(books.values()),
        max((float(group.positions.events.times.max()) for group in backwards), default=0.0),
        {name: default for name, default in credits.items() if default is not None},
        default_of("own_credit", job.own_credit, clock),
        job.funding,
        positions,
        set_maturities((trade, positions[trade.id].events) for trade in job.trades),
    )
    terms = [
        None if margin is None else stack_collateral([job.netting_sets[name].collateral for name in names])
        for margin, names in books.items()
    ]
    return Plan(generator, job.valuation, tuple(groups), tuple(terms)), index


def _maturity(position: Position) -> float:
    coupons = position.events._coupons
    return 0.0 if coupons is None else float(np.max(coupons.ends, initial=0))


def stack_collateral(agreements: list[Any]) -> Collateral:
    bare = [replace(agreement, margin_period=None, flows=None) for agreement in agreements]
    return jax.tree.map(lambda *parts: namespace(parts).asarray(parts), *bare)
