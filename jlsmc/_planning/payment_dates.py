"""The days on which each netting set pays, where its XVA needs them beside the exposure dates."""

import collections
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from .._execution.batches import bucket
from .._measures.dates import Paying
from .._measures.payment_dates import Cells
from .._time import MINUTE, Times, locate, merge
from .._trades.asian import Asian
from .._trades.barrier import Barrier, DoubleBarrier
from .._trades.base import Trade
from .._trades.bermudan import American
from .._trades.touch import Touch
from .binding import Margin


class PaymentDates(NamedTuple):
    """What netting takes of a set's payments. `row` is the set's own in the totals of `flows`."""

    row: Int[Array, ""]
    cells: Cells


def large_payments(trade: Trade, payments: Times) -> Times:
    """The other events of these options only observe, or are many and each unlikely to pay."""
    pays_last = type(trade) in (American, Asian, Barrier, DoubleBarrier, Touch)
    return payments[-1:] if pays_last and trade.premium is None else payments


def payment_days(
    holders: Iterable[tuple[Trade, Times]], margins: Mapping[str, Margin | None], dates: Times
) -> dict[str, Times]:
    """Of the netting sets whose exposure jumps between dates. A holder is its first trade and payments."""
    by_set = collections.defaultdict(list)
    for trade, payments in holders:
        by_set[trade.netting_set].append(large_payments(trade, payments))
    found = {}
    for name in sorted(by_set):
        days = merge(*by_set[name])
        own = Paying(days[days < dates[-1] + MINUTE], name, *margins[name] or ())
        jumps = own.jumps(own.times)
        is_missed = (locate(jumps[jumps < dates[-1]], dates) < 0).any()
        if is_missed and not own.sampled:
            found[name] = own.times
    return found


def room_for(days: Mapping[str, Times]) -> int:
    """All sets' payments are padded to one length, so that they share their programs."""
    return bucket(max(map(len, days.values()), default=0), 64)


def payment_dates_of(
    days: Mapping[str, Times], margins: Mapping[str, Margin | None], dates: Times, size: int
) -> dict[str, PaymentDates]:
    return {
        name: PaymentDates(np.asarray(row), Cells.of(own, dates, *margins[name] or Margin(0.0, False), size))  # type: ignore[arg-type]
        for row, (name, own) in enumerate(days.items())
    }
