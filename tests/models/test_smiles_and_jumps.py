import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri
from simulated import has_mean, simulate

import jlsmc
from jlsmc._engine.numbers import as_arrays
from jlsmc._scenarios.generator import Generator
from jlsmc._scenarios.observe import Lookup, observe

sys.path.append(str(Path(__file__).parents[2]))

from experiments.sweep.structured import black, merton_formula

NORMALS = tuple(ndtri((np.arange(2**15) + 0.5) / 2**15))


@jax.jit
def log_jumps(numbers):
    """On an even grid of probabilities; and their derivatives to the numbers."""

    def draw(numbers):
        return jax.vmap(lambda normal: jlsmc.jump_return(*numbers, normal))(jnp.array(NORMALS))

    return draw(numbers), jax.jacfwd(draw)(numbers)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("numbers", "limit"),
    [
        ((0.2, -0.12, 0.15), 0.002),
        ((0.02, -0.9, 0.45), 0.002),
        ((0.3, 0.2, 0.1), 0.002),
        ((0.2, -0.3, 0.0), 0.012),
        ((12, -0.02, 0.03), 0.012),
    ],
)
def test_jumps_give_mertons_puts_and_their_derivatives(numbers, limit, x64):
    with jax.enable_x64(x64):
        logs, slopes = (np.asarray(x, float) for x in log_jumps(np.array(numbers)))
    assert np.exp(logs).mean() == pytest.approx(1, abs=2e-5)
    for strike in (0.7, 1.0):
        puts, up = (black(-1, np.exp(logs + h), strike, 0.01) for h in (0, 1e-6))
        exact = [merton_formula(-1, 1, strike, 0.01, *numbers + move) for move in 1e-6 * np.eye(4, 3, -1)]
        assert puts.mean() == pytest.approx(exact[0], rel=limit)
        found = np.mean((up - puts)[:, None] * slopes, 0)
        np.testing.assert_allclose(found[:2], np.subtract(exact[1:3], exact[0]), rtol=0.01 + 2 * limit)


def test_no_jumps_move_nothing_and_too_many_for_a_step_are_not_a_number():
    for numbers in ((0.0, -0.1, 0.1), (0.3, 0.0, 0.0)):
        logs, slopes = log_jumps(np.array(numbers))
        assert np.abs(logs).max() < 1e-6 and np.isfinite(slopes).all()
    assert np.isnan(log_jumps(np.array([20, -0.1, 0.1]))[0]).all()


def jumping_pair(currency):
    market = jlsmc.Market(currency, {"USD": 0.0, "JPY": 0.0}, fx={"USDJPY": jlsmc.FX(150)})
    scenarios = jlsmc.Scenarios(2**15, [0.25, 1], {"USDJPY": jlsmc.Merton(0.05, 1, -0.3, 0.2)})
    return jlsmc.Job(market, scenarios, [jlsmc.Forward("USDJPY", 1, 1, id="t")])


def test_a_jumping_pair_is_a_martingale_in_either_currency():
    has_mean(simulate(jumping_pair("JPY"))[1]["USDJPY"][1:], 150)
    has_mean(1 / simulate(jumping_pair("USD"))[1]["USDJPY"][1:], 1 / 150)


def test_between_two_steps_a_jump_has_come_whole_or_not_at_all():
    job = as_arrays(jumping_pair("JPY"))
    generator = Generator.of(job.market, job.scenarios, jlsmc.Clock())
    market, lookup = (
        jax.tree.map(lambda x: x[0], generator.submarkets[0]),
        Lookup.of(np.array([0.05]), generator.grid),
    )
    (spots,) = observe(generator(np.arange(2**15)), market, lookup, generator.seed, True)["S000"][0]
    exact = merton_formula(-1, 150, 120, 0.05**2 * 0.05, 0.05, -0.3, 0.2)
    # Jumps that share a step come together, which fattens the tail a little. Spread evenly, they would give
    # 0.
    assert np.maximum(120 - spots, 0).mean() == pytest.approx(exact, rel=0.2)
    assert np.log(spots).var() == pytest.approx(0.05 * (0.05**2 + 0.3**2 + 0.2**2), rel=0.15)
