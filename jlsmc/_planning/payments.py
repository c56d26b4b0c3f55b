"""When trades may pay. This runs on the host."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._time import MINUTE, Times, merge
from .._trades.base import Events, Trade
from .._trades.coupons import Leg
from .binding import ResolvedTrade


def payments_of(trade: Trade, events: Events, legs: Iterable[Leg]) -> list[Times]:
    """The times at which a trade may pay: its coupons' if it is a swap or may become one."""
    coupons = [leg.periods.payments for leg in legs]
    if not len(events.times):
        return coupons
    if not events.exercisable.any():
        return [events.payments, *coupons]  # type: ignore[list-item]
    return coupons if coupons and trade._delivers and events.times[-1] >= 0 else [events.payments]  # type: ignore[list-item]


def after_today(payments: Iterable[Times]) -> Times:
    """In order, and each once."""
    times = merge(np.concatenate([np.zeros(0), *payments]))
    return times[times > MINUTE]


def payment_times(trades: Sequence[ResolvedTrade]) -> Times:
    legs = ((own.trade, own.events, (bound.leg for bound in own.legs)) for own in trades)
    return after_today(times for each in legs for times in payments_of(*each))


def first_payment(resolved: ResolvedTrade, payments: Times) -> float:
    """The first time at which a trade may pay or be exercised, or 0 if it has nothing left."""
    events = resolved.events
    times = np.append(payments, events.times[events.exercisable & events.after(0)])
    return float(times.min()) if len(times) else 0.0
