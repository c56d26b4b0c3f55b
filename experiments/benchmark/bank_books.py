"""Dated books of running trades, on made-up quotes and fixings."""

import datetime

import numpy as np

TODAY = datetime.date(2026, 1, 15)
SWAPS_IN_A_SET = 100
_TENORS = ("6M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y", "15Y", "20Y")
_LEVELS = {"ESTR": 0.02, "EURIBOR6M": 0.022, "SOFR": 0.035, "SONIA": 0.037}
_OVERNIGHT = {"EUR": "ESTR", "USD": "SOFR", "GBP": "SONIA"}
_SPOTS = {"EURUSD": 1.16, "EURGBP": 0.87}
_CREDIT = {"counterparty": {"hazard_rate": 0.02}}
_COLLATERAL = {"collateral": {"margin_period": "14D", "threshold": 1e5}}


def _day(days):
    return str(TODAY + datetime.timedelta(int(days)))


def _curve(index):
    return {"quotes": {tenor: _LEVELS[index] + 0.0007 * k for k, tenor in enumerate(_TENORS)}}


def _job(currencies, trades, sets, scenarios, margined, today=TODAY):
    overnight = {name: _OVERNIGHT[name] for name in currencies}
    pairs = [pair for pair in _SPOTS if pair[3:] in currencies]
    past = [str(today - datetime.timedelta(back)) for back in range(1, 400)]
    models = {
        name: {"type": "hull_white", "mean_reversion": 0.03, "volatility": 0.008} for name in currencies
    }
    return {
        "valuation_date": str(today),
        "market": {
            "currency": "EUR",
            "curves": {name: _curve(index) | {"index": index} for name, index in overnight.items()}
            | {"EURIBOR6M": _curve("EURIBOR6M")},
            "fx": {pair: {"spot": _SPOTS[pair]} for pair in pairs},
            "fixings": {
                index: dict.fromkeys(past, _LEVELS[index]) for index in (*overnight.values(), "EURIBOR6M")
            },
        },
        "scenarios": {
            "count": scenarios,
            "models": models | {pair: {"type": "gbm", "volatility": 0.08} for pair in pairs},
        },
        "trades": [trade | {"id": f"t{k}", "netting_set": f"n{k % sets}"} for k, trade in enumerate(trades)],
        "netting_sets": {f"n{k}": _CREDIT | (_COLLATERAL if margined and k % 2 else {}) for k in range(sets)},
    }


def _swap(draw, indices, most_years):
    """It started on any day of the last year."""
    index = str(draw.choice(indices))
    start = -draw.integers(5, 360)
    return {
        "type": "swap",
        "index": index,
        "side": str(draw.choice(["payer", "receiver"])),
        "notional": 1e6,
        "fixed_rate": round(_LEVELS[index] + draw.uniform(-0.005, 0.015), 5),
        "start": _day(start),
        "end": _day(start + 365 * draw.integers(2, most_years + 1)),
    }


def swaps(count, scenarios, margined=False, years=20):
    draw = np.random.default_rng(0)
    trades = [_swap(draw, ["EURIBOR6M", "EURIBOR6M", "ESTR"], years - 1) for _ in range(count)]
    job = _job(["EUR"], trades, count // SWAPS_IN_A_SET, scenarios, margined)
    job["scenarios"]["dates"] = {"end": f"{years}Y", "every": "3M"}
    return job | {"report": {"by_trade": False}}


def _on_a_pair(draw):
    pair = str(draw.choice(list(_SPOTS)))
    return {
        "underlying": pair,
        "strike": round(_SPOTS[pair] * draw.uniform(0.95, 1.05), 4),
        "expiry": _day(draw.integers(30, 1000)),
        "quantity": 1e6 * int(draw.choice([-1, 1])),
    }


def _cross_currency(draw):
    start = draw.integers(7, 90)
    periods = {"start": _day(start), "end": _day(start + 365 * draw.integers(2, 9)), "every": "3M"}
    common = {"periods": periods | {"calendar": "TARGET+SOFR"}, "exchange_notional": True}
    return {
        "type": "legs",
        "legs": [
            common | {"currency": "EUR", "side": "receive", "notional": 1e6, "index": "ESTR"},
            common | {"currency": "USD", "side": "pay", "notional": 1.16e6, "index": "SOFR"},
        ],
    }


def _swaption(draw, exercises):
    start = 365 * draw.integers(1, 4) + draw.integers(300)
    return _swap(draw, ["EURIBOR6M"], 2) | {
        "type": "swaption",
        "start": _day(start),
        "end": _day(start + 5 * 365),
        "exercises": [_day(start - 7 + 365 * k) for k in range(exercises)],
    }


def _mixed_trade(draw, percentile):
    if percentile < 65:
        return _swap(draw, list(_LEVELS), 10)
    if percentile < 80:
        return _on_a_pair(draw) | {"type": "forward"}
    if percentile < 85:
        return _cross_currency(draw)
    if percentile < 90:
        terms = {"type": "cap", "index": "EURIBOR6M", "notional": 1e6, "strike": 0.03, "start": _day(30)}
        return terms | {"end": _day(30 + 365 * draw.integers(2, 9))}
    if percentile < 94:
        return _on_a_pair(draw) | {"type": "european", "option": str(draw.choice(["call", "put"]))}
    return _swaption(draw, 1 if percentile < 98 else 4)


def mixed(count, scenarios, today=TODAY):
    """In three currencies and ten netting sets, with no exposure dates."""
    draw = np.random.default_rng(0)
    trades = [_mixed_trade(draw, 100 * k / count) for k in range(count)]
    return _job(list(_OVERNIGHT), trades, 10, scenarios, True, today)
