"""The value of books of coupons, in closed form.

A flow that is known is a bond, and so is a period that has not fixed. Those go on the ladder. A period that
has fixed depends on the scenario's past, and is one column of scenarios that all its holders share. Each
part is then a matrix product for all holders at once.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import Scalar, matmul, recomputing_map, take, unless_skipped
from .._market.curves import DiscountCurve, FlatCurve
from .._models.world import Factors, Observables, World
from .._time import MINUTE
from .accounts import Account
from .books import SLAB, Book, Books, Floating, Periods, SingleCoupons, spreads_of
from .fixing import ByScenario, MarketRow, PeriodPast, Unit
from .ladder import ladder_values

# A longer table of periods has a multiple of this length.
_PERIODS = 256

ByHolder = Float[Array, "holders scenarios"]
# Under an option on the coupons: the weight that each scenario has exercised by each of some times.
Entered = Callable[[Float[Array, " times"]], Float[Array, "times scenarios"]]


class RowTimes(NamedTuple):
    """Each row's valuation time. Flows count in it after its cutoff, and up to its horizon if it has one."""

    times: Float[Array, " dates"]
    cutoffs: Float[Array, " dates"]
    horizons: Float[Array, " dates"] | None = None

    def counts(self, payments: Array) -> Bool[Array, " payments"]:
        """On one row."""
        later = payments > self.cutoffs + MINUTE
        return later if self.horizons is None else later & (payments <= self.horizons + MINUTE)


class _Bonds(NamedTuple):
    """A book's flows for the ladder. Each is a bond until it `fixes`, and counts until its end."""

    maturities: Float[Array, " flows"]
    ends: Float[Array, " flows"]
    fixes: Float[Array, " flows"]
    spreads: Float[Array, " flows"]
    amounts: Float[Array, "flows holders"]


def units_of(world: World, observables: Observables, books: Books, count: int) -> list[Unit]:
    underlyings = observables.underlyings[: len(books.books) - 1]
    names = [observables.currency, *(world.underlying(name).foreign or name for name in underlyings)]
    return [Unit(world, name, names[k - 1], count) for k, name in enumerate(names)]


def coupon_values(
    world: World,
    observables: Observables,
    books: Books,
    quantities: Float[Array, " holders"],
    rows: RowTimes,
    on_rows: Factors,
    observed: Factors,
    count: int,
    entered: Entered | None = None,
) -> Float[Array, "rows holders scenarios"]:
    """In the reporting currency. `observed` has the factors at the books' own times."""
    at_nodes = None if books.nodes is None else take(observed, slice(-len(books.nodes), None))
    read = _reader(observed)
    prepared = []
    accounts = []
    for k, (unit, book) in enumerate(
        zip(units_of(world, observables, books, count), books.books, strict=True)
    ):
        account = None
        if at_nodes is not None and books.nodes is not None and unit.name in world.curves:
            account = Account.of(world, unit.name, books.nodes, at_nodes, count)
        underlying = observables.underlyings[k - 1] if k else None
        settled = underlying if books.cash_settled else None
        prepared.append((underlying, _Prepared.of(unit, book, read, account, settled, entered)))
        accounts.append(account and account.on_rows(rows.times, on_rows))

    def on_row(work: tuple[RowTimes, Factors, list[ByScenario | None], ByScenario | None]) -> ByHolder:
        row, factors, accounts, weights = work
        # Gathered outside the branch, a gradient adds to the past in place, and not through a whole copy.
        running = [own.running(row) for _, own in prepared]

        def values(running: list[PyTree]) -> ByHolder:
            total: Array | float = 0.0
            for (underlying, own), account, periods in zip(prepared, accounts, running, strict=True):
                found = own.values(MarketRow(own.unit, factors, row.times, account), row, periods, weights)
                total = total + found * (1 if underlying is None else world.spot(underlying, factors))
            return quantities[:, None] * world.conversion(observables.currency, factors) * total

        last = jnp.max(jnp.array([own.last_payment for _, own in prepared]))
        last = last if row.horizons is None else jnp.minimum(last, row.horizons)
        is_held = weights is None or (weights > 0).any()
        return unless_skipped((last > row.cutoffs + MINUTE) & is_held, values, running)

    return recomputing_map(on_row, (rows, on_rows, accounts, entered and entered(rows.times)))


def _reader(observed: Factors) -> Callable[[int], Factors]:
    """Each call gives the factors at so many of the next times."""
    end = 0

    def read(count: int) -> Factors:
        nonlocal end
        end += count
        return take(observed, slice(end - count, end))

    return read


class _Prepared(NamedTuple):
    """What a book's rows share. `settled` is the underlying whose units are paid in cash, if there is one."""

    unit: Unit
    book: Book
    bonds: _Bonds
    # Today's log prices of `bonds`, by the `reference` curve.
    log_prices: Float[Array, " flows"]
    floating: list[tuple[Floating, PeriodPast, int]]
    singles: PeriodPast | None
    settled: str | None

    @classmethod
    def of(
        cls,
        unit: Unit,
        book: Book,
        read: Callable[[int], Factors],
        account: Account | None,
        settled: str | None,
        entered: Entered | None,
    ) -> "_Prepared":
        never = jnp.full_like(book.maturities, jnp.inf)
        bonds = [_Bonds(book.maturities, book.maturities, never, jnp.zeros_like(never), book.amounts)]
        floating = []
        for table, most in zip((book.term, book.overnight), book.running, strict=True):
            if table is None:
                continue
            periods = table.periods
            spreads = spreads_of(periods, unit.todays_curve, book.projections)
            bonds.append(_Bonds(periods.starts, periods.ends, periods.fixes, spreads.unfixed, table.amounts))
            past = PeriodPast(spreads.fixed, entered=entered and entered(jnp.maximum(periods.fixes, 0)))
            if table is book.term:
                past = past._replace(term=_term_growths(unit, periods, read(len(periods.ends)), settled))
            else:
                past = _with_accounts(past, periods, account)
            floating.append((table, past, most))
        singles = None if book.singles is None else _past_of_singles(unit, book, read, account)
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *bonds)
        log_prices = _reference(unit).log_discount(jnp.maximum(joined.maturities, 0))
        return cls(unit, book, joined, log_prices, floating, singles, settled)

    @property
    def last_payment(self) -> Array:
        last = self.bonds.ends.max()
        return last if self.book.singles is None else jnp.maximum(last, self.book.singles.periods.ends.max())

    def running(self, row: RowTimes) -> list[tuple[Floating, PeriodPast]]:
        """The slabs of periods that have fixed and still count. Their other periods have no amounts."""
        found = []
        for table, past, most in self.floating:
            periods = table.periods
            runs = (row.counts(periods.ends) & (periods.fixes <= row.times + MINUTE)).reshape(-1, SLAB)
            ranks = jnp.cumsum(runs.any(1))
            wanted = jnp.arange(most)
            slabs = jnp.sum(ranks[:-1] <= wanted[:, None], 1)

            def gathered(x: Array, slabs: Array = slabs) -> Array:
                return x.reshape(-1, SLAB, *x.shape[1:])[slabs].reshape(-1, *x.shape[1:])

            table, past = jax.tree.map(gathered, (table, past))
            kept = (runs[slabs] & (wanted < ranks[-1])[:, None]).ravel()
            found.append((table._replace(amounts=jnp.where(kept[:, None], table.amounts, 0)), past))
        return found

    def values(
        self,
        market: MarketRow,
        row: RowTimes,
        running: list[tuple[Floating, PeriodPast]],
        entered: ByScenario | None,
    ) -> ByHolder:
        total = self._bond_values(market, row) * (1 if entered is None else entered)
        for table, past in running:
            if self.settled is not None:
                assert past.term is not None
                past = past._replace(
                    term=past.term - jnp.log(self.unit.world.spot(self.settled, market.factors))
                )
            total += matmul(table.amounts.T, jax.vmap(market.fixed_value)(table.periods, past))
        if self.singles is not None:
            total += self._single_values(market, row, jnp.zeros_like(total))
        return total

    def _bond_values(self, market: MarketRow, row: RowTimes) -> ByHolder:
        bonds = self.bonds
        time = row.times
        reference = _reference(self.unit)
        forwards = jnp.where(bonds.maturities > time, self.log_prices - reference.log_discount(time), 0)
        counts = row.counts(bonds.ends) & (bonds.fixes > time + MINUTE)
        prices = jnp.where(counts, jnp.exp(bonds.spreads + forwards), 0)
        if row.horizons is not None:
            # Every flow up to a horizon is due.
            return matmul(prices, bonds.amounts)[:, None] * jnp.ones(self.unit.scenarios)

        def log_ratios(maturity: Scalar) -> ByScenario:
            forward = reference.log_discount(jnp.maximum(maturity, time)) - reference.log_discount(time)
            return market.log_bonds(maturity) - forward

        tenors = self.unit.world.tenors.get(self.unit.name)
        return ladder_values(log_ratios, time, tenors, bonds.maturities, prices, bonds.amounts)

    def _single_values(self, market: MarketRow, row: RowTimes, zeros: ByHolder) -> ByHolder:
        def on_slab(coupons: SingleCoupons, past: PeriodPast, amounts: Array) -> ByHolder:
            amounts = jnp.where(row.counts(coupons.periods.ends)[:, None], amounts, 0)
            return matmul(amounts.T, jax.vmap(market.single_value)(coupons, past))

        def add(total: ByHolder, slab: PyTree) -> tuple[ByHolder, None]:
            return total + unless_skipped(row.counts(slab[0].periods.ends).any(), on_slab, *slab), None

        every = self.book.singles, self.singles, self.book.single_amounts
        slabs = jax.tree.map(lambda x: x.reshape(-1, 2 * SLAB, *x.shape[1:]), every)
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zeros, slabs)[0]


def _reference(unit: Unit) -> DiscountCurve:
    """The curve over whose forwards a scenario's bonds are smooth. A table of zero rates has no such one."""
    return FlatCurve(0.0) if unit.name in unit.world.tenors else unit.todays_curve


def _term_growths(
    unit: Unit, periods: Periods, at_fixings: Factors, settled: str | None = None
) -> Float[Array, "periods scenarios"]:
    if settled is not None:
        return jnp.log(unit.world.spot(settled, at_fixings))
    return jax.vmap(unit.term_growth)(at_fixings, jnp.maximum(periods.fixes, 0), periods)


def _with_accounts(past: PeriodPast, periods: Periods, account: Account | None) -> PeriodPast:
    if account is None:
        return past

    def at_ends(ends: Float[Array, "2 periods"]) -> tuple[Array, Array]:
        return account.at(ends[0]), account.at(ends[1])

    # A few periods at a time, so that only the outcome takes memory.
    ends = jnp.maximum(jnp.stack([periods.firsts, periods.lasts]), 0)
    chunks = ends.reshape(2, -1, min(len(periods.ends), _PERIODS)).swapaxes(0, 1)
    opening, closing = (x.reshape(len(periods.ends), -1) for x in recomputing_map(at_ends, chunks))
    return past._replace(opening=opening, closing=closing)


def _past_of_singles(
    unit: Unit, book: Book, read: Callable[[int], Factors], account: Account | None
) -> PeriodPast:
    assert book.singles is not None
    periods = book.singles.periods
    count = len(periods.ends)
    spreads = spreads_of(periods, unit.todays_curve, book.projections)
    past = _with_accounts(
        PeriodPast(spreads.fixed, _term_growths(unit, periods, read(count))), periods, account
    )
    if book.singles.resets is None:
        return past
    return past._replace(reset=unit.reset_rate(read(count)) * jnp.ones((count, unit.scenarios)))


def todays_unit_values(
    world: World, observables: Observables, books: Books, today: Factors
) -> Iterator[Float[Array, " rows"]]:
    """Table by table and book by book: the value of 1 in each row, in the reporting currency."""
    factors = jax.tree.map(lambda x: jnp.reshape(x, 1), today)
    for k, (unit, book) in enumerate(zip(units_of(world, observables, books, 1), books.books, strict=True)):
        spot = world.spot(observables.underlyings[k - 1], today) if k else 1
        size = spot * world.conversion(observables.currency, today)
        market = MarketRow(unit, factors, jnp.zeros(()), None if books.nodes is None else jnp.zeros(1))

        def unchanged(count: int) -> Factors:
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, 1)), factors)

        yield size * jnp.exp(jax.vmap(market.log_bonds)(book.maturities))[:, 0]
        for table in filter(None, (book.term, book.overnight)):
            periods = table.periods
            spreads = spreads_of(periods, unit.todays_curve, book.projections)
            past = PeriodPast(spreads.fixed, _term_growths(unit, periods, unchanged(len(periods.ends))))
            fixed = jax.vmap(market.fixed_value)(periods, past)[:, 0]
            unfixed = jnp.exp(spreads.unfixed + jax.vmap(market.log_bonds)(periods.starts)[:, 0])
            yield size * jnp.where(periods.fixes <= MINUTE, fixed, unfixed)
        if book.singles is not None:
            past = _past_of_singles(unit, book, unchanged, None)
            yield size * jax.vmap(market.single_value)(book.singles, past)[:, 0]
