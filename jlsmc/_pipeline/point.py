"""A fitted trade's value at one point: a time, a market and a state."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, flatten, safe_divide, take, unless_skipped
from .._errors import JobError
from .._estimators.base import Estimator, OnDate, Regression
from .._estimators.fit import Fit
from .._estimators.position import Position, Start, State
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._planning.items import Item
from .._spec import replace
from .._time import MINUTE


def start_of(position: Position, given: dict[int, Scalar], state: State) -> Start:
    """Today's factors but for those `given` by their rows in the scenarios' table, and the state."""
    today, first = position.world.initial(), position.initial_state()
    if lacking := [
        row
        for name, rows in position.market.rows.items()
        if name not in today
        for row in rows
        if row not in given
    ]:
        raise JobError(
            f"factors: external curves have no model, so give all of their {len(lacking)} other rates"
        )
    factors = {
        name: tuple(
            jnp.asarray(given[row] if row in given else today[name][k], float)
            for k, row in enumerate(np.asarray(rows))
        )
        for name, rows in position.market.rows.items()
    }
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
    position, (factors, state) = item.position, start
    assert position is not None
    size = item.holding.quantity[0] * position.world.conversion(position.observables.currency, factors)

    def at(row: Scalar, time: Scalar, state: State) -> Array:
        starts = jax.tree.map(lambda x: x[None], (factors, state))
        date = OnDate(time, starts, jnp.zeros(1, int), item.holding.signs, jnp.uint32(0), None)
        own = take(replace(fit, rule=None), row)
        return unless_skipped(
            position.alive_after(time),
            lambda: estimator.corrected_value(position, own, date, Smoothing.SHARP).values[0],
        )

    if not isinstance(estimator, Regression):
        return size * at(0, time, state)
    events, row = position.events, jnp.maximum(jnp.sum(times <= time + MINUTE) - 1, 0)
    following = jnp.minimum(row + 1, len(times) - 1)
    first, last = times[row], times[following]
    due = position.real & events.after(first) & ~events.after(last)
    event, market = jnp.where(due.any(), jnp.argmax(due), -1), position.view(factors, last)
    later, flow, survival = position.step(state, event, market)
    hold = at(following, last, later)
    if position.traits.exercisable:
        hold = jnp.where(
            position.can_exercise(event), jnp.maximum(hold, position.exercise(later, market)), hold
        )
    before = flow * market.discount(jnp.maximum(events.payments[event], last)) + survival * hold
    known, now = (last > first) & ~(due & (events.times < last - MINUTE)).any(), at(row, first, state)
    value = now + known * safe_divide(time - first, last - first) * (before - now)
    valid = (jnp.abs(time - first) <= MINUTE) | (known & (time >= 0)) | ~position.alive_after(first)
    return jnp.where(position.alive_after(time), size * jnp.where(valid, value, jnp.nan), 0)
