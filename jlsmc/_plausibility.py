"""Warnings about a valid job that is probably not the one meant: a wrong unit, or a part with no effect.

Each limit lies above what markets have shown, and below what the usual slip gives: a percentage or
basis points without the sign, or days without the D. Traced numbers are passed over.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ._job import Job
from ._market.baskets import Level
from ._market.indices import known_indices
from ._market.market import Curve, Equity
from ._market.quotes import HestonCalibration, OptionVolatilities, SwaptionVolatilities
from ._market.volatility import Volatility
from ._measures.agreements import Collateral, Credit, Funding, HazardCurve, InitialMargin
from ._models.gaussian import HullWhite, HullWhite2F
from ._models.heston import Heston
from ._models.lmm import LMM
from ._models.local import LocalVolatility
from ._models.pricing import ForeignRate, HullWhiteBlackScholes, PricingModel
from ._models.spot import SpotProcess
from ._spec import Spec
from ._time import Clock, Schedule, calendar_caveat
from ._trades.cap import Cap, Floor
from ._trades.legs import Leg, Legs
from ._trades.swap import SwapTerms
from ._trades.tarn import TARN

# The limit of an interest rate, and its multiple in currencies whose rates have passed it in recent years.
_RATE, _HIGH_INFLATION_MULTIPLE = 0.2, 5
_HIGH_INFLATION = frozenset(("ARS", "EGP", "GHS", "KZT", "NGN", "PKR", "RUB", "TRY", "UAH", "VES", "ZMW"))
_NEGATIVE_RATE = -0.05
_RATE_VOLATILITY = 0.1
_LIMITS: dict[type, dict[str, float]] = {
    Equity: {"dividend_yield": 0.25},
    SpotProcess: {"volatility": 2, "drift": 0.75},
    LocalVolatility: {"implied": 3},
    Heston: {"v0": 2, "theta": 2, "xi": 10},
    HullWhite: {"volatility": _RATE_VOLATILITY, "mean_reversion": 2},
    HullWhite2F: {"sigma": _RATE_VOLATILITY, "eta": _RATE_VOLATILITY},
    PricingModel: {"volatility": 2},
    HullWhiteBlackScholes: {"rate_volatility": _RATE_VOLATILITY, "mean_reversion": 2},
    ForeignRate: {"rate_volatility": _RATE_VOLATILITY, "mean_reversion": 2},
    LMM: {"displacement": 0.5},
    SwapTerms: {"fixed_rate": _RATE, "spread": 0.1},
    Cap: {"strike": _RATE},
    Floor: {"strike": _RATE},
    TARN: {"fixed_rate": _RATE, "trigger_rate": _RATE},
    Leg: {"rate": _RATE, "spread": 0.1, "cap": _RATE, "floor": _RATE},
    SwaptionVolatilities: {"swaptions": _RATE_VOLATILITY / 2},
    OptionVolatilities: {"options": 2},
    HestonCalibration: {"options": 2},
    Credit: {"hazard_rate": 0.5, "cds": 0.3},
    HazardCurve: {"hazard_rates": 0.5},
    Funding: {"borrow_spread": 0.1, "lend_spread": 0.1, "margin_spread": 0.1},
}
# In years: a time that is written without a unit, and a margin period.
_BARE_TIME, _MARGIN_PERIOD = 60, 0.5
# How many times a strike may be above or below its spot.
_MONEYNESS = 20


class _Doubt(NamedTuple):
    """What is doubtful at `path`. Doubts with the same `topic` make one warning."""

    path: str
    text: str
    topic: str | None = None


def warnings_of(job: Job) -> list[str]:
    """A line for each kind of implausible input in a job that has passed its checks."""
    clock = job._clock
    doubts = [*_curves(job), *_strikes(job)]
    for path, part in _parts(job):
        kind, keys = type(part), vars(part)
        doubts += [*_numbers(path, kind, keys), *_times(path, kind, keys, clock)]
    grouped: dict[str, list[_Doubt]] = {}
    for doubt in doubts:
        grouped.setdefault(doubt.topic or doubt.path + doubt.text, []).append(doubt)
    return [
        f"{first.path}: {first.text}" + (f" (and {len(rest):,} more like it)" if rest else "")
        for first, *rest in grouped.values()
    ]


def _parts(job: Job) -> Iterator[tuple[str, Spec]]:
    """Every part that has keys of its own, under its path."""

    def within(path: str, value: Any) -> Iterator[tuple[str, Spec]]:
        if isinstance(value, Spec):
            yield path, value
            for name in _fields(type(value), None) + _fields(type(value), "number"):
                yield from within(f"{path}.{name}", getattr(value, name))
        elif isinstance(value, dict):
            for name, entry in value.items():
                yield from within(f"{path}.{name}", entry)

    for name in ("market", "scenarios", "pricing_models", "netting_sets", "own_credit", "funding"):
        yield from within(name, getattr(job, name))
    yield from ((f"trades.{trade.id}", trade) for trade in job.trades)
    for trade in job.trades:
        if isinstance(trade, Legs):
            yield from ((f"trades.{trade.id}.legs.{k}", leg) for k, leg in enumerate(trade.legs))


@functools.cache
def _fields(kind: type, holding: str | None) -> tuple[str, ...]:
    """The names of a class's keys of one kind; with None, of its nested parts."""
    return tuple(
        field.name
        for field in dataclasses.fields(kind)
        if getattr(field.metadata.get("key"), "kind", None) == holding
    )


@functools.cache
def _limits(kind: type) -> dict[str, float]:
    return {name: limit for base in reversed(kind.__mro__) for name, limit in _LIMITS.get(base, {}).items()}


def _largest(value: Any) -> float:
    """The entry that is furthest from 0, or 0 if `value` is no concrete number."""
    if isinstance(value, Volatility | Curve):
        return _largest(value.values if isinstance(value, Volatility) else value.zero_rates)
    if isinstance(value, np.ndarray) and value.size:
        return float(value.flat[np.abs(value).argmax()])
    return float(value) if isinstance(value, float) else 0.0


def _inflation(currency: Any) -> float:
    return _HIGH_INFLATION_MULTIPLE if currency in _HIGH_INFLATION else 1


def _as_percent(value: float) -> str:
    meant = f"{value:g}%" if abs(value) < 10 else f"{value:g}% or {value:g}bp"
    return f"{value:g} is read as {100 * value:,.6g}%; if you mean {meant}, write that"


def _numbers(path: str, kind: type, keys: dict[str, Any]) -> Iterator[_Doubt]:
    for name, limit in _limits(kind).items():
        value = _largest(keys.get(name))
        if abs(value) > limit * (_inflation(keys.get("currency")) if path.startswith("trades.") else 1):
            yield _Doubt(f"{path}.{name}", _as_percent(value), f"{path.partition('.')[0]} {name}")


def _implausible_rate(rates: Any, currency: str) -> float | None:
    if not isinstance(rates, float | np.ndarray):
        return None
    if np.max(rates) > _RATE * _inflation(currency):
        return float(np.max(rates))
    return float(np.min(rates)) if np.min(rates) < _NEGATIVE_RATE else None


def _curves(job: Job) -> Iterator[_Doubt]:
    indices = {name: index.currency for name, index in known_indices(job.market._declared).items()}
    for name, curve in job.market.curves.items():
        path, currency = f"market.curves.{name}", indices.get(name, name)
        for key in Curve._quoted:
            if (rate := _implausible_rate(getattr(curve, key, None), currency)) is not None:
                yield _Doubt(f"{path}.{key}", _as_percent(rate))
        if isinstance(curve, Curve) and isinstance(curve.discount_factors, np.ndarray):
            times = job._clock.times(curve.times)
            implied = -np.log(curve.discount_factors[times > 0]) / times[times > 0]
            if (rate := _implausible_rate(implied, currency)) is not None:
                text = f"imply a zero rate of {100 * rate:,.4g}%; if they are rates, give them as zero_rates"
                yield _Doubt(f"{path}.discount_factors", text)
        rates = curve.zero_rates if isinstance(curve, Curve) else curve
        if (rate := _implausible_rate(rates, currency)) is not None:
            yield _Doubt(path, _as_percent(rate) + _or_discount_factors(np.atleast_1d(np.asarray(rates))))
    for name, history in job.market.fixings.items():
        fixings = [value for value in history.values() if isinstance(value, float)]
        is_rate = (
            fixings and (name in job.market.curves or name in indices) and name not in job.market.equities
        )
        if is_rate and (rate := _implausible_rate(np.array(fixings), indices.get(name, name))) is not None:
            yield _Doubt(f"market.fixings.{name}", _as_percent(rate))
    for currency, table in getattr(job.scenarios.external, "zero_rates", {}).items():
        if isinstance(table, np.ndarray) and (rate := _implausible_rate(table[0], currency)) is not None:
            text = f"today's {rate:g} is read as {100 * rate:,.6g}%; give fractions, not percentages"
            yield _Doubt(f"scenarios.external.zero_rates.{currency}", text)


def _or_discount_factors(rates: np.ndarray) -> str:
    """Discount factors start near 1, and rise above it only a little."""
    if not (0.8 < rates[0] < 1.1 and rates.min() > 0 and rates.max() < 1.2):
        return ""
    return "; if these are discount factors, give them as discount_factors, or in a column discount_factor"


def _times(path: str, kind: type, keys: dict[str, Any], clock: Clock) -> Iterator[_Doubt]:
    for name in _fields(kind, "time") + _fields(kind, "schedule"):
        written: Any = keys.get(name)
        if isinstance(written, Schedule):
            if written.calendar and (caveat := calendar_caveat(clock, written)):
                yield _Doubt(f"{path}.{name}", caveat, f"calendar {written.calendar}")
            last = written.times[-1] if written.times else written.end
        else:
            last = written
        if kind in (Collateral, InitialMargin):
            doubtful = isinstance(last, float) and last > _MARGIN_PERIOD
        elif kind in (Curve, HazardCurve, Volatility, LocalVolatility):
            doubtful = written is not None and _days_or_months(written.times or ())
        else:
            doubtful = isinstance(last, float) and last > _BARE_TIME
        if doubtful:
            other = (
                f"{last:g}BD for business days"
                if kind in (Collateral, InitialMargin)
                else f"{last:g}M for months"
            )
            text = f"{last:g} is read as years; write {last:g}D for days, {other}, or {last:g}Y to confirm it"
            yield _Doubt(f"{path}.{name}", text, f"{path.partition('.')[0]} {name}")


def _days_or_months(times: tuple[Any, ...]) -> bool:
    """Pillars in years that reach far include 5 or 10; those in days or months are whole, and seldom do."""
    if not times or not all(isinstance(time, float) and time.is_integer() for time in times):
        return False
    return not {5, 10} & set(times) and (times[-1] >= _BARE_TIME or {12, 24} <= set(times))


def _strikes(job: Job) -> Iterator[_Doubt]:
    spots = {name: _largest(item.spot) for name, item in (job.market.equities | job.market.fx).items()}
    for name, model in job.scenarios.models.items():
        spot = spots.get(name)
        if (
            isinstance(model, LocalVolatility)
            and spot
            and not model.strikes[0] / 1.5 < spot < model.strikes[-1] * 1.5
        ):
            text = f"are far from {name}'s spot, {spot:g}; a strike is in the spot's own units"
            yield _Doubt(f"scenarios.models.{name}.strikes", text)
    for name, basket in job.market.baskets.items():
        weights = tuple(map(_largest, basket.weights.values()))
        if min(weights) > 0 and all(spots.get(member) for member in basket.weights):
            spots[name] = Level(basket.type, weights).of([spots[member] for member in basket.weights])
    for trade in job.trades:
        keys = vars(trade)
        # The strike of a user's trade, or one on a weighted sum, need not be a level of the spot.
        if not type(trade).__module__.startswith("jlsmc.") or keys.get("weights") is not None:
            continue
        name, strike = keys.get("underlying", ""), _largest(keys.get("strike"))
        if strike and (spot := spots.get(name)) and not 1 / _MONEYNESS <= strike / spot <= _MONEYNESS:
            text = f"{strike:g} is far from {name}'s spot, {spot:g}; a strike is in the spot's own units"
            yield _Doubt(f"trades.{trade.id}.strike", text, f"strikes on {name}")
