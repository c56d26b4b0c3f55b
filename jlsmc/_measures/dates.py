"""Exposure dates for a job that gives none. They depend on when trades pay, and on none of their amounts.

XVA sums the exposure on each date over the interval before it. A date just before each jump of the exposure
makes that exact for the jump. Between jumps, intervals of length h leave an error of the integral of h f' /
2, where f is the exposure, and for a given number of dates that is least at a density of sqrt(f'). An
exposure that grows as sqrt(t / T) to the maturity T, measured against its own integral, so asks for t^(-1/4)
T^(-3/4).
"""

import collections
import heapq
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._time import MINUTE, Times, merge

# The numbers of dates, today's included, so that one day's programs serve the next. The error above is
# 2 / (3 n) of a forward's CVA on n dates. Only the spikes of margin periods are worth the last size.
_SIZES = (128, 256, 512)
# The least that is left for the time between jumps.
_FREE = 64
# With no spike after each, more payments than this are so small that a sample of them will do.
_MOST_WITHOUT_SPIKES = 512


class Paying(NamedTuple):
    """When a trade or a netting set may pay, and the set's margin period if it has collateral."""

    times: Times
    netting_set: str
    period: float | None = None
    unpaid: bool = False

    @property
    def spiky(self) -> bool:
        return bool(self.period) and not self.unpaid

    @property
    def sampled(self) -> bool:
        """Whether its payments get no dates of their own."""
        return not self.spiky and len(self.times) > _MOST_WITHOUT_SPIKES

    def jumps(self, times: Times) -> Times:
        """The last moments before the jumps that payments at `times` cause."""
        before = times - np.clip(times / 1000, 10 * MINUTE, 60 * MINUTE)
        before = before[before > 10 * MINUTE]
        return merge(before if self.spiky else [], before + (self.period or 0))


def by_netting_set(trades: Iterable[Paying]) -> list[Paying]:
    """Of the sets that have anything left to pay."""
    members = collections.defaultdict(list)
    for trade in trades:
        members[trade.netting_set].append(trade)
    merged = [
        own[0]._replace(times=merge(np.concatenate([x.times for x in own]))) for own in members.values()
    ]
    return [own for own in merged if len(own.times)]


def chosen_dates(sets: Sequence[Paying]) -> Times:
    """From 0 to the last payment, or to the end of the margin period after it.

    A set's jumps that are not among them are left to its own payment dates.
    """
    ends = merge([own.times[-1] + (own.period or 0) for own in sets] or [1.0])
    # EPE ends at one year.
    fixed = merge(0, ends[-1], min(ends[-1], 1))
    # Only a netting set that is alone may take more dates, since no other then pays for them.
    if (
        len(sets) == 1
        and len(whole := merge(fixed, sets[0].jumps(sets[0].times))) <= _SIZES[1 + sets[0].spiky] - _FREE
    ):
        return _filled(whole, ends, next(size for size in _SIZES if len(whole) <= size - _FREE))
    # In order of need, each list is taken if all of it still fits.
    ordered = sorted(sets, key=lambda own: (not own.spiky, len(own.times), own.netting_set))
    for own, times in [*((own, own.times[-1:]) for own in ordered), *((own, own.times) for own in ordered)]:
        if len(times) <= _FREE and len(more := merge(fixed, own.jumps(times))) <= _SIZES[0] - _FREE:
            fixed = more
    return _filled(fixed, ends, _SIZES[any(own.sampled for own in sets)])


def _filled(fixed: Times, ends: Times, size: int) -> Times:
    """`size` times, among them `fixed`, at the density that the shortest living netting set asks for."""
    edges = np.append(0, ends) ** 0.75
    masses = np.append(0, np.cumsum(np.diff(edges) / edges[1:]))
    marks = np.interp(fixed**0.75, edges, masses)
    counts = _shared_out(np.diff(marks), size - 1)
    inner = [np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(marks[:-1], marks[1:], counts, strict=True)]
    return merge(fixed, np.interp(np.concatenate(inner), masses, edges) ** (4 / 3))


def _shared_out(masses: Float[np.ndarray, " cells"], total: int) -> Int[np.ndarray, " cells"]:
    """Counts from 1 that minimise the sum of mass^2 / count."""
    counts = np.ones(len(masses), int)
    gains = [(-(mass**2) / 2, k) for k, mass in enumerate(masses)]
    heapq.heapify(gains)
    for _ in range(total - len(masses)):
        k = gains[0][1]
        counts[k] += 1
        heapq.heapreplace(gains, (-(masses[k] ** 2) / (counts[k] * (counts[k] + 1)), k))
    return counts
