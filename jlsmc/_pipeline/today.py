"""Today's values, and their derivatives in time, with no scenarios."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import namespace, safe_sqrt, take
from .._estimators.base import Estimator
from .._estimators.fit import Fit
from .._execution.batches import Batch, bucket, length, stack
from .._execution.executor import Executor, Totals
from .._execution.first_order import differentiable_once
from .._execution.programs import compiled
from .._market.smoothing import Smoothing, with_ramp_derivative
from .._planning.items import Item
from .._planning.layout import Layout, PlannedJob
from .._sampling.hashing import REPLICATES
from .._scenarios.generator import Block
from .._scenarios.submarket import table_rows
from .._spec import replace
from .blocks import Blocking
from .by_trade import by_holder
from .fit import fit_trades
from .options import RunOptions
from .simulate import Simulated
from .value import GroupSettings, item_values

# Formulas go through in chunks of at most this many trades.
_CHUNK = 256
# Three seconds, in years: at 0 itself, a maximum with 0 has half of its slope.
_INSTANT = 1e-7


def _by_paths(estimator: Estimator | None) -> bool:
    return estimator is not None and estimator.runs_paths_to_value


def _values(
    seed: Array, common: PyTree, item: Item, fit: Fit | None, time: Array
) -> Float[Array, "trades rows"]:
    """Each replicate's value, and last the error that their spread does not show."""
    estimator, smoothing, _ = common
    market = item.market or item.priced.market  # type: ignore[union-attr]
    count = REPLICATES if _by_paths(estimator) else 1
    rows = table_rows(market.world)
    today = market.world.initial()
    market = replace(market, rows={name: np.array(own) for name, own in rows.items()})
    table = jnp.array([x for name in rows for x in today[name]]).reshape(-1, 1, 1) * jnp.ones(count)
    block = Block(table, jnp.zeros((1, count)), jnp.arange(count), jnp.eye(1))
    first, later = np.s_[:1, :1], np.s_[:1, item.rows.times.shape[1] - 1 :]
    item = item._replace(
        market=item.market and market,
        priced=item.priced and replace(item.priced, market=market),
        rows=take(item.rows, first)._replace(times=time.reshape(1, 1)),
        fit_rows=item.fit_rows[first],
        lookup=jax.tree.map(jnp.zeros_like, take(item.lookup, later)),
    )
    options = RunOptions(Blocking(count, count, 1, None), smoothing=smoothing)
    scenarios = Simulated(stack([block]), None, seed, jnp.ones((1, count)))
    found = take(item_values(scenarios, GroupSettings(estimator, False, options), item, fit)[0], (0, 0))
    values = jnp.broadcast_to(found.values, (len(found.values), REPLICATES))
    errors = 0 * values if found.errors is None else found.errors
    return jnp.column_stack([values, safe_sqrt(jnp.mean(errors**2, 1))])


@compiled
def _task(seed: Array, common: PyTree, work: tuple[Item, Fit | None]) -> tuple[Totals, Array]:
    if not common[-1]:
        return {}, _values(seed, common, *work, jnp.zeros(()))
    return {}, jax.jvp(
        lambda time: _values(seed, common, *work, time), (jnp.full((), _INSTANT),), (jnp.ones(()),)
    )[1]


def replicates(
    planned: PlannedJob, layout: Layout, executor: Executor, theta: bool = False
) -> dict[str, Array]:
    """By trade, what `summary` takes. With `theta`, of its derivative in time at today's factors."""
    fits = fit_trades(planned, executor, Smoothing.SHARP)

    def on_group(arguments: PyTree, smoothing: Smoothing) -> Array:
        seed, group, own = arguments
        size = length(group.items)
        runner = executor
        if not _by_paths(group.estimator) and size > 1:
            runner = Executor(
                executor.traced, min(size if executor.traced else bucket(size, 16, 4), _CHUNK), True
            )
        return runner.map(
            "pricing", _task, seed, [Batch((group.estimator, smoothing, theta), (group.items, own))]
        )[1][0]

    found = []
    for group, own in zip(planned.groups, fits, strict=True):
        arguments = planned.generator.seed, group, own
        ramped = _by_paths(group.estimator) and not group.items.priced.traits.linear_in_jumps  # type: ignore[union-attr]
        if ramped and executor.traced and not theta:
            found.append(with_ramp_derivative(on_group, arguments))
        else:
            arguments = differentiable_once(arguments) if _by_paths(group.estimator) else arguments
            found.append(on_group(arguments, Smoothing.RAMP if ramped and theta else Smoothing.SHARP))
    return by_holder(layout.ids, found)


def summary(rows: Float[Array, "... rows"]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The value and its standard error."""
    xp = namespace(rows)
    first = rows[..., :1]
    # Relative to the first, equal replicates give their value and an error of exactly 0.
    moves = rows[..., :-1] - first
    variance = moves.var(-1) / (REPLICATES - 1) + rows[..., -1] ** 2
    return first[..., 0] + moves.mean(-1), (np.sqrt if xp is np else safe_sqrt)(variance)  # type: ignore[return-value]
