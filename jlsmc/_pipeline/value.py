"""The third stage: each trade's values on the scenarios, summed by netting set."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._arrays import namespace, take
from .._estimators.adjoint_paths import AdjointPaths
from .._estimators.base import Estimator
from .._estimators.coupons import RowTimes
from .._estimators.fit import Fit
from .._estimators.priced_trade import PricedTrade
from .._estimators.values import Holding, Observed, linear_values, trade_values
from .._execution.batches import Batch, each
from .._execution.executor import Executor, Totals
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._measures.netting import Values
from .._planning.choice import takes_adjoint_paths
from .._planning.items import Item
from .._planning.layout import Layout, PlannedJob, TradeGroup
from .._scenarios.generator import Block
from .._scenarios.observe import Lookup, observe
from .._scenarios.steps import Steps
from .._scenarios.submarket import Submarket
from .._spec import replace
from .measure import Estimates, measured
from .options import RunOptions
from .simulate import Simulated

_trade_values = compiled(trade_values)
_values_by_paths = compiled(trade_values, "hot")


class GroupSettings(NamedTuple):
    """What all the items of a group share. `bridged` is the group's own."""

    estimator: Estimator | None
    bridged: bool
    options: RunOptions

    @classmethod
    def of(cls, group: TradeGroup, options: RunOptions) -> "GroupSettings":
        return cls(group.estimator, group.bridged, options)


class Valued(NamedTuple):
    """A group's outputs, with leading axes of items and of their trades."""

    measures: Estimates | None
    # The share of scenarios on each date that lie far outside the fit, and outside the model.
    flags: Float[Array, "items trades dates 2"] | None
    values: Float[Array, "items trades dates scenarios"] | None


def observed_on(
    block: Block,
    market: Submarket,
    priced: PricedTrade | None,
    lookup: Lookup,
    dates: int,
    seed: Array,
    bridged: bool,
) -> Observed:
    factors = observe(block, market, lookup, seed, bridged)
    end = dates + (0 if priced is None else len(priced.real))
    rows, events, maturities = (take(factors, part) for part in np.s_[:dates, dates:end, end:])
    return Observed(rows, events, maturities, block.indices)


class Valuing(NamedTuple):
    """All that an item's values on one kind of row take, but for the scenarios."""

    estimator: Estimator | None
    market: Submarket
    priced: PricedTrade | None
    holding: Holding
    to_maturity: Steps | None
    fit: Fit | None
    rows: RowTimes
    seed: UInt32[Array, ""]
    smoothing: Smoothing
    adjoint: AdjointPaths | None

    def __call__(self, observed: Observed) -> tuple[Values, Array | None]:
        if (end := self.holding.break_time) is None:
            return self._without_break(observed)
        rows = self.rows
        if rows.horizons is not None:
            rows = rows._replace(horizons=jnp.minimum(rows.horizons, end))
        found, flags = self._replace(rows=rows)._without_break(observed)
        is_open = self.holding.is_open(rows.cutoffs[:, None, None])
        kept = jax.tree.map(lambda x: is_open * x, (found._replace(survival=None), flags))
        return kept[0]._replace(survival=found.survival), kept[1]

    def _without_break(self, observed: Observed) -> tuple[Values, Array | None]:
        if self.estimator is None:
            return linear_values(self.market, self.holding, self.rows, observed), None
        values = _values_by_paths if self.estimator.runs_paths_to_value else _trade_values
        trade = self.priced, self.holding, self.to_maturity, self.fit
        return values(self.estimator, *trade, self.rows, observed, self.seed, self.smoothing, self.adjoint)  # type: ignore[arg-type]


def on_blocks(
    function: Callable[[Valuing, Observed], PyTree],
    scenarios: Simulated,
    settings: GroupSettings,
    item: Item,
    fit: Fit | None,
    adjoint: AdjointPaths | None = None,
) -> PyTree:
    """`function` on each kind of row, stacked, and on each block of scenarios, joined along the last axis."""
    estimator, bridged, options = settings
    market = item.market or item.priced.market  # type: ignore[union-attr]
    runs_paths = adjoint is not None or (estimator is not None and estimator.runs_paths_to_value)
    steps = item.timeline.to_maturity if runs_paths else None  # type: ignore[union-attr]

    def on_block(shared: tuple[Valuing, Lookup], block: Block) -> PyTree:
        valuing, lookup = shared
        dates = len(valuing.rows.times)
        observed = observed_on(block, valuing.market, valuing.priced, lookup, dates, valuing.seed, bridged)
        return function(valuing, observed)

    def on_kind(kind: tuple[RowTimes, Array, Lookup]) -> PyTree:
        rows, fit_rows, lookup = kind
        valuing = Valuing(
            estimator=estimator,
            market=market,
            priced=item.priced,
            holding=item.holding,
            to_maturity=steps,
            fit=fit and _on_rows(fit, fit_rows),
            rows=rows,
            seed=scenarios.seed,
            smoothing=options.smoothing,
            adjoint=adjoint,
        )
        return scenarios.map(options.blocking, on_block, (valuing, lookup))

    return each(on_kind, (item.rows, item.fit_rows, item.lookup))


def first_kinds(item: Item, count: int) -> Item:
    """With only so many of its kinds of row."""
    rows, fit_rows, lookup = take((item.rows, item.fit_rows, item.lookup), slice(count))
    return item._replace(rows=rows, fit_rows=fit_rows, lookup=lookup)


def _on_rows(fit: Fit, fit_rows: Int[Array, " dates"]) -> Fit:
    """The entries that values need, one for each row, with the whole exercise rule."""
    by_time = replace(fit, rule=None, audit=None, bounds=None)
    return replace(take(by_time, fit_rows), rule=fit.rule)


def item_values(
    scenarios: Simulated, settings: GroupSettings, item: Item, fit: Fit | None
) -> tuple[Values, Array | None]:
    """An item's values [kinds, dates, trades, scenarios], and its flags on the exposure dates."""
    batch = settings.options.adjoint_batch
    if batch is None or not takes_adjoint_paths(settings.estimator, item.priced):
        values, flags = on_blocks(Valuing.__call__, scenarios, settings, item, fit)
    else:
        # The kinds of row share their inner paths, so they are valued together.
        kinds, dates = item.fit_rows.shape
        adjoint = AdjointPaths(batch, kinds)
        joined = on_blocks(Valuing.__call__, scenarios, settings, _as_one_kind(item), fit, adjoint)
        values, flags = jax.tree.map(lambda x: x.reshape(kinds, dates, *x.shape[2:]), joined)
    return values, None if flags is None else flags[0].sum(-1)[None] / scenarios.deflators.shape[1]


def _as_one_kind(item: Item) -> Item:
    """With the rows of all its kinds, one kind after another."""
    xp = namespace(item)
    dates = item.fit_rows.shape[1]
    rows, fit_rows = jax.tree.map(lambda x: x.reshape(1, -1), (item.rows, item.fit_rows))
    lookup = jax.tree.map(lambda x: xp.concatenate([x[:, :dates].ravel(), x[0, dates:]])[None], item.lookup)
    return item._replace(rows=rows, fit_rows=fit_rows, lookup=lookup)


def value_trades(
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
        slots = layout.slots_of(g, group.items.holding.quantity.shape[1])
        trade_counts = np.array([len(ids) for ids in layout.ids[g]])
        items = group.items, own, trade_counts
        batches.append(Batch(GroupSettings.of(group, options), items, slots.reshape(len(slots), -1)))
    return executor.map("valuing", _value, scenarios, batches, layout.slot_count)


def _value(
    scenarios: Simulated, settings: GroupSettings, work: tuple[Item, Fit | None, int]
) -> tuple[Totals, Valued]:
    item, fit, trade_count = work
    options = settings.options
    values, flags = item_values(scenarios, settings, item, fit)
    own = take(values, 0)
    measures = measured(own, own, scenarios.deflators, options, trade_count) if options.by_holder else None
    kept = options.blocking.gathered((flags, own.values.swapaxes(0, 1) if options.cube_values else None))
    summands = {"values": values.values} | ({} if values.errors is None else {"errors": values.errors})
    by_slot = {name: x.swapaxes(1, 2).reshape(-1, *x.shape[1::2]) for name, x in summands.items()}
    return by_slot, Valued(measures, *kept)
