"""The files of quotes and of fixings, whose lines have a date, a name and a number."""

import fnmatch
import re
from collections.abc import Iterator
from pathlib import Path

from .._errors import JobError
from .._input import files
from . import words
from .nodes import Node

# A spreadsheet may put each cell in quotation marks.
_SEPARATORS = re.compile(r'[\s,;"]+')


def _rows(paths: list[Path]) -> Iterator[tuple[str, str, float]]:
    for path in paths:
        lines = files.as_text(files.read_bytes(path), str(path)).split("\n")
        for number, line in enumerate(lines, 1):
            cells = [cell for cell in _SEPARATORS.split(line) if cell]
            if not cells or cells[0].startswith("#"):
                continue
            try:
                if len(cells) != 3:
                    raise ValueError(f"expected a date, a name and a number, not {line!r:.80}")
                yield words.date(cells[0]), cells[1], words.number(cells[2])
            except ValueError as error:
                raise JobError(f"{path.name} line {number}: {error}") from None


def read_fixings(paths: list[Path]) -> dict[str, dict[str, float]]:
    """By the index's name in capitals, and then by date. Of two for one day, ORE keeps the first."""
    found: dict[str, dict[str, float]] = {}
    for day, name, value in _rows(paths):
        found.setdefault(name.upper(), {}).setdefault(day, value)
    return found


class Quotes:
    """Today's. Of two with one name, ORE keeps the first."""

    def __init__(self, paths: list[Path], today: str) -> None:
        self._today = today
        self._values: dict[str, float] = {}
        for day, name, value in _rows(paths):
            if day == today:
                self._values.setdefault(name, value)

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def value(self, name: str, needed_by: Node) -> float:
        if name not in self._values:
            raise needed_by.error(f"the market data have no {name:.100} on {self._today}")
        return self._values[name]

    def under(self, prefix: str) -> dict[str, float]:
        """By the rest of their names."""
        return {name[len(prefix) :]: value for name, value in self._values.items() if name.startswith(prefix)}

    def listed(self, owner: Node) -> list[tuple[list[str], float, Node]]:
        """Those that an element's `Quotes` name, in parts. An optional one may be missing."""
        found = []
        for node in owner.all("Quotes", "Quote"):
            names = fnmatch.filter(self._values, node.value) if "*" in node.value else [node.value]
            if node.attributes.get("optional", "").lower() == "true":
                names = [name for name in names if name in self]
            found += [(name.split("/"), self.value(name, node), node) for name in names]
        return found
