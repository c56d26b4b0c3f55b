import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import make_lsq_spline

import jlsmc

RNG = np.random.default_rng(0)
X, Z = RNG.uniform(60, 140, 400), RNG.normal(size=400)
Y = np.maximum(X - 100, 0) + RNG.normal(size=400)
BASES = [jlsmc.Polynomial(3), jlsmc.StrikeDummy(100.0), jlsmc.Spline(6)]


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@jax.jit
def fitted(basis, x, y, weights=None):
    return jlsmc.project(basis, x, y, weights=weights)(x)


def least_squares(design, y=Y):
    return design @ np.linalg.lstsq(design, y)[0]


def test_forsythe_polynomials_are_orthonormal_and_span_the_monomials():
    projection = jax.jit(jlsmc.project)(jlsmc.Polynomial(5), X, Y)
    design = np.asarray(projection.design(X))
    np.testing.assert_allclose(design.T @ design / len(X), np.eye(6), atol=1e-10)
    np.testing.assert_allclose(projection(X), np.polynomial.Polynomial.fit(X, Y, 5)(X), atol=1e-9)


def test_several_regressors_enter_up_to_a_total_degree():
    design = np.stack([(X / 100) ** i * Z**j for i in range(4) for j in range(4 - i)], 1)
    np.testing.assert_allclose(fitted(BASES[0], np.stack([X, Z], 1), Y), least_squares(design), atol=1e-8)


def test_the_strike_dummy_spans_the_papers_eight_columns():
    powers = np.vander(X / 100 - 1, 4)
    np.testing.assert_allclose(
        fitted(BASES[1], X, Y), least_squares(np.hstack([powers, powers * (X >= 100)[:, None]])), atol=1e-8
    )


def test_splines_match_scipy_and_go_on_in_straight_lines():
    knots, order = np.quantile(X, np.linspace(0, 1, 7)), np.argsort(X)
    exact = make_lsq_spline(X[order], Y[order], np.pad(knots, 3, mode="edge"))
    projection = jax.jit(jlsmc.project)(BASES[2], X, Y)
    np.testing.assert_allclose(projection(X), exact(X), atol=1e-7)
    np.testing.assert_allclose(
        projection([200.0]), exact(X.max()) + exact(X.max(), 1) * (200 - X.max()), rtol=1e-7
    )


def test_a_users_basis_may_close_over_its_sample():
    class Waves(jlsmc.Basis):
        def features(self, sample):
            top = sample.regressors.max()
            return lambda x: jnp.cos(jnp.arange(5) * x[0] / top * 3)

    np.testing.assert_allclose(
        fitted(Waves(), X, Y), least_squares(np.cos(np.outer(X / X.max() * 3, range(5)))), atol=1e-7
    )


def test_the_derivative_through_regressors_targets_and_weights_is_that_of_the_solution():
    def outcome(t):
        return fitted(BASES[0], X + t * Z, Y * (1 + t * Z), 1 + t * Z / 10)[7]

    np.testing.assert_allclose(jax.grad(outcome)(0.0), (outcome(1e-5) - outcome(-1e-5)) / 2e-5, rtol=1e-6)


def test_the_ridge_does_not_shrink_a_derivative_in_float32():
    x, line = X.astype(np.float32), (2 * X).astype(np.float32)

    def mean_fit(scale, shift):
        return fitted(jlsmc.Spline(24), x + shift, scale * line).mean()

    with jax.enable_x64(False):
        to_scale, to_shift = jax.grad(mean_fit, (0, 1))(1.0, 0.0)
    # The fit of a line is that line, wherever its points are.
    assert to_scale == pytest.approx(2 * X.mean(), rel=2e-6)
    assert to_shift == pytest.approx(0, abs=4e-6)


@pytest.mark.parametrize("basis", BASES, ids=lambda basis: basis.type)
def test_values_and_gradients_stay_finite_whatever_the_rank(basis):
    both = jax.jit(jax.value_and_grad(lambda x, y, w: (w * fitted(basis, x, y, w)).sum(), (0, 1, 2)))
    two = np.where(np.arange(400) < 2, 1.0, 0)
    for x, weights in (
        (np.full(400, 100.0), np.ones(400)),
        (0 * X, np.ones(400)),
        (X, np.zeros(400)),
        (X, two),
    ):
        total, gradients = both(x, Y, weights)
        np.testing.assert_allclose(total, (weights * Y).sum(), rtol=1e-8)
        assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_slopes_let_differential_regression_find_a_cubic_from_two_points():
    x, cubic = np.array([-1.0, 2.0]), np.polynomial.Polynomial([1, -2, 0.5, 3])

    class Monomials(jlsmc.Basis):
        def features(self, sample):
            return lambda x: jnp.stack([1 + 0 * x[0], x[0], x[0] ** 2, x[0] ** 3])

    projection = jlsmc.project(jlsmc.Differential(Monomials()), x, cubic(x), slopes=cubic.deriv()(x))
    np.testing.assert_allclose(projection.coefficients, cubic.coef, atol=1e-8)


def test_a_network_follows_a_kink_that_a_cubic_cannot():
    x = RNG.normal(size=(2000, 4))
    y = np.abs(x.sum(1))
    network, cubic = (np.std(fitted(basis, x, y) - y) for basis in (jlsmc.Neural(steps=300), BASES[0]))
    assert network < cubic / 4


def test_mismatched_shapes_are_refused():
    with pytest.raises(jlsmc.JobError, match="targets"):
        jlsmc.project(BASES[0], X, Y[:-1])
