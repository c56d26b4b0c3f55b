"""What trades are paid on each scenario, at face value and at the next exposure date's exchange rates."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import take
from .._estimators.base import Estimate, Estimator, FitSources, OnDate
from .._estimators.books import SLAB, Book, Books
from .._estimators.coupons import RowTimes
from .._estimators.fit import Fit
from .._estimators.priced_trade import PricedTrade, Timeline
from .._estimators.values import Holding, Observed
from .._execution.batches import Batch, stack
from .._execution.executor import Executor, Totals
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._planning.items import Item
from .._planning.layout import Layout, PlannedJob
from .._planning.payments import after_today
from .._spec import replace
from .._time import MINUTE, locate
from .options import RunOptions
from .simulate import Simulated
from .value import GroupSettings, Valuing, first_kinds, on_blocks

ByWindow = Float[Array, "windows holders scenarios"]


class _NothingToCome(Estimator):
    """Leaves only the flows that are already fixed."""

    def fit(self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        return Fit("")

    def value(self, priced: PricedTrade, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        return Estimate(jnp.zeros(len(date.indices)))


class Windows(NamedTuple):
    """Each takes the flows after its start and up to its end, as seen on one of the exposure `dates`."""

    dates: Int[Array, " windows"]
    starts: Float[Array, " windows"]
    ends: Float[Array, " windows"]


def _paid(valuing: Valuing, observed: Observed, windows: Windows) -> ByWindow:
    # A trade's past starts from the first row, which must be today's.
    dates, starts, ends = (jnp.append(0, column) for column in windows)
    events = 0 if valuing.priced is None else len(valuing.priced.real)
    owing = valuing._replace(holding=replace(valuing.holding, owed=events))
    fixed = owing._replace(
        estimator=valuing.estimator and _NothingToCome(),
        fit=valuing.fit and Fit("", rule=valuing.fit.rule),
        rows=RowTimes(valuing.rows.times[dates], starts, ends),
    )
    paid = fixed(observed._replace(rows=take(observed.rows, dates)))[0].values[1:]
    if valuing.holding.break_time is None:
        return paid
    closes = valuing.holding.is_open(windows.starts) & ~valuing.holding.is_open(windows.ends)
    return paid + closes[:, None, None] * _on_closing(owing, observed)  # type: ignore[index]


def _on_closing(valuing: Valuing, observed: Observed) -> Float[Array, "holders scenarios"]:
    """The flows after the break date, valued on the next exposure date."""
    times = valuing.rows.times
    dates = jnp.append(0, jnp.minimum(jnp.sum(valuing.holding.is_open(times)), len(times) - 1))
    fit = valuing.fit and replace(take(replace(valuing.fit, rule=None), dates), rule=valuing.fit.rule)
    rows = RowTimes(times[dates], jnp.append(0, valuing.holding.break_time))  # type: ignore[arg-type]
    holding = replace(_all_running(valuing.holding), break_time=None)
    unbroken = valuing._replace(holding=holding, fit=fit, rows=rows)
    return unbroken(observed._replace(rows=take(observed.rows, dates)))[0].values[1]


def _all_running(holding: Holding) -> Holding:
    """With room for any number of periods that are paid between a row's cutoff and its time."""

    def with_room(book: Book) -> Book:
        tables = book.term, book.overnight
        return replace(book, running=tuple(0 if own is None else len(own.amounts) // SLAB for own in tables))

    books = holding.books
    return replace(holding, books=books and replace(books, books=tuple(map(with_room, books.books))))


@compiled
def since_date_before(valuing: Valuing, observed: Observed) -> Float[Array, "trades dates scenarios"]:
    times = valuing.rows.times
    windows = Windows(jnp.arange(len(times)), jnp.append(times[0], times[:-1]), times)
    return _paid(valuing._replace(holding=_all_running(valuing.holding)), observed, windows).swapaxes(0, 1)


@compiled
def _on_payment_days(valuing: Valuing, observed: Observed, windows: Windows, summed: bool) -> ByWindow:
    holding = valuing.holding
    if summed and holding.books is not None:
        holding = replace(holding, quantity=holding.quantity[:1], books=_summed(holding.books))
    return _paid(valuing._replace(holding=holding), observed, windows)


def _summed(books: Books) -> Books:
    """With one holder, who has the amounts of all. A book's only arrays of two axes are its amounts."""
    return jax.tree.map(lambda x: x.sum(1, keepdims=True) if jnp.ndim(x) == 2 else x, books)


def item_flows(
    scenarios: Simulated, settings: GroupSettings, item: Item, fit: Fit | None, windows: Windows, summed: bool
) -> ByWindow:
    """On its netting set's payment days. If `summed`, its holders are one."""

    def paid(valuing: Valuing, observed: Observed) -> ByWindow:
        return _on_payment_days(valuing, observed, windows, summed)

    return on_blocks(paid, scenarios, settings, first_kinds(item, 1), fit)[0]


def windows_of(layout: Layout, holders: Sequence[str]) -> Windows:
    """For some holders of one netting set. A day on which none of them pays has an empty window."""
    days = layout.payment_days[layout.holders[holders[0]].netting_set]
    pays = locate(days, after_today(layout.holders[name].payments for name in holders)) >= 0
    dates = np.minimum(layout.times.searchsorted(days - MINUTE), len(layout.times) - 1)
    # Hours, and not minutes, which float32 could not resolve after some decades.
    starts = np.maximum(days - 360 * MINUTE, np.append(0, days[:-1]))
    windows = Windows(dates, np.where(pays, starts, days), days)  # type: ignore[arg-type]
    return jax.tree.map(lambda column: np.pad(column, (0, layout.payment_room - len(days))), windows)


def _flows(
    scenarios: Simulated, settings: GroupSettings, work: tuple[Item, Fit | None, Windows]
) -> tuple[Totals, None]:
    return {"flows": item_flows(scenarios, settings, *work, True).swapaxes(0, 1)}, None


def flow_totals(
    plan: PlannedJob,
    layout: Layout,
    fits: Sequence[Fit | None],
    scenarios: Simulated,
    options: RunOptions,
    executor: Executor,
) -> Totals:
    """`flows` [sets, payments, scenarios], of the netting sets that have payment days."""
    rows = {name: row for row, name in enumerate(layout.payment_days)}
    batches = []
    for group, own, items in zip(plan.groups, fits, layout.ids, strict=True):
        sets = [layout.holders[holders[0]].netting_set for holders in items]
        if kept := [k for k, name in enumerate(sets) if name in rows]:
            work = (
                *take((group.items, own), np.array(kept)),
                stack([windows_of(layout, items[k]) for k in kept]),
            )
            slots = np.array([[rows[sets[k]]] for k in kept])
            batches.append(Batch(GroupSettings.of(group, options), work, slots))
    return executor.map("valuing", _flows, scenarios, batches, len(rows))[0] if batches else {}
