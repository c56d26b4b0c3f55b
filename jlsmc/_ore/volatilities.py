"""Quoted volatilities, as the quotes of a job's models."""

from typing import NamedTuple

import numpy as np

from .._market.indices import Conventions
from . import words
from .folder import Entries, Folder
from .indices import index_of, with_swap
from .nodes import Node

_QUOTE_TYPES = {"Normal": "RATE_NVOL", "Lognormal": "RATE_LNVOL", "ShiftedLognormal": "RATE_SLNVOL"}
# ORE's volatilities are flat after their last expiry. A job's are, up to a quote so many days later.
_FAR = 50 * 365


class SpotVolatilities(NamedTuple):
    """By expiry date and then by strike, which is empty at the money."""

    today: str
    quotes: dict[str, dict[str, float]]

    def written(self, flat_beyond: bool = True) -> Entries:
        rows = dict(sorted(self.quotes.items()))
        if flat_beyond:
            rows[words.days_after(max(rows), _FAR)] = rows[max(rows)]
        return {
            "options": {
                f"{day}@{strike}" if strike else day: words.percent(value)
                for day, smile in rows.items()
                for strike, value in smile.items()
            }
        }

    def at(self, days: list[str]) -> "SpotVolatilities":
        """Linear in variance between the quotes at the money."""
        known = sorted(self.quotes)
        times, wanted = (np.array([words.days_between(self.today, x) for x in own]) for own in (known, days))
        variances = times * np.array([self.quotes[day][""] for day in known]) ** 2
        within = np.clip(wanted, times[0], times[-1])
        values = np.sqrt(np.interp(within, times, variances) / within)
        return self._replace(quotes={day: {"": value} for day, value in zip(days, values, strict=True)})


def _by_expiry(
    folder: Folder, surface: Node, prefix: str, strikes: list[str], calendar: str
) -> SpotVolatilities:
    """`strikes` are the quotes' last parts. A star stands for every number, and among expiries for all."""
    expiries = surface.get("Expiries", words.listed)
    day_of = words.advance if surface.tag == "FXVolatility" else words.expiry
    found: dict[str, dict[str, float]] = {}
    for name, value in folder.quotes.under(prefix).items():
        expiry, _, strike = name.partition("/")
        is_number = words.is_number(strike)
        if {expiry, "*"} & set(expiries) and (strike in strikes or (is_number and "*" in strikes)):
            try:
                day = day_of(folder.today, "1D" if expiry == "ON" else expiry, calendar)
            except ValueError as error:
                raise surface.error(f"{prefix}{name}: {error}") from None
            if day > folder.today:
                found.setdefault(day, {})[strike if is_number else ""] = value
    if len(found) < (1 if "*" in expiries else len(set(expiries))):
        raise surface.error(f"the market data lack some of its quotes, which start with {prefix}")
    return SpotVolatilities(folder.today, found)


def fx_surface(folder: Folder, pair: str, needed_by: Node) -> tuple[Node, SpotVolatilities]:
    """With its quotes at the money, which are the same for the inverse pair."""
    entry = folder.entry("FxVolatilities", [pair, pair[3:] + pair[:3]], needed_by)
    surface = folder.configuration("FXVolatility", entry)
    surface.one_of("Dimension", "ATM", "Smile")
    surface.only("DayCounter", words.day_count, "ACT/365F")
    calendar = surface.optional("Calendar", words.calendar, "TARGET")
    prefix = "FX_OPTION/RATE_LNVOL/{}/{}/".format(*surface.text("FXSpotID").split("/")[-2:], "")
    return surface, _by_expiry(folder, surface, prefix, ["ATM"], calendar)


def fx_volatilities(folder: Folder, pair: str, needed_by: Node) -> SpotVolatilities:
    surface, found = fx_surface(folder, pair, needed_by)
    surface.one_of("Dimension", "ATM")
    surface.one_of("TimeInterpolation", "V2T")
    surface.skip("FXForeignCurveID", "FXDomesticCurveID", "Conventions")
    surface.check_read()
    return found


def equity_volatilities(folder: Folder, name: str, needed_by: Node) -> SpotVolatilities:
    surface = folder.configuration("EquityVolatility", folder.entry("EquityVolatilities", [name], needed_by))
    terms = surface.find("VolatilityConfig", "*") or surface
    if terms is not surface and terms.tag != "StrikeSurface":
        raise terms.error("is not supported, only StrikeSurface")
    is_smile = terms is not surface or surface.one_of("Dimension", "ATM", "Smile") == "Smile"
    strikes = terms.get("Strikes", words.listed) if is_smile else ["ATMF"]
    surface.only("DayCounter", words.day_count, "ACT/365F")
    terms.one_of("QuoteType", "ImpliedVolatility")
    terms.one_of("VolatilityType", "Lognormal")
    terms.skip("Extrapolation")
    for axis in ("Time", "Strike"):
        terms.one_of(f"{axis}Interpolation", "Linear")
        terms.one_of(f"{axis}Extrapolation", "Flat")
    equity = surface.optional("EquityId", str, surface.text("CurveId"))
    prefix = f"EQUITY_OPTION/RATE_LNVOL/{equity}/{surface.text('Currency')}/"
    calendar = (terms.find("Calendar") or surface.child("Currency")).parsed(words.calendar)
    found = _by_expiry(folder, terms, prefix, strikes, calendar)
    surface.check_read()
    return found


class SwaptionCube(NamedTuple):
    """`matrix` is at the money, by expiry and tenor. `smiles` has the other quotes, under a job's labels."""

    node: Node
    swap_index: str
    rate_index: Conventions
    terms: Entries
    expiries: list[str]
    tenors: list[str]
    matrix: np.ndarray
    smiles: dict[str, float]

    def at(self, expiry: str, tenor: str) -> float:
        """At the money: linear in both, and flat beyond the quotes."""
        expiries, tenors = ([words.years(own) for own in axis] for axis in (self.expiries, self.tenors))
        by_expiry = [np.interp(words.years(tenor), tenors, row) for row in self.matrix]
        return float(np.interp(words.years(expiry), expiries, by_expiry))

    def labelled(self) -> dict[str, float]:
        labels = (f"{expiry}x{tenor}" for expiry in self.expiries for tenor in self.tenors)
        return dict(zip(labels, self.matrix.ravel().tolist(), strict=True))


def _tenors(node: Node, tag: str) -> list[str]:
    return node.get(tag, lambda text: sorted(words.listed(text), key=words.years))


def _quoted_as(folder: Folder, surface: Node, shifts: list[str]) -> Entries:
    kind = surface.one_of("VolatilityType", *_QUOTE_TYPES)
    surface.one_of("OutputVolatilityType", kind)
    surface.only("DayCounter", words.day_count, "ACT/365F")
    surface.skip("Calendar", "BusinessDayConvention")
    if kind != "ShiftedLognormal":
        return {"quoted_as": kind.lower()}
    shift, *others = {folder.quotes.value(name, surface) for name in shifts}
    if others:
        raise surface.error("shifts that differ by tenor are not supported")
    return {"quoted_as": "lognormal", "shift": words.percent(shift)}


def swaption_cube(folder: Folder, names: list[str], needed_by: Node) -> SwaptionCube:
    surface = folder.configuration(
        "SwaptionVolatility", folder.entry("SwaptionVolatilities", names, needed_by)
    )
    if (proxy := surface.find("ProxyConfig")) is not None:
        raise proxy.error("is not supported")
    swap_index = surface.child("SwapIndexBase")
    swap = folder.convention(folder.convention(swap_index, "SwapIndex").child("Conventions"), "Swap", "OIS")
    index = with_swap(folder, swap)
    key = "/".join([index.currency, *(node.value for node in surface.all("QuoteTag"))])
    expiries, tenors = _tenors(surface, "OptionTenors"), _tenors(surface, "SwapTenors")
    terms = _quoted_as(folder, surface, [f"SWAPTION/SHIFT/{key}/{tenor}" for tenor in tenors])
    prefix = f"SWAPTION/{_QUOTE_TYPES[surface.text('VolatilityType')]}/{key}"
    matrix = [[folder.quotes.value(f"{prefix}/{x}/{y}/ATM", surface) for y in tenors] for x in expiries]
    cube = SwaptionCube(surface, swap_index.value, index, terms, expiries, tenors, np.array(matrix), {})
    if surface.one_of("Dimension", "ATM", "Smile") == "Smile":
        cube = cube._replace(smiles=_smiles(folder, cube, prefix))
    surface.one_of("Extrapolation", "Flat")
    surface.one_of("Interpolation", "Linear")
    surface.skip("ShortSwapIndexBase", "SmileOptionTenors", "SmileSwapTenors", "SmileSpreads")
    surface.check_read()
    return cube


def _smiles(folder: Folder, cube: SwaptionCube, prefix: str) -> dict[str, float]:
    """What a smile's quotes add to that at the money is linear between their own expiries and tenors."""
    surface = cube.node
    expiries = _tenors(surface, "SmileOptionTenors") if surface.find("SmileOptionTenors") else cube.expiries
    tenors = _tenors(surface, "SmileSwapTenors") if surface.find("SmileSwapTenors") else cube.tenors
    at_the_money = np.array([[cube.at(expiry, tenor) for tenor in tenors] for expiry in expiries])
    found = {}
    spreads = surface.get("SmileSpreads", lambda text: {x: words.number(x) for x in words.listed(text)})
    for spread, distance in spreads.items():
        if not distance:
            continue
        rows = [
            [folder.quotes.value(f"{prefix}/{x}/{y}/Smile/{spread}", surface) for y in tenors]
            for x in expiries
        ]
        if not np.all(rows):
            raise surface.error(f"a volatility of 0, at the spread {spread}, is not supported")
        added = cube._replace(expiries=expiries, tenors=tenors, matrix=np.array(rows) - at_the_money)
        for label, value in cube.labelled().items():
            found[f"{label}@ATM{1e4 * distance:+.8g}bp"] = value + added.at(*label.split("x"))
    return found


def cap_volatilities(folder: Folder, index: Conventions, strike: float, end: str, needed_by: Node) -> Entries:
    """Each maturity's quotes on either side of one strike, up to the first maturity past a cap's `end`."""
    entry = folder.entry("CapFloorVolatilities", [index.name, index.currency], needed_by)
    surface = folder.configuration("CapFloorVolatility", entry)
    if (proxy := surface.find("ProxyConfig")) is not None:
        raise proxy.error("is not supported")
    quoted_on = index_of(folder, surface.find("Index") or surface.child("IborIndex"))
    if quoted_on.name != index.name:
        raise needed_by.error(f"the cap volatilities are quoted on {quoted_on.name}, and not on {index.name}")
    terms = _quoted_as(folder, surface, [f"CAPFLOOR/SHIFT/{index.currency}/{index.tenor}"])
    surface.one_of("InputType", "TermVolatilities")
    surface.only("IncludeAtm", words.flag, False)
    surface.only("QuoteIncludesIndexName", words.flag, False)
    strikes = surface.get("Strikes", lambda text: sorted(map(words.number, words.listed(text))))
    place = int(np.searchsorted(strikes, strike))
    near = strikes[max(place - 1, 0) : place + 1]
    prefix = f"CAPFLOOR/{_QUOTE_TYPES[surface.text('VolatilityType')]}/{index.currency}"
    caps: dict[str, str] = {}
    for tenor in _tenors(surface, "Tenors"):
        row = folder.quotes.under(f"{prefix}/{tenor}/{index.tenor}/0/0/")
        given = {float(name): value for name, value in row.items() if words.is_number(name)}
        if not set(near) <= given.keys():
            raise surface.error(f"the market data lack its {tenor} quotes at the strikes {near}")
        caps |= {f"{tenor}@{words.percent(own)}": words.percent(given[own]) for own in near}
        if index.later(index.spot(folder.today), words.tenor(tenor)) >= end:
            break
    surface.skip(
        "Extrapolation", "InterpolationMethod", "InterpolateOn", "TimeInterpolation", "FlatFirstPeriod"
    )
    surface.skip("StrikeInterpolation", "DiscountCurve", "AtmTenors", "SettlementDays", "OptionalQuotes")
    surface.skip("BootstrapConfig")
    surface.check_read()
    folder.warn(surface, "caplets' volatilities are constant between quoted maturities, unlike ORE's")
    return {"index": index.name, **terms, "caps": caps}
