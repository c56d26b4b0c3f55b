"""Jobs and references for the engine's tests. Jobs share their shapes, so that they share compiled code."""

import numpy as np
import QuantLib as ql
from scipy.special import ndtr

import jlsmc

RATE, DIVIDEND, VOLATILITY = 0.04, 0.01, 0.25
MONTHS = [k / 12 for k in range(1, 13)]
TODAY = ql.Date(15, 1, 2027)
# Under 30/360 a month is exactly 1/12, as in a job with no valuation date.
DAYS = ql.Thirty360(ql.Thirty360.BondBasis)


def equity_job(
    *trades,
    count=2048,
    seed=1,
    spot=100.0,
    rate=RATE,
    outer=0.2,
    drift=0.09,
    inner=VOLATILITY,
    dates=MONTHS,
    **rest,
):
    market = jlsmc.Market("USD", {"USD": rate}, {"A": jlsmc.Equity(spot, DIVIDEND)})
    scenarios = jlsmc.Scenarios(count, dates, {"A": jlsmc.GBM(outer, drift=drift)}, seed=seed)
    return jlsmc.Job(market, scenarios, trades, pricing_models={"bs": jlsmc.BlackScholes(inner)}, **rest)


def call(strike=100, option="call", expiry=1, **rest):
    return jlsmc.European("A", option, strike, expiry, **{"id": "t", "model": "bs"} | rest)


def asian(strike=100, fixings=MONTHS, **rest):
    return jlsmc.Asian("A", "put", strike, fixings, **{"id": "t", "model": "bs"} | rest)


def barrier(kind="up_and_out", level=135, observations=MONTHS, strike=100, **rest):
    return jlsmc.Barrier(
        "A", "call", strike, 1, kind, level, observations, **{"id": "t", "model": "bs"} | rest
    )


def accumulator(strike=95, level=118, **rest):
    return jlsmc.Accumulator(
        "A", strike, level, 1, 2, MONTHS, MONTHS[2::3], **{"id": "t", "model": "bs"} | rest
    )


def rates_job(*trades, count=2048, rate=0.03, model=None, dates=None, **rest):
    scenarios = jlsmc.Scenarios(
        count, dates or {"end": 6, "every": "6M"}, {"EUR": model or jlsmc.HullWhite(0.05, 0.012)}
    )
    return jlsmc.Job(jlsmc.Market("EUR", {"EUR": rate}), scenarios, trades, **rest)


def legs(start, end):
    return {"start": start, "end": end, "every": "1Y"}, {"start": start, "end": end, "every": "6M"}


def swap(start=0, end=5, rate=0.03, side="payer", **rest):
    return jlsmc.Swap("EUR", side, 1e6, rate, *legs(start, end), **{"id": "t"} | rest)


def swaption(exercises, rate=0.03, side="payer", **rest):
    return jlsmc.Swaption("EUR", side, 1e6, rate, *legs(2, 6), exercises, **{"id": "t"} | rest)


def other_than_dates(warnings):
    """A test's one or two exposure dates may well miss the peak of PFE."""
    return [line for line in warnings if "the exposure dates" not in line]


def value(job, name="t"):
    return jlsmc.run(job).trades[name]


def black_scholes(spot, strike, left, sign=1, volatility=VOLATILITY, rate=RATE):
    forward, deviation = spot * np.exp((rate - DIVIDEND) * left), volatility * np.sqrt(left)
    d = np.log(forward / strike) / deviation + deviation / 2
    return np.exp(-rate * left) * sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))


def agrees(estimate, error, exact, reference_error=0.0, within=0.15):
    """Within four standard errors of both sides together, and rounding.

    That tolerance is itself `within` this share of the largest exact value, so a wide error bar fails too.
    """
    size = np.max(np.abs(exact))
    allowed = 4 * np.hypot(error, reference_error) + 1e-10 * size
    assert np.max(allowed) <= within * size, f"the tolerance is {np.max(allowed) / size:.3g} of the value"
    np.testing.assert_array_less(np.abs(estimate - exact), allowed + 1e-300)


def share_of_peak(got, exact):
    return np.abs(got - exact).max() / np.abs(exact).max()


def month(years):
    return TODAY + ql.Period(round(12 * years), ql.Months)


def flat(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def process(spot=100.0, volatility=VOLATILITY, rate=RATE):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS))
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), flat(DIVIDEND), flat(rate), surface
    )


def priced(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()


class Lattice:
    """Expectations one month ahead under Black-Scholes, on cells of log-spot with an edge on each level."""

    def __init__(self, *levels, volatility=VOLATILITY):
        edges = np.log(100) + np.linspace(-1.9, 1.9, 1901)
        for level in levels:
            edges[np.abs(edges - np.log(level)).argmin()] = np.log(level)
        self.edges, self.spots, self.volatility = edges, np.exp((edges[1:] + edges[:-1]) / 2), volatility
        self.step = self.ahead(self.spots)

    def ahead(self, spots):
        mean = np.log(spots)[:, None] + (RATE - DIVIDEND - self.volatility**2 / 2) / 12
        return np.exp(-RATE / 12) * np.diff(ndtr((self.edges - mean) / (self.volatility / 12**0.5)), axis=1)

    def at(self, spots, values):
        return np.interp(spots, self.spots, values)


def exact_barrier(spots, level=135, strike=100, rebate=0.0, volatility=VOLATILITY):
    """A monthly up-and-out call on paths [13, scenarios]."""
    lattice, values = Lattice(level, volatility=volatility), np.zeros_like(spots)
    after, alive = (
        np.maximum(lattice.spots - strike, 0),
        np.cumprod(np.vstack([spots[:1] > 0, spots[1:] < level]), 0),
    )
    for k in range(11, -1, -1):
        after = lattice.step @ np.where(lattice.spots < level, after, rebate)
        values[k] = alive[k] * lattice.at(spots[k], after)
    return values


def exact_accumulator(spots, strike=95, level=118):
    """`accumulator()` on paths [13, scenarios]: its value is a base, plus a slope times the open units."""
    lattice, values = Lattice(strike, level), np.zeros_like(spots)
    grid, added = lattice.spots, np.where(spots > strike, 1, 2)
    base = slope = np.zeros_like(grid)
    for k in range(11, -1, -1):
        worth = grid - strike if (k + 1) % 3 == 0 else slope
        base = lattice.step @ np.where(grid < level, base + np.where(grid > strike, 1, 2) * worth, 0)
        slope = lattice.step @ np.where(grid < level, worth, grid - strike)
        units, alive = added[k - k % 3 + 1 : k + 1].sum(0), (spots[1 : k + 1] < level).all(0)
        values[k] = alive * (lattice.at(spots[k], base) + units * lattice.at(spots[k], slope))
    return values


def brownian(times, count, seed=0):
    """Brownian paths [times, count] from SciPy's Sobol points, by principal components."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    variances, shapes = np.linalg.eigh(np.minimum.outer(times, times))
    return (shapes * np.sqrt(variances))[:, ::-1] @ ndtri(
        qmc.Sobol(len(times), seed=seed).random(count) + 2.0**-32
    ).T


def gbm_paths(count, spot=100.0, drift=0.09, volatility=0.2, times=MONTHS, seed=0):
    logs = (drift - volatility**2 / 2) * np.array(times)[:, None] + volatility * brownian(times, count, seed)
    return spot * np.exp(np.vstack([np.zeros(count), logs]))
