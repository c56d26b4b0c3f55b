import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.special import ndtr
from support import (
    DIVIDEND,
    MONTHS,
    RATE,
    VOLATILITY,
    agrees,
    asian,
    barrier,
    black_scholes,
    call,
    equity_job,
    exact_barrier,
    gbm_paths,
    other_than_dates,
    share_of_peak,
    value,
)

import jlsmc


class Corridor(jlsmc.Trade):
    """A payoff with no hints: 1 at the end for each month that the spot closed above `level`."""

    level: float
    underlying: str = eqx.field(static=True, default="A")

    def events(self, clock):
        return jlsmc.Events(MONTHS, terms=np.array(MONTHS) == 1)

    def initial_state(self):
        return 0.0

    def step(self, state, terms, market):
        count = state + market.above(market.spot, self.level)
        return jlsmc.Step(state=count, flow=terms * count)


def exact_corridor(spots, level):
    values = np.zeros_like(spots)
    for k in range(12):
        left = np.array(MONTHS[: 12 - k])[:, None]
        chances = ndtr(
            (np.log(spots[k] / level) + (RATE - DIVIDEND - VOLATILITY**2 / 2) * left)
            / (VOLATILITY * left**0.5)
        )
        values[k] = np.exp(-RATE * (1 - k / 12)) * ((spots[1 : k + 1] >= level).sum(0) + chances.sum(0))
    return values


def exact_call(cube):
    return np.vstack(
        [black_scholes(cube.factors["A"][:12], 100, 1 - cube.times[:12, None]), 0 * cube.numeraire[:1]]
    )


def test_a_payoff_without_hints_meets_its_closed_form_within_its_stated_error():
    result = jlsmc.run(equity_job(Corridor(105, id="t", model="bs")), cube=True)
    found, exact = result.trades["t"], exact_corridor(result.cube.factors["A"], 105)
    agrees(found.ee, found.valuation_error.ee, exact.mean(1))
    assert np.sqrt(np.mean((result.cube.values["t"] - exact) ** 2)) < 0.01 * exact.mean(1).max()
    assert found.diagnostics.method == "forward" and not other_than_dates(result.warnings)


def test_plain_is_a_cubic_in_the_spot_on_the_same_scenarios_and_its_error_covers_its_bias():
    result = jlsmc.run(equity_job(call(), valuation=jlsmc.Plain(30, 3)), cube=True)
    spots, values = result.cube.factors["A"], result.cube.values["t"]
    np.testing.assert_array_equal(spots, jlsmc.run(equity_job(call()), cube=True).cube.factors["A"])
    np.testing.assert_allclose(
        values[6], np.polynomial.Polynomial.fit(spots[6], values[6], 3)(spots[6]), atol=1e-8
    )
    found, exact = result.trades["t"], exact_call(result.cube)
    # A cubic misses a call by some percent, which its error admits.
    agrees(found.ee, found.valuation_error.ee, exact.mean(1), within=0.25)
    agrees(found.pfe["0.95"], found.valuation_error.pfe["0.95"], np.quantile(exact, 0.95, axis=1))
    assert values.min() < 0
    assert any(
        warning.startswith("trade t: the basis cannot follow the value at time 0.9167")
        for warning in result.warnings
    )


def test_the_stages_compose_to_the_plain_method():
    job = equity_job(call(), valuation=jlsmc.Plain(30, 3))
    result = jlsmc.run(job, cube=True)
    with jax.enable_x64(True):
        paths = jlsmc.simulate(job)
        inner = jlsmc.inner_payoffs(job, paths, "t", 5, 30)
        values = jlsmc.project(jlsmc.Polynomial(3), inner.regressors, inner.payoffs.mean(1))(inner.regressors)
        measured = jlsmc.measure(result.cube.values["t"], paths.numeraire)
    np.testing.assert_allclose(values, result.cube.values["t"][5], atol=1e-8)
    np.testing.assert_allclose(measured.discounted_ee, result.trades["t"].discounted_ee)


def test_nested_follows_a_lattice_within_its_error():
    result = jlsmc.run(equity_job(barrier(), count=96, valuation=jlsmc.Nested(2000)), cube=True)
    agrees(
        result.trades["t"].ee,
        result.trades["t"].valuation_error.ee,
        exact_barrier(result.cube.factors["A"]).mean(1),
    )


@pytest.mark.parametrize(
    "basis", [jlsmc.Differential(jlsmc.Spline(16)), jlsmc.Neural(16, 1, 200)], ids=lambda basis: basis.type
)
def test_any_basis_replaces_the_closed_form(basis):
    result = jlsmc.run(equity_job(call(), dates=[0.5], valuation=jlsmc.LSMC(basis=basis)), cube=True)
    exact = black_scholes(result.cube.factors["A"], 100, np.array([[1], [0.5]]))
    assert 0 < np.sqrt(np.mean((result.cube.values["t"] - exact) ** 2)) < 0.01 * exact.mean()
    assert result.trades["t"].diagnostics.method == "forward" and not other_than_dates(result.warnings)


def test_the_error_bar_of_a_near_barrier_covers_the_kernels_bias():
    found = jlsmc.run(equity_job(barrier(level=103, strike=90))).trades["t"]
    agrees(found.npv, found.npv_error, exact_barrier(np.full((13, 1), 100.0), 103, 90)[0, 0])
    assert 1e-4 < found.npv_error / found.npv < 1e-3


def test_a_network_with_more_weights_than_points_warns():
    def warnings(basis, **options):
        return jlsmc.check(equity_job(call(), valuation=jlsmc.LSMC(basis=basis, **options)))

    assert "fit_scenarios" in warnings(jlsmc.Neural(), fit_scenarios=256)[0]
    assert not warnings(jlsmc.Neural()) + warnings(jlsmc.Differential(jlsmc.Neural()), fit_scenarios=256)


def test_tolerance_adds_work_until_it_is_met_or_says_that_it_could_not():
    def error(tolerance, **options):
        result = jlsmc.run(
            equity_job(
                barrier(observations=[0.5, 1]),
                dates=[0.5],
                valuation=jlsmc.LSMC(tolerance=tolerance, **options),
            )
        )
        return result.trades["t"].valuation_error.ee.max() / result.trades["t"].ee.max(), result.warnings

    # Few paths, so that the noise is well above the kernel's bias, which no work lowers.
    start, _ = error(None, inner_paths=32)
    reached, warnings = error(0.7 * start, inner_paths=32)
    assert reached <= 0.7 * start and not other_than_dates(warnings)
    _, warnings = error(1e-4, basis=jlsmc.Polynomial(0), fit_scenarios=64, inner_paths=8)
    assert any("was not reached" in line for line in warnings)


def test_errors_cover_the_truth_over_many_seeds():
    exposure = exact_barrier(gbm_paths(2**18))
    results = [value(equity_job(barrier(), seed=seed)) for seed in range(25)]
    for exact, estimates, errors in (
        (exposure.mean(1), [r.ee for r in results], [r.ee_error for r in results]),
        (
            np.quantile(exposure, 0.95, axis=1),
            [r.pfe["0.95"] for r in results],
            [r.pfe_error["0.95"] for r in results],
        ),
    ):
        misses, errors = (np.array(estimates) - exact)[:, 1:-1], np.array(errors)[:, 1:-1]
        assert np.mean(np.abs(misses) < 2 * errors) > 0.87
        assert 1 / 1.5 < np.sqrt(np.mean(errors**2) / np.mean(misses**2)) < 1.5
    found = results[0]
    np.testing.assert_allclose(found.ee_error, np.hypot(found.outer_error.ee, found.valuation_error.ee))


def test_validation_finds_gaps_of_the_size_of_the_nested_error_and_includes_the_tails():
    job = equity_job(barrier())
    gaps, values = (
        jlsmc.validate(job, sample=96, inner_paths=2000).trades["t"],
        jlsmc.run(job, cube=True).cube.values["t"],
    )
    assert values[11].argmax() in gaps.scenarios[11]
    np.testing.assert_array_equal(gaps.values, np.take_along_axis(values, gaps.scenarios, 1))
    assert 0 < np.sqrt(np.mean((gaps.values - gaps.nested) ** 2)) < 2 * np.sqrt(np.mean(gaps.nested_error**2))


@pytest.mark.parametrize("trade", [asian(), barrier()], ids=lambda trade: trade.type)
def test_float32_keeps_the_accuracy(trade):
    double, single = (value(equity_job(trade, precision=precision)) for precision in ("float64", "float32"))
    assert single.ee.dtype == np.float32
    assert (
        share_of_peak(single.ee, double.ee) < 0.001
        and share_of_peak(single.pfe["0.95"], double.pfe["0.95"]) < 0.002
    )


def test_new_numbers_and_more_trades_do_not_compile_again():
    jlsmc.run(equity_job(asian()))
    traced = []

    def listener(event, duration, **_):
        traced.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        job = equity_job(asian(104, id="x"), asian(90, id="y", quantity=2), seed=5, rate=0.01, inner=0.3)
        jlsmc.run(eqx.tree_at(lambda job: job.market.equities["A"].spot, job, 97))
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not [event for event in traced if "compile" in event]
    assert not jax.config.jax_enable_x64


def test_a_job_too_large_for_the_machine_is_refused_before_it_starts():
    with pytest.raises(jlsmc.JobError, match=r"scenarios\.count: the run would need about"):
        jlsmc.run(equity_job(call(), count=10**8, dates={"end": 1, "count": 500}))


def test_a_very_volatile_asian_keeps_its_knots_at_the_bend():
    cube = jlsmc.run(equity_job(asian(), inner=1.2, outer=0.9, drift=0.0), cube=True).cube
    spots = cube.factors["A"]
    exact = black_scholes(spots[11], np.maximum(1200 - spots[1:12].sum(0), 1e-9), 1 / 12, -1, 1.2) / 12
    assert np.abs(cube.values["t"][11] - exact).max() < 0.002 * exact.mean()


def test_a_number_put_in_by_tree_at_is_checked():
    with pytest.raises(jlsmc.JobError, match=r"market\.equities\.A\.spot: must be above 0"):
        jlsmc.run(eqx.tree_at(lambda job: job.market.equities["A"].spot, equity_job(call()), -1.0))


def test_external_scenarios_are_valued_on_their_own_spots_and_curves():
    spots, rates = (
        gbm_paths(512, times=[0.5, 0.75]),
        np.random.default_rng(0).uniform(0.01, 0.07, (3, 512, 1)),
    )
    rates[0] = RATE
    external = jlsmc.ExternalScenarios(
        [0, 0.5, 0.75], {"A": spots}, {"USD": [0.5, 2]}, {"USD": np.tile(rates, 2)}
    )
    job = equity_job(call(), asian(fixings=[1], id="last"))
    job = jlsmc.Job(
        job.market, jlsmc.Scenarios(external=external), job.trades, pricing_models=job.pricing_models
    )
    result, left = jlsmc.run(job, cube=True), np.array([[1], [0.5], [0.25]])
    np.testing.assert_allclose(
        result.cube.values["t"], black_scholes(spots, 100, left, rate=rates[..., 0]), atol=1e-9
    )
    np.testing.assert_allclose(result.cube.numeraire[2], np.exp(RATE / 2 + rates[1, :, 0] / 4))
    put = result.trades["last"]
    agrees(put.ee, put.valuation_error.ee, black_scholes(spots, 100, left, -1, rate=rates[..., 0]).mean(1))


def test_a_rate_model_beside_external_scenarios_needs_their_curves():
    job, external = equity_job(call()), jlsmc.ExternalScenarios([0, 1], {"A": gbm_paths(4, times=[1])})
    scenarios = jlsmc.Scenarios(models={"USD": jlsmc.HullWhite(0.05, 0.01)}, external=external)
    with pytest.raises(jlsmc.JobError, match=r"scenarios\.models\.USD: .* no zero_rates"):
        jlsmc.check(jlsmc.Job(job.market, scenarios, job.trades, pricing_models=job.pricing_models))
