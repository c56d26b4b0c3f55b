"""Random trades on baskets with term structures; and formulas for a Heston surface and for Merton's model.

`baskets` runs a job, or with `today` only prices its trade, and compares it with SciPy's Sobol paths.
"""

import numpy as np
import QuantLib as ql
from scipy.optimize import brentq
from scipy.special import ndtri
from scipy.stats import poisson, qmc

import jlsmc

from .cases import TODAY, _curve, _precision
from .models import black, log_uniform


def _compared(draw, name, parts, exact, size, today, noise=0.0):
    """`parts` are the trade, its market, the models, their correlations and its life."""
    trade, market, models, correlations, years = parts
    seed, precision = int(draw.integers(1000)), _precision(draw)
    if today:
        quote = jlsmc.price(trade, market, models, correlations=correlations, key=seed)
        value, error, method, warnings = float(quote.value), float(quote.error), "price", quote.warnings
    else:
        scenarios = jlsmc.Scenarios(1024, [years / 3, 2 * years / 3], models, correlations, seed)
        result = jlsmc.run(jlsmc.Job(market, scenarios, [trade], precision=precision))
        found, warnings, name = result.trades["x"], result.warnings, f"{name}, {precision}"
        value, error, method = found.npv, found.npv_error, found.diagnostics.method
    return {
        "trade": name,
        "method": method,
        "gap %": 100 * abs(value - exact) / size,
        "stated error %": 100 * error / size,
        "beyond its error": bool(abs(value - exact) > 1e-3 * size + 5 * np.hypot(error, noise)),
        "warned": any(warning.startswith("trade x:") for warning in warnings),
    }


def _paths(times, pillars, volatilities, correlation, seed):
    """Log-normal martingales [times, shares, paths] from 1, stepped through every pillar."""
    grid, count = np.union1d(times, pillars[pillars < times[-1]]), len(volatilities)
    sizes = volatilities[:, np.minimum(np.searchsorted(pillars, grid), len(pillars) - 1)].T
    deviations = (sizes * np.diff(grid, prepend=0)[:, None] ** 0.5)[..., None]
    points = qmc.Sobol(len(grid) * count, seed=seed).random(2**15) + 2.0**-32
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(count))
    normals = mixing @ ndtri(points.T).reshape(len(grid), count, -1)
    return np.exp(np.cumsum(deviations * (normals - deviations / 2), 0))[np.isin(grid, times)]


def _autocallable(trade, levels):
    alive, owed = True, 0
    for k, level in enumerate(levels):
        owed, last = owed * trade.memory + trade.coupon, k == len(levels) - 1
        paid, called = level >= trade.coupon_level, level >= trade.call_level[k]
        repaid = called + last * ~called * np.where(level <= trade.knock_in, level / trade.strike, 1)
        yield alive * trade.notional * (paid * owed + repaid)
        alive, owed = alive & ~called, owed * ~paid


def _tarf(trade, levels):
    left = trade.target
    for level in levels:
        move = (level - trade.strike) * (1 if trade.option == "call" else -1)
        yield (left > 0) * np.where(move > 0, np.minimum(move, left), trade.leverage * move)
        left = left - np.maximum(move, 0)


def _digital(trade, levels):
    yield from 0 * levels[:-1]
    yield trade.amount * (levels[-1] > trade.strike if trade.option == "call" else levels[-1] < trade.strike)


def baskets(draw, kind=None, basket=None, today=False):
    """On one share or three, whose volatilities and dividends change between the trade's dates."""
    kind = kind or draw.choice(["autocallable", "tarf", "digital"])
    basket = basket or str(draw.choice(["share", "sum", "worst_of", "best_of"]))
    names, years, rate = (
        list("A" if basket == "share" else "ABC"),
        log_uniform(draw, 0.2, 8),
        draw.uniform(0, 0.06),
    )
    times, pillars = years * np.arange(1, 7) / 6, years * np.sort(draw.uniform(0.05, 1.2, 3))
    volatilities, correlation = draw.uniform(0.05, 0.45, (len(names), 3)), draw.uniform(-0.3, 0.9)
    spots, yields = np.exp(draw.uniform(0, 8, len(names))), draw.uniform(0, 0.04, (len(names), 2))
    weights, spread = 100 / spots / (len(names) if basket == "sum" else 1), 0.25 * years**0.5
    low, middle, high = 100 * np.exp(spread * np.sort(draw.uniform(-1.2, 0.4, 3)))
    option, common = (
        str(draw.choice(["call", "put"])),
        {"underlying": "A" if basket == "share" else "X", "id": "x"},
    )
    spots = np.array([100.0]) if basket == "share" else spots
    steps = high * np.linspace(1, draw.uniform(0.8, 1), 6)
    trade, flows, size = {
        "autocallable": (
            jlsmc.Autocallable(
                notional=100,
                strike=100,
                observations=times,
                call_level=steps,
                coupon=draw.uniform(0, 0.1),
                coupon_level=middle,
                knock_in=low,
                memory=bool(draw.integers(2)),
                **common,
            ),
            _autocallable,
            100,
        ),
        "tarf": (
            jlsmc.TARF(
                strike=high,
                fixings=times,
                target=100 * spread * draw.uniform(0.2, 3),
                leverage=draw.uniform(0, 2),
                option=option,
                **common,
            ),
            _tarf,
            300 * spread,
        ),
        "digital": (
            jlsmc.Digital(option=option, strike=middle, expiry=years, amount=10, **common),
            _digital,
            10,
        ),
    }[kind]
    ends = np.array([years / 2, years])
    carry = np.array([np.interp(times, [0, *ends], [0, *(ends * own)]) for own in yields]).T
    forwards = (100 if basket == "share" else weights * spots) * np.exp(rate * times[:, None] - carry)
    combine, prices = {"worst_of": np.min, "best_of": np.max}.get(basket, np.sum), []
    for seed in range(8):
        levels = combine(forwards[..., None] * _paths(times, pillars, volatilities, correlation, seed), 1)
        prices.append(np.exp(-rate * times) @ np.mean(list(flows(trade, levels)), 1))
    market = jlsmc.Market(
        "USD",
        {"USD": rate},
        {name: jlsmc.Equity(spots[k], jlsmc.Curve(ends, yields[k])) for k, name in enumerate(names)},
        baskets={}
        if basket == "share"
        else {"X": jlsmc.Basket(basket, dict(zip(names, weights, strict=True)))},
    )
    models = {name: jlsmc.GBM(jlsmc.Volatility(pillars, volatilities[k])) for k, name in enumerate(names)}
    parts = trade, market, models, [(a, b, correlation) for a in names for b in names if a < b], years
    name, noise = f"{kind} on a {basket}, {years:.2g} years", np.std(prices, ddof=1) / 8**0.5
    return _compared(draw, name, parts, np.mean(prices), size, today, noise)


def heston_surface(rate, model, months, strikes):
    """Implied volatilities that are free of arbitrage, from QuantLib's formula, for a spot of 100."""
    process = ql.HestonProcess(_curve(rate), _curve(0.0), ql.makeQuoteHandle(100), *model)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process))

    def implied(month, strike):
        forward, expiry = 100 * np.exp(rate * month / 12), TODAY + ql.Period(int(month), ql.Months)
        side = 1 if strike > forward else -1
        option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), ql.EuropeanExercise(expiry))
        option.setPricingEngine(engine)
        price = option.NPV() * forward / 100
        return brentq(lambda v: black(side, forward, strike, v * v * month / 12) - price, 0.01, 3)

    return np.array([[implied(month, strike) for strike in strikes] for month in months])


def merton_formula(side, forward, strike, variance, expected, mean, deviation):
    counts, growth = np.arange(150), np.exp(mean + deviation**2 / 2)
    forwards = forward * np.exp(-expected * (growth - 1)) * growth**counts
    return poisson.pmf(counts, expected) @ black(side, forwards, strike, variance + counts * deviation**2)
