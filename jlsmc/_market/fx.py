"""FX pairs: their spot dates, and the rates that follow from others.

A chain is a product of pairs, each to the power 1 or -1.
"""

from collections.abc import Collection, Mapping
from typing import TypeAlias

from .. import _calendars

# The foreign and the domestic currency: `EURUSD` is ("EUR", "USD").
Pair: TypeAlias = tuple[str, str]
Chain: TypeAlias = list[tuple[str, int]]
# A currency that is not listed settles on every weekday.
_SETTLEMENT_CALENDARS = {
    "AUD": "Australia",
    "BRL": "Brazil",
    "CAD": "Canada",
    "CHF": "Switzerland",
    "CNY": "China",
    "DKK": "Denmark",
    "EUR": "TARGET",
    "GBP": "UnitedKingdom",
    "HKD": "HongKong",
    "INR": "India",
    "JPY": "Japan",
    "KRW": "SouthKorea",
    "MXN": "Mexico",
    "NOK": "Norway",
    "NZD": "NewZealand",
    "PLN": "Poland",
    "SEK": "Sweden",
    "SGD": "Singapore",
    "USD": "UnitedStates",
    "ZAR": "SouthAfrica",
}


def spot_date(pair: Pair, today: str, lag: int | None) -> str:
    """The day for which the pair is quoted: `lag` days on, counting those on which both currencies settle."""
    if lag is None:
        lag = 1 if set(pair) == {"USD", "CAD"} else 2
    return _calendars.business_days_later(today, lag, settlement_calendar(pair))


def settlement_calendar(pair: Pair) -> str:
    return "+".join(_SETTLEMENT_CALENDARS.get(currency, "WeekendsOnly") for currency in pair)


def split(name: str, currencies: Collection[str]) -> Pair | None:
    """The two currencies that a pair's name joins, if it does."""
    for foreign in currencies:
        domestic = name.removeprefix(foreign).removeprefix("/")
        if name.startswith(foreign) and domestic in currencies and domestic != foreign:
            return foreign, domestic
    return None


def shortest_chain(pairs: Mapping[str, Pair], source: str, target: str) -> Chain | None:
    """The fewest of `pairs` whose product is the price of `source` in `target`."""
    chains: dict[str, Chain] = {source: []}
    reached = [source]
    ordered = sorted(pairs.items())
    for here in reached:
        for name, (foreign, domestic) in ordered:
            there, power = (domestic, 1) if foreign == here else (foreign, -1)
            if here in (foreign, domestic) and there not in chains:
                chains[there] = [*chains[here], (name, power)]
                reached.append(there)
    return chains.get(target)


def redundant(pairs: Mapping[str, Pair], currency: str) -> dict[str, Chain]:
    """The pairs that close a loop, each with the chain that implies it. Pairs with `currency` count first."""
    kept: dict[str, Pair] = {}
    found = {}
    for name in sorted(pairs, key=lambda name: (currency not in pairs[name], name)):
        if chain := shortest_chain(kept, *pairs[name]):
            found[name] = chain
        else:
            kept[name] = pairs[name]
    return found
