"""A trade's premium: a leg of a linear trade, and a flow beside the events of any other."""

import numpy as np

from .._arrays import namespace, quotient
from .._errors import JobError
from .._estimators.values import PremiumFlow
from .._time import MINUTE, Accrual, Clock
from .._trades.base import Trade
from .._trades.coupons import Leg


def premium_time(trade: Trade, clock: Clock) -> float:
    assert trade.premium is not None
    try:
        return clock.time(trade.premium.date)
    except ValueError as error:
        raise JobError(f"premium.date: {error}") from None


def premium_flow(trade: Trade, clock: Clock) -> PremiumFlow | None:
    """Under the job's own name for its currency. None if there is no premium still to pay."""
    if trade.premium is None or (time := premium_time(trade, clock)) <= MINUTE:
        return None
    amount = -namespace(trade.quantity).sign(trade.quantity) * trade.premium.amount
    return PremiumFlow(amount, np.float64(time), trade.premium.currency)


def as_leg(premium: PremiumFlow, trade: Trade) -> Leg:
    """A leg is multiplied by its trade's quantity, and a premium is not."""
    times = np.array([premium.time])
    periods = Accrual(times, times, np.ones(1), times, None)
    return Leg(premium.currency, periods, 1, quotient(premium.amount, trade.quantity), np.float64(1))
