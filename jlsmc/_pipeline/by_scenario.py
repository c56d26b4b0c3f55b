"""What a cube may hold besides values: each trade's deltas, state and flows, by date and scenario."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import take
from .._errors import JobError, suggest
from .._estimators.fit import Fit
from .._estimators.history import replay, touches_of
from .._estimators.values import Observed
from .._execution.batches import Batch
from .._execution.executor import Executor, Totals
from .._execution.programs import compiled
from .._models.world import Factors
from .._planning.layout import Layout, PlannedJob
from .._spec import checked_part
from .flows import since_date_before
from .options import RunOptions
from .risks import deltas
from .simulate import Simulated
from .value import GroupSettings, Valuing, first_kinds, on_blocks

QUANTITIES = ("netted", "values", "deltas", "states", "flows")
ByTrade: TypeAlias = Float[Array, "trades dates scenarios"]


@compiled
def _deltas(valuing: Valuing, observed: Observed) -> Factors:
    return deltas(valuing, observed)[0]


@compiled
def _states(valuing: Valuing, observed: Observed) -> dict[str, ByTrade]:
    priced = valuing.priced
    times = valuing.rows.times
    if priced is None or valuing.fit is None:
        return {}
    touches = touches_of(priced, valuing.seed, observed.indices)
    past = replay(
        priced,
        take(observed.rows, 0),
        observed.events,
        touches,
        times[-1],
        valuing.smoothing,
        valuing.fit.rule,
    )
    states, alive, *_ = jax.vmap(lambda time: past.at(priced, time))(times)
    named = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "state": x
        for path, x in jax.tree.leaves_with_path(states)
    }
    found = {"alive": alive}
    for name, x in named.items():
        entries = np.ndindex(x.shape[2:])
        found |= {".".join([name, *map(str, k)]): x[(..., *k)] for k in entries}
    return take(found, None)


_FUNCTIONS = {"deltas": _deltas, "states": _states, "flows": since_date_before}


def _task(scenarios: Simulated, settings: GroupSettings, work: PyTree) -> tuple[Totals, dict[str, PyTree]]:
    item, fit = work
    options = settings.options
    item = first_kinds(item, 1)
    found = {
        name: take(on_blocks(_FUNCTIONS[name], scenarios, settings, item, fit), 0) for name in options.extras
    }
    return {}, options.blocking.gathered(found)


def extras(
    plan: PlannedJob,
    fits: Sequence[Fit | None],
    scenarios: Simulated,
    options: RunOptions,
    executor: Executor,
) -> list[dict[str, PyTree]]:
    """For each group, with leading axes of items and of their trades."""
    batches = [
        Batch(GroupSettings.of(g, options), (g.items, own)) for g, own in zip(plan.groups, fits, strict=True)
    ]
    return executor.map("valuing", _task, scenarios, batches)[1]


def named_deltas(
    plan: PlannedJob, layout: Layout, found: dict[str, dict[str, tuple[Array, ...]]], names: Sequence[str]
) -> dict[str, dict[str, Array]]:
    """From a trade's slots to the job's own factors."""
    named = {}
    for group, items in zip(plan.groups, layout.ids, strict=True):
        rows = (group.items.market or group.items.priced.market).rows  # type: ignore[union-attr]
        for k, name in ((k, name) for k, ids in enumerate(items) for name in ids):
            own = found[name]
            named[name] = {
                names[row]: x for slot in own for row, x in zip(rows[slot][k], own[slot], strict=True)
            }
    return named


def quantities(cube: bool | Sequence[str], by_trade: bool) -> tuple[str, ...]:
    """What a caller's `cube` asks for."""
    if cube is None or isinstance(cube, bool | int | np.bool_):
        return ("values" if by_trade else "netted",) * bool(cube)
    names = [cube] if isinstance(cube, str) else list(checked_part("cube", cube, (bool, list, tuple, set)))
    if unknown := [name for name in names if name not in QUANTITIES]:
        raise JobError(
            *(f"cube: {name!r} is not a quantity; {suggest(str(name), QUANTITIES)}" for name in unknown)
        )
    if not by_trade and (own := [name for name in names if name != "netted"]):
        raise JobError(f"cube: {own[0]} are each trade's own, which report.by_trade: false leaves out")
    return tuple(name for name in QUANTITIES if name in names)
