"""Legs in closed form. With P(t, T) the scenario's bond, a coupon on the period from s to e is worth

    (fixed amount - notional) P(t, e) + notional b P(t, s)        before it fixes, and
    (fixed amount - notional) P(t, e) + notional G P(t, e)        after,

where b is today's ratio of the index's growth over the period to the currency's. One plus the interest is

    G = b P(f, s) / P(f, e)                        for a term rate that fixed at f, and
    G = b (B(t) / B(s)) / P(t, e)                  for an overnight rate, with B the bank account.

Several trades share one table of bonds, so the first line is a matrix product. A coupon with a cap or a floor
adds Black's formula on G, and one whose notional resets is multiplied by the forward exchange rate.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Module, Scalar, materialised, matmul, safe_divide, take, unless_skipped
from .._models.dynamics import Diffusion
from .._models.world import Factors, Observables, World
from .._time import MINUTE
from .._trades.coupons import Coupons
from .._trades.hints import black
from .accounts import Account

# Bonds are priced this many at a time, and those that have matured are skipped.
SLAB = 16
_NODES, _MASSES = (tuple(x) for x in np.polynomial.legendre.leggauss(8))


class Fixed(NamedTuple):
    """The log of one plus a coupon's interest is `given`, plus the scenario's own if it is `open`.

    The places are those of its fixing, and of its period's two ends, among `Legs.fixings`.
    """

    given: Float[Array, "trades coupons"]
    open: Bool[Array, "trades coupons"]
    places: Int[Array, "trades coupons"]
    first_places: Int[Array, "trades coupons"]
    last_places: Int[Array, "trades coupons"]


class CapsAndFloors(NamedTuple):
    """Each coupon's bounds, whether it has them, and whether it pays nothing else."""

    caps: Float[Array, "trades coupons"]
    floors: Float[Array, "trades coupons"]
    capped: Bool[Array, "trades coupons"]
    floored: Bool[Array, "trades coupons"]
    alone: Bool[Array, "trades coupons"]


class Resets(NamedTuple):
    """The coupons whose sizes are in the other currency until `times`, with the places of those."""

    waiting: Bool[Array, "trades coupons"]
    times: Float[Array, "trades coupons"]
    places: Int[Array, "trades coupons"]


class Book(NamedTuple):
    """Some trades' coupons in one currency. `maturities` has every start and end, in order, then padding."""

    coupons: Coupons
    fixed: Fixed
    options: CapsAndFloors | None
    resets: Resets | None
    maturities: Float[Array, " bonds"]
    real: Bool[Array, " bonds"]
    start_bonds: Int[Array, "trades coupons"]
    end_bonds: Int[Array, "trades coupons"]


class Legs(Module):
    """The first book is in the trades' own currency, and the others in their underlyings' foreign ones.

    The scenarios are observed at `fixings`, and then at the `nodes` of the bank accounts, if any rate
    compounds.
    """

    books: tuple[Book, ...]
    fixings: Float[Array, " fixings"]
    nodes: Float[Array, " nodes"] | None
    # The most coupons of one trade that have started and still count; and that have options or resets.
    most: tuple[int, int] = eqx.field(static=True)

    def currencies(self, world: World, observables: Observables) -> list[str]:
        others = (world.underlying(name).foreign for name in observables.underlyings[: len(self.books) - 1])
        return [observables.currency, *filter(None, others)]


class Record(NamedTuple):
    """What coupons need of the scenarios' past: the factors at the fixings, and each book's bank account."""

    factors: Factors
    accounts: tuple[Account | None, ...]


def recorded(world: World, observables: Observables, legs: Legs, observed: Factors, count: int) -> Record:
    at_fixings, at_nodes = (take(observed, part) for part in np.s_[: len(legs.fixings), len(legs.fixings) :])

    def account(currency: str, book: Book) -> Account | None:
        if (nodes := legs.nodes) is None:
            return None
        return unless_skipped(
            book.coupons.compounds.any(),
            lambda: Account.of(world, currency, nodes, at_nodes, legs.fixings, count),
        )

    return Record(at_fixings, tuple(map(account, legs.currencies(world, observables), legs.books)))


def sum_over(
    mask: Bool[Array, "trades entries"], most: int, count: int, term: Callable[[Array], Array]
) -> Float[Array, "trades scenarios"]:
    """Each trade's sum of `term` over at `most` so many true entries. `term` takes one index a trade."""
    ranks = jnp.cumsum(mask, 1)

    def add(total: Array, rank: Array) -> tuple[Array, None]:
        used = materialised(ranks[:, -1] > rank)
        entries = jnp.argmax(ranks > rank, 1)
        return jax.lax.cond(
            used.any(), lambda: total + jnp.where(used[:, None], term(entries), 0), lambda: total
        ), None

    return jax.lax.scan(add, jnp.zeros((len(mask), count)), jnp.arange(most))[0]


class _Coupon(NamedTuple):
    """One coupon's terms, as scalars. It pays `fixed` plus `floating` times one plus its interest."""

    end: Scalar
    fixes: Scalar
    first: Scalar
    last: Scalar
    compounds: Scalar
    fixed: Scalar
    floating: Scalar
    # What a rate of 1 would pay.
    annuity: Scalar
    fixing: Fixed
    options: CapsAndFloors | None
    resets: Resets | None


class _Row(NamedTuple):
    """One book's scenarios at `time`. `other` is the currency that its notionals reset to."""

    world: World
    currency: str
    other: str
    factors: Factors
    time: Scalar
    at_fixings: Factors
    account: Account | None
    scenarios: int

    def log_bonds(self, maturity: Scalar, factors: Factors | None = None, time: Scalar = 0.0) -> Array:
        factors, time = (self.factors, self.time) if factors is None else (factors, time)

        def on_scenario(factors: Factors) -> Array:
            return self.world.curve(self.currency, factors, time).log_discount(jnp.maximum(maturity, time))

        return jax.vmap(on_scenario, axis_size=self.scenarios)(factors)

    def term_growth(self, coupon: _Coupon, has_fixed: bool = True) -> Float[Array, " scenarios"]:
        then = take(self.at_fixings, coupon.fixing.places)
        time = jnp.clip(coupon.fixes, 0, self.time)
        if not has_fixed:
            past = coupon.fixes <= self.time + MINUTE
            then = jax.tree.map(lambda a, b: jnp.where(past, a, b), then, self.factors)
        return self.log_bonds(coupon.first, then, time) - self.log_bonds(coupon.last, then, time)

    def overnight_growth(self, coupon: _Coupon) -> Float[Array, " scenarios"]:
        assert self.account is not None
        node, now = self.account.at_node(self.time)
        soon = self.time + MINUTE
        # The time is a node, so this is 0, but for its derivative in time.
        now -= self.log_bonds(self.time, self.factors, node)
        first, last = (
            jnp.where(edge <= soon, take(self.account.at_times, place), now)
            for edge, place in (
                (coupon.first, coupon.fixing.first_places),
                (coupon.last, coupon.fixing.last_places),
            )
        )
        return last - first + self.log_bonds(coupon.first) - self.log_bonds(coupon.last)

    def variance(self, coupon: _Coupon) -> Scalar:
        """Of the log growth, which is normal."""
        law = Diffusion(self.world, Observables((), self.currency)).period_law
        fixes, first, last = (jnp.maximum(x, self.time) for x in (coupon.fixes, coupon.first, coupon.last))
        until_fixed = law(self.time, first, last)[1] - law(fixes, first, last)[1]
        if self.account is None:
            return coupon.fixing.open * until_fixed
        # An overnight rate goes on moving, as a bond to its period's end does.
        times = first + (last - first) * (jnp.array(_NODES) + 1) / 2
        before = times - (last - first) / 256
        speeds = safe_divide(jax.vmap(law, (0, 0, None))(before, times, last)[1], times - before)
        during = (last - first) * jnp.sum(speeds * jnp.array(_MASSES)) / 2
        return coupon.fixing.open * (until_fixed + coupon.compounds * during)

    def exchange_rate(self, reset: Resets) -> Float[Array, " scenarios"]:
        def spot(factors: Factors) -> Scalar:
            return self.world.conversion(self.other, factors) / self.world.conversion(self.currency, factors)

        carry = self._replace(currency=self.other).log_bonds(reset.times) - self.log_bonds(reset.times)
        then = spot(take(self.at_fixings, reset.places))
        forward = spot(self.factors) * jnp.exp(carry)
        return jnp.where(reset.waiting, jnp.where(reset.times <= self.time + MINUTE, then, forward), 1)

    def with_options(self, coupon: _Coupon) -> Float[Array, " scenarios"]:
        """The whole value of any coupon that still counts."""
        own = self.term_growth(coupon, has_fixed=False)
        if self.account is not None:
            own = jnp.where(coupon.compounds, self.overnight_growth(coupon), own)
        growth = jnp.exp(_with_given(coupon, own))
        amount = coupon.fixed + coupon.floating * growth
        if (options := coupon.options) is not None:
            variance = self.variance(coupon)
            side = jnp.sign(coupon.annuity)

            def option(sign: int, bound: Scalar) -> Array:
                """On the amount less the bound's, whichever way the side and the gearing point."""
                strike = coupon.annuity * bound - coupon.fixed
                way = jnp.where(coupon.floating < 0, -1, 1)
                return side * black(sign * side * way, way * coupon.floating * growth, way * strike, variance)

            amount = jnp.where(options.alone, 0, amount)
            amount += options.floored * option(-1, options.floors) - options.capped * option(1, options.caps)
        if coupon.resets is not None:
            amount *= self.exchange_rate(coupon.resets)
        return amount * jnp.exp(self.log_bonds(coupon.end))


def _with_given(coupon: _Coupon, own: Array) -> Array:
    return coupon.fixing.given + jnp.where(coupon.fixing.open, own, 0)


def _terms(book: Book) -> _Coupon:
    """Every coupon's, as arrays [trades, coupons]."""
    own = book.coupons
    sizes = jax.vmap(Coupons.sizes)(own)
    fixed, _ = jax.vmap(Coupons.amounts)(own)
    times = own.ends, own.fixes, own.firsts, own.lasts
    return _Coupon(*times, own.compounds, fixed, sizes * own.gearings, sizes * own.accruals, *book[1:4])


def _book_values(
    row: _Row, book: Book, cutoff: Scalar, most: tuple[int, int], entered: Callable[[Scalar], Scalar] | None
) -> Float[Array, "trades scenarios"]:
    coupons = book.coupons
    terms = _terms(book)
    time = row.time
    count = row.scenarios
    at_end, at_start = jax.vmap(Coupons.amounts)(coupons)
    live = coupons.ends > cutoff + MINUTE
    trades = jnp.arange(len(at_end))
    apart = jnp.zeros_like(live) if book.resets is None else book.resets.waiting
    apart = apart if book.options is None else apart | book.options.capped | book.options.floored
    counts = live & ~apart
    # A coupon that has started depends on the scenario's past, unless its amount was always known.
    started = counts & (coupons.fixes <= time + MINUTE) & (coupons.floats | (entered is not None))

    def summed(mask: Array, most: int, value: Callable[[_Coupon], Array]) -> Array:
        def each(entries: Array) -> Array:
            return jax.vmap(value)(jax.tree.map(lambda x: materialised(x[trades, entries]), terms))

        return sum_over(mask, most, count, each)

    def fixed_part(growth: Callable[[_Coupon], Array]) -> Callable[[_Coupon], Array]:
        def value(coupon: _Coupon) -> Array:
            bond = row.log_bonds(coupon.end)
            floating = coupon.floating * jnp.exp(_with_given(coupon, growth(coupon)) + bond)
            if entered is None:
                return floating
            return (floating + coupon.fixed * jnp.exp(bond)) * entered(jnp.maximum(coupon.fixes, 0))

        return value

    amounts = jnp.concatenate(
        [(counts & ~started if entered else counts) * at_end, (counts & ~started) * at_start], 1
    )
    bonds = jnp.concatenate([book.end_bonds, book.start_bonds], 1)
    holdings = jnp.zeros((len(book.maturities), len(trades))).at[bonds, trades[:, None]].add(amounts)

    def add(total: Array, slab: tuple[Array, Array, Array]) -> tuple[Array, None]:
        real, maturities, holdings = slab
        return jax.lax.cond(
            real[0] & (maturities[-1] > cutoff),
            lambda: total + matmul(holdings.T, jnp.exp(jax.vmap(row.log_bonds)(maturities))),
            lambda: total,
        ), None

    slabs = jax.tree.map(lambda x: x.reshape(-1, SLAB, *x.shape[1:]), (book.real, book.maturities, holdings))
    total = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros((len(trades), count)), slabs)[0]
    total = total if entered is None else total * entered(time)
    total += summed(started & ~coupons.compounds, most[0], fixed_part(row.term_growth))
    if row.account is not None:
        total += summed(started & coupons.compounds, most[0], fixed_part(row.overnight_growth))
    if book.options is not None or book.resets is not None:
        total += summed(live & apart, most[1], jax.checkpoint(row.with_options, prevent_cse=False))
    return total


def coupon_values(
    world: World,
    observables: Observables,
    legs: Legs,
    record: Record,
    factors: Factors,
    row: tuple[Scalar, Scalar],
    count: int,
    entered: Callable[[Scalar], Scalar] | None = None,
) -> Float[Array, "trades scenarios"]:
    """On a `row` (time, cutoff) of `count` scenarios, the value of the coupons paid after the cutoff, in the
    trades' own currency. For an option on them, `entered(t)` weighs each scenario by its exercise up to t."""
    time, cutoff = row
    currencies = legs.currencies(world, observables)
    parts = []
    for k, (currency, book) in enumerate(zip(currencies, legs.books, strict=True)):
        own = _Row(
            world, currency, currencies[k - 1], factors, time, record.factors, record.accounts[k], count
        )
        values = _book_values(own, book, cutoff, legs.most, entered)
        parts.append(values * world.spot(observables.underlyings[k - 1], factors) if k else values)
    return sum(parts[1:], parts[0])
