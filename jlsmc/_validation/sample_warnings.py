"""Whether the scenarios can support a mean and its error bar."""

from collections.abc import Mapping

import numpy as np

from .._result import Measures, ResultData
from .._sampling.hashing import REPLICATES
from .._time import MINUTE, Times

# Errors come from the spread of the replicates' means, which takes a few scenarios in each.
_FEWEST = 4 * REPLICATES
# A mean that n equal scenarios carry has a relative error near 1 / sqrt(n): this is about a dozen.
_HANDFUL = 0.25
# Exposure below this share of its peak, or of the largest trade's, is too small to warn about.
_SMALL = 0.05
_NAMED = 3


def count_warnings(count: int) -> list[str]:
    if count >= _FEWEST:
        return []
    return [
        f"scenarios.count: {count} scenario{'s are' if count > 1 else ' is'} too few for a mean or its error "
        f"bar; use at least {_FEWEST}, and thousands for PFE"
    ]


def _peak(measures: Measures) -> float:
    return float(np.max(np.add(measures.ee, measures.ene)))  # type: ignore[arg-type]


def _unsupported(measures: Measures, times: Times, first_payment: float) -> str | None:
    """Which of a trade's or a netting set's means rests on a handful of scenarios, or on none."""
    outer = measures.outer_error
    assert outer is not None
    size = np.add(measures.ee, measures.ene)  # type: ignore[arg-type]
    error = np.hypot(outer.ee, outer.ene)  # type: ignore[arg-type]
    # Until something is paid, a mean that falls far below its peak has only gone where no scenario is.
    unpaid = times < first_payment - MINUTE
    thin = (error > _HANDFUL * size) & (unpaid | (size > _SMALL * size.max()))
    thin |= unpaid & (size == 0) & (size[0] > 0)
    if thin.any():
        return f"at time {times[thin.argmax()]:.4g}"
    for name in ("cva", "dva"):
        if (value := getattr(measures, name)) is not None and getattr(outer, name) > _HANDFUL * value:
            return f"in its {name}"
    return None


def tail_warnings(result: ResultData, first_payments: Mapping[str, float]) -> list[str]:
    """`first_payments` has the first time at which each trade may pay or end."""
    times = np.asarray(result.times)
    largest = max(map(_peak, result.trades.values()))
    holders = [
        *((f"netting set {name}", measures, 0.0) for name, measures in result.netting_sets.items()),
        *(
            (f"trade {name}", measures, first_payments[name])
            for name, measures in result.trades.items()
            if _peak(measures) >= _SMALL * largest
        ),
    ]
    found = [
        f"{label} {where}"
        for label, measures, first in holders
        if (where := _unsupported(measures, times, first))
    ]
    if not found:
        return []
    more = f" and {len(found) - _NAMED} more" if len(found) > _NAMED else ""
    return [
        f"the mean exposure of {', '.join(found[:_NAMED])}{more} rests on a handful of scenarios or lies "
        "beyond them all, so it and its error bar may be far too low; raise scenarios.count"
    ]
