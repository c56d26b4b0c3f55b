import equinox as eqx
import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.special import ndtr
from support import agrees, flat, month, priced, rates_job, value

import jlsmc

FOREIGN = jlsmc.ForeignRate(0.2, 0.015, -0.3, 0.5)
NESTED = jlsmc.Nested(2048)
LMM = {"lmm": jlsmc.LMM(0.3, 0.01, 0.2)}


def fx_job(model, scenario_model=None, **rest):
    market = jlsmc.Market("USD", {"USD": 0.04, "EUR": 0.02}, fx={"EURUSD": jlsmc.FX(1.1)})
    models = {"EURUSD": scenario_model or jlsmc.GBM(0.1), "USD": jlsmc.HullWhite(0.1, 0.01)}
    trade = jlsmc.European("EURUSD", "call", 1.2, 8, id="t", model="m")
    return jlsmc.Job(market, jlsmc.Scenarios(32, [4], models), [trade], pricing_models={"m": model}, **rest)


def black(forward, strike, variance):
    d = (np.log(forward / strike) + variance / 2) / np.sqrt(variance)
    return forward * ndtr(d) - strike * ndtr(d - np.sqrt(variance))


@pytest.mark.parametrize("foreign", [None, FOREIGN])
def test_hull_white_black_scholes_matches_its_integrated_variance_by_formula_and_by_paths(foreign):
    def square(s):
        home, away = (
            0.02 * -np.expm1(-0.03 * s) / 0.03,
            (foreign is not None) * 0.015 * -np.expm1(-0.2 * s) / 0.2,
        )
        return 0.12**2 + home**2 + away**2 + 2 * 0.12 * (0.4 * home + 0.3 * away) - 2 * 0.5 * home * away

    model = jlsmc.HullWhiteBlackScholes(0.12, 0.03, 0.02, 0.4, foreign)
    formula, paths = value(fx_job(model)), value(fx_job(model, valuation=NESTED))
    np.testing.assert_allclose(
        formula.npv, np.exp(-0.32) * black(1.1 * np.exp(0.16), 1.2, quad(square, 0, 8)[0])
    )
    agrees(paths.ee, paths.valuation_error.ee, formula.ee)


def test_scenario_volatility_is_the_root_of_hestons_variance():
    # With no volatility of variance the variance follows its mean.
    job = fx_job(jlsmc.BlackScholes("scenario"), jlsmc.Heston(0.09, 0.5, 0.01, 0, 0))
    job = eqx.tree_at(lambda job: job.scenarios.models["USD"].volatility, job, 0.0)
    cube = jlsmc.run(job, cube=True).cube
    exact = np.exp(-0.16) * black(
        cube.factors["EURUSD"][1] * np.exp(0.08), 1.2, 4 * (0.01 + 0.08 * np.exp(-2))
    )
    np.testing.assert_allclose(cube.values["t"][1], exact, atol=1e-12)
    assert not any(isinstance(leaf, str) for leaf in jax.tree.leaves(job))


def test_a_trade_with_no_model_is_a_martingale_under_heston():
    market = jlsmc.Market("USD", {"USD": 0.02}, {"A": jlsmc.Equity(100)})
    scenarios = jlsmc.Scenarios(8192, [0.5, 1, 1.5], {"A": jlsmc.Heston(0.04, 0.5, 0.04, 1, -0.9)})
    found = value(jlsmc.Job(market, scenarios, [jlsmc.European("A", "call", 100, 2, id="t")]))
    model = ql.HestonModel(
        ql.HestonProcess(flat(0.02), flat(0), ql.QuoteHandle(ql.SimpleQuote(100)), 0.04, 0.5, 0.04, 1, -0.9)
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(month(2)))
    exact = priced(option, ql.AnalyticHestonEngine(model))
    np.testing.assert_allclose(found.npv, exact, rtol=1e-6)
    agrees(found.discounted_ee[1:], found.discounted_ee_error[1:], exact)


def test_lmm_paths_reprice_displaced_black_caplets():
    cap = jlsmc.Cap("EUR", 1e6, 0.035, {"start": 1, "end": 8, "every": "6M"}, id="t", model="lmm")
    starts, forward = np.arange(1, 8, 0.5), np.expm1(0.015) / 0.5
    exact = 5e5 * np.exp(-0.03 * (starts + 0.5)) @ black(forward + 0.01, 0.045, 0.09 * starts)
    formula, paths = (
        value(
            rates_job(
                cap, count=32, dates=[1], model=jlsmc.HullWhite(0.05, 0.002), pricing_models=LMM, valuation=v
            )
        )
        for v in (jlsmc.LSMC(), NESTED)
    )
    np.testing.assert_allclose(formula.npv, exact)
    agrees(paths.ee, paths.valuation_error.ee, formula.ee)


def tarn(target=0.2, **rest):
    return jlsmc.TARN(
        "EUR", "receiver", 1e6, {"end": 5, "count": 10}, 0.035, 0.05, target, id="t", model="lmm", **rest
    )


def test_a_tarn_matches_a_full_factor_simulation_in_small_steps():
    rng, fixings, paths = np.random.default_rng(0), np.arange(10) / 2, 40_000
    correlation = np.exp(-0.2 * np.abs(np.subtract.outer(fixings, fixings)))
    forwards, root = np.full((10, paths), np.expm1(0.015) / 0.5), np.linalg.cholesky(correlation)
    for time in np.arange(0, 4.5, 0.125):
        live, half = (fixings > time)[:, None], rng.normal(size=(10, paths // 2))
        drift = 0.09 * (np.tril(correlation) @ (live * (forwards + 0.01) / (2 + forwards)) - 0.5)
        forwards = (forwards + 0.01) * np.exp(
            live * (drift * 0.125 + 0.3 * 0.125**0.5 * root @ np.hstack([half, -half]))
        ) - 0.01
    paid = np.where(np.maximum.accumulate(np.cumsum(forwards, 0)) < 0.2, forwards, 0.05)
    pairs = (5e5 * (0.035 - paid) / np.cumprod(1 + forwards / 2, 0)).sum(0).reshape(2, -1).mean(0)
    result = jlsmc.run(rates_job(tarn(), pricing_models=LMM))
    agrees(
        result.trades["t"].npv, result.trades["t"].npv_error, pairs.mean(), pairs.std() / len(pairs) ** 0.5
    )
    # Gaussian scenarios reach below minus the displacement, which must give a message and no NaN.
    assert any("displacement" in warning for warning in result.warnings)


def test_a_forward_below_minus_the_displacement_today_is_refused():
    with pytest.raises(jlsmc.JobError, match=r"pricing_models\.lmm\.displacement: trade t"):
        jlsmc.run(rates_job(tarn(), rate=-0.02, pricing_models=LMM))
