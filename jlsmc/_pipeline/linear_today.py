"""Today's value of each coupon of the linear trades. It needs no scenario."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import take
from .._estimators.books import Books
from .._estimators.coupons import todays_unit_values
from .._execution.programs import compiled
from .._models.world import Factors
from .._planning.books import summed_by
from .._planning.layout import Layout, PlannedJob
from .._planning.linear import LinearBlock
from .._scenarios.generator import Generator
from .._scenarios.submarket import Submarket
from .._time import Times
from .._trades.coupons import joined


class TodaysFlows(NamedTuple):
    """Of one block: each flow's trade, the time of its payment, and its value in the reporting currency."""

    block: LinearBlock
    trades: Int[np.ndarray, " flows"]
    times: Times
    values: Float[Array, " flows"]

    def by_trade(self) -> dict[str, Array]:
        values = summed_by(self.trades, self.values, len(self.block.trades))
        return {own.trade.id: value for own, value in zip(self.block.trades, values, strict=True)}


@compiled
def _unit_values(market: Submarket, books: Books, given: Float[Array, " rows"] | None) -> list[Array]:
    """`given` has the user's own scenarios today, where those hold curves."""
    today: Factors = market.world.initial()
    today |= {name: tuple(take(given, row) for row in market.rows[name]) for name in market.world.tenors}
    return list(todays_unit_values(market.world, market.observables, books, today))


def _given_today(generator: Generator) -> Float[Array, " rows"] | None:
    has_curves = generator.external is not None and generator.external.zero_rates
    return generator(np.zeros(1, int)).table[:, 0, 0] if has_curves else None  # type: ignore[arg-type]


def todays_flows(planned: PlannedJob, layout: Layout) -> Iterator[TodaysFlows]:
    given = _given_today(planned.generator)
    for g, blocks in layout.blocks.items():
        items = planned.groups[g].items
        for k, block in enumerate(blocks):
            market, books = take((items.market, items.holding.books), k)
            tables = [
                table
                for own, book in zip(block.tables, books.books, strict=True)
                for table, padded in zip(
                    own[:4], (book.amounts, book.term, book.overnight, book.singles), strict=True
                )
                if padded is not None
            ]
            units = _unit_values(market, books, given)
            yield TodaysFlows(
                block,
                np.concatenate([table.entries.trades for table in tables]),
                np.concatenate([table.ends[table.entries.rows] for table in tables]),
                joined(
                    [
                        x[table.entries.rows] * table.entries.amounts
                        for x, table in zip(units, tables, strict=True)
                    ]
                ),
            )
