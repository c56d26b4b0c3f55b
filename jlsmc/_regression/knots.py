"""Where the automatic basis puts its knots, and which regressor it puts them on."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, matmul, safe_divide, safe_sqrt
from .bases import Sample
from .solve import factorise, gram, substitute
from .splines import increasing

_SAMPLE = 256
# A regressor is dropped if the earlier ones explain all but this share of its deviation. Scaling up less
# would scale up float32's rounding, and every move of a parameter, a thousand times.
_REDUNDANT = 1e-3
# The sample's quantiles at normal scores from -2 to 2.
_SCORES = tuple(k / 2 for k in range(-4, 5))
_RANKS = tuple(statistics.NormalDist().cdf(score) for score in _SCORES)


def place_knots(
    values: Float[Array, " points"], levels: Float[Array, "levels 2"], intervals: int, proportional: Scalar
) -> Float[Array, " knots"]:
    """Knots that span the values, and crowd where those are dense and around each (level, width).

    They are placed in asinh(value / unit). For values that move `proportional`ly, as spots do, the unit is
    small, and distances are ratios; otherwise it is large, and they are differences.
    """
    low = values.min()
    high = values.max()
    centres, widths = levels.T
    tiny = jnp.finfo(values.dtype).tiny ** 0.25
    # Values of either sign bend from two widths below a level, in ratio, upwards.
    below = jnp.where(centres > 0, centres * jnp.exp(-2 * safe_divide(widths, centres)), jnp.inf)
    linear = 100 * jnp.maximum(-low, high)
    unit = jnp.where(proportional, jnp.where(low > 0, low, below.min(initial=jnp.inf)), jnp.inf)
    unit = jnp.clip(unit, tiny**3 * linear, linear) + tiny**2
    sample = jnp.sort(values[:: max(len(values) // _SAMPLE, 1) | 1])
    marks = jnp.concatenate(
        [sample[(np.array(_RANKS) * len(sample)).astype(int)], jnp.stack([low, high]), centres]
    )
    quantiles, ends, centres = jnp.split(jnp.arcsinh(marks / unit), [len(_RANKS), len(_RANKS) + 2])
    quantiles = increasing(quantiles)
    widths = widths / jnp.hypot(levels[:, 0], unit)
    middle = quantiles[6] - quantiles[2]
    centres = jnp.append(centres, quantiles[4])
    widths = jnp.clip(jnp.append(1.5 * widths, middle / 2), middle * 1e-3 + tiny, 1e6)
    near = centres[:, None] + widths[:, None] * np.sinh(np.linspace(-12, 12, 49))
    support = jnp.sort(jnp.clip(jnp.concatenate([near.ravel(), quantiles, ends]), *ends))
    # Knots thin out geometrically from each centre, and faster still beyond ten widths.
    reach = jnp.arcsinh((support[:, None] - centres) / widths)
    mass = _interpolate(support, quantiles, jnp.array(_SCORES))
    mass += (0.75 * jnp.clip(reach, -3, 3) + 0.25 * reach).sum(1)
    knots = _interpolate(mass[0] + (mass[-1] - mass[0]) * np.linspace(0, 1, intervals + 1), mass, support)
    return unit * jnp.sinh(increasing(knots))


def _interpolate(
    at: Float[Array, " points"], xs: Float[Array, " nodes"], ys: Float[Array, " nodes"]
) -> Float[Array, " points"]:
    """`jnp.interp` as one sum of ramps, which compiles to a tenth of the kernels."""
    gaps = jnp.diff(xs)
    shares = jnp.clip((at[:, None] - xs[:-1]) / jnp.where(gaps > 0, gaps, 1), 0, 1)
    return ys[0] + jnp.sum(shares * jnp.diff(ys), 1)


def follows_first(regressors: Float[Array, "points regressors"]) -> Bool[Array, " regressors"]:
    """Which later regressors are smooth functions of the first, by which the points are in order.

    Such a one lies on the straight line between its two neighbours. It adds nothing to a spline in the first,
    and the two would fight over the fit's derivative.
    """
    before, here, after = regressors[:-2], regressors[1:-1], regressors[2:]
    share = safe_divide(here[:, :1] - before[:, :1], after[:, :1] - before[:, :1])
    misses = jnp.mean((here - before - share * (after - before)) ** 2, 0)
    return (misses < _REDUNDANT**2 * regressors.var(0)) & (np.arange(regressors.shape[1]) > 0)


def whitening(sample: Sample) -> tuple[Float[Array, " regressors"], Float[Array, "regressors regressors"]]:
    """The mean, and a lower matrix that makes the regressors orthonormal or, if redundant, zero.

    Gram and Schmidt's steps work on the data, since a covariance matrix would halve float32's digits.
    """
    mean = sample.mean(sample.regressors)
    eps = jnp.finfo(sample.regressors.dtype).eps
    centred = sample.regressors - mean
    deviation = safe_sqrt(sample.mean(centred**2))
    inverse = safe_divide(1, jnp.where(deviation > 1000 * eps * jnp.abs(mean), deviation, 0))

    def remove(rest: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        columns, matrix = rest
        products = sample.mean(columns * columns[:, k, None])
        unit = safe_divide(1, safe_sqrt(jnp.where(products[k] > _REDUNDANT**2, products[k], 0)))
        shares = products * unit**2
        return (columns - columns[:, k, None] * shares, matrix - shares[:, None] * matrix[k]), unit * matrix[
            k
        ]

    return mean, jax.lax.scan(remove, (centred * inverse, jnp.diag(inverse)), jnp.arange(len(mean)))[1]


def choose_direction(sample: Sample) -> Float[Array, " regressors"]:
    """The combination of the regressors along which the targets bend.

    The candidates are the first few regressors and the direction of the best linear fit. The winner
    explains most with a small model of the same form as the final one.
    """
    mean, matrix = whitening(sample)
    white = matmul(sample.regressors - mean, matrix.T)
    targets = sample.targets - sample.mean(sample.targets)
    candidates = jnp.concatenate(
        [jnp.eye(len(mean))[:3], matmul(sample.mean(white * targets[:, None]), matrix)[None]]
    )

    def explained(direction: Array) -> Array:
        index = matmul(sample.regressors - mean, direction)
        index = safe_divide(index, safe_sqrt(sample.mean(index**2)))[:, None]
        fine, coarse = (jnp.maximum(index - np.linspace(-2, 2, count), 0) for count in (13, 3))
        multipliers = jnp.concatenate([jnp.ones_like(index), index, coarse], 1)[:, :, None] * white[:, None]
        design = jnp.concatenate([jnp.ones_like(index), fine, multipliers.reshape(len(index), -1)], 1)
        moments = matmul(targets * sample.weights, design)[None]
        return jnp.sum(moments * substitute(factorise(gram(design, sample.weights)), moments))

    return candidates[jnp.argmax(jax.lax.map(explained, candidates))]
