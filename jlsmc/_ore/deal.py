"""One of ORE's trades, as the trades of a job."""

from typing import NamedTuple

from . import words
from .folder import Entries
from .market import Market
from .nodes import Node


class Deal(NamedTuple):
    """`parts` are the job's trades, by what follows the id in theirs. The rest is for ORE's reports."""

    parts: dict[str, Entries]
    currency: str
    notional: float
    maturity: str
    # If it is not the `currency` of the value.
    notional_currency: str | None = None


def position(node: Node) -> int:
    node.child("LongShort")
    return 1 if node.one_of("LongShort", "Long", "L", "Short", "S").startswith("L") else -1


def exercise_days(option: Node) -> list[str]:
    days = [node.parsed(words.date) for node in option.all("ExerciseDates", "ExerciseDate")]
    if not days:
        raise option.error("needs ExerciseDates")
    return sorted(days)


def premium(market: Market, owner: Node) -> Entries:
    """The key of a job's trade, if a premium is still to be paid."""
    given = [(node, "") for node in owner.all("Premiums", "Premium")]
    if owner.find("PremiumAmount") is not None:
        given.append((owner, "Premium"))
    found = []
    for node, prefix in given:
        if amount := node.get(f"{prefix}Amount", words.number):
            day, currency = node.get(f"{prefix}PayDate", words.date), node.text(f"{prefix}Currency")
            if day > market.folder.today:
                found.append({"amount": amount, "currency": market.currency(currency, node), "date": day})
        node.skip(f"{prefix}PayDate", f"{prefix}Currency")
    if found[1:]:
        raise owner.error("more than one premium that is still to be paid is not supported")
    return {"premium": found[0]} if found else {}
