"""Bermudan options on the best or the worst of several shares."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter

import jlsmc

VOLATILITY, STEP, DATES = 0.2, 0.5, 6
# Log spots over their medians.
GRID = np.linspace(-2, 2, 401)


def exact_ee(rate, dividend, first, second):
    """Of the call on the best of two, by a lattice, on the given scenarios of the two shares."""
    medians = 100 * np.exp((rate - dividend - VOLATILITY**2 / 2) * STEP * np.arange(DATES + 1))
    best = np.exp(np.maximum.outer(GRID, GRID))
    width = VOLATILITY * STEP**0.5 / (GRID[1] - GRID[0])
    holds = [np.zeros_like(best)]
    for median in medians[:0:-1]:
        value = np.maximum(holds[0], median * best - 100)
        holds.insert(0, np.exp(-rate * STEP) * gaussian_filter(value, width, mode="nearest", truncate=6))
    alive, ee = True, []
    for date in range(DATES):
        spots = np.stack([first[date], second[date]], 1)
        hold = RegularGridInterpolator((GRID, GRID), holds[date])(np.log(spots / medians[date]))
        alive = alive & (spots.max(1) - 100 <= hold + 1e-3)
        ee.append(np.mean(alive * hold))
    return np.array(ee)


@pytest.mark.parametrize(("rate", "dividend"), [(0.0, 0.0), (0.05, 0.1)])
def test_the_exposure_is_that_of_the_best_exercise(rate, dividend):
    """At a zero rate it never pays to exercise, but holding on gains little once one share is far ahead."""
    dates = {"end": STEP * DATES, "count": DATES}
    shares = dict.fromkeys("AB", jlsmc.Equity(100, dividend))
    basket = jlsmc.Basket("best_of", {"A": 1, "B": 1})
    job = jlsmc.Job(
        jlsmc.Market("USD", {"USD": rate}, shares, baskets={"BEST": basket}),
        jlsmc.Scenarios(4096, dates, dict.fromkeys("AB", jlsmc.GBM(VOLATILITY))),
        [jlsmc.Bermudan("BEST", "call", 100, dates, id="call")],
        precision="float32",
    )
    result = jlsmc.run(job, cube=True)
    call = result.trades["call"]
    exact = exact_ee(rate, dividend, result.cube.factors["A"], result.cube.factors["B"])
    gaps = np.abs(call.ee[:DATES] - exact)
    assert gaps.max() < 0.02 * exact.max()
    assert (gaps < 3 * call.valuation_error.ee[:DATES] + 0.001 * exact.max()).all()


@pytest.mark.release
def test_a_put_on_the_worst_of_unlike_shares_keeps_its_exposure_at_a_zero_rate():
    """It never pays to exercise, so the value is a martingale."""
    dates = {"end": 2, "count": 4}
    spots, volatilities = {"A": 50, "B": 2000, "C": 7}, {"A": 0.22, "B": 0.3, "C": 0.15}
    shares = {name: jlsmc.Equity(spot) for name, spot in spots.items()}
    basket = jlsmc.Basket("worst_of", {name: 100 / spot for name, spot in spots.items()})
    job = jlsmc.Job(
        jlsmc.Market("USD", {"USD": 0.0}, shares, baskets={"WORST": basket}),
        jlsmc.Scenarios(4096, dates, {name: jlsmc.GBM(own) for name, own in volatilities.items()}),
        [jlsmc.Bermudan("WORST", "put", 100, dates, id="put")],
    )
    deviations = np.array(list(volatilities.values())) * 2**0.5
    normals = np.random.default_rng(0).standard_normal((1_000_000, 3))
    european = 100 * np.maximum(1 - np.exp(deviations * normals - deviations**2 / 2).min(1), 0).mean()
    np.testing.assert_allclose(jlsmc.run(job).trades["put"].ee[:4], european, rtol=0.03)
