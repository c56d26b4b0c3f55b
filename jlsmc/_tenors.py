"""Tenors: `3M`, sums such as `1Y6M`, business days such as `10BD`, and `ON` for overnight."""

import functools
import re
from typing import NamedTuple

# No space may part a sum, since `1Y 6M` could also be a list of two times.
PATTERN = r"ON|-?[0-9]{1,6}BD|-?(?=[0-9])([0-9]{1,6}Y)?([0-9]{1,6}M)?([0-9]{1,6}W)?([0-9]{1,6}D)?"


class Tenor(NamedTuple):
    """Months and then days, or else business days."""

    months: int = 0
    days: int = 0
    business_days: int = 0

    def times(self, count: int) -> "Tenor":
        return Tenor(*(count * part for part in self))


def standard(text: str) -> str | None:
    """The stored spelling of a tenor, or None if `text` is not one."""
    text = re.sub(r"(?<=[0-9])\s+(?=[A-Z]+$)", "", text.strip().upper())
    if not re.fullmatch(PATTERN, text):
        return None
    return re.sub(r"^-?[0-9]+(?=[A-Z]+$)", lambda count: str(int(count[0])), text)


def _counts(tenor: str) -> dict[str, int]:
    sign = -1 if tenor[0] == "-" else 1
    return {unit: sign * int(count) for count, unit in re.findall(r"([0-9]+)([A-Z]+)", tenor)}


@functools.lru_cache(maxsize=4096)
def parse(tenor: str) -> Tenor:
    """The length of a tenor in its stored spelling."""
    counts = _counts("1BD" if tenor == "ON" else tenor)
    years, months, weeks, days, business_days = (counts.get(unit, 0) for unit in ("Y", "M", "W", "D", "BD"))
    return Tenor(12 * years + months, 7 * weeks + days, business_days)


@functools.lru_cache(maxsize=4096)
def in_years(tenor: str, days_in_year: float) -> float:
    """The length where there is no date to count from: five business days make a week, and a night a day."""
    day = 1 / days_in_year
    lengths = {"Y": 1.0, "M": 1 / 12, "W": 7 * day, "D": day, "BD": 7 * day / 5}
    return sum(count * lengths[unit] for unit, count in _counts("1D" if tenor == "ON" else tenor).items())
