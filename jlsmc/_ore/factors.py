"""Curves as discount factors on dates, for those that a job cannot build from their quotes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from . import words
from .folder import Entries

Days = Int[np.ndarray, " days"]
Values = Float[np.ndarray, " days"]
# A curve that is linear in zero rates is sampled until no log discount factor is further off than this.
_LARGEST_GAP = 5e-6


class Factors(NamedTuple):
    """Log discount factors on `days` after today. They are linear between, and keep their last slope."""

    days: Days
    logs: Values

    @classmethod
    def flat(cls, rate: float) -> "Factors":
        return cls(np.array([365]), np.array([-rate]))

    @classmethod
    def of(cls, logs: Mapping[int, float]) -> "Factors":
        days = sorted(day for day in logs if day > 0)
        return cls(np.array(days), np.array([logs[day] for day in days]))

    def at(self, days: Days) -> Values:
        known, logs = np.append(0, self.days), np.append(0, self.logs)
        slope = (logs[-1] - logs[-2]) / (known[-1] - known[-2])
        return np.interp(days, known, logs) + slope * np.maximum(days - known[-1], 0)

    def times(self, other: "Factors", power: int = 1) -> "Factors":
        days = np.union1d(self.days, other.days)
        return Factors(days, self.at(days) + power * other.at(days))

    def with_linear_zero_rates(self) -> "Factors":
        """Through the same points, with zero rates that are linear between them and flat beyond."""
        rates = self.logs / self.days
        lengths = np.diff(self.days)
        # A chord misses a parabola by its curvature times a quarter of the chord's length squared.
        pieces = np.ceil(np.sqrt(np.abs(np.diff(rates)) * lengths / (4 * _LARGEST_GAP))).clip(1, lengths)
        steps = map(np.linspace, self.days, self.days[1:], pieces.astype(int) + 1)
        days = np.unique(np.concatenate([self.days, *steps, self.days[-1:] + 365]).round()).astype(int)
        return Factors(days, days * np.interp(days, self.days, rates))

    def written(self, today: str) -> Entries:
        """As a job's curve. A point that lies on the line between its neighbours is left out."""
        slopes = np.diff(self.logs, prepend=0) / np.diff(self.days, prepend=0)
        kept = np.append(np.abs(np.diff(slopes)) > 1e-14, True)
        days = self.days[kept]
        return {
            "times": [words.days_after(today, day) for day in days.tolist()],
            "zero_rates": [words.percent(rate) for rate in -365 * self.logs[kept] / days],
        }
