"""Turns a job into batches of arrays, whose programs depend on the types of trade and model and no more."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._arrays import Module, flatten, is_traced
from .._calibration.job import calibrated
from .._errors import JobError
from .._estimators.base import Estimator
from .._estimators.fit import Fit
from .._estimators.priced_trade import Traits
from .._estimators.regressor_rules import RegressorRules
from .._execution.batches import stack, structure_of
from .._job import Job
from .._market.quotes import Calibration
from .._market.volatility import pillars
from .._measures.agreements import Credit, Funding, HazardCurve
from .._measures.exposure import bias_signs
from .._measures.xva import Default
from .._models.world import Observables
from .._scenarios.generator import Generator
from .._scenarios.submarket import Submarket, submarket, table_rows
from .._spec import replace
from .._time import MINUTE, Clock, Schedule, Times
from .._trades.base import Trade
from .binding import PricingModels, ResolvedTrade, ValuationTimes, bind
from .choice import estimator_of, forward_of, is_automatic, with_enough_knots
from .fixings import Fixings
from .items import Item, Nodes, Sizes, leg_sizes, legs_item, trade_item, trade_sizes
from .margining import Drivers, Margining, drivers_of, margin_of, margining_of
from .payments import set_maturities
from .tracing import Payoff, payoff_of
from .wrong_way import Hazards, hazards_of

# Swaps are valued in blocks of at most this many trades, and of at most this many values: glibc maps
# fresh pages for an array of 32 MiB, which takes longer than filling it.
_SWAPS = 16
_SWAP_VALUES = 7 * 2**19
_WHOLE_PATHS = ("trades.", "pricing_models.")


class TradeGroup(Module):
    """Items that share their programs, stacked. Without an estimator they are blocks of swaps."""

    estimator: Estimator | None
    items: Item
    # Some item observes the market off the scenarios' grid.
    bridged: bool = eqx.field(static=True)
    # The most valuation times of any item.
    times: int = eqx.field(static=True)


class PlannedJob(Module):
    """The job's numbers, as compiled code takes them."""

    generator: Generator
    groups: tuple[TradeGroup, ...]
    margining: dict[str, Margining | None]
    hazards: Hazards | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """What stays on the host: names, and where each one's numbers are."""

    times: Times
    trades: dict[str, ResolvedTrade]
    estimators: dict[str, Estimator]
    # For each group and item, its trades' ids.
    ids: list[list[list[str]]]
    # For each netting set, the rows of the totals that hold its kinds of row.
    slots: dict[str, range]
    counterparties: dict[str, Default]
    own_credit: Default | None
    funding: Funding | None
    # Each netting set's last payment.
    maturities: dict[str, float]
    # The market's drivers that move each trade, and each netting set that has initial margin.
    trade_drivers: dict[str, Int[np.ndarray, " drivers"]]
    drivers: Drivers
    # The netting sets whose counterparties have hazard models.
    wrong_way: list[str]
    calibration: dict[str, Calibration]

    @property
    def slot_count(self) -> int:
        return sum(map(len, self.slots.values()))

    def slots_of(self, group: int, width: int) -> Int[np.ndarray, "items kinds width"]:
        """Where each item's values are added. Padding goes beyond the last slot."""
        sets = [[self.slots[self.trades[name].trade.netting_set] for name in ids] for ids in self.ids[group]]
        padding = [self.slot_count] * len(sets[0][0])
        return np.array([[*own, *[padding] * (width - len(own))] for own in sets]).swapaxes(1, 2)


class _Draft(NamedTuple):
    resolved: ResolvedTrade
    payoff: Payoff
    traits: Traits
    market: Submarket
    nodes: Nodes | None
    sizes: Sizes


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


def plan(
    job: Job,
    level: int = 0,
    estimators: Mapping[str, Estimator] | None = None,
    fits: Mapping[str, Fit] | None = None,
    beside: tuple[Trade, ...] = (),
    generator: Generator | None = None,
) -> tuple[PlannedJob, Layout]:
    """`job` has been through `as_arrays`. All its trades' mistakes are reported at once.

    `estimators` overrule the choice for some trades, and those in `fits` are grouped by their fits' shapes.
    `beside` are the trades that the job's will be netted with, and `generator` replaces the job's own.
    """
    fits = fits or {}
    clock = job._clock
    job, calibration = calibrated(job)
    generator = generator or Generator.of(job.market, job.scenarios, clock)
    fixings = Fixings(job)
    world = generator.world
    grid = np.asarray(generator.grid)
    dates = grid[generator.exposed]
    sets = sorted({trade.netting_set for trade in job.trades})
    margins = {name: margin_of(job, name) for name in sets}
    valuations = {margin: ValuationTimes.of(dates, margin, clock) for margin in margins.values()}
    counts = collections.Counter(trade.id for trade in job.trades)
    problems = [f"trades.{name}.id: is used by {count} trades" for name, count in counts.items() if count > 1]
    market_of = functools.cache(
        functools.partial(lambda rows, *given: submarket(world, rows, *given)[0], table_rows(world))
    )
    models = PricingModels(job, world)
    trades = {}
    chosen = {}
    kinds = collections.defaultdict(list)
    for trade in job.trades:
        try:
            margin = margins[trade.netting_set]
            resolved = trades[trade.id] = bind(trade, job, world, valuations[margin], fixings, models)
            if not len(resolved.events.times):
                continue
            given = (estimators or {}).get(trade.id)
            estimator = given or estimator_of(resolved, world, job.valuation, level)
            draft, estimator = _draft(job, resolved, estimator, market_of, fits.get(trade.id), grid, level)
            chosen[trade.id] = given or with_enough_knots(estimator, resolved, draft.payoff.hinted, world)
        except JobError as error:
            problems += [
                x if x.startswith(_WHOLE_PATHS) else f"trades.{trade.id}.{x}" for x in error.problems
            ]
            continue
        kinds[_kind(draft, chosen[trade.id], fits.get(trade.id))].append(draft)
    if problems:
        raise JobError(*dict.fromkeys(problems))
    signs = _signs([*beside, *job.trades])
    ids = []
    groups = []
    for sizes, drafts in (part for listed in kinds.values() for part in _by_size(listed)):
        items = [trade_item(*draft[:5], sizes, generator, signs[draft.resolved.trade.id]) for draft in drafts]
        ids.append([[draft.resolved.trade.id] for draft in drafts])
        groups.append(_group(chosen[ids[-1][0][0]], items, [draft.resolved for draft in drafts]))
    swaps = [resolved for name, resolved in trades.items() if name not in chosen]
    for blocks, width, sizes in _swap_blocks(swaps, market_of, generator):
        filled = [[*block, *[_idle(block[-1])] * (width - len(block))] for block in blocks]
        items = [
            legs_item(block, market_of(block[0].observables, True), sizes, generator) for block in filled
        ]
        ids.append([[resolved.trade.id for resolved in block] for block in blocks])
        groups.append(_group(None, items, blocks[0]))
    ends = np.cumsum([len(valuations[margins[name]].times) for name in sets]).tolist()
    credits = {
        name: default_of(f"netting_sets.{name}.counterparty", part.counterparty, clock)
        for name, part in job.netting_sets.items()
    }
    counterparties = {name: default for name, default in credits.items() if default is not None}
    hazards = hazards_of(job, world, counterparties, sets)
    markets = [market_of(b.observables, True) for b in trades.values()]
    drivers = {key: own.normals[: len(own.world.drivers)] for key, own in zip(trades, markets, strict=True)}
    layout = Layout(
        dates,
        trades,
        chosen,
        ids,
        {name: range(start, end) for name, start, end in zip(sets, [0, *ends], ends, strict=False)},
        counterparties,
        default_of("own_credit", job.own_credit, clock),
        job.funding,
        set_maturities((resolved.trade, resolved.events) for resolved in trades.values()),
        drivers,  # type: ignore[arg-type]
        drivers_of(job, world, trades, drivers),  # type: ignore[arg-type]
        [] if hazards is None else list(hazards.sets),
        calibration,
    )
    margining = {name: margining_of(job, name, world, dates, layout.maturities[name]) for name in sets}
    return PlannedJob(generator, tuple(groups), margining, hazards), layout


def _draft(
    job: Job,
    resolved: ResolvedTrade,
    estimator: Estimator,
    market_of: Callable[[Observables, bool], Submarket],
    fit: Fit | None,
    grid: Times,
    level: int,
) -> tuple[_Draft, Estimator]:
    trade, events = resolved.trade, resolved.events
    rules = RegressorRules() if fit is None else fit.regressor_rules
    closed = estimator.is_formula
    market = market_of(resolved.observables, True)
    wanted = {
        "closed_form": closed,
        "exercise": resolved.exercisable,
        "regressors": rules.takes_hint(trade) and (estimator.reads_hint or resolved.exercisable),
    }
    # A user's basis sees a knock-out with no state.
    users_basis = not (is_automatic(job.valuation) or estimator.runs_paths_to_value)
    own_state = users_basis or not rules.shares_barrier_state
    payoff = payoff_of(
        trade, events, resolved.observables, market, tuple(filter(wanted.get, wanted)), own_state
    )
    # Splines follow one direction. With several drivers, only a hint can say which.
    directed = payoff.hinted or resolved.pricing._one_driver(market.world, market.observables)
    if estimator.steps_backwards and not (payoff.simple and directed) and fit is None:
        estimator = forward_of(
            job.valuation, level, resolved._replace(observables=market.observables), market.world
        )
    deferred = bool((events.payments > events.times + MINUTE).any())
    step_bias = not closed and resolved.pricing._has_step_bias(market.world, market.observables)
    own_steps = resolved.pricing._has_own_steps(market.world, market.observables)
    traits = Traits(payoff.hinted, *payoff.jumps, resolved.exercisable, deferred, step_bias, own_steps, rules)
    market = market if payoff.renamed else market_of(resolved.observables, False)
    backwards = estimator.steps_backwards or resolved.exercisable
    nodes = (
        None
        if closed
        else Nodes.of(resolved._replace(observables=market.observables), market.world, backwards)
    )
    return _Draft(
        resolved, payoff, traits, market, nodes, trade_sizes(resolved, payoff, nodes, deferred, grid)
    ), estimator


def _kind(draft: _Draft, estimator: Estimator, fit: Fit | None) -> Hashable:
    """Equal for trades that can be stacked once they are padded to one length."""
    resolved, (sealed, choices, _, paddable, *_) = draft[:2]
    coupons = resolved.events._coupons
    entries = jax.tree.map(lambda x: x[:0], (resolved.events.terms, fit, resolved.history))
    legs = None if coupons is None else len(coupons.notionals)
    parts = estimator, sealed, choices, draft.market, resolved.pricing, entries
    return (
        structure_of(parts),
        draft.traits,
        len(resolved.valuations.times),
        legs,
        paddable or draft.sizes.events,
    )


def _by_size(drafts: list[_Draft]) -> list[tuple[Sizes, list[_Draft]]]:
    """Trades share the sizes of larger ones, unless that would pad their events and steps over fourfold."""
    parts: list[tuple[Sizes, list[_Draft]]] = []
    for draft in sorted(drafts, key=lambda draft: (draft.sizes, draft.resolved.trade.id), reverse=True):
        if not parts or any(a > 4 * max(b, 16) for a, b in zip(parts[-1][0][:2], draft.sizes, strict=False)):
            parts.append((draft.sizes, []))
        parts[-1] = Sizes(*map(max, parts[-1][0], draft.sizes)), parts[-1][1]
        parts[-1][1].append(draft)
    return parts


def _swap_blocks(
    swaps: list[ResolvedTrade], market_of: Callable[[Observables, bool], Submarket], generator: Generator
) -> list[tuple[list[list[ResolvedTrade]], int, Sizes]]:
    """Groups of blocks, with their width. A block has one set of currencies and one margin period."""
    alike = collections.defaultdict(list)
    kinds: dict[tuple[Hashable, int, Hashable, int], list[list[ResolvedTrade]]] = collections.defaultdict(
        list
    )
    # Swaps that mature together share their bonds, and drop out of the work together.
    for resolved in sorted(
        swaps, key=lambda resolved: (np.max(resolved.coupons.ends, initial=0), resolved.trade.id)
    ):
        assert resolved.legs is not None
        shape = len(resolved.coupons.notionals), resolved.legs.options is None, resolved.legs.resets is None
        alike[resolved.legs.currencies, id(resolved.valuations), shape].append(resolved)
    for (*_, legs), listed in alike.items():
        times = listed[0].valuations.times
        width = int(np.clip(_SWAP_VALUES // (times.shape[1] * generator.count), 1, _SWAPS))
        kind = structure_of(market_of(listed[0].observables, True)), len(times), legs, width
        kinds[kind] += [listed[k : k + width] for k in range(0, len(listed), width)]
    sizes = [leg_sizes(block, np.asarray(generator.grid)) for blocks in kinds.values() for block in blocks]
    # Groups that differ only in their margin terms then share a program.
    largest = Sizes(*map(max, Sizes(), Sizes(), *sizes))
    return [(blocks, kind[-1], largest) for kind, blocks in kinds.items()]


def _idle(resolved: ResolvedTrade) -> ResolvedTrade:
    return resolved._replace(trade=replace(resolved.trade, quantity=np.float64(0)))


def _group(estimator: Estimator | None, items: list[Item], trades: list[ResolvedTrade]) -> TradeGroup:
    stacked = stack(items)
    times = max(len(resolved.valuations.distinct) for resolved in trades)
    return TradeGroup(estimator, stacked, bool((stacked.lookup.elapsed > 0).any()), times)


def _signs(trades: list[Trade]) -> dict[str, Float[np.ndarray, " replicates"]]:
    """Within a netting set, trades on the same terms share a bias, and others have independent ones."""
    ranks: dict[str, dict[Hashable, int]] = collections.defaultdict(dict)
    found = {}
    for trade in trades:
        leaves, structure = flatten(replace(trade, id=None, quantity=None))
        numbers = (np.asarray(x).tobytes() if eqx.is_array(x) and not is_traced(x) else id(x) for x in leaves)
        known = ranks[trade.netting_set]
        # A structure's hash leaves out its static fields, so without these all dates would collide.
        schedules = (x for name, x in vars(trade).items() if isinstance(x, Schedule | str) and name != "id")
        found[trade.id] = bias_signs(known.setdefault((structure, *schedules, *numbers), len(known)))
    return found
