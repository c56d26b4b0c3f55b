"""Gives a job without exposure dates those that its trades need."""

import contextlib

import numpy as np

from .._errors import JobError
from .._job import Job
from .._measures.dates import Paying, chosen_dates
from .._spec import replace
from .._time import Schedule, Times
from .._trades.asian import Asian
from .._trades.barrier import Barrier
from .._trades.base import Trade
from .binding import events_of
from .margining import margin_of
from .payments import payment_times

# Rounding to a day keeps the order of dates that are further apart than this, in any day count.
_ROUNDED = 4 / 365


def with_dates(job: Job) -> Job:
    """The job itself, if it has dates. Any part of the result keeps the dates of the whole."""
    if job.scenarios.dates is not None or job.scenarios.external is not None:
        return job
    trades = []
    for trade in job.trades:
        # The plan reports a trade's mistakes, with the others.
        with contextlib.suppress(JobError, ValueError):
            trades.append(_paying(job, trade))
    dates = chosen_dates(trades)
    clock = job._clock
    if clock.valuation_date is not None:
        jumps = np.concatenate([[], *(own.jumps(own.times) for own in trades)])
        gaps = np.diff(dates)
        for k in 1 + np.flatnonzero(
            (np.minimum(gaps[1:], gaps[:-1]) > _ROUNDED) & ~np.isin(dates[1:-1], jumps)
        ):
            dates[k] = clock.time(clock._nearest_day(dates[k]))
    return on_dates(job, dates)


def on_dates(job: Job, times: Times) -> Job:
    dates = Schedule(times=tuple(np.asarray(times, float).tolist()))
    return replace(job, scenarios=replace(job.scenarios, dates=dates))


def _paying(job: Job, trade: Trade) -> Paying:
    times = payment_times(trade, events_of(trade, job._clock)[0])
    # Their other events only observe.
    times = times[-1:] if type(trade) in (Asian, Barrier) else times
    return Paying(times, trade.netting_set, *margin_of(job, trade.netting_set) or ())
