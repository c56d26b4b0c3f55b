"""Legs as compiled code takes them: for each currency, tables of amounts by date and by holder.

A holder is one trade, or the linear trades of a netting set. Coupons that share a date or a period share a
row of the table, so a holder's amounts are netted before anything is valued.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Module
from .._market.curves import DiscountCurve

# Periods are in order of their fixings, and so many neighbours are valued together.
SLAB = 8


class Periods(NamedTuple):
    """Each pays one plus the interest from `firsts` to `lasts`, at `ends`.

    A term rate is known from `fixes` on, and an overnight rate then starts to compound. `starts` are `firsts`
    delayed as much as the payments are, so that a period that has not fixed is worth a bond to its start.
    The log of one plus the interest is `given` by past fixings, plus the scenario's own if it is `open`.
    """

    starts: Float[Array, " periods"]
    ends: Float[Array, " periods"]
    fixes: Float[Array, " periods"]
    firsts: Float[Array, " periods"]
    lasts: Float[Array, " periods"]
    given: Float[Array, " periods"]
    open: Bool[Array, " periods"]
    # 0 for the currency's own curve, and k + 1 for the book's projection k.
    curves: Int[Array, " periods"]


class Floating(NamedTuple):
    periods: Periods
    amounts: Float[Array, "periods holders"]


class CapsAndFloors(NamedTuple):
    """Each coupon's bounds, whether it has them, and whether it pays nothing else."""

    caps: Float[Array, " coupons"]
    floors: Float[Array, " coupons"]
    capped: Bool[Array, " coupons"]
    floored: Bool[Array, " coupons"]
    alone: Bool[Array, " coupons"]


class Resets(NamedTuple):
    """The coupons whose sizes are in the other currency until `times`."""

    waiting: Bool[Array, " coupons"]
    times: Float[Array, " coupons"]


class Convexities(NamedTuple):
    """The share of each rate's period that lies after its payment; and whether its fixings are averaged."""

    early: Float[Array, " coupons"]
    averaged: Bool[Array, " coupons"]


class SingleCoupons(NamedTuple):
    """Those with an option, a reset or a convexity, which do not net.

    Each pays `fixed`, plus `floating` times its period's flow. A rate of 1 would pay `annuity`.
    """

    periods: Periods
    compounds: Bool[Array, " coupons"]
    fixed: Float[Array, " coupons"]
    floating: Float[Array, " coupons"]
    annuity: Float[Array, " coupons"]
    options: CapsAndFloors | None
    resets: Resets | None
    convexities: Convexities | None


class Book(Module):
    """One currency's flows: known `amounts` at `maturities`, and floating ones. A table with none is None."""

    maturities: Float[Array, " maturities"]
    amounts: Float[Array, "maturities holders"]
    term: Floating | None
    overnight: Floating | None
    singles: SingleCoupons | None
    single_amounts: Float[Array, "coupons holders"] | None
    # Today's curves of the currency's indices.
    projections: tuple[DiscountCurve, ...]
    # The most slabs of `term` and of `overnight` that have fixed and still count at any one time.
    running: tuple[int, int] = eqx.field(static=True)


class Books(Module):
    """The first book is in the trades' own currency, and each other in units of one of their underlyings.

    The scenarios are observed, book by book, at the fixings of `term` and of `singles` and at the resets;
    and then at the `nodes` of the bank accounts, if any rate compounds.
    """

    books: tuple[Book, ...]
    nodes: Float[Array, " nodes"] | None
    # Forwards pay their units of the underlying in cash, at the spot of their expiry.
    cash_settled: bool = eqx.field(static=True)


class Spreads(NamedTuple):
    """What today's curves add to the log of each period's flow. On a scenario an index keeps that ratio.

    - `fixed`: beyond the currency's own interest, and with the past fixings.
    - `unfixed`: beyond the bond to the period's start.
    """

    fixed: Float[Array, " periods"]
    unfixed: Float[Array, " periods"]


def log_growth(curve: DiscountCurve, starts: Array, ends: Array) -> Array:
    return curve.log_discount(jnp.maximum(starts, 0)) - curve.log_discount(jnp.maximum(ends, 0))


def spreads_of(periods: Periods, own: DiscountCurve, projections: tuple[DiscountCurve, ...]) -> Spreads:
    interest = periods.open * log_growth(own, periods.firsts, periods.lasts)
    fixed = periods.given
    for k, curve in enumerate(projections):
        projected = periods.open * log_growth(curve, periods.firsts, periods.lasts)
        fixed = fixed + jnp.where(periods.curves == k + 1, projected - interest, 0)
    return Spreads(fixed, fixed + interest - log_growth(own, periods.starts, periods.ends))
