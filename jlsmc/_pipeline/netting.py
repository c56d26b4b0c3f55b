"""The stages of a run that follow the trades' values: margin, net and allocate."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Scalar, namespace, take
from .._estimators.fit import Fit
from .._execution.batches import Batch, alike, stack
from .._execution.executor import Executor, Totals
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._measures.initial_margin import Move, Posted, Risks, posted
from .._measures.netting import Margined, Values, collateralise, further_profiles, shares
from .._planning.items import Item
from .._planning.margining import RISK_TOTALS, Terms, alike_terms, risk_slots, terms_of
from .._planning.plan import Layout, PlannedJob
from .._planning.wrong_way import default_chances, levels_of
from .._scenarios.generator import Block
from .blocks import Blocking
from .measure import Estimates, measured
from .options import RunOptions
from .risks import risks
from .simulate import Deflators, Simulated
from .value import GroupSettings, item_values, on_blocks

_collateralise, _posted = compiled(collateralise), compiled(posted)
_further_profiles, _shares = compiled(further_profiles), compiled(shares)


class _Netted(NamedTuple):
    """Some netting sets' values before and after collateral, and their chances of default."""

    gross: Values
    margined: Margined
    defaults: Array | None
    # Under initial margin: the risks, and what we post on the exposure dates.
    risks: Risks | None = None
    margin: Values | None = None


def set_terms(plan: PlannedJob, layout: Layout) -> dict[str, Terms]:
    return terms_of(plan.margining, layout.drivers, plan.generator.world.correlations, layout.wrong_way)


def _own_slots(layout: Layout, group: int, width: int) -> Int[np.ndarray, "items kinds drivers width"]:
    """Where each item's risks are added. Padding, and a set with no initial margin, go beyond the last."""
    slots = risk_slots(layout.drivers)
    items = layout.ids[group]
    shape = len(items), 2, len(layout.trade_drivers[items[0][0]]), width
    found = np.full(shape, sum(own.size for own in slots.values()))
    for k, ids in enumerate(items):
        for j, key in enumerate(ids):
            if (name := layout.trades[key].trade.netting_set) in slots:
                found[k, ..., j] = slots[name][
                    :, np.searchsorted(layout.drivers[name], layout.trade_drivers[key])
                ]
    return found


def _item_risks(
    scenarios: Simulated, settings: GroupSettings, item: Item, fit: Fit | None, scales: Array, errors: bool
) -> tuple[Risks, Array | None]:
    """[kinds, drivers, dates, trades, scenarios], on the exposure dates and the margin dates."""
    item = item._replace(
        **{name: take(getattr(item, name), slice(2)) for name in ("rows", "fit_rows", "lookup")}
    )
    return on_blocks(
        lambda valuing, observed: risks(valuing, observed, scales, errors), scenarios, settings, item, fit
    )


def _risks(
    scenarios: Simulated, settings: GroupSettings, work: tuple[Item, Fit | None, Array]
) -> tuple[Totals, PyTree]:
    own, errors = _item_risks(scenarios, settings, *work, True)
    found = dict(zip(RISK_TOTALS, own, strict=True))
    found["risk_errors"] = None if errors is None else errors.astype(np.float32)
    return {
        name: x.swapaxes(2, 3).reshape(-1, *x.shape[2::2]) for name, x in found.items() if x is not None
    }, None


def _scales(plan: PlannedJob, layout: Layout, group: int, width: int) -> Float[Array, "items width"]:
    """The `scale` of each trade's initial margin, and 0 for padding."""

    def scale(key: str) -> Scalar:
        own = plan.margining[layout.trades[key].trade.netting_set]
        return np.float64(0) if own is None else own.scale

    padding: list[Scalar] = [np.float64(0)] * width
    return stack([stack([*map(scale, ids), *padding][:width]) for ids in layout.ids[group]])  # type: ignore[return-value]


def _defaults(plan: PlannedJob, blocking: Blocking, indices: Array) -> Array:
    assert plan.hazards is not None
    shared = plan.hazards, levels_of(plan.hazards, plan.generator.grid), plan.generator
    found = blocking.map(default_chances, shared, indices)
    return (np if isinstance(next(iter(found.values())), np.ndarray) else jnp).stack(
        [found[name] for name in sorted(found)]
    )


def further_totals(
    plan: PlannedJob,
    layout: Layout,
    fits: Sequence[Fit | None],
    scenarios: Simulated,
    options: RunOptions,
    executor: Executor,
) -> Totals:
    """For initial margin, `RISK_TOTALS` and `risk_errors`; and for wrong-way risk, `defaults`."""
    count = sum(2 * len(own) for own in layout.drivers.values())
    batches = []
    totals = {}
    for g, (group, own) in enumerate(zip(plan.groups, fits, strict=True) if count else ()):
        width = group.items.holding.quantity.shape[1]
        slots = _own_slots(layout, g, width).reshape(len(layout.ids[g]), -1)
        if len(kept := np.flatnonzero((slots < count).any(1))):
            settings = GroupSettings.of(group, options)
            work = group.items, own, _scales(plan, layout, g, width)
            batches.append(Batch(settings, take(work, kept), slots[kept]))
    if batches:
        totals = executor.map("margining", _risks, scenarios, batches, count)[0]
    if plan.hazards is not None:
        indices = scenarios.blocks.indices if isinstance(scenarios.blocks, Block) else scenarios.blocks
        bare = PlannedJob(plan.generator, (), {}, plan.hazards)
        totals = totals | {"defaults": executor.call(_defaults, bare, options.blocking, indices)}
    return totals


def _netted(
    totals: Totals, slots: Array, terms: Terms, deflators: Deflators, smoothing: Smoothing
) -> _Netted:
    """`slots` is [kinds, sets], and `terms` have a leading axis of sets."""
    xp = namespace((totals, slots, terms)) if isinstance(totals["values"], np.ndarray) else jnp

    def rows(name: str, slots: Array) -> Array | None:
        """The sets are the last axis of `slots`, and go between the dates and the scenarios."""
        return xp.take(totals[name], slots, 0, mode="clip").swapaxes(-2, -3) if name in totals else None

    gross = Values(
        *jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), [rows(x, slots) for x in ("values", "errors")])
    )
    defaults = None if terms.default is None else rows("defaults", terms.default)
    if terms.agreement is None:
        return _Netted(gross, Margined(gross, None), defaults)
    if terms.rule is None:
        return _Netted(gross, _collateralise(gross, terms.agreement, deflators, smoothing), defaults)
    own = xp.moveaxis(terms.rule.slots, 0, -1)
    whole = Risks(*(rows(name, own) for name in RISK_TOTALS))  # type: ignore[arg-type]
    errors = rows("risk_errors", own)
    margins, draws = _posted(whole, None if errors is None else Risks(errors), terms.rule.move)
    ours, theirs = map(Values, margins, draws or (None, None))
    margined = _collateralise(gross, terms.agreement, deflators, smoothing, take((ours, theirs), 1))
    return _Netted(gross, margined, defaults, whole, take(ours, 0))


def net(
    totals: Totals,
    sets: Mapping[str, tuple[range, Terms]],
    deflators: Deflators,
    options: RunOptions,
    executor: Executor,
) -> dict[str, Estimates]:
    """The profiles of netting sets, from their slots and their terms."""
    stacks = alike(
        {name: (np.array(slots)[:, None], stack([terms])) for name, (slots, terms) in sets.items()}
    )
    _, found = executor.map(
        "netting", _net, (totals, deflators), [Batch(options, items) for _, items in stacks]
    )
    return {
        name: take(own, k)
        for (names, _), own in zip(stacks, found, strict=True)
        for k, name in enumerate(names)
    }


def _net(shared: tuple[Totals, Deflators], options: RunOptions, item: PyTree) -> tuple[Totals, Estimates]:
    totals, deflators = shared
    count = options.blocking.scenarios
    gross, (after, calls, funded), defaults, _, margin = _netted(
        totals, item[0], item[1], deflators, options.smoothing
    )
    found = measured(gross, after, deflators, options)
    if calls is not None or defaults is not None:
        before = calls and take(gross, slice(len(deflators)))
        found |= options.blocking.gathered(
            _further_profiles(before, after, funded, margin, defaults, deflators, count)
        )
    return {}, take(found, 0)


def allocate(
    plan: PlannedJob,
    layout: Layout,
    fits: Sequence[Fit | None],
    scenarios: Simulated,
    totals: Totals,
    options: RunOptions,
    executor: Executor,
) -> list[Estimates]:
    """Each trade's share of its netting set's exposure, from a second valuation."""
    batches = []
    terms = set_terms(plan, layout)
    for g, (group, own) in enumerate(zip(plan.groups, fits, strict=True)):
        width = group.items.holding.quantity.shape[1]
        keys = [key for ids in layout.ids[g] for key in [*ids, *ids[:1] * (width - len(ids))]]
        listed = alike_terms([terms[layout.trades[key].trade.netting_set] for key in keys])
        stacked = stack([stack(listed[k : k + width]) for k in range(0, len(keys), width)])
        places = None
        if stacked.rule is not None and (slots := _own_slots(layout, g, width)).size:
            # Each of a trade's drivers, among those of its set.
            places = slots[:, 0] - stacked.rule.slots[:, None, :, 0, 0]
        items = group.items, own, layout.slots_of(g, width), stacked, places
        batches.append(Batch(GroupSettings.of(group, options), items))
    kept = {name: total for name, total in totals.items() if not name.endswith("errors")}
    return executor.map("allocating", _allocate, (scenarios, kept), batches)[1]


@compiled
def _margin_shares(whole: Risks, own: Risks, places: Int[Array, "drivers trades"], move: Move) -> Posted:
    """The derivative of each trade's set's margins along the trade's own risks."""
    chosen = jnp.arange(whole.deltas.shape[1])[:, None, None] == places
    # From the trade's drivers to those of its set.
    change = jax.tree.map(lambda x: jnp.sum(chosen[:, :, None, :, None] * x[:, None], 2), own)
    found = posted(whole, change, move)[1]
    assert found is not None
    return found


def _allocate(
    shared: tuple[Simulated, Totals], settings: GroupSettings, work: PyTree
) -> tuple[Totals, Estimates]:
    scenarios, totals = shared
    item, fit, slots, terms, places = work
    options = settings.options
    values = item_values(scenarios, settings, item, fit)[0].values
    margin = None
    netted = _netted(totals, slots, terms, scenarios.deflators, options.smoothing)
    if netted.risks is not None and places is not None:
        own_risks = _item_risks(scenarios, settings, item, fit, terms.rule.move.scale, False)[0]
        margin = _margin_shares(netted.risks, own_risks, places, terms.rule.move)
    own = Values(values.reshape(-1, *values.shape[2:]), None)
    count = options.blocking.scenarios
    after, calls, _ = netted.margined
    found = _shares(own, after.values, calls, scenarios.deflators, count, margin, netted.defaults)
    return {}, options.blocking.gathered(found)
