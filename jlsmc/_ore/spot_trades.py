"""Forwards and options on exchange rates and equities."""

from typing import NamedTuple

from .. import _calendars
from . import words
from .deal import Deal, exercise_days, position, premium
from .exchange import spot_terms
from .folder import Entries, Folder
from .legs import payment
from .market import Market
from .nodes import Node
from .pricing import PricingModels
from .schedules import dates_of

_BARRIERS = {
    "UpAndOut": "up_and_out",
    "UpAndIn": "up_and_in",
    "DownAndOut": "down_and_out",
    "DownAndIn": "down_and_in",
}
_DOUBLE_BARRIERS = {"KnockOut": "out", "KnockIn": "in"}


class Spot(NamedTuple):
    """`index` names its fixings, if the trade says which they are."""

    name: str
    currency: str
    index_name: str | None


def _is_fx(data: Node) -> bool:
    return data.tag.startswith("Fx")


def _equity(market: Market, data: Node) -> Spot:
    underlying = data.find("Underlying") or data.child("Name")
    name = underlying.value
    if underlying.children:
        underlying.one_of("Type", "Equity")
        name = underlying.text("Name")
        if (kind := underlying.find("IdentifierType")) is not None:
            qualifiers = [node.value for tag in ("Currency", "Exchange") for node in underlying.all(tag)]
            name = ":".join([kind.value, name, *qualifiers])
        underlying.skip("Currency")
    currency = market.equity(name, underlying)["currency"]
    for tag in ("Currency", "StrikeCurrency", "PayoffCurrency"):
        data.one_of(tag, currency)
    data.skip("EQIndex")
    return Spot(name, currency, f"EQ-{name}")


def _pair(market: Market, data: Node, foreign: str, domestic: str) -> Spot:
    index = data.find("FXIndex")
    return Spot(market.pair(foreign, domestic, data), domestic, None if index is None else index.value)


def observed_spot(market: Market, data: Node) -> Spot:
    """Of a trade that pays in its `Currency` on fixings of its `Underlying`."""
    if not _is_fx(data):
        return _equity(market, data)
    underlying = data.child("Underlying")
    underlying.one_of("Type", "FX")
    name = underlying.text("Name")
    *_, foreign, domestic = ["", "", *name.split("-")]
    data.one_of("Currency", domestic)
    return Spot(market.pair(foreign, domestic, underlying), domestic, f"FX-{name}")


def strike_of(data: Node, currency: str) -> float:
    if (given := data.find("StrikeData")) is None:
        return data.get("Strike", words.number)
    given = given.find("StrikePrice") or given
    given.one_of("Currency", currency)
    return given.get("Value", words.number)


def _struck(market: Market, data: Node) -> tuple[Spot, float, float]:
    """A trade's underlying, its strike, and how many units it is on."""
    if not _is_fx(data):
        spot = _equity(market, data)
        return spot, strike_of(data, spot.currency), data.get("Quantity", words.positive)
    bought, sold = data.get("BoughtAmount", words.positive), data.get("SoldAmount", words.positive)
    return _pair(market, data, data.text("BoughtCurrency"), data.text("SoldCurrency")), sold / bought, bought


def option_deal(models: PricingModels, data: Node, spot: Spot, terms: Entries, size: float) -> Deal:
    """`terms` are all but those that `OptionData` gives every option. `size` is its quantity."""
    option = data.child("OptionData")
    option.skip("Settlement", "PayOffAtExpiry", "AutomaticExercise")
    model = models.on_spot(spot.name, data.tag.removesuffix("Data"), data)
    common = {"quantity": position(option) * size, "model": model, **premium(models.market, option)}
    trade = {"type": terms["type"], "underlying": spot.name} | terms | common
    maturity = (
        terms.get("expiry") or terms.get("payment") or (terms.get("fixings") or terms["observations"])[-1]
    )
    return Deal(
        {"": trade}, spot.currency, size * terms["amount" if "amount" in terms else "strike"], maturity
    )


def _expiry(option: Node, *styles: str) -> str:
    option.one_of("Style", "European", *styles)
    first, *others = exercise_days(option)
    if others:
        raise option.child("ExerciseDates").error("only one date is supported")
    return first


def _call_or_put(option: Node, inverted: bool = False) -> str:
    option.child("OptionType")
    is_call = option.one_of("OptionType", "Call", "Put") == "Call"
    return "call" if is_call != inverted else "put"


def fx_forward(models: PricingModels, data: Node) -> Deal:
    spot, strike, bought = _struck(models.market, data)
    day = data.get("ValueDate", words.date)
    settlement = data.find("SettlementData") or data
    index = settlement.find("FXIndex")
    is_cash = data.one_of("Settlement", "Physical", "Cash") == "Cash"
    paid = day if is_cash and index is None else _settlement_day(models.folder, spot.name, settlement, day)
    usual, paid = paid, settlement.optional("Date", words.date, paid)
    trade = {"type": "forward", "underlying": spot.name, "strike": strike, "expiry": paid, "quantity": bought}
    currency = settlement.one_of("Currency", spot.currency, spot.name[:3])
    if not is_cash:
        return Deal({"": trade}, spot.currency, bought, paid, spot.name[:3])
    terms = spot_terms(models.folder, (spot.name[:3], spot.name[3:]))
    if paid > (usual if index is None else words.advance(day, f"{terms.lag}D", terms.calendar)):
        raise settlement.error("cash that is paid after its fixing's spot date is not supported")
    if index is not None:
        fixing = words.advance(day, "0D", terms.calendar, "preceding")
        models.market.fixings(spot.name, index.value, fixing, settlement)
        trade |= {"type": "ndf", "currency": currency, "fixing": fixing}
    return Deal({"": trade}, currency, bought * (strike if currency == spot.currency else 1), paid)


def _settlement_day(folder: Folder, pair: str, settlement: Node, day: str) -> str:
    """By default, ORE settles a forward its pair's spot lag after its `ValueDate`."""
    usual = spot_terms(folder, (pair[:3], pair[3:]))
    rules = settlement.find("Rules") or settlement
    calendar = rules.optional("PaymentCalendar", words.calendar, usual.calendar)
    convention = rules.optional("PaymentConvention", words.convention, usual.convention)
    return words.advance(
        day, f"{rules.optional('PaymentLag', words.count, usual.lag)}D", calendar, convention
    )


def fx_swap(models: PricingModels, data: Node) -> Deal:
    bought, sold = (models.market.currency(data.text(f"Near{x}Currency"), data) for x in ("Bought", "Sold"))
    data.one_of("Settlement", "Physical", "Cash")
    legs = []
    for when, currencies in (("Near", (bought, sold)), ("Far", (sold, bought))):
        for side, sign, currency in zip(("Bought", "Sold"), (1, -1), currencies, strict=True):
            amount = sign * data.get(f"{when}{side}Amount", words.positive)
            legs.append(payment(currency, data.get(f"{when}Date", words.date), amount))
    return Deal(
        {"": {"type": "legs", "legs": legs}},
        bought,
        legs[2]["notional"],
        data.get("FarDate", words.date),
        sold,
    )


def equity_forward(models: PricingModels, data: Node) -> Deal:
    spot, strike, units = _struck(models.market, data)
    day = data.get("Maturity", words.date)
    trade = {"type": "forward", "underlying": spot.name, "strike": strike, "expiry": day}
    return Deal({"": trade | {"quantity": position(data) * units}}, spot.currency, strike * units, day)


def vanilla(models: PricingModels, data: Node) -> Deal:
    spot, strike, units = _struck(models.market, data)
    option = data.child("OptionData")
    terms = {"option": _call_or_put(option), "strike": strike, "expiry": _expiry(option, "American")}
    kind = option.optional("Style", str, "European").lower()
    if kind == "american" and option.flag("PayOffAtExpiry", True):
        raise option.error("an American option needs PayOffAtExpiry to be false")
    return option_deal(models, data, spot, {"type": kind} | terms, units)


def _paying_spot(market: Market, data: Node) -> tuple[Spot, bool]:
    """The spot that is quoted in the payoff's currency, and whether that is the inverse of the trade's."""
    if not _is_fx(data):
        return _equity(market, data), False
    foreign, domestic = data.text("ForeignCurrency"), data.text("DomesticCurrency")
    inverted = data.one_of("PayoffCurrency", domestic, foreign) == foreign
    return _pair(market, data, *((domestic, foreign) if inverted else (foreign, domestic))), inverted


def digital(models: PricingModels, data: Node) -> Deal:
    spot, inverted = _paying_spot(models.market, data)
    option = data.child("OptionData")
    strike = data.get("Strike", words.positive)
    terms: Entries = {"type": "digital", "option": _call_or_put(option, inverted), "expiry": _expiry(option)}
    terms |= {
        "strike": 1 / strike if inverted else strike,
        "amount": data.get("PayoffAmount", words.positive),
    }
    return option_deal(models, data, spot, terms, data.optional("Quantity", words.positive, 1.0))


def _watched(market: Market, data: Node, spot: Spot) -> tuple[Node, list[float], Entries]:
    """Its `BarrierData`, its levels, and its window. ORE looks at past fixings only from a `StartDate`."""
    barrier = data.child("BarrierData")
    barrier.one_of("Style", "American")
    barrier.only("StrictComparison", words.count, 0)
    levels = sorted(node.parsed(words.positive) for node in barrier.all("Levels", "Level"))
    count = 2 if "Double" in data.tag else 1
    barrier.child("Type")
    barrier.one_of("Type", *(_DOUBLE_BARRIERS if count == 2 else _BARRIERS))
    if len(levels) != count:
        raise barrier.error(f"needs {count} Levels/Level, not {len(levels)}")
    today = market.folder.today
    start = min(data.optional("StartDate", words.date, today), today)
    calendar = data.optional("Calendar", words.calendar, "WeekendsOnly")
    if start < today:
        known = market.fixings(spot.name, spot.index_name or data.text("FXIndex"), start, data)
        days = _calendars.business_days(calendar, int(start[:4]), int(today[:4])).astype(str).tolist()
        if missing := [day for day in days if start <= day < today and day not in known]:
            remark = f"{len(missing):,} days from {missing[0]} have no fixing, and count as no touch"
            market.folder.warn(data.child("StartDate"), remark)
    expiry = _expiry(data.child("OptionData"))
    window = {"window_start": start} if start < expiry else {}
    return barrier, levels, {"expiry": expiry, "observations": "continuous", **window}


def barrier_option(models: PricingModels, data: Node) -> Deal:
    spot, strike, units = _struck(models.market, data)
    barrier, levels, terms = _watched(models.market, data, spot)
    barrier.only("Rebate", words.number, 0.0)
    terms |= {"option": _call_or_put(data.child("OptionData")), "strike": strike}
    if len(levels) == 1:
        terms |= {"type": "barrier", "kind": _BARRIERS[barrier.text("Type")], "barrier": levels[0]}
    else:
        terms |= {"type": "double_barrier", "kind": _DOUBLE_BARRIERS[barrier.text("Type")]}
        terms |= {"lower": levels[0], "upper": levels[1]}
    return option_deal(models, data, spot, terms, units)


def european_barrier(models: PricingModels, data: Node) -> Deal:
    """Its barrier is watched only at the expiry."""
    deal = barrier_option(models, data)
    (trade,) = deal.parts.values()
    trade["observations"] = [trade["expiry"]]
    trade.pop("window_start", None)
    return deal


def touch(models: PricingModels, data: Node) -> Deal:
    spot, inverted = _paying_spot(models.market, data)
    barrier, levels, terms = _watched(models.market, data, spot)
    barrier.only("Rebate", words.number, 0.0)
    kind = barrier.text("Type")
    option = data.child("OptionData")
    option.skip("OptionType")
    sides = ["lower", "upper"] if len(levels) == 2 else ["upper" if kind.startswith("Up") else "lower"]
    for side, level in zip(sides, levels, strict=True):
        terms |= {"lower" if side == "upper" else "upper": 1 / level} if inverted else {side: level}
    terms |= {"type": "touch", "kind": "one_touch" if kind.endswith("In") else "no_touch"}
    terms |= {"amount": data.get("PayoffAmount", words.positive)}
    # ORE pays a double touch at expiry, whatever the trade says.
    terms |= {"paid": "at_expiry" if option.flag("PayOffAtExpiry", True) or len(levels) == 2 else "at_hit"}
    return option_deal(models, data, spot, terms, 1.0)


def observed_days(market: Market, data: Node, tag: str, spot: Spot) -> list[str]:
    days = dates_of(market.folder, data.child(tag)).days
    market.fixings(spot.name, str(spot.index_name), days[0], data)
    return days


def asian(models: PricingModels, data: Node) -> Deal:
    spot = observed_spot(models.market, data)
    option = data.child("OptionData")
    option.one_of("PayoffType", "Asian")
    option.one_of("PayoffType2", "Arithmetic")
    terms = {"type": "asian", "option": _call_or_put(option), "strike": strike_of(data, spot.currency)}
    terms["fixings"] = observed_days(models.market, data, "ObservationDates", spot)
    terms["payment"] = data.optional("Settlement", words.date, _expiry(option))
    return option_deal(models, data, spot, terms, data.get("Quantity", words.positive))
