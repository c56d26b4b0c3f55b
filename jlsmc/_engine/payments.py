"""When trades may pay. This runs on the host."""

from collections.abc import Iterable, Mapping

import numpy as np

from .._job import Job
from .._time import MINUTE, Times, merge
from .._trades.base import Events, Trade
from .._valuation.position import Position


def payment_times(trade: Trade, events: Events) -> Times:
    """The times after today at which a trade may pay: its coupons' if it is a swap or may become one."""
    lapsed = len(events.times) and events.times[-1] < 0
    swap = trade._only_coupons or (trade._delivers and not lapsed)
    times = merge(events._coupons.ends if swap else events.payments)
    return times[times > MINUTE]


def set_maturities(trades: Iterable[tuple[Trade, Events]]) -> dict[str, float]:
    """Each netting set's last payment, or 0 if it has none left."""
    found: dict[str, float] = {}
    for trade, events in trades:
        last = float(np.max(payment_times(trade, events), initial=0))
        found[trade.netting_set] = max(last, found.get(trade.netting_set, 0.0))
    return found


def first_payments(job: Job, positions: Mapping[str, Position]) -> dict[str, float]:
    """The first time at which each trade may pay or be exercised, or 0 if it has nothing left."""
    found = {}
    for trade in job.trades:
        events = positions[trade.id].events
        times = np.append(payment_times(trade, events), events.times[events.exercisable & events.after(0)])
        found[trade.id] = float(times.min()) if len(times) else 0.0
    return found
