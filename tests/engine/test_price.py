"""`price` and its formulas, against QuantLib and lattices."""

import itertools

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr
from support import (
    DAYS,
    DIVIDEND,
    MONTHS,
    RATE,
    TODAY,
    VOLATILITY,
    agrees,
    barrier,
    black_scholes,
    call,
    equity_job,
    exact_barrier,
    flat,
    month,
    priced,
    process,
    rates_job,
    swap,
    swaption,
)

import jlsmc

MARKET = jlsmc.Market("USD", {"USD": RATE}, {"A": jlsmc.Equity(100, DIVIDEND)})
EUROS = jlsmc.Market("EUR", {"EUR": 0.03})
GBM = jlsmc.GBM(VOLATILITY)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_a_list_of_trades_with_different_expiries_keeps_its_order():
    terms = [(90, 2.0), (100, 0.25), (120, 1.0)]
    found = jlsmc.price([call(strike, expiry=years) for strike, years in terms], MARKET, GBM)
    np.testing.assert_allclose(found.value, [black_scholes(100, *own) for own in terms])
    assert not found.error.any() and not found.warnings


def heston_call(strike, years, *model):
    heston = ql.HestonProcess(flat(RATE), flat(DIVIDEND), ql.makeQuoteHandle(100), *model)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(month(years))
    )
    return priced(option, ql.AnalyticHestonEngine(ql.HestonModel(heston), 1e-10, 10**6))


@pytest.mark.parametrize(("double", "tolerance"), [(True, 2e-4), (False, 5e-4)])
def test_hestons_formula_holds_from_a_month_to_twenty_years(double, tolerance):
    low, high = [50, 1e-3, 0.1, 0.01, 0.01, -0.95], [180, 0.3, 5, 0.2, 1.5, 0.9]
    rows, lives = np.random.default_rng(0).uniform(low, high, (40, 6)), (1 / 12, 1, 20)

    def calls(row):
        return jlsmc.price([call(row[0], expiry=t) for t in lives], MARKET, jlsmc.Heston(*row[1:])).value

    with jax.enable_x64(double):
        found = jax.jit(jax.vmap(calls))(rows)
    exact = [[heston_call(row[0], years, *row[1:]) for years in lives] for row in rows]
    np.testing.assert_allclose(found, exact, atol=tolerance, rtol=0)


def test_a_run_values_a_heston_put_by_the_formula_on_each_scenario():
    model = jlsmc.Heston(0.04, 1.0, 0.05, 0.7, -0.7)
    job = jlsmc.Job(MARKET, jlsmc.Scenarios(4096, [0.5, 0.9], {"A": model}), [call(option="put", model=None)])
    found = jlsmc.run(job).trades["t"]
    exact = heston_call(100, 1, 0.04, 1.0, 0.05, 0.7, -0.7) - 100 * (np.exp(-DIVIDEND) - np.exp(-RATE))
    assert found.diagnostics.method == "closed_form"
    agrees(found.discounted_ee, found.discounted_ee_error, exact, 1e-5)


@pytest.mark.parametrize("volatility", [0.02, 0.25, 1.2])
def test_continuous_barriers_of_every_kind_match_quantlib(volatility):
    kinds = {"up_and_out": ql.Barrier.UpOut, "up_and_in": ql.Barrier.UpIn}
    kinds |= {"down_and_out": ql.Barrier.DownOut, "down_and_in": ql.Barrier.DownIn}
    trades, exact = [], []
    for kind, option, strike in itertools.product(kinds, ("call", "put"), (80, 100, 120)):
        level = 104 if kind.startswith("up") else 90
        trades.append(jlsmc.Barrier("A", option, strike, 1, kind, level, "continuous", 2.0, id="t"))
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if option == "call" else ql.Option.Put, strike)
        reference = ql.BarrierOption(kinds[kind], level, 2.0, payoff, ql.EuropeanExercise(month(1)))
        exact.append(priced(reference, ql.AnalyticBarrierEngine(process(volatility=volatility))))
    np.testing.assert_allclose(jlsmc.price(trades, MARKET, jlsmc.GBM(volatility)).value, exact, atol=2e-4)


def test_european_swaptions_match_quantlib_and_their_difference_is_the_swap():
    trades = [swaption([2], 0.035), swaption([2], 0.035, "receiver"), swap(2, 6, 0.035)]
    payer, receiver, forward = jlsmc.price(trades, EUROS, jlsmc.HullWhite(0.05, 0.012)).value
    curve = flat(0.03)
    index = ql.IborIndex(
        "x", ql.Period("6M"), 0, ql.EURCurrency(), ql.NullCalendar(), ql.Unadjusted, False, DAYS, curve
    )
    fixed, floating = (ql.MakeSchedule(month(2), month(6), ql.Period(every)) for every in ("1Y", "6M"))
    underlying = ql.VanillaSwap(ql.Swap.Payer, 1e6, fixed, 0.035, DAYS, floating, index, 0, DAYS)
    engine = ql.JamshidianSwaptionEngine(ql.HullWhite(curve, 0.05, 0.012), curve)
    assert month(0) == TODAY
    np.testing.assert_allclose(
        payer, priced(ql.Swaption(underlying, ql.EuropeanExercise(month(2))), engine), 1e-5
    )
    np.testing.assert_allclose(payer - receiver, forward, 1e-8)


def test_a_barriers_price_and_vega_by_paths_in_float32():
    def value(volatility, key):
        found = jlsmc.price(barrier(), MARKET, jlsmc.BlackScholes(volatility), key=key)
        return found.value, found.error

    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(value, has_aux=True))
        ((first, error), vega), ((second, _), _) = (both(VOLATILITY, jax.random.key(k)) for k in (1, 2))
    down, exact, up = (
        exact_barrier(np.full((13, 1), 100.0), volatility=x)[0, 0] for x in (0.245, 0.25, 0.255)
    )
    assert first != second and 0 < error < 0.002 * exact
    agrees(first, error, exact)
    np.testing.assert_allclose(vega, (up - down) / 0.01, rtol=0.02)


def test_a_bermudan_put_matches_finite_differences():
    found = jlsmc.price(jlsmc.Bermudan("A", "put", 110, MONTHS[2::3], id="t"), MARKET, GBM, paths=256)
    exercise = ql.BermudanExercise([month(t) for t in MONTHS[2::3]])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 110), exercise)
    agrees(
        found.value, found.error, priced(option, ql.FdBlackScholesVanillaEngine(process(), 800, 800)), 2e-4
    )
    assert found.error < 0.002 * found.value


def test_theta_and_mixed_second_derivatives_match_black_and_scholes():
    spot, volatility = "market.equities.A.spot", "pricing_models.bs.volatility"
    report = jlsmc.Report(gamma=[f"{spot} * {volatility}", volatility], theta=True)
    found = jlsmc.run(equity_job(call(120), count=64, report=report))

    def exact(spot=0.0, volatility=0.0, time=0.0):
        return black_scholes(100 + spot, 120, 1 - time, volatility=VOLATILITY + volatility)

    own, step = found.trades["t"], 1e-3
    vanna = sum(a * b * exact(a * step, b * step) for a in (1, -1) for b in (1, -1)) / (4 * step**2)
    volga = (exact(0, step) - 2 * exact() + exact(0, -step)) / step**2
    np.testing.assert_allclose([x.npv for x in own.gamma.values()], [vanna, volga], 1e-3)
    theta = (exact(time=step) - exact(time=-step)) / (2 * step)
    np.testing.assert_allclose([own.theta, found.netting_sets["default"].theta], theta, 1e-5)


def test_theta_by_paths_and_of_a_swap():
    last = jlsmc.Asian("A", "call", 100, [0.5, 1], [0, 1], id="t", model="bs")
    found = jlsmc.run(equity_job(last, count=64, report=jlsmc.Report(theta=True))).trades["t"]
    agrees(
        found.theta,
        found.theta_error,
        (black_scholes(100, 100, 0.999) - black_scholes(100, 100, 1.001)) / 0.002,
    )
    still = rates_job(
        swap(1, 5, 0.02), count=64, model=jlsmc.HullWhite(0.05, 0), report=jlsmc.Report(theta=True)
    )
    found = jlsmc.run(still).trades["t"]
    np.testing.assert_allclose(found.theta, 0.03 * found.npv, 1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((call(), MARKET), {}, "A, which trade t depends on, needs a model"),
        ((call(), MARKET, "gbm"), {}, "model: expected"),
        ((call(), MARKET, GBM), {"paths": 3}, "paths: must be at least 16"),
        ((swaption([2, 3]), EUROS, jlsmc.BlackScholes(0.2)), {}, "not on rates"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(jlsmc.JobError, match=message):
        jlsmc.price(*arguments, **options)


def test_importance_weights_add_little_noise_to_a_bounded_payoff():
    market, put = (
        jlsmc.Market("USD", {"USD": 0.0}, {"A": jlsmc.Equity(100)}),
        jlsmc.Asian("A", "put", 300, [8], id="t"),
    )
    quote = jlsmc.price(put, market, jlsmc.GBM(1.4), paths=2**14)
    d = np.log(3) / (1.4 * 8**0.5) + 0.7 * 8**0.5
    agrees(quote.value, quote.error, 300 * ndtr(d) - 100 * ndtr(d - 1.4 * 8**0.5))
    assert quote.error < 0.002 * quote.value
