"""Trades that no default was tuned on. Each has twelve events, which are also its exposure dates."""

import itertools

import jax.numpy as jnp
import numpy as np

import jlsmc

from ..common import one_equity

RATE = 0.03


def twelve(years):
    return {"end": years, "count": 12}


class Lookback(jlsmc.Trade):
    """Pays the highest fixing less the last one. It has no hints."""

    underlying: str

    def events(self, clock):
        return jlsmc.Events(clock.times(twelve(1)), {"last": np.arange(12) == 11})

    def initial_state(self):
        return 0.0

    def step(self, state, terms, market):
        highest = jnp.maximum(state, market.spot)
        return jlsmc.Step(state=highest, flow=terms["last"] * (highest - market.spot))


class Autocall(jlsmc.Trade):
    """Ends with a coupon at a spot of 110, or pays the fall from 100 if it ends below 70. No hints."""

    underlying: str

    def events(self, clock):
        times = clock.times(twelve(3))
        return jlsmc.Events(times, {"coupon": 8 * times, "last": np.arange(12) == 11})

    def step(self, state, terms, market):
        called = market.above(market.spot, 110.0)
        loss = terms["last"] * market.below(market.spot, 70.0) * (100 - market.spot)
        return jlsmc.Step(flow=called * terms["coupon"] - loss, survival=1 - called)


class Napoleon(jlsmc.Trade):
    """Pays 15 plus the worst of eleven monthly returns in percent, if that is positive. No hints."""

    underlying: str

    def events(self, clock):
        return jlsmc.Events(
            clock.times(twelve(1)), {"first": np.arange(12) == 0, "last": np.arange(12) == 11}
        )

    def initial_state(self):
        return 100.0, 0.0

    def step(self, state, terms, market):
        worst = jnp.minimum(state[1], (1 - terms["first"]) * 100 * (market.spot / state[0] - 1))
        return jlsmc.Step(state=(market.spot, worst), flow=terms["last"] * jnp.maximum(15 + worst, 0))


def on_basket(trade, kind, count, years, volatilities):
    """Shares of different prices and volatilities, each weighted to 100 today."""
    spots = {f"S{k}": 40.0 * (k + 1) for k in range(len(volatilities))}
    share = len(spots) if kind == "sum" else 1
    basket = jlsmc.Basket(kind, {name: 100 / spot / share for name, spot in spots.items()})
    equities = {name: jlsmc.Equity(spot) for name, spot in spots.items()}
    models = dict(zip(spots, map(jlsmc.GBM, volatilities), strict=True))
    pairs = [(*pair, 0.5) for pair in itertools.combinations(spots, 2)]
    market = jlsmc.Market("USD", {"USD": RATE}, equities, baskets={"S": basket})
    return jlsmc.Job(market, jlsmc.Scenarios(count, twelve(years), models, pairs), [trade])


def barrier(kind, option, strike, level, years):
    terms = {"option": option, "strike": strike, "expiry": years, "kind": kind, "barrier": level}
    return jlsmc.Barrier(id="x", underlying="S", observations=twelve(years), **terms)


def asian(strike, years):
    return jlsmc.Asian(id="x", underlying="S", option="call", strike=strike, fixings=twelve(years))


def hybrid(trade, count, years, models, **pricing_models):
    market = jlsmc.Market(
        currency="USD",
        curves={"USD": RATE, "EUR": 0.015},
        equities={"S": jlsmc.Equity(spot=100)} if "S" in models else {},
        fx={"EURUSD": jlsmc.FX(spot=1.2)} if "EURUSD" in models else {},
    )
    scenarios = jlsmc.Scenarios(count=count, seed=1, dates=twelve(years), models=models)
    return jlsmc.Job(market, scenarios, [trade], pricing_models=pricing_models)


def jobs(count):
    def gbm(trade, years, volatility):
        return one_equity(trade, count, twelve(years), volatility=volatility, rate=RATE, drift=0.06)

    rates = jlsmc.HullWhite2F(a=0.7, sigma=0.012, b=0.04, eta=0.007, rho=-0.6)
    heston = jlsmc.Heston(v0=0.06, kappa=1.0, theta=0.06, xi=0.7, rho=-0.6)
    fx = jlsmc.Heston(v0=0.01, kappa=1.0, theta=0.012, xi=0.2, rho=0.1)
    hybrid_pricing = jlsmc.HullWhiteBlackScholes(
        volatility="scenario", mean_reversion=0.05, rate_volatility=0.012, correlation=-0.2
    )
    terms = {"strike": 1.17, "barrier": 1.4, "alpha": 1, "beta": 2, "payments": {"end": 3, "count": 3}}
    accumulator = jlsmc.Accumulator(id="x", underlying="EURUSD", observations=twelve(3), model="m", **terms)
    terms = {"side": "receiver", "notional": 100, "fixed_rate": 0.035, "trigger_rate": 0.045, "target": 0.25}
    tarn = jlsmc.TARN(id="x", currency="USD", periods=twelve(6), model="m", **terms)
    lmm = jlsmc.LMM(volatility=0.12, displacement=0.06, correlation_decay=0.15)
    tarf = jlsmc.TARF(id="x", underlying="EURUSD", strike=1.17, fixings=twelve(0.5), target=0.3, leverage=2)
    knock_in = jlsmc.Barrier("EURUSD", "put", 1.22, 1.5, "down_and_in", 1.1, twelve(1.5), id="x")
    curves = {"USD": rates, "EUR": jlsmc.HullWhite(0.1, 0.009), "EURUSD": jlsmc.GBM(0.09)}
    units = jlsmc.Accumulator("S", 90, 120, 1, 2, twelve(2), {"end": 2, "count": 4}, id="x", model="m")
    equity_pricing = jlsmc.HullWhiteBlackScholes(0.18, 0.15, 0.014, 0.35)
    return {
        "near barrier": gbm(barrier("up_and_out", "call", 85, 103, 1), 1, 0.25),
        "volatile barrier": gbm(barrier("up_and_out", "call", 100, 220, 1), 1, 0.7),
        "ten-year barrier": gbm(barrier("up_and_out", "call", 110, 250, 10), 10, 0.25),
        "near knock-in": gbm(barrier("down_and_in", "put", 110, 97, 1), 1, 0.35),
        "far knock-in": gbm(barrier("down_and_in", "put", 90, 60, 2), 2, 0.2),
        "far-strike Asian": gbm(asian(130, 1), 1, 0.2),
        "volatile Asian": gbm(asian(100, 5), 5, 0.6),
        "lookback": gbm(Lookback("S", id="x"), 1, 0.3),
        "autocall": gbm(Autocall("S", id="x"), 3, 0.25),
        "Heston barrier": hybrid(barrier("up_and_out", "call", 95, 125, 0.5), count, 0.5, {"S": heston}),
        "hybrid accumulator": hybrid(accumulator, count, 3, {"USD": rates, "EURUSD": fx}, m=hybrid_pricing),
        "six-year TARN": hybrid(tarn, count, 6, {"USD": rates}, m=lmm),
        "Napoleon": gbm(Napoleon("S", id="x"), 1, 0.25),
        "Asian on a basket of 4": on_basket(asian(100, 2), "sum", count, 2, (0.15, 0.25, 0.3, 0.45)),
        "knock-in on the worst of 4": on_basket(
            barrier("down_and_in", "put", 100, 60, 1), "worst_of", count, 1, (0.18, 0.24, 0.3, 0.38)
        ),
        "Heston TARF": hybrid(tarf, count, 0.5, {"EURUSD": fx}),
        "FX knock-in on two curves": hybrid(knock_in, count, 1.5, curves),
        "two-year accumulator": hybrid(
            units, count, 2, {"USD": jlsmc.HullWhite(0.03, 0.01), "S": heston}, m=equity_pricing
        ),
    }
