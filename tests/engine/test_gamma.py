"""Second derivatives: right in the report, and refused where autodiff would get them wrong."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm
from support import DIVIDEND, RATE, TODAY, VOLATILITY, barrier, call, equity_job, priced, process, swaption

import jlsmc

SPOT = "market.equities.A.spot"


def black_gamma(spot, years, volatility=VOLATILITY):
    deviation = volatility * years**0.5
    d = (np.log(spot / 100) + (RATE - DIVIDEND) * years) / deviation + deviation / 2
    return np.exp(-DIVIDEND * years) * norm.pdf(d) / (spot * deviation)


def gamma_of(trade, **options):
    job = equity_job(trade, dates=[0.5], report=jlsmc.Report(gamma=[SPOT]), **options)
    return jlsmc.run(job).trades["t"].gamma[SPOT]


@pytest.mark.parametrize(("precision", "limit"), [("float64", 1e-4), ("float32", 2e-3)])
def test_gamma_of_a_formula_is_exact_at_any_expiry(precision, limit):
    for years in (1 / 365, 0.1, 5):
        found = gamma_of(call(expiry=years), inner=0.07, precision=precision)
        assert found.npv == pytest.approx(black_gamma(100, years, 0.07), rel=limit)
        assert found.npv_error < 0.02 * found.npv


@pytest.mark.parametrize("spot", [130.0, 134.5, 134.95])
def test_gamma_beside_a_continuous_barrier_does_not_step_over_it(spot):
    def exact(spot):
        payoff, exercise = (
            ql.PlainVanillaPayoff(ql.Option.Call, 100),
            ql.EuropeanExercise(TODAY + ql.Period("1Y")),
        )
        return priced(
            ql.BarrierOption(ql.Barrier.UpOut, 135, 0, payoff, exercise),
            ql.AnalyticBarrierEngine(process(spot)),
        )

    found = gamma_of(barrier(observations="continuous"), spot=spot)
    assert found.npv == pytest.approx(
        (exact(spot + 0.01) - 2 * exact(spot) + exact(spot - 0.01)) / 1e-4, rel=1e-3
    )


def test_gamma_of_an_exposure_keeps_a_step_that_scenarios_cross():
    """The forward is exposed above a strike that makes its EE a call's price."""
    strike = 100 * np.exp((RATE - DIVIDEND) * 0.5)
    found = gamma_of(jlsmc.Forward("A", strike, 1, id="t"), drift=None, outer=VOLATILITY, count=8192)
    exact = np.exp(-DIVIDEND * 0.5) * black_gamma(100, 0.5)
    assert abs(found.discounted_ee[1] - exact) < 3 * found.discounted_ee_error[1] < 0.15 * exact


def priced_at(trade):
    def value(spot):
        market = jlsmc.Market("USD", {"USD": RATE}, {"A": jlsmc.Equity(spot, DIVIDEND)})
        return jlsmc.price(trade, market, jlsmc.GBM(VOLATILITY), paths=256).value

    return value


def test_a_second_grad_of_a_formula_is_right():
    def swaption_value(rate):
        return jlsmc.price(
            swaption([1]), jlsmc.Market("EUR", {"EUR": rate}), jlsmc.HullWhite(0.05, 0.01)
        ).value

    with jax.enable_x64(True):
        assert jax.jit(jax.hessian(priced_at(call())))(100.0) == pytest.approx(black_gamma(100, 1), rel=1e-9)
        slope = jax.jit(jax.jacfwd(swaption_value))
        bumped = (slope(0.03 + 1e-6) - slope(0.03 - 1e-6)) / 2e-6
        assert jax.jit(jax.jacfwd(slope))(0.03) == pytest.approx(float(bumped), rel=1e-4)


def epe(spot):
    job = equity_job(
        jlsmc.Forward("A", 100, 1, id="t"), spot=spot, count=64, dates=[0.5], precision="float32"
    )
    return jlsmc.run(job).netting_sets["default"].epe


def measured(spot):
    return jlsmc.measure(spot * np.ones((2, 16))).ee[1]


@pytest.mark.parametrize("function", [priced_at(jlsmc.Asian("A", "call", 100, [1], id="t")), epe, measured])
def test_a_second_grad_through_paths_is_refused(function):
    for second in (jax.hessian(function), jax.grad(jax.jit(jax.grad(function)))):
        with pytest.raises(jlsmc.JobError, match=r"report\.gamma"):
            jax.eval_shape(second, 100.0)


def test_the_reports_gamma_under_jit_is_the_plain_one_and_has_no_derivative():
    def gamma(spot):
        return gamma_of(call(), spot=spot, count=64, precision="float32").npv

    value, slope = jax.jit(lambda spot: jax.jvp(gamma, (spot,), (1.0,)))(100.0)
    assert value == pytest.approx(black_gamma(100, 1), rel=2e-3) and np.isnan(slope)
