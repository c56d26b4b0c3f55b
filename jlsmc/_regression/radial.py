"""The basis for values that bend in several directions: radial functions, in a metric that the data choose.

    f(x) = c + (1 + b) guess(x) + m(x) [ a + l'u + sum_j w_j / sqrt(1 + |A u - z_j|^2) ]

u are the regressors, standardised, and m is the size that the value's gap to the guess may reach. The centres
z_j are points of the design, and the weights minimise the squared misses plus a multiple of the kernel's own
norm. A is a root of the mean outer product of a smaller fit's gradients, which stretches the directions in
which the value moves and shrinks the rest (Radhakrishnan, Beaglehole, Pandit and Belkin, "Mechanism for
feature learning in neural networks and backpropagation-free machine learning models", 2024).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Module, Scalar, matmul, safe_divide, safe_sqrt
from .._spec import replace
from .solve import correction, factorise, frozen, gram, substitute

# The design's deviation about its middle, in widths of a radial function.
_EXTENT = 0.6
_PILOT = 96
_PENALTIES = (1e-4, 1e-3, 1e-2, 1e-1)


class Points(NamedTuple):
    """`guess` is a first guess at the value, and `spread` the size of its error, in any unit."""

    regressors: Float[Array, "points regressors"]
    guess: Float[Array, " points"]
    spread: Float[Array, " points"]


class RadialFrame(Module):
    """u = (asinh(regressors / `units`) - `mean`) x `factor`, which is a logarithm far from 0."""

    units: Float[Array, " regressors"]
    mean: Float[Array, " regressors"]
    factor: Float[Array, " regressors"]
    usual_spread: Scalar
    metric: Float[Array, "regressors regressors"]
    centres: Float[Array, "centres regressors"]

    def standardised(self, points: Points) -> Float[Array, "points regressors"]:
        return (jnp.arcsinh(points.regressors * safe_divide(1, self.units)) - self.mean) * self.factor

    def sizes(self, points: Points) -> Float[Array, " points"]:
        return 0.5 + points.spread * safe_divide(1, self.usual_spread)

    def radial(self, places: Float[Array, "points regressors"]) -> Float[Array, "points centres"]:
        return jax.lax.rsqrt(1 + _squared_distances(places, self.centres))

    def design(self, points: Points) -> Float[Array, "points columns"]:
        u = self.standardised(points)
        one = jnp.ones((len(points.guess), 1))
        # Less their usual height, the columns are far enough apart for float32.
        varying = jnp.concatenate([one, u, self.radial(matmul(u, self.metric)) - 0.75], 1)
        guess = points.guess[:, None] * safe_divide(1, self.usual_spread)
        return jnp.concatenate([one, guess, self.sizes(points)[:, None] * varying], 1)


class Radial(Module):
    """Row 0 of `coefficients` is the estimate, and each further row a draw of its error."""

    frame: RadialFrame
    coefficients: Float[Array, "rows columns"]

    def _with_fixed_basis(self) -> "Radial":
        return Radial(frozen(self.frame), self.coefficients)

    def __call__(self, points: Points) -> Float[Array, "rows points"]:
        return matmul(self.coefficients, self.frame.design(points).T).at[0].add(points.guess)


def _squared_distances(places: Array, centres: Array) -> Float[Array, "points centres"]:
    squares = jnp.sum(places**2, 1)[:, None] + jnp.sum(centres**2, 1)
    return squares - 2 * matmul(places, centres.T)


def _usual(sizes: Float[Array, "points columns"]) -> Float[Array, " columns"]:
    """The mean without the largest, which in a wide distribution would be all of it."""
    for _ in range(4):
        sizes = jnp.minimum(sizes, 8 * sizes.mean(0))
    return sizes.mean(0)


def _placed(frame: RadialFrame, u: Array, metric: Array, count: int) -> RadialFrame:
    """With `count` centres, whose density is nearer to even than the design's."""
    places = matmul(u, metric)
    stretch = safe_divide(_EXTENT, safe_sqrt(places.var(0).sum()))
    places = places * stretch
    distances = _squared_distances(places, places[:: max(len(places) // 64, 1)])
    sparse = jnp.cumsum(jax.lax.rsqrt(jnp.mean((jnp.abs(distances) + 1e-3) ** -2, 1)) ** 0.5)
    chosen = jnp.sum(sparse[:-1] < sparse[-1] * (np.arange(count)[:, None] + 0.5) / count, 1)
    return replace(frame, metric=metric * stretch, centres=places[chosen])


def _norm(frame: RadialFrame) -> Float[Array, "columns columns"]:
    kernel = frame.radial(frame.centres) + 1e-5 * jnp.eye(len(frame.centres))
    return jax.scipy.linalg.block_diag(jnp.eye(3 + len(frame.mean)), kernel)


def _frame(points: Points, gaps: Float[Array, " points"], count: int) -> tuple[RadialFrame, Array]:
    """The basis, and the points' weights."""
    usual = _usual(jnp.abs(jnp.column_stack([points.regressors, points.spread])))
    scaled = jnp.arcsinh(points.regressors * safe_divide(1, usual[:-1]))
    eye = jnp.eye(len(usual) - 1)
    deviation = scaled.std(0)
    factor = safe_divide(1, jnp.where(deviation > 1000 * jnp.finfo(scaled.dtype).eps, deviation, 0))
    # A spread that is only rounding says nothing of where the gaps are large.
    spread = jnp.maximum(usual[-1], 1e-3 * _usual(jnp.abs(jnp.column_stack([points.guess, gaps]))).max())
    frame = RadialFrame(usual[:-1], scaled.mean(0), factor, spread, eye, eye)
    u = frame.standardised(points)
    sizes = frame.sizes(points)
    weights = 1 / (sizes * jnp.maximum(sizes / 4, 1))
    weights /= jnp.mean(weights * sizes**2)
    pilot = _placed(frame, u, eye, _PILOT)
    design = pilot.design(points)
    places = matmul(u, pilot.metric)
    factors = factorise(gram(design, weights) + 0.01 * _norm(pilot))
    found = substitute(factors, matmul(gaps * weights, design)[None])[0] * safe_divide(1, spread)
    pulls = pilot.radial(places) ** 3 * found[-_PILOT:]
    slopes = matmul(matmul(pulls, pilot.centres) - pulls.sum(1)[:, None] * places, pilot.metric.T)
    strengths, directions = jnp.linalg.eigh(gram(slopes + found[3:-_PILOT], weights * sizes**2))
    metric = directions * (jnp.abs(safe_divide(strengths, strengths[-1])) + 1e-4) ** 0.25
    return _placed(frame, u, metric, count), weights


def fit_radial(
    points: Points, targets: Float[Array, "rows points"], centres: int
) -> tuple[Radial, Float[Array, "rows points"]]:
    """The fit whose penalty minimises Mallows's estimate of its error, and its values on the points."""
    gaps = targets.at[0].add(-points.guess)
    frame, weights = _frame(frozen(points), frozen(gaps[0]), min(centres, len(points.guess) // 4))
    design = frame.design(points)
    norm = _norm(frame)
    matrix = gram(design, weights)
    moments = frozen(matmul(gaps * weights, design))
    guesses = jax.lax.map(
        lambda size: substitute(factorise(matrix + size * norm), moments), jnp.array(_PENALTIES)
    )
    misses = frozen(jnp.sum(weights * (gaps[0] - matmul(guesses[:, 0], design.T)) ** 2, 1))
    draws = len(gaps) - 1
    share = len(matrix) / (2 * len(weights) - len(matrix))
    # What the basis cannot follow acts as further noise, on about half of the columns' degrees of freedom.
    unexplained = jnp.maximum(misses - jnp.sum(weights * frozen(gaps[1:]) ** 2) / draws, 0)
    errors = misses + 2 * (jnp.sum(guesses[:, 1:] * moments[1:], (1, 2)) / draws + share * unexplained)
    best = jnp.argmin(jnp.nan_to_num(errors, nan=jnp.inf))
    penalty = jnp.array(_PENALTIES)[best] * norm
    found = guesses[best] + correction(
        factorise(matrix + penalty), design, gaps, weights, guesses[best], penalty
    )
    return Radial(frame, found), matmul(found, design.T).at[0].add(points.guess)
