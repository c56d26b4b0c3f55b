"""A trade's values on a block of scenarios: what is still to come, and what is fixed and not yet paid."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._arrays import Module, Scalar, recomputing_map, take, unless_skipped
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._measures.netting import Values
from .._models.world import Factors
from .._regression.solve import frozen
from .._sampling.hashing import REPLICATES
from .._scenarios.steps import Steps
from .._scenarios.submarket import Submarket
from .._spec import replace
from .._time import MINUTE
from .adjoint_paths import AdjointPaths, derivative_carriers
from .base import Estimator, OnDate
from .coupons import Legs, Record, coupon_values, recorded, sum_over
from .fit import Fit
from .history import Past, replay, touches_of
from .priced_trade import PricedTrade


class Holding(Module):
    """What turns the value of a unit of the payoff into that of the trade, or of each of a block of swaps."""

    quantity: Float[Array, " trades"]
    # Each replicate's multiple of the fit's bias.
    signs: Float[Array, " replicates"]
    legs: Legs | None
    # 1 if exercise turns the trade into its legs, and 0 if it pays their value at once.
    delivers: Scalar
    # The most flows that are fixed and still count on any one row.
    owed: int = eqx.field(static=True)


class RowTimes(NamedTuple):
    """Each row's valuation time, and the time after which flows still count in it."""

    times: Float[Array, " dates"]
    cutoffs: Float[Array, " dates"]


class Observed(NamedTuple):
    """Some scenarios' factors on the rows, from today; at the events; and at the legs' own times."""

    rows: Factors
    events: Factors
    maturities: Factors
    indices: Int[Array, " scenarios"]


def legs_record(market: Submarket, holding: Holding, observed: Observed) -> Record | None:
    legs = holding.legs
    count = len(observed.indices)
    return (
        None if legs is None else recorded(market.world, market.observables, legs, observed.maturities, count)
    )


def owed_value(
    priced: PricedTrade,
    holding: Holding,
    past: Past,
    record: Record | Factors | None,
    factors: Factors,
    row: RowTimes,
) -> Float[Array, " scenarios"]:
    """The value of the flows that are fixed by the row's time and paid after its cutoff.

    `record` is `legs_record`'s, which serves every row, or else `Observed.maturities`.
    """
    events = priced.events
    world = priced.world
    currency = priced.observables.currency
    time, cutoff = row
    count = past.alive.shape[1]
    total = past.at(priced, time).paid - past.at(priced, cutoff).paid
    if past.deferred is not None:

        def discounted(event: Array) -> Array:
            due = jnp.maximum(events.payments[event[0]], time)
            bonds = jax.vmap(
                lambda factors: world.curve(currency, factors, time).discount(due), axis_size=count
            )
            return (take(past.deferred, event[0] + 1) * bonds(factors))[None]

        unpaid = priced.real & ~events.after(time) & (events.payments > cutoff + MINUTE)
        total += sum_over(unpaid[None], holding.owed, count, discounted)[0]
    if holding.legs is None or record is None:
        return total
    if not isinstance(record, Record):
        record = recorded(world, priced.observables, holding.legs, record, count)
    arguments = world, priced.observables, holding.legs, record, factors, row, count
    if not priced.traits.exercisable:
        return total + coupon_values(*arguments)[0]

    def exercised(by: Scalar) -> Array:
        return take(past.exercised, past.entry(priced, by))

    delivered = unless_skipped(
        (holding.delivers > 0) & (events.times[priced.real.argmax()] <= time + MINUTE),
        lambda: coupon_values(*arguments, exercised)[0],
    )
    return jnp.where(holding.delivers > 0, delivered, total)


def trade_values(
    estimator: Estimator,
    priced: PricedTrade,
    holding: Holding,
    to_maturity: Steps | None,
    fit: Fit,
    rows: RowTimes,
    observed: Observed,
    seed: UInt32[Array, ""],
    smoothing: Smoothing,
    adjoint: AdjointPaths | None,
) -> tuple[Values, Float[Array, "dates 2 1"]]:
    """Values in the reporting currency; and how many scenarios are outside the fit, and the model.

    `fit` has an entry for each row. With `adjoint`, inner paths give the derivative of what is fitted.
    """
    world = priced.world
    observables = priced.observables
    indices = observed.indices
    rule = None if fit.rule is None else fit.rule._with_fixed_basis()
    touches = touches_of(priced, seed, indices)
    today = take(observed.rows, 0)
    replayed = functools.partial(replay, priced, today, observed.events, touches, rows.times.max(), smoothing)
    if adjoint is None:
        past = replayed(rule)
        carriers = None
    else:
        assert to_maturity is not None
        # No exercise changes a trade's state.
        past = replayed()
        on_rows = observed.rows, jax.vmap(lambda time: past.at(priced, time).states)(rows.times)
        after_events = observed.events, take(past.states, slice(1, None))
        carriers, holds = derivative_carriers(
            priced, to_maturity, rule, rows.times, on_rows, after_events, indices, seed, adjoint
        )
        past = past if rule is None else replayed(rule, holds)
    record = legs_record(priced.market, holding, observed)

    def on_row(work: tuple[RowTimes, Factors, Fit, Array | None]) -> PyTree:
        row, factors, own, carrier = work
        states, alive, *_ = past.at(priced, row.times)

        def to_come(own: Fit, starts: PyTree) -> PyTree:
            date = OnDate(row.times, starts, indices, holding.signs, seed, to_maturity)
            own = replace(own, rule=rule)
            if carrier is None:
                return estimator.corrected_value(priced, own, date, smoothing)
            # Adjoint paths take the trade's own steps, so the correction for those keeps its derivative.
            own = replace(frozen(own), step_bias=own.step_bias)
            found = estimator.corrected_value(frozen(priced), own, frozen(date), smoothing)
            return found._replace(values=found.values + carrier)

        values, errors, outside = unless_skipped(
            priced.alive_after(row.times), to_come, own, (factors, states)
        )
        stuck = jax.vmap(
            lambda factors: priced.pricing._stuck(world, factors, row.times, observables, priced.events),
            axis_size=len(indices),
        )(factors)
        counts = [
            0.0 if flag is None else jnp.sum((alive > 0) & flag, dtype=float) for flag in (outside, stuck)
        ]
        size = holding.quantity[:, None] * world.conversion(observables.currency, factors)
        owed = owed_value(priced, holding, past, record, factors, row)
        lost = None
        if errors is not None:
            errors = (size * alive * errors).astype(jnp.float32)
            if (doubted := past.at(priced, row.times).doubted) is not None:
                # Had these been exercised they would be gone, or have become a swap of about their value.
                lost = (1 - holding.delivers) * doubted * jnp.abs(values)
                lost = (size * holding.signs[indices % REPLICATES] * lost).astype(jnp.float32)
                errors += lost
        if carrier is not None:
            errors, lost = frozen((errors, lost))
        found = Values(size * (alive * values + owed), errors)
        if smoothing is Smoothing.RAMP:
            # Where all of the value depends on survival, a quantile may count that as a probability.
            found = found._replace(
                survival=jnp.where((owed == 0).all(), alive, 1)[None], survival_errors=lost
            )
        return found, jnp.array(counts)[:, None]

    return recomputing_map(on_row, (rows, observed.rows, replace(fit, rule=None), carriers))


@compiled
def leg_values(market: Submarket, holding: Holding, rows: RowTimes, observed: Observed) -> Values:
    """The values, in the reporting currency, of a block of trades that are nothing but their legs."""
    world = market.world
    currency = market.observables.currency
    legs = holding.legs
    record = legs_record(market, holding, observed)
    assert legs is not None and record is not None
    last = jnp.max(jnp.array([book.maturities[-1] for book in legs.books]))

    def on_row(row: RowTimes, factors: Factors) -> Array:
        values = coupon_values(world, market.observables, legs, record, factors, row, len(observed.indices))
        return holding.quantity[:, None] * world.conversion(currency, factors) * values

    return Values(
        recomputing_map(
            lambda work: unless_skipped(last > work[0].cutoffs + MINUTE, on_row, *work),
            (rows, observed.rows),
        ),
        None,
    )
