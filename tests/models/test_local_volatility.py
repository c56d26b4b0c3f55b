import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from simulated import simulate

import jlsmc

sys.path.append(str(Path(__file__).parents[2]))

from experiments.sweep.structured import black, heston_surface

MONTHS, STRIKES = np.array([3, 6, 12]), np.array([60, 75, 90, 100, 110, 125, 145])
IMPLIED = heston_surface(0.03, (0.05, 1.5, 0.06, 0.6, -0.7), MONTHS, STRIKES.tolist())


def on_smile(implied):
    market = jlsmc.Market("USD", {"USD": 0.05}, {"S": jlsmc.Equity(100, 0.02)})
    scenarios = jlsmc.Scenarios(
        2**16, MONTHS / 12, {"S": jlsmc.LocalVolatility(MONTHS / 12, STRIKES, implied)}
    )
    return jlsmc.Job(market, scenarios, [jlsmc.Forward("S", 1, 1, id="t")])


@jax.jit
def prices_and_slopes(implied, direction):
    """Of the options that are out of the money at the surface's points, in float32."""

    def prices(implied):
        spots = jlsmc.simulate(on_smile(implied)).factors["S"][1:, None]
        return jnp.maximum(np.sign(STRIKES - 101)[:, None] * (spots - STRIKES[:, None]), 0).mean(-1)

    return jax.jvp(prices, (implied,), (direction,))


def test_the_scenarios_give_the_surface_back_and_each_price_depends_on_its_own_point():
    years, direction = MONTHS[:, None] / 12, np.zeros_like(IMPLIED)
    direction[1, 2] = 1
    exact, up = (
        black(np.sign(STRIKES - 101), 100 * np.exp(0.03 * years), STRIKES, (IMPLIED + h) ** 2 * years)
        for h in (0, 1e-4)
    )
    vegas, (prices, slopes) = (up - exact) / 1e-4, prices_and_slopes(IMPLIED, direction)
    assert np.abs((prices - exact) / vegas)[:, 1:5].max() < 0.001
    # A step of 1/24 spreads 13% of it to the next strikes, and one of 1/96 spreads 3%.
    np.testing.assert_allclose(slopes, direction * vegas, atol=0.15 * vegas[1, 2])
    np.testing.assert_allclose(
        prices_and_slopes(IMPLIED, 1 + 0 * direction)[1][:, 2:5], vegas[:, 2:5], rtol=0.03
    )


def test_a_steep_skew_a_week_away_is_given_back_too():
    years, strikes = np.array([1 / 52, 1 / 12]), np.array([80, 88, 93, 96, 98, 100, 102, 104, 107, 112])
    # Gatheral and Jacquier's surface SVI, which has no arbitrage.
    scaled = 5.5 * np.log(strikes / 100) / years[:, None] ** 0.5
    implied = (0.02 * (1 - 0.7 * scaled + np.sqrt((scaled - 0.7) ** 2 + 0.51))) ** 0.5
    scenarios = jlsmc.Scenarios(2**16, years, {"S": jlsmc.LocalVolatility(years, strikes, implied)})
    market, sides = jlsmc.Market("USD", {"USD": 0.0}, {"S": jlsmc.Equity(100)}), np.sign(strikes - 101)
    spots = simulate(jlsmc.Job(market, scenarios, [jlsmc.Forward("S", 1, 1, id="t")]))[1]["S"][1:, :, None]
    prices = np.maximum(sides * (spots - strikes), 0).mean(1)
    low, high = (black(sides, 100, strikes, (implied + h) ** 2 * years[:, None]) for h in (-0.0015, 0.0015))
    assert ((low < prices) & (prices < high))[:, 3:8].all()


def test_a_traced_surface_with_arbitrage_gives_no_nan():
    for seed in range(3):
        wild = np.random.default_rng(seed).uniform(0.02, 1.5, IMPLIED.shape)
        assert np.isfinite(prices_and_slopes(wild, np.ones_like(wild))).all()
    with pytest.raises(jlsmc.JobError, match="has a negative price"):
        jlsmc.check(on_smile(wild))
