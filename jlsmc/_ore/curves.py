"""ORE's yield curves. Any of them can be solved on its own, from the curves that it names."""

import math

import numpy as np

from .. import _calendars
from .._calibration.market import MarketSolver
from .._errors import JobError
from .._input.jobs import decode
from .._market.curves import on_pillars
from .._market.discounting import with_basis
from .._pipeline.precision import precision_of
from .._planning.numbers import as_arrays
from . import exchange, segments, words
from .exchange import Exchanged
from .factors import Factors
from .folder import Entries, Folder
from .indices import declaration, index_of
from .nodes import Node
from .segments import Quoted

_GIVEN = ("Zero", "Discount")
_DERIVED = ("Zero Spread", "Discount Ratio", "Ibor Fallback")
# The European Central Bank's, by which EONIA exceeded the rate that replaced it.
_EONIA_SPREAD = 0.00085


class Curves:
    """A curve is known by its element in the curve configuration."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._read: dict[Node, Quoted | Exchanged | None] = {}
        self._solved: dict[Node, Factors | None] = {}

    def named(self, node: Node) -> Node:
        return self.folder.configuration("YieldCurve", node)

    def quotes(self, curve: Node) -> Quoted | Exchanged | None:
        """None unless it is bootstrapped."""
        if curve not in self._read:
            own = self._segments(curve)
            kinds = {segment.text("Type") for segment in own}
            found: Quoted | Exchanged | None = None
            if kinds <= set(segments.KINDS):
                found = segments.quoted(self.folder, curve, own)
            elif kinds <= set(exchange.KINDS):
                found = exchange.exchanged(self.folder, curve, own)
            elif len(own) > 1:
                raise curve.error(
                    f"a mix of segments of the types {', '.join(sorted(kinds))} is not supported"
                )
            if found is not None:
                _check_terms(curve, ("Discount", "LogLinear"))
            self._read[curve] = found
        return self._read[curve]

    def _segments(self, curve: Node) -> list[Node]:
        found = curve.all("Segments", "*")
        if not found:
            raise curve.error("has no segments")
        for segment in found:
            if (kind := segment.text("Type")) not in (*segments.KINDS, *exchange.KINDS, *_GIVEN, *_DERIVED):
                raise segment.child("Type").error(f"{kind!r:.60} is not supported")
        return found

    def known_curve(self, curve: Node, quotes: Exchanged) -> Node:
        """That of a cross-currency curve's other currency. ORE's default is that currency's own."""
        if quotes.known is not None:
            return self.named(quotes.known)
        (other,) = set(quotes.pair) - {curve.text("Currency")}
        if (found := self.folder.in_currency(other)) is None:
            raise curve.error("its segments need a DiscountCurve")
        return self.named(found)

    def factors(self, curve: Node) -> Factors:
        if curve not in self._solved:
            self._solved[curve] = None
            try:
                self._solved[curve] = self._solve(curve)
            finally:
                if self._solved[curve] is None:
                    del self._solved[curve]
        if (found := self._solved[curve]) is None:
            raise curve.error("curves that depend on each other are not supported")
        return found

    def written(self, curve: Node) -> Entries:
        return self.factors(curve).written(self.folder.today)

    def _solve(self, curve: Node) -> Factors:
        quotes = self.quotes(curve)
        if isinstance(quotes, Quoted):
            return self._on_index(curve, quotes)
        if isinstance(quotes, Exchanged):
            return self._under_collateral(curve, quotes)
        (segment,) = self._segments(curve)
        segments.skip_pillar_terms(segment)
        curve.skip("DiscountCurve")
        if segment.text("Type") not in _GIVEN:
            found = self._derived(segment)
            _check_terms(curve, ("Discount", "LogLinear"))
            return found
        found = self._given(segment)
        is_linear = _check_terms(curve, ("Discount", "LogLinear"), ("Zero", "Linear")) == "Zero"
        if is_linear and len(found.days) > 1:
            # QuantLib keeps the last instantaneous forward rate beyond the last date.
            rates = found.logs / found.days
            slope = rates[-1] + found.days[-1] * (rates[-1] - rates[-2]) / (found.days[-1] - found.days[-2])
            found = found.with_linear_zero_rates()
            found.logs[-1] = found.logs[-2] + slope * (found.days[-1] - found.days[-2])
        return found

    def _on_index(self, curve: Node, quotes: Quoted) -> Factors:
        index = quotes.rate_index
        curves = {index.currency: quotes.entries | {"index": index.name}}
        indices = [index]
        if quotes.discounting is not None:
            curves = {
                index.currency: self.written(self.named(quotes.discounting)),
                index.name: quotes.entries,
            }
        name = list(curves)[-1]
        if quotes.other is not None:
            indices.append(quotes.other[0])
            curves[quotes.other[0].name] = self.written(self.named(quotes.other[1]))
        declared = {own.name: declaration(own) for own in indices}
        return self._bootstrapped(
            curve, {"currency": index.currency, "curves": curves, "indices": declared}, name
        )

    def _under_collateral(self, curve: Node, quotes: Exchanged) -> Factors:
        currency = curve.text("Currency")
        (other,) = set(quotes.pair) - {currency}
        curves: Entries = {other: self.written(self.known_curve(curve, quotes)), currency: 0}
        curves |= {index.name: self.written(self.named(node)) for index, node in quotes.projections}
        market = {"currency": other, "curves": curves, "fx": {"".join(quotes.pair): quotes.entries}}
        market["indices"] = {index.name: declaration(index) for index, _ in quotes.projections}
        return self._bootstrapped(curve, market, currency)

    def _bootstrapped(self, curve: Node, market: Entries, name: str) -> Factors:
        """The curve that projects the index `name`, or that discounts the currency `name`."""
        flow = {"currency": market["currency"], "side": "pay", "notional": 1, "rate": 0, "periods": ["1Y"]}
        trades = [{"id": "any", "type": "legs", "legs": [flow]}]
        market["fixings"] = {own: self.folder.todays_fixing(own) for own in market["indices"]}
        document = {"valuation_date": self.folder.today, "market": market, "scenarios": {"count": 2}}
        try:
            job = decode(document | {"trades": trades})
            with precision_of(job):
                solver = MarketSolver(as_arrays(job).market, job._clock, {})
                own = solver.today(name)
                found = on_pillars(with_basis(own, solver.market, job._clock, name, job.market.currency))
                times, rates = np.asarray(found.times), np.asarray(found.zero_rates)
        except JobError as error:
            raise JobError(*map(curve.remark, error.problems)) from None
        days = np.rint(365 * times).astype(int)
        return Factors(days, -times * rates)

    def _given(self, segment: Node) -> Factors:
        """Zero rates, spreads or discount factors, by date or by tenor."""
        today = self.folder.today
        named = segment.find("Conventions")
        convention = segment if named is None else self.folder.convention(named, "Zero")
        logs = {}
        for parts, value, node in self.folder.quotes.listed(segment):
            try:
                day = _pillar(convention, today, parts[-1], from_spot=parts[1] != "YIELD_SPREAD")
                growth = (
                    -math.log(value) if parts[0] == "DISCOUNT" else _growth(convention, today, day, value)
                )
            except (ValueError, IndexError) as error:
                raise node.error(f"has no date and discount factor: {error}") from None
            logs[words.days_between(today, day)] = -growth
        if max(logs, default=0) <= 0:
            raise segment.error("has no quote for a date after today")
        return Factors.of(logs)

    def _derived(self, segment: Node) -> Factors:
        def of(tag: str) -> Factors:
            return self.factors(self.named(segment.child(tag)))

        kind = segment.text("Type")
        if kind == "Zero Spread":
            self.folder.convention(segment.child("Conventions"), "Zero").one_of("Compounding", "Continuous")
            return of("ReferenceCurve").times(self._given(segment).with_linear_zero_rates())
        if kind == "Discount Ratio":
            return of("BaseCurve").times(of("NumeratorCurve")).times(of("DenominatorCurve"), -1)
        index = index_of(self.folder, segment.child("IborIndex"))
        segment.skip("RfrIndex")
        if segment.find("Spread") is None and index.name != "EUR-EONIA":
            raise segment.error(f"needs the Spread of {index.name} over its fallback rate")
        spread = segment.optional("Spread", words.number, _EONIA_SPREAD)
        end = _calendars.advance(self.folder.today, "1D" if index.overnight else index.tenor)
        interest = spread * index.accruals((self.folder.today, end))[0]
        rate = math.log1p(interest) * 365 / words.days_between(self.folder.today, end)
        return of("RfrCurve").times(Factors.flat(rate))


def _check_terms(curve: Node, *interpolations: tuple[str, str]) -> str:
    """Returns the variable that is interpolated."""
    variable = curve.one_of("InterpolationVariable", *(own[0] for own in interpolations))
    curve.one_of("InterpolationMethod", dict(interpolations)[variable])
    if curve.optional("YieldCurveDayCounter", words.day_count, "ACT/360") not in ("ACT/360", "ACT/365F"):
        raise curve.child("YieldCurveDayCounter").error("only A360 or A365 is supported")
    curve.only("ExcludeT0FromInterpolation", words.flag, False)
    curve.one_of("ExtrapolationMethod", "ContinuousForward")
    curve.skip("Currency", "Tolerance", "Extrapolation", "BootstrapConfig", "MixedInterpolationCutoff")
    curve.check_read()
    return variable


def _pillar(convention: Node, today: str, term: str, from_spot: bool) -> str:
    if not words.is_tenor(term):
        return words.date(term)
    if not from_spot:
        return _calendars.advance(today, words.tenor(term))
    lag = convention.optional("SpotLag", words.count, 0)
    spot = _calendars.business_days_later(
        today, lag, convention.optional("SpotCalendar", words.calendar, words.NO_HOLIDAYS)
    )
    calendar = convention.optional("TenorCalendar", words.calendar, words.NO_HOLIDAYS)
    rule = convention.optional("RollConvention", words.convention, "following")
    return words.advance(spot, term, calendar, rule, convention.flag("EOM"))


def _growth(convention: Node, today: str, day: str, rate: float) -> float:
    """The log of what 1 grows to."""
    years = _calendars.year_fraction(convention.get("DayCounter", words.day_count), today, day)
    compounding = convention.one_of("Compounding", "Continuous", "Simple", "Compounded")
    if compounding == "Continuous":
        return rate * years
    if compounding == "Simple":
        return math.log1p(rate * years)
    is_daily = convention.optional("CompoundingFrequency", str, "") in ("D", "Daily")
    period = words.years(
        "1D" if is_daily else convention.optional("CompoundingFrequency", words.frequency, "1Y")
    )
    return math.log1p(rate * period) * years / period
