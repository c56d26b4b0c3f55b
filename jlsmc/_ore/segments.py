"""The segments of a yield curve on one index, as the quotes of a job's curve."""

import functools
from typing import NamedTuple

from .._calibration.instruments import future_period
from .._market.indices import Conventions
from . import words
from .folder import Entries, Folder
from .indices import index_named, index_of, with_swap
from .nodes import Node

_SWAPS = ("Swap", "OIS")
_BASIS_SWAPS = ("Tenor Basis Swap", "Tenor Basis Two Swaps")
KINDS = ("Deposit", "FRA", "Future", *_SWAPS, *_BASIS_SWAPS)


class Quoted(NamedTuple):
    """`entries` are the job's curve. `discounting` and `other` name other curves that its swaps need."""

    rate_index: Conventions
    entries: Entries
    discounting: Node | None
    other: tuple[Conventions, Node] | None


class _Quote(NamedTuple):
    label: str
    value: float
    end: str
    is_basis: bool = False


def skip_pillar_terms(segment: Node) -> None:
    segment.one_of("PillarChoice", "LastRelevantPillarDate", "LastRelevantDate", "MaturityDate")
    segment.skip("Priority", "MinDistance")


def quoted(folder: Folder, curve: Node, segments: list[Node]) -> Quoted:
    return _Reader(folder, curve, segments).read()


class _Reader:
    def __init__(self, folder: Folder, curve: Node, segments: list[Node]) -> None:
        self.folder = folder
        self.curve = curve
        self.segments = [own for own in segments if folder.quotes.listed(own)]
        for own in segments:
            own.skip("Conventions", *(("ProjectionCurve",) if own not in self.segments else ()))
            skip_pillar_terms(own)
        if not self.segments:
            raise curve.error("has no quotes")
        self.basis: Entries = {}
        self.other: tuple[Conventions, Node] | None = None

    def _another(self, node: Node | None) -> Node | None:
        return None if node is None or node.value == self.curve.text("CurveId") else node

    def _convention(self, segment: Node) -> Node:
        kind = segment.text("Type")
        tags = {"Tenor Basis Swap": "TenorBasisSwap", "Tenor Basis Two Swaps": "TenorBasisTwoSwap"}
        return self.folder.convention(segment.child("Conventions"), tags.get(kind, kind))

    @functools.cached_property
    def index(self) -> Conventions:
        """That of its swaps, or else of its other quotes."""
        found = [self._index(own) for own in sorted(self.segments, key=_rank)]
        for segment, own in zip(sorted(self.segments, key=_rank), found, strict=True):
            is_alike = own.name == found[0].name or segment.text("Type") == "Deposit"
            if not is_alike or own.day_count != found[0].day_count:
                raise segment.error(f"is on {own.name}, and another segment on {found[0].name}")
            if segment.text("Type") in _SWAPS and own != found[0]:
                raise segment.error("a curve's swaps must all have the same conventions")
        return found[0]

    def _index(self, segment: Node) -> Conventions:
        kind, convention = segment.text("Type"), self._convention(segment)
        if (projection := self._another(segment.find("ProjectionCurve"))) is not None:
            raise projection.error("a segment that projects from another curve is not supported")
        if kind in _SWAPS:
            return with_swap(self.folder, convention)
        if kind in _BASIS_SWAPS:
            return self._basis_swap(segment, convention)
        if kind == "Deposit":
            if not convention.flag("IndexBased"):
                raise convention.error("only a deposit that is IndexBased is supported")
            term = self.folder.quotes.listed(segment)[-1][0][-1]
            name = convention.text("Index")
            return index_named(
                self.folder, name if term == "1D" else f"{name}-{term}", convention.child("Index")
            )
        if kind == "Future":
            convention.one_of("OvernightIndexFutureNettingType", "Compounding")
            convention.one_of("DateGenerationRule", "IMM")
        index = index_of(self.folder, convention.child("Index"))
        convention.check_read()
        return index

    def _basis_swap(self, segment: Node, convention: Node) -> Conventions:
        """ORE calls the long leg the one that is paid, and the short leg the one that is received."""
        curves = [
            self._another(segment.find(f"ProjectionCurve{new}") or segment.find(f"ProjectionCurve{old}"))
            for new, old in (("Pay", "Long"), ("Receive", "Short"))
        ]
        if curves.count(None) != 1 or (self.other is not None and self.basis["segment"] is not segment):
            raise segment.error("a curve may have one segment of basis swaps, against one other curve")
        own = curves.index(None)
        indices = [
            index_of(self.folder, convention.find(f"{new}Index") or convention.child(f"{old}Index"))
            for new, old in (("Pay", "Long"), ("Receive", "Short"))
        ]
        other_curve = curves[1 - own]
        assert other_curve is not None
        self.other = indices[1 - own], other_curve
        self.basis = {"segment": segment, "index": indices[1 - own].name, "sign": 1}
        if convention.tag == "TenorBasisTwoSwap":
            indices[own] = self._two_swaps(convention, indices[own], is_long=own == 0)
        else:
            every = [
                convention.optional(f"{side}Frequency", words.tenor, "1Y" if index.overnight else index.tenor)
                for side, index in zip(("Pay", "Receive"), indices, strict=True)
            ]
            on_own = convention.flag("SpreadOnRec", True) == (own == 1)
            self.basis |= {"spread_on": "own" if on_own else "other"}
            self.basis |= {"every": every[own], "other_every": every[1 - own]}
            convention.only("IncludeSpread", words.flag, False)
            convention.one_of("SubPeriodsCouponType", "Compounding")
        convention.check_read()
        return indices[own]

    def _two_swaps(self, convention: Node, index: Conventions, is_long: bool) -> Conventions:
        every = convention.get("LongFixedFrequency", words.frequency)
        day_count = convention.get("LongFixedDayCounter", words.day_count)
        convention.only("ShortFixedFrequency", words.frequency, every)
        convention.only("ShortFixedDayCounter", words.day_count, day_count)
        convention.skip("Calendar", "LongFixedConvention", "ShortFixedConvention")
        sign = 1 if convention.flag("LongMinusShort", True) == is_long else -1
        self.basis |= {"spread_on": "fixed", "sign": sign}
        return index._replace(fixed_every=every, fixed_day_count=day_count)

    def _quote(self, kind: str, parts: list[str], value: float) -> _Quote | None:
        """None for a period that has ended. A tenor's end is near enough to order the quotes by."""
        index, today = self.index, self.folder.today
        spot = index.spot(today)
        if kind == "Future":
            # ORE's futures have no convexity, so they are written as forward rates.
            start, end = future_period(index, parts[3])
            is_over = (end if index.overnight else start) <= today
            return None if is_over else _Quote(f"{start}/{end}", 1 - value / 100, end)
        if kind in _BASIS_SWAPS:
            term = words.tenor(parts[-1])
            return _Quote(term, self.basis["sign"] * value, index.later(spot, term), True)
        if kind == "FRA":
            near, length = (round(12 * words.years(part)) for part in parts[-2:])
            end = index.later(index.later(spot, f"{near}M"), f"{length}M")
            return _Quote(f"{near}x{near + length}", value, end)
        if kind == "Deposit":
            return self._deposit(words.count(parts[-2]), words.tenor(parts[-1]), value)
        if not words.is_tenor(parts[-1]):
            start, end = words.date(parts[-3]), words.date(parts[-1])
            if not index.overnight or words.days_between(start, end) > 366:
                raise ValueError("a swap between two dates must be overnight, and last at most a year")
            return _Quote(f"{start}/{end}", value, end)
        if not parts[-3].upper().endswith("D"):
            raise ValueError("a swap that starts forward is not supported")
        return _Quote(words.tenor(parts[-1]), value, index.later(spot, words.tenor(parts[-1])))

    def _deposit(self, lag: int, term: str, value: float) -> _Quote:
        index = self.index
        start = words.advance(self.folder.today, f"{lag}D", index.calendar)
        end = index.later(start, term[:-1] + "BD" if term.endswith("D") else term)
        if term == "1D" and lag < 2:
            return _Quote(("ON", "TN")[lag], value, end)
        is_standard = not index.overnight and words.years(term) <= words.years(index.tenor)
        return _Quote(term if is_standard and lag == index.spot_lag else f"{start}/{end}", value, end)

    def _quotes(self, segment: Node) -> list[_Quote]:
        found = []
        for parts, value, node in self.folder.quotes.listed(segment):
            try:
                found.append(self._quote(segment.text("Type"), parts, value))
            except (ValueError, IndexError) as error:
                raise node.error(str(error) if isinstance(error, ValueError) else "is too short") from None
        return list({quote.end: quote for quote in found if quote is not None}.values())

    def read(self) -> Quoted:
        lists = [self._quotes(segment) for segment in self.segments]
        self._drop_overlaps(lists)
        quotes = sorted((quote for own in lists for quote in own), key=lambda quote: quote.end)
        rates, spreads = (
            {own.label: words.percent(own.value) for own in quotes if own.is_basis == is_basis}
            for is_basis in (False, True)
        )
        entries: Entries = {"quotes": rates} if rates else {}
        if spreads:
            terms = {key: value for key, value in self.basis.items() if key not in ("segment", "sign")}
            entries["basis"] = terms | {"spreads": spreads}
        discounting = self._another(self.curve.find("DiscountCurve"))
        return Quoted(self.index, entries, discounting, self.other if spreads else None)

    def _drop_overlaps(self, lists: list[list[_Quote]]) -> None:
        """Of two neighbouring segments, the one with the higher `Priority` gives way."""
        priorities = [segment.optional("Priority", words.count, 0) for segment in self.segments]
        edges = [sorted(quote.end for quote in own) for own in lists]
        for k, segment in enumerate(self.segments[:-1]):
            distance = segment.optional("MinDistance", words.count, 1)
            if priorities[k] > priorities[k + 1] and edges[k + 1]:
                lists[k] = [x for x in lists[k] if words.days_between(x.end, edges[k + 1][0]) >= distance]
            elif priorities[k] < priorities[k + 1] and edges[k]:
                lists[k + 1] = [
                    x for x in lists[k + 1] if words.days_between(edges[k][-1], x.end) >= distance
                ]


def _rank(segment: Node) -> int:
    """Swaps say the most about their index, and deposits the least."""
    return -KINDS.index(segment.text("Type")) - len(KINDS) * (segment.text("Type") in _SWAPS)
