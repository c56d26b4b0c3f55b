"""Warnings that may concern many trades or netting sets, and still take one line."""

import collections
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .._errors import listed


class Remark(NamedTuple):
    """About one `subject`. Remarks on the same `topic` make one warning, in the words of the first."""

    topic: str
    before: str
    subject: str
    after: str

    @classmethod
    def alone(cls, line: str) -> "Remark":
        return cls(line, line, "", "")


def worded(remarks: Iterable[Remark], order: Mapping[str, int]) -> list[str]:
    """The subjects are listed in their `order`, and the others by name, however the work was shared out."""
    by_topic = collections.defaultdict(list)
    for remark in sorted(set(remarks), key=lambda own: (order.get(own.subject, -1), own.subject, own.topic)):
        by_topic[remark.topic].append(remark)
    return [
        own[0].before + listed([remark.subject for remark in own]) + own[0].after
        for _, own in sorted(by_topic.items())
    ]
