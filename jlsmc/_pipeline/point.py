"""A fitted trade's value at one point: a time, a market and a state."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, flatten, safe_divide, take, unless_skipped
from .._errors import JobError
from .._estimators.base import Estimator, OnDate
from .._estimators.fit import Fit
from .._estimators.priced_trade import PricedTrade, Start, State
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._models.world import Factors
from .._planning.items import Item
from .._spec import replace
from .._time import MINUTE


def start_of(priced: PricedTrade, given: dict[int, Scalar], state: State, time: Scalar) -> Start:
    """Today's factors but for those `given` by their rows in the scenarios' table, and the state."""
    today = priced.world.initial()
    first = priced.initial_state()
    if lacking := [
        row
        for name, rows in priced.market.rows.items()
        if name not in today
        for row in rows
        if row not in given
    ]:
        raise JobError(
            f"factors: external curves have no model, so give all of their {len(lacking)} other rates"
        )
    factors: Factors = {
        name: tuple(
            jnp.asarray(given[row] if row in given else today[name][k], float)
            for k, row in enumerate(np.asarray(rows))
        )
        for name, rows in priced.market.rows.items()
    }
    for name, asset in priced.world.assets.items():
        if asset.escrow is not None:
            spot, *others = factors[name]
            spot = spot if int(priced.market.rows[name][0]) in given else spot + asset.escrow.at(0.0)
            factors[name] = (spot - asset.escrow.at(time), *others)
    if state is not None and len(jax.tree.leaves(state)) != len(jax.tree.leaves(first)):
        raise JobError(
            f"state: expected {len(jax.tree.leaves(first))} numbers, as the trade's initial_state has"
        )
    given_state = [jnp.asarray(x, float) for x in jax.tree.leaves(first if state is None else state)]
    return factors, flatten(first)[1].unflatten(given_state)


@compiled
def point_value(
    estimator: Estimator, item: Item, fit: Fit, times: Float[Array, " times"], time: Scalar, start: Start
) -> Array:
    """Of a live trade's events to come. Between two of the fit's `times` it is linear in the time, up to
    the value just before the later one's event. It is NaN if another event lies between them."""
    priced = item.priced
    factors, state = start
    assert priced is not None
    size = item.holding.quantity[0] * priced.world.conversion(priced.observables.currency, factors)
    size *= item.holding.is_open(time)

    def at(row: Scalar, time: Scalar, state: State) -> Array:
        starts = jax.tree.map(lambda x: x[None], (factors, state))
        date = OnDate(time, starts, jnp.zeros(1, int), item.holding.signs, jnp.uint32(0), None)
        own = take(replace(fit, rule=None), row)
        return unless_skipped(
            priced.alive_after(time),
            lambda: estimator.corrected_value(priced, own, date, Smoothing.SHARP).values[0],
        )

    if estimator.is_formula:
        return size * at(0, time, state)
    events = priced.events
    row = jnp.maximum(jnp.sum(times <= time + MINUTE) - 1, 0)
    following = jnp.minimum(row + 1, len(times) - 1)
    first, last = times[row], times[following]
    due = priced.real & events.after(first) & ~events.after(last)
    event = jnp.where(due.any(), jnp.argmax(due), -1)
    market = priced.view(factors, last)
    later, flow, survival = priced.step(state, event, market)
    hold = at(following, last, later)
    if priced.traits.exercisable:
        hold = jnp.where(priced.can_exercise(event), jnp.maximum(hold, priced.exercise(later, market)), hold)
    before = flow * market.discount(jnp.maximum(events.payments[event], last)) + survival * hold
    known = (last > first) & ~(due & (events.times < last - MINUTE)).any()
    now = at(row, first, state)
    value = now + known * safe_divide(time - first, last - first) * (before - now)
    valid = (jnp.abs(time - first) <= MINUTE) | (known & (time >= 0)) | ~priced.alive_after(first)
    return jnp.where(priced.alive_after(time), size * jnp.where(valid, value, jnp.nan), 0)
