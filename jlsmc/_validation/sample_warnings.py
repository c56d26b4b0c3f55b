"""Whether the scenarios can support a mean and its error bar."""

from collections.abc import Iterator, Mapping

import numpy as np

from .._planning.layout import Layout
from .._planning.payments import first_payment
from .._result import Measures
from .._sampling.hashing import REPLICATES
from .._time import MINUTE, Times
from .remarks import Remark

# Errors come from the spread of the replicates' means, which takes a few scenarios in each.
_FEWEST = 4 * REPLICATES
# A mean that n equal scenarios carry has a relative error near 1 / sqrt(n): this is about a dozen.
_HANDFUL = 0.25
# Exposure below this share of its peak, or of the netting set's largest trade, is too small to warn about.
_SMALL = 0.05


def count_warnings(count: int) -> list[str]:
    if count >= _FEWEST:
        return []
    return [
        f"scenarios.count: {count} scenario{'s are' if count > 1 else ' is'} too few for a mean or its error "
        f"bar; use at least {_FEWEST}, and thousands for PFE"
    ]


def _peak(measures: Measures) -> float:
    return float(np.max(np.add(measures.ee, measures.ene)))  # type: ignore[arg-type]


def _unsupported(measures: Measures, times: Times, first_time: float) -> str | None:
    """Which of a trade's or a netting set's means rests on a handful of scenarios, or on none."""
    outer = measures.outer_error
    assert outer is not None
    size = np.add(measures.ee, measures.ene)  # type: ignore[arg-type]
    error = np.hypot(outer.ee, outer.ene)  # type: ignore[arg-type]
    # Until something is paid, a mean that falls far below its peak has only gone where no scenario is.
    unpaid = times < first_time - MINUTE
    thin = (error > _HANDFUL * size) & (unpaid | (size > _SMALL * size.max()))
    thin |= unpaid & (size == 0) & (size[0] > 0)
    if thin.any():
        return f"at time {times[thin.argmax()]:.4g}"
    for name in ("cva", "dva"):
        if (value := getattr(measures, name)) is not None and getattr(outer, name) > _HANDFUL * value:
            return f"in its {name}"
    return None


def tail_remarks(
    sets: Mapping[str, Measures], holders: Mapping[str, Measures], layout: Layout
) -> Iterator[Remark]:
    """Of the netting sets, and of the trades with profiles of their own that matter within theirs."""
    largest = dict.fromkeys(sets, 0.0)
    peaks = {name: _peak(measures) for name, measures in holders.items() if name in layout.trades}
    for name, peak in peaks.items():
        owner = layout.holders[name].netting_set
        largest[owner] = max(largest[owner], peak)
    cases = [(f"netting set {name}", measures, 0.0) for name, measures in sets.items()]
    for name, peak in peaks.items():
        holder = layout.holders[name]
        if peak >= _SMALL * largest[holder.netting_set]:
            cases.append((f"trade {name}", holders[name], first_payment(holder.trades[0], holder.payments)))
    reason = (
        " rests on a handful of scenarios or lies beyond them all, so it and its error bar may be far too "
        "low; raise scenarios.count"
    )
    for label, measures, first in cases:
        if where := _unsupported(measures, layout.times, first):
            yield Remark("tail", "the mean exposure of ", f"{label} {where}", reason)
