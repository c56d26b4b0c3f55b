"""Deltas, states and flows by scenario, and a fitted value at one point."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest
from support import MONTHS, asian, barrier, black_scholes, call, equity_job, exact_barrier, rates_job, swap

import jlsmc


@functools.cache
def result():
    trades = call(id="call", quantity=-2), barrier(id="barrier"), asian(id="asian")
    return jlsmc.run(equity_job(*trades), cube=["values", "deltas", "states", "flows"])


def test_deltas_are_those_of_the_exact_values_with_the_past_fixed():
    cube = result().cube
    spots, alive = cube.factors["A"], cube.states["barrier"]["alive"][5] > 0
    exact = (
        -2
        * (black_scholes(spots[5] + 0.01, 100, 7 / 12) - black_scholes(spots[5] - 0.01, 100, 7 / 12))
        / 0.02
    )
    np.testing.assert_allclose(cube.deltas["call"]["A"][5], exact, atol=1e-6)
    up, down = (exact_barrier(spots + 0.2 * side * (np.arange(13) == 5)[:, None])[5] for side in (1, -1))
    inside = alive & (spots[5] < 134)
    np.testing.assert_allclose(cube.deltas["barrier"]["A"][5][inside], (up - down)[inside] / 0.4, atol=0.003)
    assert not cube.deltas["barrier"]["A"][5][~alive].any()


def test_states_and_flows_follow_the_scenarios_and_survive_a_save(tmp_path):
    result().save(tmp_path)
    cube = jlsmc.Result.load(tmp_path).cube
    spots = cube.factors["A"]
    np.testing.assert_allclose(cube.states["asian"]["state"][1:], np.cumsum(spots[1:], 0) / 12)
    np.testing.assert_allclose(cube.flows["asian"][-1], np.maximum(100 - spots[1:].mean(0), 0), atol=1e-9)
    np.testing.assert_allclose(cube.flows["call"][-1], -2 * np.maximum(spots[-1] - 100, 0), atol=1e-9)
    assert not cube.flows["asian"][:-1].any() and eqx.tree_equal(cube.deltas, result().cube.deltas)


def test_a_swaps_flows_add_up_to_its_value_and_its_delta_is_its_duration():
    found = jlsmc.run(rates_job(swap(rate=0.02), swap(1, 4, id="u")), cube=["flows", "deltas"])
    cube, npv = found.cube, found.trades["t"].npv
    np.testing.assert_allclose((cube.flows["t"] / cube.numeraire).sum(0).mean(), npv, rtol=0.002)
    years = np.arange(1, 5)
    amounts = 1e6 * np.array([1, -0.03, -0.03, -1.03]) * np.exp(-0.03 * years)
    np.testing.assert_allclose(cube.deltas["u"]["EUR"][0], amounts @ np.expm1(-0.05 * years) / 0.05)


def test_a_fit_is_a_differentiable_function_of_the_time_the_spot_and_the_state():
    last = asian(fixings=[0.5, 1], weights=[0.5, 0.5])
    fitted = jlsmc.fit(equity_job(last, dates=MONTHS))

    def exact(time, spot, fixed):
        return black_scholes(spot, 2 * (100 - fixed), 1 - time, -1) / 2

    with jax.enable_x64(True):
        value, slopes = jax.value_and_grad(lambda x: fitted.value("t", x[0], {"A": x[1]}, x[2]))(
            point := np.array([0.625, 97.0, 51.0])
        )
    bumps = [(exact(*point + step) - exact(*point - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose([value, *slopes], [exact(*point), *bumps], rtol=0.005)
    with pytest.raises(jlsmc.JobError, match=r"factors\.B: is not a factor"):
        fitted.value("t", 0.5, {"B": 1.0})


def test_under_jit_trades_keep_their_order_and_a_lost_precision_is_named():
    job = equity_job(call(id="z"), call(id="a"), count=64, dates=[0.5])
    with jax.enable_x64(False), pytest.warns(UserWarning, match="precision is float64"):
        assert list(eqx.filter_jit(jlsmc.run)(job).trades) == ["z", "a"]
    with pytest.raises(jlsmc.JobError, match="'delta' is not a quantity"):
        jlsmc.run(job, cube=["delta"])


def test_todays_delta_from_paths_to_maturity_is_not_noise():
    job = equity_job(
        call(), count=64, dates=[0.5], valuation=jlsmc.LSMC(8, jlsmc.Polynomial(3), fit_scenarios=256)
    )
    exact = (black_scholes(100.01, 100, 1) - black_scholes(99.99, 100, 1)) / 0.02
    np.testing.assert_allclose(jlsmc.run(job, cube=["deltas"]).cube.deltas["t"]["A"][0], exact, rtol=0.01)
