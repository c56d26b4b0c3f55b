"""Legs in closed form. With P(t, T) the scenario's bond, a coupon from s to e is worth

    (fixed amount - notional) P(t, e) + notional P(t, s)              before it fixes, and
    (fixed amount - notional) P(t, e) + notional P(t, e) / P(s, e)    after.

Several trades share one table of bonds, so their values are a matrix product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Scalar, materialised, matmul, take
from .._models.world import Factors, World
from .._time import MINUTE
from .._trades.coupons import Coupons

# Bonds are priced this many at a time, and those that have matured are skipped.
SLAB = 16


class Legs(NamedTuple):
    """Some trades' coupons in one currency. `maturities` has every start and end, in order, and then padding.

    `known` marks the coupons whose `rates` are in `market.fixings`.
    """

    coupons: Coupons
    maturities: Float[Array, " bonds"]
    real: Bool[Array, " bonds"]
    start_bonds: Int[Array, "trades coupons"]
    end_bonds: Int[Array, "trades coupons"]
    known: Bool[Array, "trades coupons"]
    rates: Float[Array, "trades coupons"]


def sum_over(
    mask: Bool[Array, "trades entries"], most: int, count: int, term: Callable[[Array], Array]
) -> Float[Array, "trades scenarios"]:
    """Each trade's sum of `term` over at `most` so many true entries. `term` takes one index a trade."""
    ranks = jnp.cumsum(mask, 1)

    def add(total: Array, rank: Array) -> tuple[Array, None]:
        used, entries = materialised(ranks[:, -1] > rank), jnp.argmax(ranks > rank, 1)
        return jax.lax.cond(
            used.any(), lambda: total + jnp.where(used[:, None], term(entries), 0), lambda: total
        ), None

    return jax.lax.scan(add, jnp.zeros((len(mask), count)), jnp.arange(most))[0]


def coupon_values(
    world: World,
    currency: str,
    legs: Legs,
    at_maturities: Factors,
    factors: Factors,
    row: tuple[Scalar, Scalar],
    sizes: tuple[int, int],
    entered: Callable[[Scalar], Scalar] | None = None,
) -> Float[Array, "trades scenarios"]:
    """On a `row` (time, cutoff), the value at that time of the coupons paid after the cutoff.

    `sizes` are the most coupons of one trade that have started and still count, and the number of scenarios.
    For an option on the coupons, `entered(t)` weighs each scenario by whether it was exercised by t.
    """
    (time, cutoff), (most, count), coupons = row, sizes, legs.coupons
    at_end, at_start = jax.vmap(Coupons.amounts)(coupons)
    counts, trades = coupons.ends > cutoff + MINUTE, jnp.arange(len(at_end))
    # A coupon that has started depends on the scenario's past, unless its amount was always known.
    started = counts & (coupons.starts <= time + MINUTE) & ((coupons.floats > 0) | (entered is not None))

    def log_bonds(factors: Factors, time: Scalar, maturity: Scalar) -> Array:
        def on_scenario(factors: Factors) -> Array:
            return world.curve(currency, factors, time).log_discount(jnp.maximum(maturity, time))

        return jax.vmap(on_scenario, axis_size=count)(factors)

    def fixed_coupon(trade: Scalar, k: Scalar) -> Array:
        start, end = jnp.maximum(coupons.starts[trade, k], 0), coupons.ends[trade, k]
        then = take(at_maturities, legs.start_bonds[trade, k])
        given = jnp.log1p(legs.rates[trade, k] * coupons.accruals[trade, k])
        terms = legs.known[trade, k], given, at_start[trade, k], at_end[trade, k]
        known, given, floating, fixed = map(materialised, terms)
        growth, bond = jnp.where(known, given, -log_bonds(then, start, end)), log_bonds(factors, time, end)
        value = floating * jnp.exp(growth + bond)
        return value if entered is None else (value + fixed * jnp.exp(bond)) * entered(start)

    amounts = jnp.concatenate(
        [(counts & ~started if entered else counts) * at_end, (counts & ~started) * at_start], 1
    )
    bonds = jnp.concatenate([legs.end_bonds, legs.start_bonds], 1)
    holdings = jnp.zeros((len(legs.maturities), len(trades))).at[bonds, trades[:, None]].add(amounts)

    def add(total: Array, slab: tuple[Array, Array, Array]) -> tuple[Array, None]:
        real, maturities, holdings = slab
        return jax.lax.cond(
            real[0] & (maturities[-1] > cutoff),
            lambda: (
                total
                + matmul(holdings.T, jnp.exp(jax.vmap(log_bonds, (None, None, 0))(factors, time, maturities)))
            ),
            lambda: total,
        ), None

    slabs = jax.tree.map(lambda x: x.reshape(-1, SLAB, *x.shape[1:]), (legs.real, legs.maturities, holdings))
    coming = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros((len(trades), count)), slabs)[0]
    fixed = sum_over(started, most, count, lambda k: jax.vmap(fixed_coupon)(trades, k))
    return fixed + (coming if entered is None else coming * entered(time))
