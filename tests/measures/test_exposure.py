import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import agrees

import jlsmc
from jlsmc._market.smoothing import Smoothing, step
from jlsmc._measures.exposure import VALUATION, quantile

QUANTILES = (0.01, 0.5, 0.95, 0.999, 1.0)


@pytest.fixture(autouse=True, scope="module")
def double_precision():
    with jax.enable_x64(True):
        yield


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1, 1003]))
def test_measures_are_numpys_on_ties_atoms_and_heavy_tails(seed, count):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=count)
    values = np.stack(
        [
            np.full(count, z[0]),
            z,
            z - 2,
            np.round(z),
            np.exp(30 * z),
            -np.abs(z),
            1 + 1e-15 * z,
            np.minimum(z, 0.5),
        ]
    )
    numeraire, exposure = rng.uniform(1, 2, values.shape), np.maximum(values, 0)
    found = jlsmc.measure(values, numeraire, pfe=QUANTILES)
    for q in QUANTILES:
        np.testing.assert_allclose(found.pfe[str(q)], np.quantile(exposure, q, axis=1), rtol=1e-11)
    np.testing.assert_allclose(found.ee, exposure.mean(1), rtol=1e-12)
    np.testing.assert_allclose(found.discounted_ene, (np.maximum(-values, 0) / numeraire).mean(1), rtol=1e-12)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def test_errors_of_independent_scenarios_match_the_theory():
    count = 4000
    found = jlsmc.measure(5 + np.random.default_rng(0).normal(size=(400, count)), pfe=(0.95, 0.99))
    # The mean of 400 variances, each with 15 degrees of freedom, is good to 2%.
    np.testing.assert_allclose(np.sqrt(np.mean(found.ee_error**2)), count**-0.5, rtol=0.04)
    for q, rtol in ((0.95, 0.06), (0.99, 0.15)):
        exact = (q * (1 - q) / count) ** 0.5 / stats.norm.pdf(stats.norm.ppf(q))
        np.testing.assert_allclose(np.sqrt(np.mean(found.pfe_error[str(q)] ** 2)), exact, rtol=rtol)


def test_the_derivative_of_pfe_is_the_quantiles_and_not_one_scenarios():
    z, noise = np.random.default_rng(1).normal(size=(2, 1, 100_000))
    # The noise averages out of the quantile's derivative, but would swamp any single scenario's.
    slope = jax.grad(lambda t: jlsmc.measure(z + t * (z + noise)).pfe["0.95"][0])(0.0)
    agrees(slope, 3000**-0.5, stats.norm.ppf(0.95))


def test_a_far_quantiles_error_covers_it():
    count, exact = 2048, np.exp(0.3 * stats.norm.ppf(0.999))
    values = np.exp(0.3 * np.random.default_rng(0).standard_normal((200, count)))
    found = jlsmc.measure(values, np.ones_like(values), pfe=[0.999])
    gaps, errors = found.pfe["0.999"] - exact, found.pfe_error["0.999"]
    assert np.mean(np.abs(gaps) < 2 * errors) > 0.9 and np.median(errors) < 1.5 * np.sqrt(np.mean(gaps**2))


def test_a_quantiles_error_is_its_spread_at_the_edge_of_a_dense_region():
    """The density falls twentyfold just below the quantile, as it does above an exercise boundary."""
    shares = np.random.default_rng(0).random((200, 2048))
    values, exact = (np.interp(x, [0, 0.948, 1], [0, 1, 2.1]) for x in (shares, 0.95))
    found = jlsmc.measure(values, np.ones_like(values))
    gaps, errors = found.pfe["0.95"] - exact, found.pfe_error["0.95"]
    assert np.median(errors) == pytest.approx(np.sqrt(np.mean(gaps**2)), rel=0.3)


@pytest.mark.parametrize("miss", [0.002, 0.05, 0.5])
def test_a_quantiles_valuation_error_covers_scattered_misses_of_any_size(miss):
    exact, noise, draws = np.random.default_rng(0).standard_normal((3, 200, 2048))
    # As under `nested`, the draws are sized for a mean over 16 replicates.
    found = jax.jit(quantile, static_argnums=(4, 5))(
        np.maximum(exact + miss * noise, 0), miss * draws / 4, None, None, 2048, 0.95
    )
    gaps = np.asarray(found[:, 0]) - np.quantile(exact, 0.95, axis=1)
    errors = np.linalg.norm(found[:, VALUATION], axis=1)
    assert np.mean(np.abs(gaps) < 2 * errors) > 0.9 and np.median(errors) < 2 * np.sqrt(np.mean(gaps**2))


def test_a_quantile_within_a_barriers_ramp_moves_with_the_barrier():
    spots = stats.norm.ppf((np.random.default_rng(0).permutation(2**16) + 0.5) / 2**16)[None]

    def pfe(barrier):
        survival = step(barrier - spots, 1.0, Smoothing.RAMP)
        return quantile(10 + spots, None, survival, None, 2**16, 0.99)[0, 0]

    # Below the barrier and above the quantile lies 1% of the probability.
    exact = stats.norm.pdf(0.2) / stats.norm.pdf(stats.norm.ppf(stats.norm.cdf(0.2) - 0.01))
    assert jax.jit(jax.grad(pfe))(0.2) == pytest.approx(exact, rel=0.1)
