"""Warnings about the exposure dates and the sample."""

import re

import numpy as np
import pytest
from support import black_scholes, call, equity_job, rates_job, swap

import jlsmc

CREDIT = jlsmc.Credit(0.02)


def stated(result):
    """The relative error of CVA that the only warning states."""
    (warning,) = result.warnings
    size, side = re.search(r"cva about (\d+)% too (low|high)", warning).groups()
    return int(size) / (100 if side == "high" else -100)


def option(expiry, dates):
    sets = {"default": jlsmc.NettingSet(CREDIT)}
    job = equity_job(call(expiry=expiry), count=512, drift=None, outer=0.25, dates=dates, netting_sets=sets)
    result, exact = jlsmc.run(job), 0.6 * -np.expm1(-0.02 * expiry) * black_scholes(100, 100, expiry)
    return result, result.netting_sets["default"].cva / exact - 1


@pytest.mark.parametrize("expiry", [0.3, 0.5, 1, 5])
def test_the_stated_error_of_an_options_cva_is_the_true_one(expiry):
    result, error = option(expiry, {"end": 1, "count": 12})
    assert error < -0.05
    np.testing.assert_allclose(stated(result), error, atol=0.02)


def test_the_suggested_dates_mend_it_and_are_quiet():
    end, every = re.search(
        r"end: (\S+), every: (\w+)", option(5, {"end": 1, "count": 12})[0].warnings[0]
    ).groups()
    result, error = option(5, {"end": float(end), "every": every})
    assert abs(error) < 0.03 and not result.warnings


def test_trades_that_end_by_the_first_date_are_pointed_out():
    result, error = option(1 / 12, {"end": 1, "count": 12})
    assert error == -1 and "end by the first exposure date" in result.warnings[0]


def test_spikes_under_collateral_are_noticed_whether_the_dates_hit_or_miss_them():
    def run(dates):
        sets = {"default": jlsmc.NettingSet(CREDIT, jlsmc.Collateral(margin_period="14D"))}
        return jlsmc.run(rates_job(swap(0, 2), count=512, dates=dates, netting_sets=sets))

    dense = run([(k + 0.5) * 7 / 365 for k in range(107)])
    assert not dense.warnings
    for shift, side in ((0, 1), (-0.1, -1)):
        result = run([k / 4 + shift for k in range(1, 9)])
        error = result.netting_sets["default"].cva / dense.netting_sets["default"].cva - 1
        assert side * error > 0.1 and "spikes" in result.warnings[0]
        assert 0.5 < stated(result) / error < 2


def test_dates_that_miss_the_peak_of_pfe_are_pointed_out_once_for_all_netting_sets():
    def run(dates):
        trades = [call(expiry=3, id=name, netting_set=name) for name in "abc"]
        return jlsmc.run(equity_job(*trades, count=512, drift=None, outer=0.25, dates=dates))

    short, whole = run({"end": 1, "count": 12}), run({"end": 2.99, "count": 12})
    (warning,) = short.warnings
    size = int(re.search(r"netting set a \(like b, c\).*peak pfe about (\d+)% too low", warning)[1]) / 100
    peaks = [result.netting_sets["a"].pfe["0.95"].max() for result in (short, whole)]
    assert 0.5 < size / (1 - peaks[0] / peaks[1]) < 1.5 and not whole.warnings


def test_very_few_scenarios_are_pointed_out_before_the_run():
    assert "8 scenarios are too few" in jlsmc.check(equity_job(call(), count=8))[0]
    assert not jlsmc.check(equity_job(call(), count=64))


@pytest.mark.parametrize(("volatility", "warns"), [(0.25, False), (4.0, True), (9.0, True)])
def test_a_mean_that_the_scenarios_do_not_reach_is_pointed_out(volatility, warns):
    job = equity_job(call(expiry=2), count=512, drift=None, outer=volatility, inner=volatility)
    result = jlsmc.run(job)
    # Until it pays, a bought option's discounted EE is its price.
    gap = np.abs(result.trades["t"].discounted_ee / result.trades["t"].npv - 1).max()
    assert (gap > 0.2) == warns == any("handful of scenarios" in warning for warning in result.warnings)
