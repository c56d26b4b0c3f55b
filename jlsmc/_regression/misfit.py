"""A lack-of-fit test: how much of the residuals is structure that the basis missed, and not noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import matmul, namespace, quotient, safe_divide, safe_sqrt
from .bases import Sample

_BINS = 24
# Structure counts only beyond this many standard deviations of what noise alone would show.
_SIGNIFICANCE = 3.0


def excess(residuals: Float[Array, "... rows points"]) -> Float[Array, "..."]:
    """The root of the sum of squares of row 0, beyond what the other rows' noise explains."""
    xp = namespace(residuals)
    draws = residuals.shape[-2] - 1
    # Squares of squares would overflow float32.
    unit = xp.abs(residuals).max((-2, -1), keepdims=True)
    residuals = residuals * quotient(xp.ones_like(unit), unit)
    free = draws - 1
    squares = residuals[..., 0, :] ** 2
    noises = residuals[..., 1:, :]
    variances = xp.mean(noises**2, -2)
    # Quasi-random noise is correlated between points, and then scatters more than their variances suggest.
    # This is the unbiased estimate of the trace of its squared covariance.
    products = (matmul if xp is jnp else xp.matmul)(noises, noises.swapaxes(-2, -1)) / draws
    trace = (
        ((products**2).sum((-2, -1)) - variances.sum(-1) ** 2 / free) * free**2 / ((free - 1) * (free + 2))
    )
    scatter = xp.sqrt(2 * (1 + 1 / draws) * xp.maximum((variances**2).sum(-1), trace))
    # Where the noise has few independent parts its sum of squares has a long tail, so the test is on its log.
    noise = variances.sum(-1)
    explained = noise * xp.exp(_SIGNIFICANCE * quotient(scatter, noise))
    return unit[..., 0, 0] * xp.sqrt(xp.maximum(squares.sum(-1) - explained, 0))


def misfit(
    residuals: Float[Array, "rows points"],
    regressors: Float[Array, "points regressors"],
    weights: Float[Array, " points"],
    pointwise: bool = True,
) -> Array:
    """The root mean square of the structure in row 0 of `residuals`; the other rows are draws of noise.

    Residuals are averaged in bins along each regressor, and if `pointwise` also taken one by one. Each
    grouping gives a lower bound on the misfit, and the largest is returned.
    """
    sample = Sample(regressors, residuals[0], weights)
    centred = regressors - sample.mean(regressors)
    scores = safe_divide(centred, safe_sqrt(sample.mean(centred**2)))
    bins = jnp.clip((_BINS * (0.5 + scores / 6)).astype(jnp.int32), 0, _BINS - 1)
    weighted = jnp.concatenate([weights[None], residuals * weights]).T
    sums = jax.vmap(lambda groups: jax.ops.segment_sum(weighted, groups, _BINS).T, 1)(bins)
    binned = excess(safe_divide(sums[:, 1:], jnp.sqrt(sums[:, :1])))
    single = excess(residuals * jnp.sqrt(weights)) if pointwise else 0
    return safe_divide(jnp.maximum(binned.max(), single), jnp.sqrt(weights.sum()))
