"""What a run's fits and values show to be wrong with it."""

import jax
import numpy as np

from .._arrays import is_traced
from .._errors import JobError, listed
from .._job import Job
from .._methods import is_automatic
from .._pipeline.evaluate import Outcome
from .._result import Diagnostics
from .._time import Times

OUTSIDE = "lie far outside what it was fitted on"


def _dates(times: Times, bad: np.ndarray, worst: np.ndarray) -> str:
    others = int(bad.sum()) - 1
    return f"at time {times[np.argmax(worst)]:.4g}" + (
        f" (and on {others} other date{'s' * (others > 1)})" if others else ""
    )


def audit_warnings(job: Job, name: str, found: Diagnostics, limit: float, times: Times) -> list[str]:
    figures = [np.asarray(x) for x in (found.misfit, found.audit) if x is not None]
    if not figures or not (error := np.max(figures, 0)).max() > limit:
        return []
    when = _dates(times, error > limit, error)
    size = f"{error.max():.1%} of its peak"
    if found.misfit is None:
        return [f"trade {name}: its exercise rule may lose {size} {when}; give the trade `regressors`"]
    remedy = "use a richer basis" if not is_automatic(job.valuation) else "value it by `nested`"
    return [
        f"trade {name}: the basis cannot follow the value {when}, and misses it by {size}; {remedy}, or give "
        "the trade `regressors`"
    ]


def flag_warnings(name: str, flags: np.ndarray | None, times: Times) -> list[str]:
    found = []
    if flags is not None and (far := flags[:, 0]).max() > 0.005:
        found.append(
            f"trade {name}: {far.max():.1%} of the scenarios {OUTSIDE} {_dates(times, far > 0.005, far)}"
        )
    if flags is not None and (stuck := flags[:, 1]).max() > 0:
        found.append(
            f"trade {name}: on {stuck.max():.2%} of the scenarios {_dates(times, stuck > 0, stuck)} a "
            "forward rate is at or below minus the displacement, where the LMM holds it constant; raise the "
            "displacement"
        )
    return found


def check_finite(outcome: Outcome) -> None:
    if outcome.computed is None or is_traced(outcome.computed):
        return
    for items, group in zip(outcome.layout.ids, outcome.computed.trades, strict=True):
        for part in jax.tree.leaves(group.measures):
            if len(bad := np.argwhere(~np.isfinite(part).all(tuple(range(2, part.ndim))))):
                holder = outcome.layout.holders[items[bad[0][0]][bad[0][1]]]
                names = listed([own.trade.id for own in holder.trades])
                raise JobError(
                    f"trades.{names}: its value is not finite; a parameter is too "
                    "large, or its payoff is undefined on some paths (the LMM has no bonds beyond the "
                    "current period)"
                )
