"""Equities' spots and forwards."""

import math

import numpy as np

from .. import _calendars
from . import words
from .curves import Curves
from .factors import Factors
from .folder import Entries
from .nodes import Node


def equity_of(curves: Curves, curve: Node, own_curve: Node) -> Entries:
    """A job's forwards grow on `own_curve`, so its yield also takes up any gap to ORE's forecasting curve."""
    folder = curves.folder
    spot = folder.quotes.value(curve.text("SpotQuote"), curve.child("SpotQuote"))
    forecasting = curves.named(curve.child("ForecastingCurve"))
    kind = curve.one_of("Type", "DividendYield", "ForwardPrice", "NoDividends")
    day_count = curve.optional("DayCounter", words.day_count, "ACT/365F")
    logs = {}
    for parts, value, node in folder.quotes.listed(curve):
        try:
            day = words.expiry(folder.today, parts[-1], "WeekendsOnly")
            days = words.days_between(folder.today, day)
            if kind == "ForwardPrice":
                logs[days] = math.log(value / spot) + curves.factors(forecasting).at(np.array(days)).item()
            else:
                logs[days] = -value * _calendars.year_fraction(day_count, folder.today, day)
        except (ValueError, ZeroDivisionError) as error:
            raise node.error(f"gives no forward: {error}") from None
    if kind != "NoDividends" and max(logs, default=0) <= 0:
        raise curve.error("has no quote for a date after today")
    yields = Factors.flat(0.0) if kind == "NoDividends" else Factors.of(logs).with_linear_zero_rates()
    if (interpolation := curve.find("DividendInterpolation")) is not None:
        interpolation.one_of("InterpolationVariable", "Zero")
        interpolation.one_of("InterpolationMethod", "Linear")
    curve.skip("Calendar", "Extrapolation", "DividendExtrapolation")
    curve.check_read()
    if forecasting is not own_curve:
        yields = yields.times(curves.factors(own_curve)).times(curves.factors(forecasting), -1)
    return {"spot": spot, "currency": curve.text("Currency"), "dividend_yield": yields.written(folder.today)}
