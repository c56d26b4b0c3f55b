"""Swaptions whose periods roll back past an exercise, and barriers with a past."""

import numpy as np
import pytest
from support import barrier, equity_job, rates_job

import jlsmc

# 30 January 2027 is a Saturday at the end of a month, and rolls back.
PERIODS = {"start": "2027-01-30", "end": "2030-01-30", "calendar": "TARGET"}


def swaption(exercises, rate=0.03, **rest):
    legs = PERIODS | {"every": "1Y"}, PERIODS | {"every": "6M"}
    return jlsmc.Swaption("EUR", "payer", 1e6, rate, *legs, exercises, **{"id": "t"} | rest)


@pytest.mark.parametrize("today", ["2026-01-30", "2027-01-30"])
def test_a_swaption_deep_in_the_money_is_worth_its_whole_swap(today):
    option = swaption(["2027-01-30"], rate=-0.05)
    swap = jlsmc.Swap("EUR", "payer", 1e6, -0.05, option.fixed, option.floating, id="swap")
    market = jlsmc.Market("EUR", {"EUR": 0.03}, fixings={"EUR": {"2027-01-29": 0.0302}})
    job = jlsmc.Job(market, rates_job(swap, count=64).scenarios, [option, swap], valuation_date=today)
    found = jlsmc.run(job).trades
    np.testing.assert_allclose(found["t"].npv, found["swap"].npv, rtol=1e-3)


def test_every_exercise_of_a_bermudan_moves_back_to_its_period():
    clock, written = jlsmc.Clock("2026-01-30"), ["2027-01-30", "2028-01-30", "2028-07-30", "2029-03-01"]
    # The two starts in 2028 roll forward, and 1 March 2029 is near no start.
    moved = ["2027-01-29", "2028-01-30", "2028-07-30", "2029-03-01"]
    np.testing.assert_array_equal(swaption(written).events(clock).times, clock.times(moved))
    late = swaption(["2028-02-02", "2029-02-01"]).events(clock).times
    np.testing.assert_array_equal(late, clock.times(["2028-01-31", "2029-01-30"]))


def test_daily_exercises_stay_as_they_are():
    clock, daily = jlsmc.Clock("2026-01-30"), {"start": "2027-01-20", "end": "2027-02-10", "every": "1D"}
    np.testing.assert_array_equal(swaption(daily).events(clock).times, clock.times(daily))


@pytest.mark.parametrize(("observations", "fixing"), [("continuous", 134), ([0.5, 1], 140)])
def test_a_past_fixing_that_is_no_hit_needs_no_window(observations, fixing):
    job = equity_job(barrier("up_and_out", 135, observations))
    market = jlsmc.Market("USD", job.market.curves, job.market.equities, fixings={"A": {-0.2: fixing}})
    assert not jlsmc.check(jlsmc.Job(market, job.scenarios, job.trades, pricing_models=job.pricing_models))
