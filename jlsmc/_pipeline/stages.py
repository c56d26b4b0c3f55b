"""The stages of a run: simulate, fit and value. Each is one `map` of the executor."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from .._arrays import namespace, take
from .._estimators.adjoint_paths import AdjointPaths
from .._estimators.base import Estimator, FitSources
from .._estimators.fit import Fit
from .._estimators.forward import POINTS
from .._estimators.nested import Nested
from .._estimators.plain import Plain
from .._estimators.position import Position, Timeline
from .._estimators.values import Holding, Observed, RowTimes, leg_values, trade_values
from .._execution.batches import Batch, each
from .._execution.executor import Executor, Totals
from .._execution.programs import compiled, under_trace
from .._market.smoothing import Smoothing
from .._measures.netting import Values, profiles
from .._planning.choice import takes_adjoint_paths
from .._planning.items import Item
from .._planning.plan import Group, Layout, PlannedJob
from .._regression.solve import frozen
from .._scenarios.design import HELD_OUT
from .._scenarios.generator import Block, Generator
from .._scenarios.observe import Lookup, observe
from .._scenarios.steps import Steps
from .._scenarios.submarket import Submarket, table_rows
from .._spec import replace
from .blocks import Blocking

Deflators: TypeAlias = Float[Array, "dates scenarios"]
# Measures by name, each with the axis of its estimate and deviations last.
Estimates: TypeAlias = dict[str, PyTree[Array]]
# Scenarios are kept up to this many numbers for each device. Beyond it, each trade simulates them again.
_KEPT = 2**27


class RunOptions(NamedTuple):
    """What a run computes. All of it is static."""

    blocking: Blocking
    quantiles: tuple[float, ...] = ()
    smoothing: Smoothing = Smoothing.SHARP
    by_trade: bool = True
    cube: bool = False
    # What the cube holds besides values.
    extras: tuple[str, ...] = ()
    # For reverse mode: the size of a batch of the inner paths that give the fitted values their derivative.
    adjoint_batch: int | None = None


class Simulated(NamedTuple):
    """Blocks of scenarios, stacked; or their indices, with the generator to make them."""

    blocks: Block | Array
    generator: Generator | None
    seed: UInt32[Array, ""]
    deflators: Deflators

    def map(self, blocking: Blocking, function: Callable[[PyTree, Block], PyTree], shared: PyTree) -> PyTree:
        def on_block(shared: PyTree, block: PyTree) -> PyTree:
            generator, shared = shared
            return function(shared, block if generator is None else generator(block))

        return blocking.map(on_block, (self.generator, shared), self.blocks)


class Valued(NamedTuple):
    """A group's outputs, with leading axes of items and of their trades."""

    measures: Estimates | None
    # The share of scenarios on each date that lie far outside the fit, and outside the model.
    flags: Float[Array, "items trades dates 2"] | None
    values: Float[Array, "items trades dates scenarios"] | None


def simulate(
    plan: PlannedJob, blocking: Blocking, executor: Executor, indices: np.ndarray | None = None
) -> Simulated:
    indices = blocking.indices if indices is None else indices
    generator, devices = plan.generator, 1 if blocking.mesh is None else blocking.mesh.size
    factors = 1 + sum(map(len, table_rows(generator.world).values()))
    kept = blocking.blocks == devices or factors * len(generator.grid) * generator.count <= _KEPT * devices
    blocks, deflators = executor.call(_simulate, generator, blocking, indices, kept)
    return Simulated(
        blocks if kept else indices,  # type: ignore[arg-type]
        None if kept else generator,
        generator.seed,
        deflators,
    )


def _simulate(
    generator: Generator, blocking: Blocking, indices: Array, kept: bool
) -> tuple[Block | None, Deflators]:
    blocks = blocking.map(Generator.__call__, generator, indices, join=False) if kept else None
    source = Simulated(blocks if kept else indices, None if kept else generator, None, None)  # type: ignore[arg-type]
    return blocks, source.map(blocking, deflators_of, generator.exposed)


def deflators_of(exposed: Array, block: Block) -> Deflators:
    xp = namespace((exposed, block))
    return xp.exp(-xp.asarray(block.log_numeraire)[exposed])


def fit(
    plan: PlannedJob,
    executor: Executor,
    smoothing: Smoothing,
    known: Sequence[Fit | None] = (),
    step_bias: bool = True,
) -> tuple[Fit | None, ...]:
    """Each group's fits, stacked, unless they are `known`. Swaps have none.

    With `step_bias`, a fit that needs the time steps' bias and lacks it has that measured too.
    """
    found = [*known, *[None] * (len(plan.groups) - len(known))]
    batches = {}
    for g, group in enumerate(plan.groups):
        if group.estimator is None or (position := group.items.position) is None:
            continue
        if found[g] is None and not group.estimator.fits_arrays(position):
            found[g] = group.estimator.fit(position, None, None, smoothing)  # type: ignore[arg-type]
        own = found[g]
        measures = step_bias and position.traits.step_bias and (own is None or own.step_bias is None)
        if own is None or measures:
            common = group.estimator, smoothing, group.times, measures
            batches[g] = Batch(common, (position, group.items.timeline, own))
    sources = _sources(plan, [plan.groups[g] for g in batches], executor)
    fitted = dict(
        zip(batches, executor.map("fitting", _fit, sources, list(batches.values()))[1], strict=True)
    )
    return tuple(fitted.get(g, own) for g, own in enumerate(found))


def _sources(plan: PlannedJob, groups: Sequence[Group], executor: Executor) -> FitSources:
    generator, scenarios = plan.generator, None
    if any(isinstance(group.estimator, Plain) for group in groups):
        scenarios = executor.call(Generator.__call__, generator, np.arange(generator.count))
    return FitSources(generator.seed, external_design(plan, executor) if groups else None, scenarios)


def external_design(plan: PlannedJob, executor: Executor) -> Block | None:
    """The user's scenarios, as many as the largest design takes."""
    if plan.generator.external is None:
        return None
    count = 2 * max(POINTS, *(getattr(group.estimator, "points", 0) for group in plan.groups))
    return executor.call(Generator.__call__, plan.generator, np.arange(count + HELD_OUT))


def _fit(
    sources: FitSources,
    common: tuple[Estimator, Smoothing, int, bool],
    item: tuple[Position, Timeline, Fit | None],
) -> tuple[Totals, Fit]:
    estimator, smoothing, times, measures_step_bias = common
    position, timeline, known = item
    found = known or estimator.fit(position, timeline, sources, smoothing)
    if measures_step_bias:
        bias = estimator.step_bias(position, timeline, sources, frozen(found.rule))
        on_dates = jax.tree.map(lambda x: namespace(x).broadcast_to(x, (times, *x.shape)), bias)
        found = replace(found, step_bias=on_dates)
    return {}, replace(take(replace(found, rule=None), slice(times)), rule=found.rule)


def observed_on(
    block: Block,
    market: Submarket,
    position: Position | None,
    lookup: Lookup,
    dates: int,
    seed: Array,
    bridged: bool,
) -> Observed:
    factors, end = (
        observe(block, market, lookup, seed, bridged),
        dates + (0 if position is None else len(position.real)),
    )
    rows, events, maturities = (take(factors, part) for part in np.s_[:dates, dates:end, end:])
    return Observed(rows, events, maturities, block.indices)


class Valuing(NamedTuple):
    """All that an item's values on one kind of row take, but for the scenarios."""

    estimator: Estimator | None
    market: Submarket
    position: Position | None
    holding: Holding
    to_maturity: Steps | None
    fit: Fit | None
    rows: RowTimes
    seed: UInt32[Array, ""]
    smoothing: Smoothing
    adjoint: AdjointPaths | None

    def __call__(self, observed: Observed) -> tuple[Values, Array | None]:
        if self.estimator is None:
            return leg_values(self.market, self.holding, self.rows, observed), None
        values = _nested_values if isinstance(self.estimator, Nested) else _trade_values
        return values(self.estimator, *self[2:7], observed, self.seed, self.smoothing, self.adjoint)  # type: ignore[arg-type]


def on_blocks(
    function: Callable[[Valuing, Observed], PyTree],
    scenarios: Simulated,
    common: PyTree,
    item: Item,
    fit: Fit | None,
    adjoint: AdjointPaths | None = None,
) -> PyTree:
    """`function` on each kind of row, stacked, and on each block of scenarios, joined along the last axis."""
    estimator, bridged, options = common
    market, steps = item.market or item.position.market, None  # type: ignore[union-attr]
    if isinstance(estimator, Nested) or adjoint is not None:
        steps = item.timeline.to_maturity  # type: ignore[union-attr]

    def on_block(shared: tuple[Valuing, Lookup], block: Block) -> PyTree:
        own, lookup = shared
        return function(
            own, observed_on(block, own.market, own.position, lookup, len(own.rows.times), own.seed, bridged)
        )

    def on_kind(kind: tuple[RowTimes, Array, Lookup]) -> PyTree:
        own = fit and replace(take(replace(fit, rule=None, audit=None, bounds=None), kind[1]), rule=fit.rule)
        valuing = Valuing(
            estimator,
            market,
            item.position,
            item.holding,
            steps,
            own,
            kind[0],
            scenarios.seed,
            options.smoothing,
            adjoint,
        )
        return scenarios.map(options.blocking, on_block, (valuing, kind[2]))

    return each(on_kind, (item.rows, item.fit_rows, item.lookup))


def item_values(
    scenarios: Simulated, common: PyTree, item: Item, fit: Fit | None
) -> tuple[Values, Array | None]:
    """An item's values [kinds, dates, trades, scenarios], and its flags on the exposure dates."""
    batch = common[-1].adjoint_batch
    if batch is None or not takes_adjoint_paths(common[0], item.position):
        found = on_blocks(Valuing.__call__, scenarios, common, item, fit)
    else:
        # The kinds of row share their inner paths, so they are valued together.
        kinds, dates = item.fit_rows.shape
        joined = on_blocks(
            Valuing.__call__, scenarios, common, _as_one_kind(item), fit, AdjointPaths(batch, kinds)
        )
        found = jax.tree.map(lambda x: x.reshape(kinds, dates, *x.shape[2:]), joined)
    values, flags = found
    return values, None if flags is None else flags[0].sum(-1)[None] / scenarios.deflators.shape[1]


def _as_one_kind(item: Item) -> Item:
    """With the rows of all its kinds, one kind after another."""
    xp, dates = namespace(item), item.fit_rows.shape[1]
    rows, fit_rows = jax.tree.map(lambda x: x.reshape(1, -1), (item.rows, item.fit_rows))
    lookup = jax.tree.map(lambda x: xp.concatenate([x[:, :dates].ravel(), x[0, dates:]])[None], item.lookup)
    return item._replace(rows=rows, fit_rows=fit_rows, lookup=lookup)


_trade_values, _nested_values = compiled(trade_values), compiled(trade_values, "hot")
_profiles = compiled(profiles)


def measured(
    today: Values, net: Values, deflators: Deflators, options: RunOptions, real: int | None = None
) -> Estimates:
    """Of several holders. On the host they go one at a time, so that one program serves trades and sets."""
    arguments = deflators, options.blocking.scenarios, options.quantiles
    today = take(today._replace(survival=None), slice(1))
    if under_trace((net, deflators)):
        return options.blocking.gathered(_profiles(today, net, *arguments))
    count = net.values.shape[1]
    holders = [np.s_[:, k : k + 1] for k in range(real or count)]
    found = [_profiles(take(today, own), take(net, own), *arguments) for own in holders]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found, *found[-1:] * (count - len(found)))


def value(
    plan: PlannedJob,
    layout: Layout,
    fits: Sequence[Fit | None],
    scenarios: Simulated,
    options: RunOptions,
    executor: Executor,
) -> tuple[Totals, list[Valued]]:
    """The netting sets' `values` and `errors` [slots, dates, scenarios], and what is kept of each trade."""
    batches = []
    for g, (group, own) in enumerate(zip(plan.groups, fits, strict=True)):
        slots, real = (
            layout.slots_of(g, group.items.holding.quantity.shape[1]),
            np.array(list(map(len, layout.ids[g]))),
        )
        batches.append(
            Batch(
                (group.estimator, group.bridged, options),
                (group.items, own, real),
                slots.reshape(len(slots), -1),
            )
        )
    return executor.map("valuing", _value, scenarios, batches, layout.slot_count)


def _value(scenarios: Simulated, common: PyTree, work: tuple[Item, Fit | None, int]) -> tuple[Totals, Valued]:
    (item, fit, real), options = work, common[-1]
    values, flags = item_values(scenarios, common, item, fit)
    own = take(values, 0)
    measures = measured(own, own, scenarios.deflators, options, real) if options.by_trade else None
    kept = options.blocking.gathered((flags, own.values.swapaxes(0, 1) if options.cube else None))
    summands = {"values": values.values} | ({} if values.errors is None else {"errors": values.errors})
    return {name: x.swapaxes(1, 2).reshape(-1, *x.shape[1::2]) for name, x in summands.items()}, Valued(
        measures, *kept
    )
