"""Cash dividends, against QuantLib's escrowed model and plain paths."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from markets import TODAY, date, years
from support import agrees, gbm_paths

import jlsmc

DIVIDENDS = {"2026-01-05": 9.0, "2026-06-15": 4.0, "2026-12-15": 4.0, "2027-06-15": 6.0}
MARKET = jlsmc.Market("USD", {"USD": 0.04}, {"A": jlsmc.Equity(100, 0.01, dividends=DIVIDENDS)})
EXPIRY = "2027-02-25"
HESTON = jlsmc.Heston(0.05, 1.5, 0.06, 0.5, -0.6)


def cash(time):
    ex = {years(date(day)): amount for day, amount in DIVIDENDS.items()}
    return sum(amount * np.exp(-0.03 * (at - time)) for at, amount in ex.items() if at > time + 1e-9)


def call(strike=95, option="call", **rest):
    return jlsmc.European("A", option, strike, EXPIRY, **{"id": "t"} | rest)


def job(*trades, model=None, dates=(0.25, 0.5, 0.9), **rest):
    scenarios = jlsmc.Scenarios(4096, dates, {"A": model or jlsmc.GBM(0.25)})
    return jlsmc.Job(MARKET, scenarios, trades, valuation_date=TODAY, **rest)


@pytest.mark.parametrize("model", [jlsmc.GBM(0.25), HESTON, jlsmc.Merton(0.2, 0.5, -0.1, 0.1)], ids=type)
def test_an_option_is_one_on_the_spot_less_the_dividends_under_any_model(model):
    plain = jlsmc.Market("USD", {"USD": 0.04}, {"A": jlsmc.Equity(100 - cash(0), 0.01)})
    got = jlsmc.price(call(), MARKET, model, valuation_date=TODAY)
    exact = jlsmc.price(call(95 - cash(1)), plain, model, valuation_date=TODAY)
    assert float(got.value) == pytest.approx(float(exact.value), rel=2e-5)


def test_scenarios_drop_by_the_dividends_and_a_fit_takes_their_spots():
    result = jlsmc.run(job(call(), jlsmc.Forward("A", 0, EXPIRY, id="f")), cube=True)
    spots, times = result.cube.factors["A"], result.times
    held = np.array([cash(time) for time in times])
    np.testing.assert_allclose(spots.mean(1), (100 - held[0]) * np.exp(0.03 * times) + held, rtol=1e-3)
    left = (1 - times)[:, None]
    exact = (spots - held[:, None]) * np.exp(-0.01 * left) + cash(1) * np.exp(-0.04 * left)
    np.testing.assert_allclose(result.cube.values["f"], exact)
    value = jlsmc.fit(job(call())).value("t", 0.5, {"A": spots[2, 7]})
    assert value == pytest.approx(result.cube.values["t"][2, 7])


def test_path_dependent_trades_match_plain_paths():
    times = np.arange(1, 731) / 730
    held = np.array([cash(time) for time in (0, *times)])[:, None]
    rest = gbm_paths(2**13, 100 - cash(0), 0.03, 0.25, times)
    spots = rest + held
    # Each step's bridge, with the barrier as it stands before any drop at the step's end.
    gaps = np.maximum(np.log(rest[:-1] / (80 - held[:-1])), 0) * np.maximum(
        np.log(rest[1:] / (80 - held[:-1])), 0
    )
    alive = np.prod(-np.expm1(-2 * gaps / (0.0625 / 730)), 0) * (spots > 80).all(0)
    payoffs = {
        "asian": np.maximum(spots[73::73].mean(0) - 95, 0),
        "barrier": alive * np.maximum(spots[-1] - 80, 0),
    }
    trades = [
        jlsmc.Asian("A", "call", 95, times[72::73], id="asian"),
        jlsmc.Barrier("A", "call", 80, EXPIRY, "down_and_out", 80, "continuous", id="barrier"),
    ]
    for name, own in jlsmc.run(job(*trades)).trades.items():
        exact = np.exp(-0.04) * payoffs[name].mean()
        agrees(own.discounted_ee, own.discounted_ee_error, exact, 1e-3 * exact, within=0.02)


def test_a_bermudan_call_is_exercised_before_a_dividend_as_in_quantlib():
    ql.Settings.instance().evaluationDate = today = date(TODAY)
    days = ["2026-06-12", "2026-12-14", "2027-06-14", "2027-07-01"]
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed())) for x in (0.01, 0.04)
    )
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(ql.makeQuoteHandle(100), *curves, surface)
    coming = list(DIVIDENDS.items())[1:]
    dividends = ql.DividendVector([date(day) for day, _ in coming], [amount for _, amount in coming])
    theirs = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 90), ql.BermudanExercise([*map(date, days)])
    )
    rest = ql.FdmSchemeDesc.Douglas(), False, -1, ql.FdBlackScholesVanillaEngine.Escrowed
    theirs.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, dividends, 400, 400, 0, *rest))
    got = jlsmc.run(job(jlsmc.Bermudan("A", "call", 90, days, id="t"))).trades["t"]
    assert got.npv == pytest.approx(theirs.NPV(), rel=1e-3)


@pytest.mark.parametrize("kind", ["gbm", "local_volatility"])
def test_a_calibrated_model_gives_the_quoted_prices_of_the_whole_spot(kind):
    quotes = {"1Y@80": 0.27, "1Y@95": 0.24, "1Y@110": 0.225}
    model = (
        jlsmc.LocalVolatility(implied=quotes)
        if kind != "gbm"
        else jlsmc.GBM(jlsmc.OptionVolatilities({"1Y@95": 0.24}))
    )
    forward = (100 - cash(0)) * np.exp(0.03) + cash(1)
    exact = ql.blackFormula(ql.Option.Call, 95, forward, 0.24, np.exp(-0.04))
    got = jlsmc.price(call(), MARKET, model, valuation_date=TODAY)
    assert got.value == pytest.approx(exact, rel=1e-5 if kind == "gbm" else 3e-3)


def test_each_dividend_has_its_derivative_and_its_label():
    path = "market.equities.A.dividends"
    result = jlsmc.run(job(jlsmc.Forward("A", 0, EXPIRY, id="t"), report=jlsmc.Report(sensitivities=[path])))
    ex = np.array([years(date(day)) for day in DIVIDENDS])
    exact = -np.exp(-0.03 * ex - 0.01) * (ex > 0) * (ex < 1)
    np.testing.assert_allclose(result.trades["t"].sensitivities[path].npv, exact, atol=1e-12)
    assert set(result.to_frame("sensitivities").tenor) == set(DIVIDENDS)


def test_dividends_beyond_the_spot_are_refused():
    market = jax.tree.map(lambda x: 20 * x if np.ndim(x) else x, MARKET)
    with pytest.raises(jlsmc.JobError, match=r"A\.dividends: are worth 2\d\d\.\d+ today"):
        jlsmc.check(dataclasses.replace(job(call()), market=market))
