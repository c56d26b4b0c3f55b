import numpy as np
import pytest
import QuantLib as ql
from support import (
    DIVIDEND,
    MONTHS,
    RATE,
    VOLATILITY,
    accumulator,
    agrees,
    asian,
    barrier,
    black_scholes,
    call,
    equity_job,
    exact_accumulator,
    exact_barrier,
    gbm_paths,
    month,
    priced,
    process,
    share_of_peak,
    value,
)

import jlsmc


def run(*trades, **options):
    result = jlsmc.run(equity_job(*trades, **options), cube=True)
    return result.trades["t"], result.cube.factors["A"], result.cube.values["t"]


def follows(values, exact, limit):
    """EE and PFE on the same scenarios, as a share of their peaks."""
    for measure in (lambda x: x.mean(1), lambda x: np.quantile(x, 0.95, axis=1)):
        assert share_of_peak(measure(np.maximum(values, 0)), measure(np.maximum(exact, 0))) < limit


def brute_force(payoff, times):
    prices = [
        payoff(
            gbm_paths(2**15, drift=RATE - DIVIDEND, volatility=VOLATILITY, times=times, seed=seed)[1:]
        ).mean()
        for seed in range(8)
    ]
    return np.mean(prices), np.std(prices, ddof=1) / 8**0.5


def test_forwards_and_europeans_are_exact_on_every_scenario_and_may_outlive_the_dates():
    result = jlsmc.run(
        equity_job(call(110, "put", 2.5), jlsmc.Forward("A", 90, 0.5, id="f", quantity=-3)), cube=True
    )
    spots, times = result.cube.factors["A"], result.times[:, None]
    np.testing.assert_allclose(
        result.cube.values["t"], black_scholes(spots, 110, 2.5 - times, -1), atol=1e-10
    )
    forward = spots * np.exp(-DIVIDEND * (0.5 - times)) - 90 * np.exp(-RATE * (0.5 - times))
    np.testing.assert_allclose(result.cube.values["f"], -3 * forward * (times < 0.5), atol=1e-10)


@pytest.mark.parametrize(("strike", "volatility"), [(100, 0.25), (80, 0.25), (125, 0.7)])
def test_an_asian_matches_quantlib_today_and_its_last_step_is_a_european(strike, volatility):
    found, spots, values = run(asian(strike), inner=volatility)
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        0.0,
        0,
        [month(t) for t in MONTHS],
        ql.PlainVanillaPayoff(ql.Option.Put, strike),
        ql.EuropeanExercise(month(1)),
    )
    agrees(
        found.npv, found.npv_error, priced(option, ql.ChoiAsianEngine(process(volatility=volatility))), 1e-4
    )
    left = np.maximum(12 * strike - spots[1:12].sum(0), 1e-9)
    assert np.abs(values[11] - black_scholes(spots[11], left, 1 / 12, -1, volatility) / 12).max() < 0.005


def test_weighted_fixings_between_the_dates_and_a_late_payment():
    times, weights = [0.13, 0.41, 0.43, 0.7], np.array([0.1, 0.2, 0.3, 0.4])
    found, _, values = run(asian(fixings=times, weights=weights, payment=0.95), drift=None, outer=VOLATILITY)
    exact, error = brute_force(
        lambda spots: np.exp(-0.95 * RATE) * np.maximum(100 - weights @ spots, 0), times
    )
    agrees(found.discounted_ee[:12], found.discounted_ee_error[:12], exact, error)
    np.testing.assert_allclose(values[11], values[9] * np.exp(RATE / 6))
    assert not values[12].any()


def test_a_started_asian_uses_its_past_and_names_a_missing_fixing():
    job = equity_job(
        asian(fixings=["2026-10-15", "2026-12-15", "2027-07-15"]),
        valuation_date="2027-01-15",
        day_count="30/360",
    )
    with pytest.raises(jlsmc.JobError, match="lacks 2026-10-15, 2026-12-15"):
        jlsmc.run(job)
    market = jlsmc.Market(
        "USD", job.market.curves, job.market.equities, fixings={"A": {"2026-10-15": 92, "2026-12-15": 97}}
    )
    found = value(
        jlsmc.Job(
            market,
            job.scenarios,
            job.trades,
            pricing_models=job.pricing_models,
            valuation_date="2027-01-15",
            day_count="30/360",
        )
    )
    agrees(found.npv, found.npv_error, black_scholes(100, 300 - 189, 0.5, -1) / 3)


def test_a_matured_trade_is_worth_nothing_and_says_so():
    result = jlsmc.run(equity_job(call(expiry=-0.5)))
    assert not result.trades["t"].ee.any() and "matured" in result.warnings[0]


@pytest.mark.parametrize(("level", "rebate", "volatility"), [(135, 0, 0.25), (104, 3, 0.25), (170, 1, 0.45)])
def test_a_discrete_barrier_follows_a_lattice(level, rebate, volatility):
    _, spots, values = run(barrier(level=level, rebate=rebate), inner=volatility)
    follows(values, exact_barrier(spots, level, rebate=rebate, volatility=volatility), 0.0015)


def test_in_and_out_add_up_to_the_european_on_every_scenario():
    cube = jlsmc.run(equity_job(barrier(), barrier("up_and_in", id="in")), cube=True).cube
    exact = black_scholes(cube.factors["A"][:12], 100, 1 - cube.times[:12, None])
    assert (
        np.sqrt(np.mean((cube.values["t"][:12] + cube.values["in"][:12] - exact) ** 2)) < 0.001 * exact.mean()
    )


@pytest.mark.parametrize("kind", ["up_and_out", "up_and_in", "down_and_out", "down_and_in"])
def test_continuous_barriers_match_quantlib_and_their_history_keeps_the_martingale(kind):
    level, rebate = 130 if "up" in kind else 88, 2.0
    found = value(equity_job(barrier(kind, level, "continuous", rebate=rebate), drift=None, outer=VOLATILITY))
    name = "".join(word.title() for word in kind.split("_and_"))
    option = ql.BarrierOption(
        getattr(ql.Barrier, name),
        level,
        rebate,
        ql.PlainVanillaPayoff(ql.Option.Call, 100),
        ql.EuropeanExercise(month(1)),
    )
    exact = priced(option, ql.AnalyticBarrierEngine(process()))
    np.testing.assert_allclose(found.npv, exact, rtol=1e-6)
    if kind.endswith("in"):
        agrees(found.discounted_ee[:12], found.discounted_ee_error[:12], exact)


def test_a_spot_past_the_barrier_is_valid_with_a_warning():
    result = jlsmc.run(equity_job(barrier(level=40, rebate=3)))
    np.testing.assert_allclose(result.trades["t"].npv, 3 * np.exp(-RATE / 12))
    assert not result.trades["t"].ee[1:].any() and "past the barrier" in result.warnings[0]


@pytest.mark.parametrize(("strike", "level"), [(95, 118), (102, 104), (110, 105)])
def test_an_accumulator_follows_a_lattice(strike, level):
    _, spots, values = run(accumulator(strike, level))
    exact = exact_accumulator(spots, strike, level)
    assert np.sqrt(np.mean((values - exact) ** 2)) < 0.0025 * np.abs(exact).mean(1).max()


@pytest.mark.parametrize("rate", [RATE, 0.0, -0.02])
def test_a_bermudan_put_matches_finite_differences_and_is_worth_its_europeans(rate):
    found = value(equity_job(jlsmc.Bermudan("A", "put", 110, MONTHS, id="t", model="bs"), rate=rate))
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 110), ql.BermudanExercise([month(t) for t in MONTHS])
    )
    agrees(
        found.npv,
        found.npv_error,
        priced(option, ql.FdBlackScholesVanillaEngine(process(rate=rate), 1200, 1200)),
        2e-4,
    )
    assert found.npv > black_scholes(100, 110, np.array(MONTHS), -1, rate=rate).max() - 4 * found.npv_error


def test_no_volatility_leaves_the_discounted_payoff():
    found = value(equity_job(asian(110), inner=0, outer=0))
    exact = np.exp(-RATE) * (110 - 100 * np.exp((RATE - DIVIDEND) * np.array(MONTHS)).mean())
    np.testing.assert_allclose(found.npv, exact, rtol=1e-6)
    final = np.exp(-RATE / 12) * (
        110
        - 100
        * (np.exp(0.09 * np.array(MONTHS[:11])).sum() + np.exp(0.09 * 11 / 12 + (RATE - DIVIDEND) / 12))
        / 12
    )
    np.testing.assert_allclose(found.ee[11], final, rtol=1e-5)
