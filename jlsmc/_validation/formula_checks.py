"""Refuses a user's `closed_form` that is not the value of the trade's `step`, by nested paths."""

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import is_traced, take
from .._estimators.base import Estimator
from .._estimators.closed_form import ClosedForm
from .._estimators.fit import Fit
from .._estimators.nested import Nested
from .._job import Job
from .._measures.netting import Values
from .._pipeline.blocks import Blocking
from .._pipeline.options import RunOptions
from .._pipeline.simulate import Simulated
from .._pipeline.value import GroupSettings, item_values
from .._planning.binding import ResolvedTrade
from .._planning.dates import on_dates
from .._planning.layout import Layout
from .._planning.plan import plan
from .._sampling.hashing import REPLICATES
from .._spec import is_built_in, replace
from .._time import MINUTE, Times
from .verdicts import Verdict, on_numbers

# So many of the job's dates, and paths on each scenario, resolve a few tenths of a percent of a call.
_DATES, _PATHS = 8, 4096
# A gap counts beyond this share of the trade's peak mean absolute value, plus so many standard errors.
_TOLERANCE, _SIGNIFICANCE = 1e-3, 6


def formula_verdicts(job: Job, layout: Layout) -> Iterator[Verdict]:
    """Of the longest trade in each group that shares a program, if the job's numbers are concrete."""
    for items in layout.ids:
        name = items[0][0]
        by_formula = isinstance(layout.estimators.get(name), ClosedForm)
        if by_formula and not is_built_in(type(layout.trades[name].trade).closed_form) and not is_traced(job):
            longest = max(
                (layout.trades[name] for (name,) in items), key=lambda resolved: resolved.last_event
            )
            yield on_numbers(functools.partial(_verdict, job, longest, layout.times))


def _verdict(job: Job, resolved: ResolvedTrade, times: Times) -> Verdict:
    name = resolved.trade.id
    alone = replace(job, trades=tuple(trade for trade in job.trades if trade.id == name), netting_sets={})
    if job.scenarios.external is None:
        live = max(int(np.sum(times < resolved.last_event - MINUTE)), 2)
        times = times[np.unique(np.linspace(0, live - 1, _DATES).round().astype(int))]
        alone = on_dates(alone, times[1:])
    formula = _values(alone, ClosedForm()).values
    paths = _values(alone, Nested(_PATHS))
    assert paths.errors is not None
    # Pooled over the dates, since on some of them a rare payment may be on no path.
    noise = REPLICATES**0.5 * _root_mean_square(paths.errors).max()
    peak = np.abs(paths.values).mean(1).max()
    gaps = formula - paths.values
    excess = np.maximum(
        _root_mean_square(gaps) - _SIGNIFICANCE * noise,
        np.abs(gaps.mean(1)) - _SIGNIFICANCE * noise / REPLICATES**0.5,
    )
    date = excess.argmax()
    worst = date, np.abs(gaps[date]).argmax()
    return Verdict(
        (peak > 0) & (excess[date] > _TOLERANCE * peak),
        lambda: (
            f"trades.{name}.closed_form: gives {formula[worst]:.5g} on a scenario at time {times[date]:.4g}, "
            f"where paths of its `step` give {paths.values[worst]:.5g}; it must be the value of the events "
            "after `market.time`, so correct it, or leave it out and the engine uses paths"
        ),
    )


def _values(job: Job, estimator: Estimator) -> Values:
    """Of the job's only trade, as [dates, scenarios], on one scenario of each replicate."""
    planned, _ = plan(job, estimators={job.trades[0].id: estimator})
    generator = planned.generator
    indices = np.arange(REPLICATES)[None]
    scenarios = Simulated(indices, generator, generator.seed, np.ones(indices.shape))  # type: ignore[arg-type]
    settings = GroupSettings(estimator, True, RunOptions(Blocking(REPLICATES, REPLICATES, 1, None)))
    found = item_values(scenarios, settings, take(planned.groups[0].items, 0), Fit(estimator.method))[0]
    return take(found, np.s_[0, :, 0])


def _root_mean_square(values: Float[ArrayLike, "dates scenarios"]) -> Float[np.ndarray, " dates"]:
    return np.sqrt(np.mean(np.square(values), 1))
