"""Crosses and inverses of the market's FX pairs."""

import numpy as np
import pytest
import QuantLib as ql
from support import agrees

import jlsmc

RATES, SPOTS = {"USD": 0.04, "EUR": 0.02, "JPY": 0.005}, {"EURUSD": 1.1, "USDJPY": 150.0}
VOLATILITIES, CORRELATION = {"EURUSD": 0.1, "USDJPY": 0.14}, -0.4
CROSS = (0.1**2 + 0.14**2 + 2 * CORRELATION * 0.1 * 0.14) ** 0.5
MODELS = {
    "bs": jlsmc.BlackScholes(0.2),
    "own": jlsmc.BlackScholes("scenario"),
    "hwbs": jlsmc.HullWhiteBlackScholes(0.2, 0.03, 0.0),
}


def job(*trades, spots=SPOTS, fixings=None, models=VOLATILITIES, **rest):
    market = jlsmc.Market(
        "USD", RATES, fx={name: jlsmc.FX(x) for name, x in spots.items()}, fixings=fixings or {}
    )
    correlations = [("EURUSD", "USDJPY", CORRELATION)] if "USDJPY" in models else []
    scenarios = jlsmc.Scenarios(1024, [0.5], {name: jlsmc.GBM(x) for name, x in models.items()}, correlations)
    return jlsmc.Job(market, scenarios, trades, pricing_models=MODELS, **rest)


def black(pair, spot, strike, volatility, left=1.0):
    """A call's price in the pair's second currency."""
    foreign, domestic = RATES[pair[:3]], RATES[pair[3:]]
    forward = spot * np.exp((domestic - foreign) * left)
    return ql.blackFormula(ql.Option.Call, strike, forward, volatility * left**0.5, np.exp(-domestic * left))


def call(pair, strike, **rest):
    return jlsmc.European(pair, "call", strike, 1, **{"id": "t"} | rest)


@pytest.mark.parametrize(
    ("model", "volatility", "precision"),
    [(None, CROSS, "float32"), ("own", CROSS, "float64"), ("bs", 0.2, "float64"), ("hwbs", 0.2, "float64")],
)
def test_an_option_on_a_cross_has_blacks_value_on_every_scenario(model, volatility, precision):
    cube = jlsmc.run(job(call("EURJPY", 160, model=model), precision=precision), cube=True).cube
    euro, yen = (cube.factors[name][1].astype(float) for name in SPOTS)
    exact = [black("EURJPY", a * b, 160, volatility, 0.5) / b for a, b in zip(euro, yen, strict=True)]
    np.testing.assert_allclose(cube.values["t"][1], exact, atol=1e-6)


def test_an_option_on_a_cross_is_a_martingale_under_three_stochastic_rates():
    flat = job(call("EURJPY", 160))
    models = flat.scenarios.models | {name: jlsmc.HullWhite(0.03, 0.03) for name in RATES}
    correlations = [*flat.scenarios.correlations, ("EURUSD", "USD", 0.4), ("USDJPY", "EUR", 0.4)]
    scenarios = jlsmc.Scenarios(4096, [0.5, 0.95], models, correlations)
    found = jlsmc.run(jlsmc.Job(flat.market, scenarios, flat.trades)).trades["t"]
    agrees(found.discounted_ee, found.discounted_ee_error, found.npv)
    assert found.discounted_ee_error.max() < 0.005 * found.npv


def test_a_call_on_an_inverse_is_a_put_on_the_pair():
    put = jlsmc.European("EURUSD", "put", 1 / 0.9, 1, id="put", quantity=0.9)
    cube = jlsmc.run(job(call("USDEUR", 0.9), put), cube=True).cube
    np.testing.assert_allclose(cube.values["t"], cube.values["put"], atol=1e-12)


def test_inner_paths_of_a_cross_take_its_past_from_its_own_fixings_and_its_legs():
    fixings = {"EURUSD": {-0.5: 1.0, -0.25: 1.2}, "USDJPY": {-0.5: 1.0, -0.25: 140}, "EURJPY": {-0.5: 150}}
    asian = jlsmc.Asian("EURJPY", "call", 160, [-0.5, -0.25, 1], id="t")
    found = jlsmc.run(job(asian, fixings=fixings)).trades["t"]
    exact = black("EURJPY", 165, 3 * 160 - 150 - 1.2 * 140, CROSS) / 3 / 150
    agrees(found.discounted_ee, found.discounted_ee_error, exact)
    assert found.discounted_ee_error.max() < 0.01 * exact


def test_a_bermudan_call_on_a_cross_with_a_positive_carry_is_a_european():
    bermudan = jlsmc.Bermudan("JPYEUR", "call", 0.005, [0.75, 1], id="t", model="bs")
    found = jlsmc.run(job(bermudan)).trades["t"]
    assert found.diagnostics.method == "backward"
    np.testing.assert_allclose(found.npv, 1.1 * black("JPYEUR", 1 / 165, 0.005, 0.2), rtol=2e-3)


def test_deltas_flow_to_the_given_pairs():
    paths = [f"market.fx.{name}.spot" for name in SPOTS]
    forward = jlsmc.Forward("EURJPY", 160, 1, id="t")
    found = jlsmc.run(job(forward, report=jlsmc.Report(sensitivities=paths))).trades["t"].sensitivities
    exact = np.exp(-0.02), 160 / 150**2 * np.exp(-0.005)
    np.testing.assert_allclose([found[path].npv for path in paths], exact)


def test_a_pair_beside_its_inverse_is_refused():
    with pytest.raises(jlsmc.JobError, match="USDEUR: also follows from EURUSD"):
        jlsmc.check(job(call("EURUSD", 1), spots=SPOTS | {"USDEUR": 1 / 1.1}))


def test_mistakes_name_the_pair():
    with pytest.raises(jlsmc.JobError, match="USDJPY, from which EURJPY follows, has no model"):
        jlsmc.check(job(call("EURJPY", 160), models={"EURUSD": 0.1}))
    with pytest.raises(jlsmc.JobError, match=r"models\.EURJPY: the pair follows from EURUSD and USDJPY"):
        jlsmc.check(job(call("EURJPY", 160), models=VOLATILITIES | {"EURJPY": 0.1}))
    with pytest.raises(jlsmc.JobError, match="'EURJPY' is not in the market"):
        jlsmc.check(job(call("EURJPY", 160), spots={"EURUSD": 1.1}, models={"EURUSD": 0.1}))
