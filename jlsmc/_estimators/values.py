"""A trade's values on a block of scenarios: what is still to come, and what is fixed and not yet paid."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._arrays import Flag, Module, Scalar, materialised, recomputing_map, take, unless_skipped
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._measures.netting import Values
from .._models.world import Factors, World
from .._regression.solve import frozen
from .._sampling.hashing import REPLICATES
from .._scenarios.steps import Steps
from .._scenarios.submarket import Submarket
from .._spec import replace
from .._time import MINUTE
from .adjoint_paths import AdjointPaths, derivative_carriers
from .base import Estimator, OnDate
from .books import Books
from .coupons import RowTimes, coupon_values
from .fit import Fit
from .fixing import Unit
from .history import Past, replay, touches_of
from .priced_trade import PricedTrade


class PremiumFlow(Module):
    """What we receive at `time`, in one of the submarket's currencies."""

    amount: Scalar
    time: Scalar
    currency: str = eqx.field(static=True)

    def value(self, world: World, factors: Factors, row: RowTimes, count: int) -> Float[Array, " scenarios"]:
        """In the reporting currency."""
        bonds = jnp.exp(
            Unit(world, self.currency, self.currency, count).log_bonds(factors, row.times, self.time)
        )
        return row.counts(self.time) * self.amount * bonds * world.conversion(self.currency, factors)  # type: ignore[arg-type]


class Holding(Module):
    """What turns the value of a unit of the payoff into that of the trade, or of each holder of a block."""

    quantity: Float[Array, " trades"]
    # Each replicate's multiple of the fit's bias.
    signs: Float[Array, " replicates"]
    books: Books | None
    # 1 if exercise turns the trade into its legs, and 0 if it pays their value at once.
    delivers: Scalar
    # The most flows that are fixed and still count on any one row.
    owed: int = eqx.field(static=True)
    # Of a trade with events. A linear trade's premium is one of its legs.
    premium: PremiumFlow | None = None
    # When it is closed at its value.
    break_time: Scalar | None = None

    def is_open(self, cutoffs: Scalar) -> Flag:
        """Whether any flow after a cutoff counts, as the payment on closing does."""
        return True if self.break_time is None else cutoffs < self.break_time - MINUTE


class Observed(NamedTuple):
    """Some scenarios' factors on the rows, from today; at the events; and at the legs' own times."""

    rows: Factors
    events: Factors
    maturities: Factors
    indices: Int[Array, " scenarios"]


def coupons_on_rows(
    priced: PricedTrade, holding: Holding, past: Past, rows: RowTimes, observed: Observed
) -> Float[Array, "rows scenarios"] | None:
    """In the reporting currency: the trade's legs, or those that its exercise delivered."""
    if holding.books is None:
        return None
    held = priced.world, priced.observables, holding.books, holding.quantity
    arguments = *held, rows, observed.rows, observed.maturities, len(observed.indices)
    if not priced.traits.exercisable:
        return coupon_values(*arguments)[:, 0]

    def exercised(times: Float[Array, " times"]) -> Float[Array, "times scenarios"]:
        return take(past.exercised, jax.vmap(lambda time: past.entry(priced, time))(times))

    return unless_skipped(holding.delivers > 0, lambda: coupon_values(*arguments, exercised)[:, 0])


def owed_value(
    priced: PricedTrade, holding: Holding, past: Past, factors: Factors, row: RowTimes
) -> Float[Array, " scenarios"]:
    """Of the events' flows that are fixed by the row's time and count in it, in the trade's currency."""
    events = priced.events
    time = row.times
    count = past.alive.shape[1]
    total = past.at(priced, time if row.horizons is None else row.horizons).paid
    total -= past.at(priced, row.cutoffs).paid

    def add(total: Array, rank: Array) -> tuple[Array, None]:
        event = jnp.argmax(ranks > rank)
        due = jnp.maximum(events.payments[event], time)

        def discounted() -> Array:
            bonds = jax.vmap(lambda factors: curve(factors, time).discount(due), axis_size=count)
            return total + take(past.deferred, event + 1) * bonds(factors)

        return jax.lax.cond(materialised(ranks[-1] > rank), discounted, lambda: total), None

    if past.deferred is not None:
        curve = functools.partial(priced.world.curve, priced.observables.currency)
        ranks = jnp.cumsum(priced.real & ~events.after(time) & row.counts(events.payments))
        total = jax.lax.scan(add, total, jnp.arange(holding.owed))[0]
    # An exercise that delivers its coupons pays no cash.
    return jnp.where(holding.delivers > 0, 0, total)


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

    def on_row(work: tuple[RowTimes, Factors, Fit, Array | None, Array | None]) -> PyTree:
        row, factors, own, carrier, coupons = work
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
        owed = owed_value(priced, holding, past, factors, row)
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
        owed = size * owed + (0 if coupons is None else coupons)
        if holding.premium is not None:
            owed += holding.premium.value(world, factors, row, len(indices))
        found = Values(size * alive * values + owed, errors)
        if smoothing is Smoothing.RAMP:
            # Where all of the value depends on survival, a quantile may count that as a probability.
            found = found._replace(
                survival=jnp.where((owed == 0).all(), alive, 1)[None], survival_errors=lost
            )
        return found, jnp.array(counts)[:, None]

    coupons = coupons_on_rows(priced, holding, past, rows, observed)
    return recomputing_map(on_row, (rows, observed.rows, replace(fit, rule=None), carriers, coupons))


@compiled
def linear_values(market: Submarket, holding: Holding, rows: RowTimes, observed: Observed) -> Values:
    """The values, in the reporting currency, of a block of holders that have nothing but their books."""
    assert holding.books is not None
    held = market.world, market.observables, holding.books, holding.quantity
    return Values(coupon_values(*held, rows, observed.rows, observed.maturities, len(observed.indices)), None)
