"""FX spots, and the segments of a curve that discounts one currency under collateral in another."""

from typing import NamedTuple

from .._market.fx import Pair, settlement_calendar, shortest_chain
from .._market.indices import Conventions
from . import words
from .folder import Entries, Folder
from .indices import index_of
from .nodes import Node
from .segments import skip_pillar_terms

KINDS = ("FX Forward", "Cross Currency Basis Swap")


class Exchanged(NamedTuple):
    """`entries` are the job's pair. `known` names the curve of its other currency.

    `projections` has each index of the basis swaps, with the name of its curve.
    """

    pair: tuple[str, str]
    entries: Entries
    known: Node | None
    projections: list[tuple[Conventions, Node]]


def quoted_spots(folder: Folder, currency: str, other: str, needed_by: Node) -> list[tuple[Pair, int, float]]:
    """The fewest quoted pairs whose product is the price of one currency in another, with their powers."""
    nodes = folder.table("FxSpots")
    pairs = {name: (name[:3], name[3:]) for name in nodes}
    chain = shortest_chain(pairs, currency, other)
    if chain is None:
        raise needed_by.error(f"today's market has no FxSpots that join {currency} and {other}")
    found = []
    for name, power in chain:
        quote = folder.quotes.value("FX/RATE/{}/{}".format(*pairs[name]), nodes[name])
        if quote <= 0:
            raise nodes[name].error(f"its quote must be above 0, not {quote:g}")
        found.append((pairs[name], power, quote))
    return found


class SpotTerms(NamedTuple):
    lag: int
    calendar: str
    convention: str


def spot_terms(folder: Folder, pair: tuple[str, str]) -> SpotTerms:
    usual = SpotTerms(2, settlement_calendar(pair), "following")
    for node in folder.conventions.values():
        if node.tag == "FX" and {node.text("SourceCurrency"), node.text("TargetCurrency")} == set(pair):
            return SpotTerms(
                node.get("SpotDays", words.count),
                node.optional("AdvanceCalendar", words.calendar, usual.calendar),
                node.optional("Convention", words.convention, usual.convention),
            )
    return usual


def exchanged(folder: Folder, curve: Node, segments: list[Node]) -> Exchanged:
    first = segments[0]
    parts = first.text("SpotRate").split("/")
    pair = parts[-2 % len(parts)], parts[-1]
    currency = curve.text("Currency")
    if currency not in pair:
        raise first.child("SpotRate").error(f"is not an exchange rate of {currency}")
    spot = folder.quotes.value(first.text("SpotRate"), first.child("SpotRate"))
    entries: Entries = {"spot": spot, "spot_lag": spot_terms(folder, pair).lag, "log_linear": "discounting"}
    projections: list[tuple[Conventions, Node]] = []
    for segment in segments:
        skip_pillar_terms(segment)
        segment.only("Priority", words.count, 0)
        segment.one_of("SpotRate", *("FX/RATE/{}/{}".format(*own) for own in (pair, pair[::-1])))
        segment.one_of("DiscountCurve", first.optional("DiscountCurve", str, ""))
        if segment.text("Type") == "FX Forward":
            added = _points(folder, segment, pair)
        else:
            added, projections = _basis(folder, segment, currency)
        if added.keys() & {"points", "basis"} & entries.keys():
            raise segment.error("a curve may have one segment of each kind")
        entries |= added
    curve.skip("DiscountCurve")
    return Exchanged(pair, entries, first.find("DiscountCurve"), projections)


def _by_tenor(folder: Folder, segment: Node) -> dict[str, float]:
    found = {}
    for parts, value, node in folder.quotes.listed(segment):
        if not words.is_tenor(parts[-1]) and parts[-1] not in ("ON", "TN", "SN"):
            raise node.error("only a quote by tenor is supported")
        found["1D" if parts[-1] == "SN" else parts[-1]] = value
    return found


def _points(folder: Folder, segment: Node, pair: tuple[str, str]) -> Entries:
    convention = folder.convention(segment.child("Conventions"), "FX")
    convention.one_of("SourceCurrency", pair[0])
    convention.one_of("TargetCurrency", pair[1])
    convention.only("SpotRelative", words.flag, True)
    found = {"spot_lag": convention.get("SpotDays", words.count)}
    pip = 1 / convention.get("PointsFactor", words.positive)
    convention.skip("AdvanceCalendar", "Convention", "EOM")
    convention.check_read()
    for parts, _, node in folder.quotes.listed(segment):
        if parts[:2] != ["FXFWD", "RATE"]:
            raise node.error("only forward points are supported")
    points = _by_tenor(folder, segment)
    return found | ({"pip": pip, "points": points} if points else {})


def _basis(folder: Folder, segment: Node, currency: str) -> tuple[Entries, list[tuple[Conventions, Node]]]:
    convention = folder.convention(segment.child("Conventions"), "CrossCurrencyBasis")
    indices = [index_of(folder, convention.child(f"{side}Index")) for side in ("Spread", "Flat")]
    projections = []
    for side, index in zip(("Spread", "Flat"), indices, strict=True):
        convention.only(f"{side}Tenor", words.tenor, "3M" if index.overnight else index.tenor)
        if index.overnight and convention.find(f"{side}Tenor") is None:
            raise convention.error(f"needs {side}Tenor, of which only 3M is supported")
        tag = "ProjectionCurveDomestic" if index.currency == currency else "ProjectionCurveForeign"
        projections.append((index, segment.child(tag)))
    basis: Entries = {"indices": [index.name for index in indices], "resets": convention.flag("IsResettable")}
    if basis["resets"]:
        convention.only("FlatIndexIsResettable", words.flag, True)
    basis["spot_lag"] = convention.get("SettlementDays", words.count)
    basis["payment_lag"] = convention.optional("SpreadPaymentLag", words.count, 0)
    convention.only("FlatPaymentLag", words.count, basis["payment_lag"])
    convention.skip("SettlementCalendar", "RollConvention", "EOM", "FlatIndexIsResettable")
    convention.check_read()
    spreads = {tenor: words.percent(value) for tenor, value in _by_tenor(folder, segment).items()}
    return ({"basis": basis | {"spreads": spreads}}, projections) if spreads else ({}, [])
