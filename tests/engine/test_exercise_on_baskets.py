"""Bermudan options on the best or the worst of several shares."""

import sys
from pathlib import Path

import numpy as np
import pytest

import jlsmc

sys.path.append(str(Path(__file__).parents[2]))
from experiments import exercise


@pytest.mark.parametrize(("rate", "dividend"), [(0.0, 0.0), (0.05, 0.1)])
def test_a_call_on_the_best_of_two_has_a_lattices_exposure(rate, dividend):
    """At a zero rate it never pays to exercise, but holding on gains little once one share is far ahead."""
    found = exercise.gaps(True, "best_of", rate, dividend, "float32")
    assert abs(found["EE gap %"]) < min(2, 3 * found["EE stated %"]), found
    assert abs(found["PFE gap %"]) < 4, found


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
