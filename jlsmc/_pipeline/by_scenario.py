"""What a cube may hold besides values: each trade's deltas, state and flows, by date and scenario."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import take
from .._errors import JobError, suggest
from .._estimators.base import Estimate, Estimator, FitSources, OnDate
from .._estimators.fit import Fit
from .._estimators.history import replay, touches_of
from .._estimators.priced_trade import PricedTrade, Timeline
from .._estimators.values import Observed
from .._execution.batches import Batch
from .._execution.executor import Executor, Totals
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._models.world import Factors
from .._planning.plan import Layout, PlannedJob
from .._spec import checked_part, replace
from .options import RunOptions
from .risks import deltas
from .simulate import Simulated
from .value import GroupSettings, Valuing, on_blocks

QUANTITIES = ("values", "deltas", "states", "flows")
ByTrade: TypeAlias = Float[Array, "trades dates scenarios"]


class _Past(Estimator):
    """Leaves only the flows that are already fixed."""

    def fit(self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        return Fit("")

    def value(self, priced: PricedTrade, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        return Estimate(jnp.zeros(len(date.indices)))

    corrected_value = value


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


@compiled
def _flows(valuing: Valuing, observed: Observed) -> ByTrade:
    """What is owed if flows count from the date before, less what is owed now."""
    holding = valuing.holding
    times = valuing.rows.times
    events = 0 if valuing.priced is None else len(valuing.priced.real)
    legs = holding.legs and replace(holding.legs, most=(holding.legs.books[0].coupons.ends.shape[1],) * 2)
    valuing = valuing._replace(
        estimator=valuing.estimator and _Past(), holding=replace(holding, owed=events, legs=legs)
    )

    def owed(cutoffs: Array) -> Array:
        return valuing._replace(rows=valuing.rows._replace(cutoffs=cutoffs))(observed)[0].values

    before, now = jax.lax.map(owed, jnp.stack([jnp.append(times[0], times[:-1]), times]))
    return (before - now).swapaxes(0, 1)


_FUNCTIONS = {"deltas": _deltas, "states": _states, "flows": _flows}


def _task(scenarios: Simulated, settings: GroupSettings, work: PyTree) -> tuple[Totals, dict[str, PyTree]]:
    item, fit = work
    options = settings.options
    item = item._replace(
        **{name: take(getattr(item, name), slice(1)) for name in ("rows", "fit_rows", "lookup")}
    )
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


def quantities(cube: bool | Sequence[str]) -> tuple[str, ...]:
    """What a caller's `cube` asks for."""
    if cube is None or isinstance(cube, bool | int | np.bool_):
        return ("values",) * bool(cube)
    names = [cube] if isinstance(cube, str) else list(checked_part("cube", cube, (bool, list, tuple, set)))
    if unknown := [name for name in names if name not in QUANTITIES]:
        raise JobError(
            *(f"cube: {name!r} is not a quantity; {suggest(str(name), QUANTITIES)}" for name in unknown)
        )
    return tuple(name for name in QUANTITIES if name in names)
