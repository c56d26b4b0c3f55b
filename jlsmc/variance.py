"""The variance theory of Least Squares Monte Carlo (Krepkiy, Lakhany and Zhang, section 2).

`payoffs` are [scenarios, paths], `design` is X [scenarios, columns], and H = X (X'X)^+ X'. A `covariance`
of the Monte Carlo prices may be one variance for all, a variance for each scenario, or the full matrix.
Only `hat_matrix`, and `full=True`, build a matrix of scenarios by scenarios.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ._arrays import matmul, safe_divide
from ._errors import JobError
from ._execution.settings import standard_settings

__all__ = [
    "ErrorSplit",
    "error_split",
    "fitted_covariance",
    "hat_matrix",
    "homoskedastic_variance",
    "leverages",
    "mc_covariance",
    "trace_ratio",
]


def _deviations(payoffs: ArrayLike) -> Float[Array, "scenarios paths"]:
    """D, such that the estimate of the covariance is D D'."""
    payoffs = jnp.asarray(payoffs, float)
    if payoffs.ndim != 2 or payoffs.shape[1] < 2:
        raise JobError(
            f"payoffs: expected the shape (scenarios, paths) with at least two paths, not {payoffs.shape}"
        )
    paths = payoffs.shape[1]
    return (payoffs - payoffs.mean(1, keepdims=True)) / (paths * (paths - 1)) ** 0.5


def _orthonormal(design: ArrayLike) -> Float[Array, "scenarios columns"]:
    """Q with H = Q Q', and a zero column for each that the design's rank lacks."""
    design = jnp.asarray(design, float)
    if design.ndim != 2:
        raise JobError(f"design: expected the shape (scenarios, columns), not {design.shape}")
    # An SVD has no derivative at equal singular values, which an orthonormal basis always has. So it only
    # finds a well-conditioned set of columns, and a Cholesky factor carries the derivative.
    fixed = jax.lax.stop_gradient(design)
    sizes = safe_divide(1, jnp.linalg.norm(fixed, axis=0))
    _, singular, rotation = jnp.linalg.svd(fixed * sizes, full_matrices=False)
    kept = singular > singular[0] * jnp.finfo(design.dtype).eps * max(design.shape) ** 0.5 * 10
    columns = matmul(design * sizes, rotation.T * safe_divide(1, kept * singular))
    factor = jnp.linalg.cholesky(matmul(columns.T, columns) + jnp.diag(~kept))
    return jax.scipy.linalg.solve_triangular(factor, columns.T, lower=True).T


@standard_settings()
def mc_covariance(payoffs: ArrayLike, *, full: bool = False) -> Array:
    """The unbiased estimate of the Monte Carlo prices' covariance: its diagonal, unless `full`."""
    deviations = _deviations(payoffs)
    return matmul(deviations, deviations.T) if full else jnp.sum(deviations**2, 1)


@standard_settings()
def homoskedastic_variance(payoffs: ArrayLike) -> Float[Array, ""]:
    """The estimate of the prices' variance, if it is the same on every scenario."""
    return mc_covariance(payoffs).mean()


@standard_settings()
def leverages(design: ArrayLike) -> Float[Array, " scenarios"]:
    """The diagonal of H. It sums to the design's rank."""
    return jnp.sum(_orthonormal(design) ** 2, 1)


@standard_settings()
def hat_matrix(design: ArrayLike) -> Float[Array, "scenarios scenarios"]:
    """H itself."""
    basis = _orthonormal(design)
    return matmul(basis, basis.T)


def _projected(basis: Array, covariance: ArrayLike | None, payoffs: ArrayLike | None) -> tuple[Array, Array]:
    """Q' Sigma Q, and the trace of Sigma."""
    if (covariance is None) == (payoffs is None):
        raise JobError("covariance: give either a covariance or the payoffs to estimate the full one from")
    if covariance is None:
        deviations = _deviations(payoffs)  # type: ignore[arg-type]
        loadings = matmul(basis.T, deviations)
        return matmul(loadings, loadings.T), jnp.sum(deviations**2)
    covariance = jnp.asarray(covariance, float)
    count = len(basis)
    if covariance.shape not in ((), (count,), (count, count)):
        raise JobError(
            f"covariance: expected the shape (), ({count},) or ({count}, {count}), not {covariance.shape}"
        )
    if covariance.ndim == 2:
        return matmul(basis.T, matmul(covariance, basis)), jnp.trace(covariance)
    return matmul(basis.T * covariance, basis), jnp.broadcast_to(covariance, count).sum()


@standard_settings()
def fitted_covariance(
    design: ArrayLike,
    covariance: ArrayLike | None = None,
    *,
    payoffs: ArrayLike | None = None,
    full: bool = False,
) -> Array:
    """H Sigma H, the covariance of the fitted values: its diagonal, unless `full`.

    With `payoffs` in place of `covariance`, Sigma is their full estimate, which is never built.
    """
    basis = _orthonormal(design)
    left = matmul(basis, _projected(basis, covariance, payoffs)[0])
    return matmul(left, basis.T) if full else jnp.sum(left * basis, 1)


@standard_settings()
def trace_ratio(
    design: ArrayLike, covariance: ArrayLike | None = None, *, payoffs: ArrayLike | None = None
) -> Float[Array, ""]:
    """tr(H Sigma H) / tr(Sigma): at most 1, and rank / scenarios for equal variances."""
    projected, total = _projected(_orthonormal(design), covariance, payoffs)
    return safe_divide(jnp.trace(projected), total)


class ErrorSplit(NamedTuple):
    """Two orthogonal vectors whose sum is the fitted values less the exact ones."""

    deterministic: Float[Array, " scenarios"]
    monte_carlo: Float[Array, " scenarios"]


@standard_settings()
def error_split(design: ArrayLike, estimates: ArrayLike, exact: ArrayLike) -> ErrorSplit:
    """What the basis cannot follow, (H - I) `exact`, and the noise it keeps, H (`estimates` - `exact`)."""
    basis = _orthonormal(design)
    exact = jnp.asarray(exact, float)
    return ErrorSplit(
        matmul(basis, matmul(exact, basis)) - exact,
        matmul(basis, matmul(jnp.asarray(estimates, float) - exact, basis)),
    )
