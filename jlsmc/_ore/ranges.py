"""Accumulators and target redemption forwards, whose payoffs ORE gives by ranges of the spot."""

import math

from . import words
from .deal import Deal
from .folder import Entries
from .nodes import Node
from .pricing import PricingModels
from .spot_trades import observed_days, observed_spot, option_deal, strike_of

# A range's bound that is this many times the strike, or more, stands for none.
_FAR = 100


def _leverages(data: Node, strike: float) -> tuple[float, float]:
    """Below the strike and above it."""
    found: dict[str, float] = {}
    for node in data.all("RangeBounds", "RangeBound"):
        low, high = (
            node.optional("RangeFrom", words.number, 0.0),
            node.optional("RangeTo", words.number, math.inf),
        )
        node.only("StrikeAdjustment", words.number, 0.0)
        node.only("Strike", words.number, strike)
        sides = {(0, strike): ["below"], (strike, math.inf): ["above"], (0, math.inf): ["below", "above"]}
        own = sides.get((max(low, 0), math.inf if high >= _FAR * strike else high), [])
        if not own or found.keys() & set(own):
            raise node.error("only ranges that meet at the strike are supported")
        found |= dict.fromkeys(own, node.optional("Leverage", words.number, 1.0))
    return found.get("below", 0.0), found.get("above", 0.0)


def _check_settlement(data: Node) -> None:
    data.only("SettlementLag", words.count, 0)
    data.skip("SettlementCalendar", "SettlementConvention")
    data.child("OptionData").skip("Style")


def accumulator(models: PricingModels, data: Node) -> Deal:
    spot = observed_spot(models.market, data)
    strike = strike_of(data, spot.currency)
    data.child("OptionData").one_of("PayoffType", "Accumulator")
    data.only("NakedOption", words.flag, False)
    data.only("DailyFixingAmount", words.flag, False)
    data.skip("StartDate")
    _check_settlement(data)
    barrier = data.child("Barriers", "BarrierData")
    barrier.one_of("Type", "UpAndOut")
    barrier.child("Style")
    barrier.one_of("Style", "European")
    below, above = _leverages(data, strike)
    days = observed_days(models.market, data, "ObservationDates", spot)
    terms = {"type": "accumulator", "strike": strike, "alpha": above, "beta": below}
    terms |= {
        "barrier": barrier.child("Levels", "Level").parsed(words.positive),
        "observations": days,
        "payments": days,
    }
    return option_deal(models, data, spot, terms, data.get("FixingAmount", words.positive))


def tarf(models: PricingModels, data: Node) -> Deal:
    spot = observed_spot(models.market, data)
    strike = strike_of(data, spot.currency)
    data.child("OptionData").one_of("PayoffType", "TargetExact")
    _check_settlement(data)
    target = data.get("TargetAmount", words.positive)
    barrier = data.child("Barriers", "BarrierData")
    barrier.one_of("Type", "CumulatedProfitCap")
    barrier.child("Levels").only("Level", words.number, target)
    below, above = _leverages(data, strike)
    is_call = above > 0
    gain, loss = (above, below) if is_call else (-below, -above)
    if gain <= 0 or loss < 0:
        raise data.child("RangeBounds").error("only gains on one side of the strike are supported")
    size = gain * data.get("FixingAmount", words.positive)
    terms: Entries = {"type": "tarf", "option": "call" if is_call else "put", "strike": strike}
    terms |= {"target": target / size, "leverage": loss / gain}
    terms["fixings"] = observed_days(models.market, data, "ScheduleData", spot)
    return option_deal(models, data, spot, terms, size)
