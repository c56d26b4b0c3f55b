"""Touches, double barriers and American options, against QuantLib's formulas and its lattice."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from support import DAYS, DIVIDEND, RATE, TODAY, VOLATILITY, equity_job

import jlsmc
from jlsmc._market.bridge import exit_chance, touch_chance

EXPIRY = TODAY + ql.Period("6M")
CASH = ql.CashOrNothingPayoff(ql.Option.Call, 120, 10)


def process(spot):
    ql.Settings.instance().evaluationDate = TODAY
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)) for rate in (DIVIDEND, RATE))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), VOLATILITY, DAYS))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, surface)


def value(option, engine, spot=100.0):
    option.setPricingEngine(engine(process(spot)))
    return option.NPV()


def no_touch(spot):
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 80, 120, 0, CASH, ql.EuropeanExercise(EXPIRY))
    return value(option, ql.AnalyticDoubleBarrierBinaryEngine, spot)


def test_prices_in_float32_are_quantlibs():
    put = ql.PlainVanillaPayoff(ql.Option.Put, 105)
    knock_in = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockIn, 80, 120, 0, put, ql.EuropeanExercise(EXPIRY))
    cases = [
        (
            jlsmc.Touch("A", "one_touch", 0.5, upper=120, amount=10, paid="at_hit", id="t"),
            value(
                ql.VanillaOption(CASH, ql.AmericanExercise(TODAY, EXPIRY)), ql.AnalyticDigitalAmericanEngine
            ),
        ),
        (
            jlsmc.DoubleBarrier("A", "put", 105, 0.5, "in", 80, 120, "continuous", id="t"),
            value(knock_in, ql.AnalyticDoubleBarrierEngine),
        ),
        (
            jlsmc.American("A", "put", 105, 0.5, id="t"),
            value(
                ql.VanillaOption(put, ql.AmericanExercise(TODAY, EXPIRY)),
                lambda own: ql.BinomialVanillaEngine(own, "lr", 1001),
            ),
        ),
    ]
    market = jlsmc.Market("USD", {"USD": RATE}, {"A": jlsmc.Equity(100, DIVIDEND)})
    for trade, expected in cases:
        with jax.enable_x64(False):
            found = jlsmc.price(trade, market, jlsmc.BlackScholes(VOLATILITY))
        assert found.value == pytest.approx(expected, rel=0.002), trade.type


def test_a_double_no_touch_keeps_its_mean_on_the_scenarios_and_has_its_formulas_delta():
    trade = jlsmc.Touch("A", "no_touch", 0.5, lower=80, upper=120, amount=10, id="t", model="bs")
    report = jlsmc.Report(sensitivities=["market.equities.A.spot"])
    job = equity_job(
        trade, count=4096, spot=92, outer=VOLATILITY, drift=None, dates=[0.2, 0.4], report=report
    )
    own = jlsmc.run(job).trades["t"]
    assert own.discounted_ee_error.max() < 0.015 * no_touch(92)
    assert np.all(
        np.abs(own.discounted_ee - no_touch(92)) < 4 * own.discounted_ee_error + 0.002 * no_touch(92)
    )
    delta = own.sensitivities["market.equities.A.spot"].npv
    assert delta == pytest.approx((no_touch(92.01) - no_touch(91.99)) / 0.02, rel=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_the_chance_of_leaving_a_corridor_is_that_of_its_sine_series(seed):
    random = np.random.default_rng(seed)
    width = random.uniform(0.5, 3)
    first, last = random.uniform(0, width, 2)
    k = np.pi * np.arange(1, 200) / width
    stays = 2 / width * np.sum(np.sin(k * first) * np.sin(k * last) * np.exp(-(k**2) / 2))
    stays *= np.sqrt(2 * np.pi) * np.exp((last - first) ** 2 / 2)
    distances = [(first, last), (width - first, width - last)]
    chances = [touch_chance(*own, 1.0, None, None) for own in distances]
    assert exit_chance(chances, distances, 1.0) == pytest.approx(1 - stays, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "upper: is required, or lower"),
        ({"lower": 120, "upper": 80}, "upper: must be above lower"),
        ({"lower": 80, "paid": "at_hit"}, "paid: a no_touch is paid at_expiry"),
    ],
)
def test_a_faulty_touch_is_refused(keys, message):
    with pytest.raises(jlsmc.JobError, match=message):
        jlsmc.Touch("A", "no_touch", 1, id="t", **keys)
