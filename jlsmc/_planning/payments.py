"""When trades may pay. This runs on the host."""

from collections.abc import Iterable

import numpy as np

from .._time import MINUTE, Times, merge
from .._trades.base import Events, Trade
from .binding import ResolvedTrade


def payment_times(trade: Trade, events: Events) -> Times:
    """The times after today at which a trade may pay: its coupons' if it is a swap or may become one."""
    coupons, times = events._coupons, events.payments
    if coupons is not None and not events.exercisable.any():
        times = merge(times, coupons.ends)  # type: ignore[assignment]
    elif coupons is not None and trade._delivers and events.times[-1] >= 0:
        times = coupons.ends
    times = merge(times)  # type: ignore[assignment]
    return times[times > MINUTE]  # type: ignore[return-value]


def set_maturities(trades: Iterable[tuple[Trade, Events]]) -> dict[str, float]:
    """Each netting set's last payment, or 0 if it has none left."""
    found: dict[str, float] = {}
    for trade, events in trades:
        last = float(np.max(payment_times(trade, events), initial=0))
        found[trade.netting_set] = max(last, found.get(trade.netting_set, 0.0))
    return found


def first_payments(trades: Iterable[ResolvedTrade]) -> dict[str, float]:
    """The first time at which each trade may pay or be exercised, or 0 if it has nothing left."""
    found = {}
    for trade, events in ((resolved.trade, resolved.events) for resolved in trades):
        times = np.append(payment_times(trade, events), events.times[events.exercisable & events.after(0)])
        found[trade.id] = float(times.min()) if len(times) else 0.0
    return found
