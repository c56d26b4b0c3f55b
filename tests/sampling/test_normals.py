import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jlsmc._sampling import construction, hashing, sobol


def test_direction_numbers_give_scipys_points():
    directions = np.asarray(sobol._reverse(jnp.asarray(sobol._directions(300, 8))))
    gray = np.arange(256) ^ (np.arange(256) >> 1)
    points = np.bitwise_xor.reduce((gray[:, None, None] >> np.arange(8) & 1) * directions, -1) / 2**32
    np.testing.assert_array_equal(points, stats.qmc.Sobol(300, scramble=False).random(256))


def test_scrambled_points_keep_one_in_every_cell():
    points = np.asarray(hashing.uniform(sobol.sobol(np.uint32(7), jnp.arange(256), 20, 256)))
    assert (np.sort((points * 256).astype(int), 1) == np.arange(256)).all()
    assert len({(int(16 * x), int(16 * y)) for x, y in points[:2].T}) == 256


def test_each_scrambled_point_is_uniform_and_independent_across_dimensions():
    points = np.asarray(
        hashing.uniform(sobol.sobol(hashing.fold(0, jnp.arange(4000)), jnp.full(4000, 5), 3, 8))
    )
    assert min(stats.kstest(row, "uniform").pvalue for row in points) > 1e-3
    assert np.abs(np.corrcoef(points) - np.eye(3)).max() < 4 / 4000**0.5


def test_hashed_normals_are_normal_and_uncorrelated_between_neighbouring_keys():
    draws = np.asarray(
        hashing.normal(hashing.fold(hashing.fold(1, jnp.arange(6))[:, None], jnp.arange(100_000)))
    )
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert (
        np.abs(np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]])) - np.eye(12)).max() < 4.5 / 100_000**0.5
    )


def test_the_extreme_bits_give_finite_opposite_normals():
    low, high = hashing.normal(jnp.array([0, 2**32 - 1], jnp.uint32))
    assert -low == high and 5 < high < 6


@pytest.mark.parametrize("first", [0, 4, 8])
def test_modes_are_the_principal_components_of_the_remaining_walk(first):
    with jax.enable_x64(True):
        modes = np.asarray(construction.principal_modes(3, 10, first, 9))
    steps = np.arange(1, 10 - first)
    components = np.linalg.eigh(np.minimum.outer(steps, steps))[1][:, ::-1].T[:3]
    paths = np.cumsum(modes[: len(components), first:9], 1)
    np.testing.assert_allclose(np.abs((paths * components).sum(1)), np.linalg.norm(paths, axis=1))
    np.testing.assert_allclose(modes @ modes.T, np.diag(np.arange(3) < len(steps)), atol=1e-12)


def test_times_asked_for_one_by_one_lie_on_one_bridge():
    times, count = np.array([0.0, 0.1, 0.37, 0.38, 0.9]), 200_000
    points = np.array([construction.bridge(np.uint32(3), time, 0, jnp.arange(count)) for time in times])
    exact = np.minimum.outer(times, times) - np.outer(times, times)
    np.testing.assert_allclose(np.cov(points), exact, atol=4 * 0.25 * (2 / count) ** 0.5)
