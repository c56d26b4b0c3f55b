import copy
import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
import QuantLib as ql
from markets import (
    BOND,
    QUOTES,
    TARGET,
    TODAY,
    YEARS,
    date,
    dated_job,
    market,
    tables,
    their_market,
    years,
)
from scipy.special import ndtr

import jlsmc
from jlsmc import _calendars
from jlsmc._calibration.job import calibrated, fit_warnings
from jlsmc._market.known_indices import built_in
from jlsmc._models.dynamics import Diffusion
from jlsmc._models.world import Observables
from jlsmc._planning.numbers import as_arrays
from jlsmc._planning.plan import plan
from jlsmc._scenarios.world import build_world

SWAPTIONS = {"3Yx3Y": 0.0066, "1Yx5Y": 0.006, "5Yx1Y": 0.0069}
SPREADS = {"6M": 0.004, "5Y": 0.015, "2Y": 0.009}
OPTIONS = {"1Y": 0.07, "6Y": 0.1, "3Y": 0.085}
CORRELATIONS = [("EUR", "USD", 0.4), ("EURUSD", "USD", -0.3), ("EURUSD", "EUR", 0.2)]


def everything(swaptions=SWAPTIONS, options=OPTIONS, spreads=SPREADS, quotes=QUOTES):
    models = {
        "EUR": jlsmc.HullWhite(0.04, {"index": "EURIBOR3M", "swaptions": swaptions}),
        "USD": jlsmc.HullWhite2F(0.6, 0.008, 0.03, 0.011, -0.5),
        "EURUSD": jlsmc.GBM({"options": options}),
    }
    sets = {"default": jlsmc.NettingSet(jlsmc.Credit(cds=spreads, recovery=0.3))}
    return dated_job(models=models, correlations=CORRELATIONS, netting_sets=sets, market_=market(quotes))


@pytest.mark.parametrize("name", ["EURIBOR3M", "ESTR", "SOFR", "SONIA", "TONA", "CORRA", "BBSW6M", "WIBOR3M"])
def test_an_index_has_quantlibs_conventions(name):
    ours = built_in()[name]
    kind = getattr(ql, {"TONA": "Tonar"}.get(name, name.removesuffix(ours.tenor).title()))
    theirs = kind() if ours.overnight else kind(ql.Period(ours.tenor))
    span = date("2020-01-01"), date("2040-01-01")
    assert _calendars._holidays(ours.calendar).holidayList(*span) == theirs.fixingCalendar().holidayList(
        *span
    )
    assert ours.accruals(("2020-01-01", "2040-01-01"))[0] == theirs.dayCounter().yearFraction(*span)
    assert (ours.currency, ours.fixing_lag) == (theirs.currency().code(), theirs.fixingDays())


def test_curves_are_quantlibs_at_negative_rates_from_a_month_end():
    curves, found = their_market()[0], tables(dated_job())
    for name, curve in curves.items():
        table = found[f"market.curves.{name}.quotes"]
        exact = [-np.log(curve.discount(time)) / time for time in table.times]
        np.testing.assert_allclose(table.parameters["zero_rates"], exact, atol=1e-9)
        np.testing.assert_allclose(table.model_quotes, list(QUOTES[name].values()), atol=1e-14)


def test_beside_an_accelerator_curves_are_solved_on_the_cpu_in_float64(monkeypatch):
    expected = tables(dated_job())["market.curves.EUR.quotes"].parameters["zero_rates"]
    monkeypatch.setattr("jlsmc._calibration.solve.on_cpu", lambda: False)
    with jax.enable_x64(False):
        found = tables(dated_job())["market.curves.EUR.quotes"].parameters["zero_rates"]
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_par_yields_price_their_bonds_at_par():
    yields = {"6W": 0.043, "6M": 0.041, "2Y": 0.037, "10Y": 0.044}
    curves = jlsmc.Market("EUR", {"EUR": jlsmc.Curve(par_yields=yields)})
    (table,) = tables(dated_job(market_=curves, valuation_date=None)).values()
    logs = np.append(0, table.times * table.parameters["zero_rates"])
    bonds = np.exp(-np.interp(np.arange(1, 21) / 2, np.append(0, table.times), logs))
    np.testing.assert_allclose(np.exp(logs[1]), 1 + 0.043 * 42 / 365)
    np.testing.assert_allclose(
        [y / 2 * bonds[:n].sum() + bonds[n - 1] for y, n in ((0.041, 1), (0.037, 4), (0.044, 20))], 1
    )


def test_hazard_rates_are_quantlibs():
    terms = ql.WeekendsOnly(), ql.Quarterly, ql.Following, ql.DateGeneration.CDS2015, ql.Actual360(), 0.3
    rest = their_market()[0]["EUR"], True, True, ql.Date(), ql.Actual360(True)
    helpers = [
        ql.SpreadCdsHelper(spread, ql.Period(tenor), 0, *terms, *rest) for tenor, spread in SPREADS.items()
    ]
    nodes = ql.PiecewiseFlatHazardRate(date(TODAY), helpers, YEARS).nodes()[1:]
    ours = calibrated(as_arrays(everything())).job.netting_sets["default"].counterparty.hazard_rate
    np.testing.assert_allclose(ours.times.times, [years(day) for day, _ in nodes])
    np.testing.assert_allclose(ours.hazard_rates, [rate for _, rate in nodes], rtol=1e-8)


def test_without_dates_a_flat_spread_gives_the_credit_triangle():
    job = dated_job(
        market_=jlsmc.Market("EUR", {"EUR": 0.0}),
        valuation_date=None,
        own_credit=jlsmc.Credit(cds={"1Y": 0.012, "5Y": 0.012}),
    )
    np.testing.assert_allclose(
        tables(job)["own_credit.cds"].parameters["hazard_rates"], 0.02 * 365 / 360, rtol=1e-5
    )


def helpers_of(swaptions, index, curve, day_count=BOND):
    terms = (
        ql.Period("1Y"),
        day_count,
        ql.Actual360(),
        curve,
        ql.BlackCalibrationHelper.PriceError,
        ql.nullDouble(),
        1.0,
        ql.Normal,
    )
    return [
        ql.SwaptionHelper(*map(ql.Period, label.split("x")), ql.makeQuoteHandle(quote), index, *terms)
        for label, quote in swaptions.items()
    ]


def test_quantlib_gives_the_swaptions_back_under_the_calibrated_volatilities():
    curves, indices = their_market()
    found = calibrated(as_arrays(everything())).job.scenarios.models["EUR"].volatility
    steps = [date(TODAY) + round(365 * time) for time in found.times.times[:-1]]
    model = ql.Gsr(
        curves["EUR"], steps, list(map(ql.makeQuoteHandle, found.values)), [ql.makeQuoteHandle(0.04)], 10
    )
    for helper in helpers_of(SWAPTIONS, indices["EURIBOR3M"], curves["EUR"]):
        helper.setPricingEngine(ql.Gaussian1dSwaptionEngine(model, 512, 7.0, True, False, curves["EUR"]))
        np.testing.assert_allclose(helper.modelValue(), helper.marketValue(), rtol=3e-4)


def test_a_forwards_variance_with_three_rate_factors_is_the_quoted_one():
    with jax.enable_x64(True):
        job = calibrated(as_arrays(everything())).job
        law = Diffusion(build_world(job.market, job.scenarios, job._clock), Observables(("EURUSD",), "USD"))
        times = np.array([job._clock.time(tenor) for tenor in OPTIONS])
        variances = jax.jit(lambda: law.spot_variance("EURUSD", 0.0, times))()
    np.testing.assert_allclose(np.sqrt(np.asarray(variances) / times), list(OPTIONS.values()), rtol=1e-10)


@pytest.mark.parametrize("x64", [True, False])
def test_a_quotes_derivative_passes_through_every_solve(x64):
    def solution(shift):
        def moved(quotes, size):
            return {tenor: quote + size * shift for tenor, quote in quotes.items()}

        quotes = {name: moved(own, 1) for name, own in QUOTES.items()}
        found = tables(everything(moved(SWAPTIONS, 0.1), moved(OPTIONS, 0.5), moved(SPREADS, 0.3), quotes))
        return [table.parameters for table in found.values()]

    exact = jax.tree.map(lambda up, down: (up - down) / 2e-6, solution(1e-6), solution(-1e-6))
    with jax.enable_x64(x64):
        values, slopes = jax.jvp(solution, (0.0,), (1.0,))
    for ours, theirs in zip(
        jax.tree.leaves((values, slopes)), jax.tree.leaves((solution(0.0), exact)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6 if x64 else 1e-3)


def test_two_factors_are_recovered_from_quantlibs_prices():
    curve = ql.YieldTermStructureHandle(ql.FlatForward(date(TODAY), 0.02, YEARS))
    ql.Settings.instance().evaluationDate, truth = date(TODAY), (0.5, 0.012, 0.05, 0.009, -0.6)
    labels = [f"{expiry}Yx{tenor}Y" for expiry in (1, 3, 7) for tenor in (1, 3, 10)]
    # QuantLib's formula takes the swap's start for the expiry, and the curve's times for its accruals.
    terms = ql.EURCurrency(), TARGET, ql.ModifiedFollowing, False, ql.Actual360(), curve
    index, quotes = ql.IborIndex("OWN", ql.Period("6M"), 0, *terms), {}
    own = {"OWN": jlsmc.Index("EUR", "6M", "TARGET", "ACT/360", spot_lag=0, fixed_day_count="ACT/365F")}
    for label, helper in zip(
        labels, helpers_of(dict.fromkeys(labels, 0.006), index, curve, YEARS), strict=True
    ):
        helper.setPricingEngine(ql.G2SwaptionEngine(ql.G2(curve, *truth), 8, 200))
        quotes[label] = 0.006 * helper.modelValue() / helper.marketValue()
    fit = jlsmc.HullWhite2FCalibration("OWN", quotes, parameters=["sigma", "eta", "rho"])
    model = jlsmc.HullWhite2F(0.5, 0.007, 0.05, 0.005, 0.0, calibration=fit)
    (table,) = tables(
        dated_job(models={"EUR": model}, market_=jlsmc.Market("EUR", {"EUR": 0.02}, indices=own))
    ).values()
    np.testing.assert_allclose(list(table.parameters.values()), [0.012, 0.009, -0.6], rtol=2e-3)
    np.testing.assert_allclose(table.model_quotes, table.quotes, rtol=1e-4)


def smile_job(quotes):
    model = jlsmc.Heston(0.03, 1.0, 0.03, 0.3, 0.0, calibration=jlsmc.HestonCalibration(quotes))
    shares = jlsmc.Market("EUR", {"EUR": 0.02}, {"A": jlsmc.Equity(100, 0.01)})
    return dated_job(models={"A": model}, market_=shares)


def test_heston_is_recovered_from_quantlibs_smile_and_a_poor_fit_names_a_quote():
    ql.Settings.instance().evaluationDate, truth, quotes = date(TODAY), (0.04, 1.5, 0.06, 0.8, -0.7), {}
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(date(TODAY), rate, YEARS)) for rate in (0.02, 0.01)]
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(100), *truth))
    surface = ql.HestonBlackVolSurface(ql.HestonModelHandle(model))
    for tenor in ("3M", "1Y", "5Y"):
        quotes |= {
            f"{tenor}@{k}": surface.blackVol(date(TODAY) + ql.Period(tenor), k) for k in (75, 90, 100, 115)
        }
    found = tables(smile_job(quotes))
    np.testing.assert_allclose(
        list(found["scenarios.models.A.calibration.options"].parameters.values()), truth, rtol=2e-3
    )
    assert not fit_warnings(found)
    (warning,) = fit_warnings(tables(smile_job(quotes | {"1Y@100": 0.3})))
    assert warning.startswith("scenarios.models.A.calibration.options.1Y@100: the fitted model gives")


def test_heston_is_recovered_beside_rates_that_are_correlated_with_the_spot():
    v0, kappa, theta, xi, rho = truth = 0.04, 0.5, 0.05, 0.6, -0.7
    years, correlation, strikes = 10, -0.3, np.array([50, 100, 140])
    # Given a path of the variance, the forward is log-normal. The variance's own steps are exact.
    draw, dt = np.random.default_rng(0), years / 50
    scale, variance, integral, added = xi**2 * -np.expm1(-kappa * dt) / (4 * kappa), np.full(2**16, v0), 0, 0
    for time in np.arange(dt / 2, years, dt):
        later = scale * draw.noncentral_chisquare(
            4 * kappa * theta / xi**2, variance * np.exp(-kappa * dt) / scale
        )
        bond = 0.01 * -np.expm1(-0.03 * (years - time)) / 0.03
        integral += (variance + later) / 2 * dt
        added += bond * (bond + correlation * (variance**0.5 + later**0.5)) * dt
        variance = later
    forwards = np.exp(rho * (variance - v0 - kappa * (theta * years - integral)) / xi - rho**2 * integral / 2)
    forwards, deviations = 100 * forwards / forwards.mean(), np.sqrt((1 - rho**2) * integral + added)
    d = np.log(forwards / strikes[:, None]) / deviations + deviations / 2
    calls = np.mean(forwards * ndtr(d) - strikes[:, None] * ndtr(d - deviations), 1)
    quotes = {
        f"10Y@{strike}": ql.blackFormulaImpliedStdDev(ql.Option.Call, float(strike), 100, call) / years**0.5
        for strike, call in zip(strikes, calls, strict=True)
    }
    heston = jlsmc.Heston(*truth, calibration=jlsmc.HestonCalibration(quotes, parameters=["theta"]))
    models = {"A": heston, "USD": jlsmc.HullWhite(0.03, 0.01)}
    market = jlsmc.Market("USD", {"USD": 0.0}, {"A": jlsmc.Equity(100)})
    scenarios = jlsmc.Scenarios(64, [1], models, [("A", "USD", correlation)])
    (table,) = tables(jlsmc.Job(market, scenarios, [jlsmc.Forward("A", 1, 1, id="t")])).values()
    assert table.parameters["theta"] == pytest.approx(theta, rel=0.025)
    np.testing.assert_allclose(table.model_quotes, table.quotes, atol=0.001)


def test_under_jit_quotes_that_no_volatility_meets_give_nan_by_a_formula_too():
    @jax.jit
    def value(quotes):
        model = jlsmc.GBM(jlsmc.OptionVolatilities(quotes, tenors=["1Y", "2Y"]))
        market = jlsmc.Market("USD", {"USD": 0.0}, {"A": jlsmc.Equity(100)})
        return jlsmc.price(jlsmc.European("A", "call", 100, 2, id="t"), market, model).value

    assert value(np.array([0.3, 0.3])) == pytest.approx(100 * (2 * ndtr(0.15 * 2**0.5) - 1), rel=1e-4)
    assert np.isnan(value(np.array([0.3, 0.1])))


def with_quote(name, tenor, rate):
    quotes = copy.deepcopy(QUOTES)
    quotes[name][tenor] = rate
    return everything(quotes=quotes)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: with_quote("USD", "8Y", 0.9), r"market\.curves\.USD\.quotes\.8Y: no curve meets 90"),
        (lambda: with_quote("USD", "24M", 0.037), r"quotes\.24M: ends on the same day as 2Y"),
        (lambda: with_quote("USD", "soon", 0.037), r"quotes\.soon: expected a tenor"),
        (lambda: everything(spreads=SPREADS | {"5Y": 0.001}), r"counterparty\.cds\.5Y: no hazard rate"),
        (lambda: everything(spreads={"1M": 0.01}), r"cds\.1M: .* multiple of 3M"),
        (
            lambda: everything(SWAPTIONS | {"3Yx3Y": 0.002}),
            r"EUR\.volatility\.swaptions\.3Yx3Y: no volatility",
        ),
        (lambda: everything(SWAPTIONS | {"3Yx": 0.006}), r"3Yx: expected a tenor such as 1Yx9Y"),
        (
            lambda: everything(options=OPTIONS | {"3Y": 0.03}),
            r"EURUSD\.volatility\.options\.3Y: no volatility",
        ),
        (lambda: dated_job(valuation_date=None), r"curves\.EUR\.index: ESTR .* valuation_date"),
        (lambda: jlsmc.Market("EUR", {"EUR": jlsmc.Curve(quotes={"1Y": 0.02})}), r"EUR\.index: is required"),
        (
            lambda: dated_job(
                market_=jlsmc.Market("EUR", {"EUR": jlsmc.Curve(index="SOFR", quotes={"1Y": 0.02})})
            ),
            "a rate in USD",
        ),
        (
            lambda: dated_job(models={"EURIBOR3M": jlsmc.HullWhite(0, 0.01)}),
            r"models\.EURIBOR3M: an index moves with",
        ),
        (lambda: jlsmc.Credit(0.01, cds={"1Y": 0.01}), "not both"),
    ],
)
def test_a_quote_that_cannot_be_met_is_named(job, message):
    with pytest.raises(jlsmc.JobError, match=message):
        jlsmc.check(job())


def test_a_declared_index_bootstraps_like_a_built_in_one():
    index = jlsmc.Index("EUR", "3M", "TARGET", "ACT/360", fixed_day_count="30/360")
    quotes = {"EUR": QUOTES["EUR"], "USD": QUOTES["USD"], "OWN": QUOTES["EURIBOR3M"]}
    own = tables(dated_job(market_=market(quotes, indices={"OWN": index})))["market.curves.OWN.quotes"]
    assert eqx.tree_equal(own, tables(dated_job())["market.curves.EURIBOR3M.quotes"])


def test_every_day_of_a_fortnight_plans_arrays_of_the_same_shapes():
    job, shapes = as_arrays(everything()), set()
    for days in range(14):
        planned, _ = plan(dataclasses.replace(job, valuation_date=(date(TODAY) + days).ISO()))
        shapes.add(tuple(map(np.shape, jax.tree.leaves(planned))))
    assert len(shapes) == 1
