"""Which day's fixing an overnight coupon takes for each of its days."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from .. import _calendars
from .indices import Conventions

Days = Shaped[np.ndarray, " days"]


class DailyTerms(NamedTuple):
    """In business days: each day takes the fixing `lookback` days earlier, and the last `lockout` days that
    of the day before them. With `observation_shift` a fixing counts for as long as it held itself.
    """

    lookback: int = 0
    lockout: int = 0
    observation_shift: bool = False
    averaged: bool = False


class DailyRates(NamedTuple):
    """Each rate is for a deposit from `fixings` to `maturities`, and accrues between two of `edges`."""

    fixings: Days
    maturities: Days
    edges: Days


@functools.lru_cache(maxsize=2**14)
def daily_rates(index: Conventions, start: str, end: str, terms: DailyTerms) -> DailyRates:
    """Of one period. If it starts on a holiday, its first days take the fixing before."""
    first_year = max((int(start[:4]) - 2) // 20 * 20, 1902)
    last_year = min((int(end[:4]) + 1) // 20 * 20 + 19, 2198)
    days = _calendars.business_days(index.calendar, first_year, last_year)
    opens, closes = np.datetime64(start), np.datetime64(end)
    first = days.searchsorted(opens, "right") - 1
    last = days.searchsorted(closes)
    observed = np.arange(first, last + 1) - terms.lookback
    fixings = np.minimum(observed[:-1], max(observed[-2] - terms.lockout, observed[0]))
    edges = np.concatenate([[opens], days[first + 1 : last], [closes]])
    if terms.observation_shift and terms.lookback:
        edges = days[observed]
    return DailyRates(days[fixings], days[fixings + 1], edges)
