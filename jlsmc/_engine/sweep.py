"""Values each trade on every scenario, measures it, and nets it. Only netting sets' values are kept."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._market.jumps import Jumps
from .._measures.agreements import Collateral
from .._measures.netting import Margined, Values, collateralise, profiles, shares
from .._scenarios.generator import Generator
from .._scenarios.paths import Paths
from .._valuation.evaluate import OUTSIDE_FIT, OUTSIDE_MODEL, value_position, value_swaps
from .._valuation.fit import Fit
from .._valuation.position import Position
from .blocks import Blocking
from .compiled import compiled
from .driver import Driver
from .plan import Index, Plan

Deflators = Float[Array, "dates scenarios"]


class Options(NamedTuple):
    """What a sweep computes. All of it is static."""

    quantiles: tuple[float, ...]
    blocking: Blocking
    cube: bool = False
    allocation: bool = False
    jumps: Jumps = Jumps.SHARP


class Swept(NamedTuple):
    """Lists have an entry for each group or for each book, with a leading axis of trades or sets."""

    trades: list[dict[str, Any]]
    sets: list[dict[str, Any]]
    shares: list[dict[str, Any]] | None
    # The share of scenarios on each date that lie far outside the fit, and outside the model.
    flags: list[Float[Array, "trades 2 dates"] | None]
    cube: dict[str, Any] | None


@compiled
def simulate(generator: Generator, blocking: Blocking, cube: bool) -> tuple[Paths | None, Deflators, Any]:
    paths = generator(jnp.arange(blocking.size)) if blocking.whole else None

    def read(_: None, paths: Paths) -> Any:
        return 1 / paths.numeraire, (paths.factors, paths.numeraire) if cube else None

    deflators, kept = blocking.map(read, None, paths or generator)
    return paths, deflators, blocking.place(kept, False)


@compiled
def trade_values(
    shared: Any, source: Generator | Paths, dates: int, blocking: Blocking, jumps: Jumps
) -> tuple[Values, Array | None]:
    def on_block(shared: Any, paths: Paths) -> Any:
        setting, valuation, position, fit, maturities = shared
        if maturities is not None:
            return value_swaps(setting, position, maturities, paths), None
        return value_position(setting, position, fit, valuation, paths, jumps)

    values, flags = blocking.map(on_block, shared, source)
    if flags is not None:
        flags = jnp.stack(
            [
                jnp.mean((flags[:dates] & bit != 0).astype(jnp.float32), -1).T
                for bit in (OUTSIDE_FIT, OUTSIDE_MODEL)
            ],
            1,
        )
    return values, blocking.place(flags, False)


@compiled
def _profiles(
    gross: Values, net: Values | None, deflators: Deflators, blocking: Blocking, quantiles: tuple[float, ...]
) -> dict[str, Any]:
    return blocking.place(profiles(gross, net or gross, deflators, blocking.scenarios, quantiles), False)


@compiled
def _shares(
    own: Values, net: Margined, holders: Int[Array, " trades"], deflators: Deflators, blocking: Blocking
) -> dict[str, Any]:
    calls = jax.tree.map(lambda x: x[:, holders], net.calls)
    return blocking.place(
        shares(own, net.net.values[:, holders], calls, deflators, blocking.scenarios), False
    )


@compiled
def _zeros(shape: tuple[int, int, int], noisy: bool, blocking: Blocking) -> Values:
    return blocking.place(Values(jnp.zeros(shape), jnp.zeros(shape, jnp.float32) if noisy else None), True)


@functools.partial(compiled, donate=True)
def _add(totals: Values, own: Values, holders: Int[Array, " trades"]) -> Values:
    def add(total: Any, part: Any) -> Any:
        if part is None:
            return total
        return total + part.sum(1, keepdims=True) if total.shape[1] == 1 else total.at[:, holders].add(part)

    return Values(add(totals.values, own.values), add(totals.errors, own.errors))


_collateralise = compiled(collateralise)


@compiled
def _gather(tree: Any, blocking: Blocking) -> Any:
    return blocking.place(tree, False)


def measure_book(
    totals: Values, agreements: Collateral | None, deflators: Deflators, options: Options
) -> tuple[dict[str, Any], Margined]:
    """Some netting sets' measures, and their values after collateral."""
    net = None if agreements is None else _collateralise(totals, agreements, len(deflators), options.jumps)
    return _profiles(
        totals, net and net.net, deflators, options.blocking, options.quantiles
    ), net or Margined(totals, None)


def _by_trade(outputs: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), outputs)


def sweep(plan: Plan, fits: tuple[Fit, ...], index: Index, options: Options, driver: Driver) -> Swept:
    blocking, dates = options.blocking, len(index.times)
    paths, deflators, market = simulate(plan.generator, blocking, options.cube)
    stacked = [(group.positions, fit, group.maturities) for group, fit in zip(plan.groups, fits, strict=True)]

    def values(g: int, *one: Any) -> tuple[Values, Array | None]:
        return trade_values(
            (plan.groups[g].setting, plan.valuation, *one),
            paths or plan.generator,
            dates,
            blocking,
            options.jumps,
        )

    def kept(tree: Any) -> Any:
        return tree if blocking.mesh is None else _gather(tree, blocking)

    def value(g: int, position: Position, *rest: Any) -> tuple[Any, Any]:
        own, flags = values(g, position, *rest)
        measures = _profiles(own, None, deflators, blocking, options.quantiles)
        return (own, position.holder.reshape(-1)), (
            measures,
            flags,
            kept(own.values) if options.cube else None,
        )

    def net(totals: list[Values], g: int, passed: Any) -> list[Values]:
        return [
            _add(total, *passed) if book == index.book_of[g] else total for book, total in enumerate(totals)
        ]

    rows = {book: len(group.setting.rows) for book, group in zip(index.book_of, plan.groups, strict=True)}
    noisy = {book for book, fit in zip(index.book_of, fits, strict=True) if fit.method != "closed_form"}
    totals = [
        _zeros((rows[book], len(names), deflators.shape[1]), book in noisy, blocking)
        for book, names in enumerate(index.sets)
    ]
    totals, outputs = driver.over("valuing", value, stacked, net, totals, blocking.whole)
    trades, flags, cubes = map(list, zip(*outputs, strict=True))
    driver.announce("netting")
    trades, sets, nets = _by_trade(trades), [], []
    for book, (total, terms) in enumerate(zip(totals, plan.books, strict=True)):
        g, *others = (g for g, own in enumerate(index.book_of) if own == book)
        # A trade that is alone, with no collateral, has been measured already.
        alone = terms is None and not others and len(index.ids[g]) == 1
        measures, margined = (
            (trades[g], Margined(total, None)) if alone else measure_book(total, terms, deflators, options)
        )
        sets.append(measures)
        nets.append(margined)

    def share(g: int, position: Position, *rest: Any) -> tuple[None, Any]:
        """Values a trade a second time, now that its netting set's exposure is known."""
        return None, _shares(
            values(g, position, *rest)[0],
            nets[index.book_of[g]],
            position.holder.reshape(-1),
            deflators,
            blocking,
        )

    allocated = (
        _by_trade(driver.over("allocating", share, stacked, together=blocking.whole)[1])
        if options.allocation
        else None
    )
    cube = (
        {
            "market": market,
            "values": _by_trade([part[:, :dates].swapaxes(1, 2) for part in cubes]),
            "netted": kept(totals),
        }
        if options.cube
        else None
    )
    return Swept(trades, sets, allocated, _by_trade(flags), cube)
