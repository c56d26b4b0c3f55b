"""Between arrays that are stacked by group and item, and the same by trade."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import flatten, take
from .._estimators.fit import Fit
from .._execution.batches import stack
from .._planning.layout import Layout, PlannedJob
from .._spec import replace


def by_holder(ids: list[list[list[str]]], groups: list[PyTree]) -> dict[str, PyTree]:
    """From outputs with leading axes of items and of their holders, whose names `ids` has."""
    found: dict[str, PyTree] = {}
    for items, group in zip(ids, groups, strict=True):
        leaves, structure = flatten(group)
        for k, names in enumerate(items):
            found |= {name: structure.unflatten([x[k, j] for x in leaves]) for j, name in enumerate(names)}
    return found


def fits_by_trade(layout: Layout, fits: tuple[Fit | None, ...]) -> dict[str, Fit]:
    """Each trade's own fit, with no padding."""
    found = dict.fromkeys(layout.trades, Fit("closed_form"))
    for items, stacked in zip(layout.ids, fits, strict=True):
        for k, (name,) in enumerate(items if stacked is not None else []):
            own = take(stacked, k)
            resolved = layout.trades[name]
            rule = take(own.rule, slice(-len(resolved.events.times), None))
            found[name] = replace(
                take(replace(own, rule=None), slice(len(resolved.valuations.distinct))), rule=rule
            )
    return found


def fits_by_group(planned: PlannedJob, layout: Layout, fits: Mapping[str, Fit]) -> list[Fit | None]:
    """The inverse of `fits_by_trade`, for the groups that `fits` covers."""

    def padded(fit: Fit, times: int, events: int) -> Fit:
        rule = jax.tree.map(lambda x: x[np.maximum(np.arange(len(x) - events, len(x)), 0)], fit.rule)
        rest = jax.tree.map(lambda x: x[np.minimum(np.arange(times), len(x) - 1)], replace(fit, rule=None))
        return replace(rest, rule=rule)

    return [
        stack([padded(fits[name], group.times, group.items.priced.real.shape[1]) for (name,) in items])
        if group.items.priced is not None and items[0][0] in fits
        else None
        for group, items in zip(planned.groups, layout.ids, strict=True)
    ]
