"""Volatilities and dividends that depend on time. No pillar is an exposure date or an event."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from simulated import has_mean, simulate
from support import DAYS, TODAY, agrees, flat, month, priced

import jlsmc
from jlsmc import Volatility

SHARE, PAIR = Volatility([0.6, 1.3, 2], [0.35, 0.1, 0.25]), Volatility([0.8, 3], [0.05, 0.2])
RATE = Volatility([0.3, 1.2, 4], [0.03, 0.005, 0.02])
MARKET = jlsmc.Market(
    "USD",
    {"USD": 0.03, "EUR": 0.01},
    {"A": jlsmc.Equity(100, jlsmc.Curve([1, 2], [0.01, 0.03]), "EUR"), "B": jlsmc.Equity(100, 0.01)},
    {"EURUSD": jlsmc.FX(1.1)},
)


def at(term, time):
    return term.values[min(np.searchsorted(term.times.times, time), len(term.values) - 1)]


def integral(function, end):
    return quad(function, 0, end, points=[0.3, 0.6, 0.8, 1.2, 1.3])[0]


def bond_volatility(time, maturity, reversion=0.1):
    return at(RATE, time) * (1 - np.exp(-reversion * (maturity - time))) / reversion


def test_scenarios_are_exact_across_pillars():
    models = {"A": jlsmc.GBM(SHARE), "EURUSD": jlsmc.GBM(PAIR), "USD": jlsmc.HullWhite(0.1, RATE)}
    correlations = [("A", "EURUSD", 0.7), ("USD", "EURUSD", -0.4)]
    scenarios = jlsmc.Scenarios(16384, [1, 2], models, correlations)
    times, factors, numeraire = simulate(jlsmc.Job(MARKET, scenarios, [jlsmc.Forward("A", 1, 1, id="t")]))
    euro = factors["EURUSD"] / numeraire
    has_mean(1 / numeraire, np.exp(-0.03 * times))
    has_mean(factors["A"] * euro, 110 * np.exp([0, -0.01, -0.06]))
    share, pair, account = (np.log(x[-1]) - np.log(x[-1]).mean() for x in (factors["A"], euro, numeraire))
    exact = [
        integral(lambda t: at(SHARE, t) ** 2, 2),
        integral(lambda t: 0.7 * at(SHARE, t) * at(PAIR, t), 2),
        integral(lambda t: bond_volatility(t, 2) ** 2, 2),
        integral(lambda t: -0.4 * at(PAIR, t) * bond_volatility(t, 2), 2),
    ]
    np.testing.assert_allclose(
        np.mean([share**2, share * pair, account**2, pair * account], 1), exact, rtol=0.02
    )


def test_a_hybrid_call_and_its_vegas_follow_the_forward_variance_by_formula_and_by_paths():
    def exact(share):
        def variance(t):
            return at(share, t) ** 2 + 1.2 * at(share, t) * bond_volatility(t, 2) + bond_volatility(t, 2) ** 2

        return ql.blackFormula(
            ql.Option.Call, 105, 100 * np.exp(0.04), integral(variance, 2) ** 0.5, np.exp(-0.06)
        )

    def price(trade, values):
        model = jlsmc.HullWhiteBlackScholes(Volatility(SHARE.times, values), 0.1, RATE, 0.6)
        return jlsmc.price(trade, MARKET, model)

    call = jlsmc.European("B", "call", 105, 2, id="t")
    value, vegas = jax.jit(jax.value_and_grad(lambda values: price(call, values).value))(SHARE.values)
    bumps = [
        [exact(Volatility(SHARE.times, SHARE.values + h * move)) for move in np.eye(3)] for h in (1e-4, -1e-4)
    ]
    assert value == pytest.approx(exact(SHARE), rel=1e-5)
    np.testing.assert_allclose(vegas, np.subtract(*bumps) / 2e-4, rtol=1e-3)
    paths = price(jlsmc.Asian("B", "call", 105, [2], id="t"), SHARE.values)
    agrees(paths.value, paths.error, exact(SHARE))
    assert paths.error < 1e-3 * paths.value


def test_a_bermudan_swaption_on_a_term_structure_matches_quantlib():
    periods, curve = {"start": 1, "end": 4, "every": 1}, flat(0.03)
    trade = jlsmc.Swaption("USD", "payer", 1e6, 0.03, periods, periods, [1, 2, 3], id="t")
    term = Volatility(["7M", "17M", "4Y"], [0.02, 0.005, 0.015])
    scenarios = jlsmc.Scenarios(1024, [0.5, 1], {"USD": jlsmc.HullWhite(0.1, term)})
    found = jlsmc.run(jlsmc.Job(jlsmc.Market("USD", {"USD": 0.03}), scenarios, [trade])).trades["t"]
    dates = [TODAY + ql.Period(year, ql.Years) for year in range(1, 5)]
    index = ql.IborIndex(
        "L", ql.Period("1Y"), 0, ql.USDCurrency(), ql.NullCalendar(), ql.Unadjusted, False, DAYS, curve
    )
    swap = ql.VanillaSwap(
        ql.Swap.Payer, 1e6, ql.Schedule(dates), 0.03, DAYS, ql.Schedule(dates), index, 0, DAYS
    )
    quotes = [ql.makeQuoteHandle(x) for x in term.values]
    model = ql.Gsr(curve, [month(7 / 12), month(17 / 12)], quotes, [ql.makeQuoteHandle(0.1)], 5.0)
    exact = priced(
        ql.Swaption(swap, ql.BermudanExercise(dates[:-1])), ql.Gaussian1dSwaptionEngine(model, 512, 8.0)
    )
    assert found.npv == pytest.approx(exact, rel=5e-4)
    agrees(found.discounted_ee[1], found.discounted_ee_error[1], exact)
