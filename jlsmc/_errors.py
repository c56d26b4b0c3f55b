"""The one exception for bad input, and helpers for the wording of messages."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

# Two warnings that differ only in these percentages and times say the same.
_FIGURES = re.compile(r"[\d.]+(%| years|, every)")


class JobError(ValueError):
    """The `ValueError` that is raised for bad input, with all the mistakes that were found.

    Args:
        *problems: One line for each mistake, which starts with the key at fault.

    Attributes:
        problems: Those lines, as a tuple.

    Example:
        ```python
        try:
            jlsmc.Equity(spot=-1)
        except jlsmc.JobError as error:
            print(error.problems)
        ```
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)

    def _under(self, key: str) -> "JobError":
        """The same problems, seen from the object that holds the faulty one under `key`."""
        return JobError(*(f"{key}.{problem}" for problem in self.problems))


def folded(name: str) -> str:
    """Equal for names that differ only in letter case, or in how their accents and spaces are encoded."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else a few of them."""
    by_lower = {option.lower(): option for option in known}
    if nearest := difflib.get_close_matches(name[:200].lower(), by_lower, n=1, cutoff=0.5):
        return f"did you mean {by_lower[nearest[0]]!r}?"
    options = list(by_lower.values())
    if not options:
        return "none is defined"
    return "choose from " + ", ".join(options[:12]) + (", ..." if len(options) > 12 else "")


def listed(names: Sequence[str]) -> str:
    """For a message that concerns them all: the first name, and in brackets a few of the others."""
    others = ", ".join(names[1:4]) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")
    return f"{names[0]} (like {others})" if others else names[0]


def not_among(warnings: Iterable[str], others: Iterable[str]) -> list[str]:
    """The warnings that say something which none of the `others` says."""
    known = {_FIGURES.sub("", line) for line in others}
    return [line for line in warnings if _FIGURES.sub("", line) not in known]
