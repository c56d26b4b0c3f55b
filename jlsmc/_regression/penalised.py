"""Fits the automatic basis by penalised least squares (Eilers and Marx's P-splines, 1996).

    minimise  sum_i w_i (y_i - f(x_i))^2 / m(x_i)^2  +  penalty x the squared second differences of f / m

m is the size that the targets may reach at x. Without it, a call's values on a spot that ranges over ten
orders of magnitude would leave the errors of the largest on all the others.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, materialised, matmul, safe_divide
from .solve import correction, factorise, frozen, gram, substitute
from .splines import bspline_pieces, greville, spline_row
from .surface import Frame, Surface

_NEIGHBOURS = 12


class Penalties(NamedTuple):
    """Those to try on the fine and on the coarse splines, per point and coefficient."""

    fine: tuple[float, ...]
    coarse: tuple[float, ...]


class Solution(NamedTuple):
    """`local_mean` smooths a positive number for each point into a positive spline of the main regressor."""

    surface: Surface
    fitted: Float[Array, "rows points"]
    local_mean: Callable[[Float[Array, " points"]], Float[Array, "pieces 4"]]


def _size(knots: Array, main: Float[Array, " points"], targets: Array) -> Callable[[Array], Array]:
    """m: it grows in a straight line from the middle knot to where the targets are largest."""
    middle = knots[len(knots) // 2]
    unit = knots[3 * len(knots) // 4] - knots[len(knots) // 4]
    reach = (main[jnp.argmax(jnp.abs(targets))] - middle) / unit
    return lambda x: 1 + jnp.clip(jnp.sign(reach) * (x - middle) / unit, 0, jnp.minimum(jnp.abs(reach), 1e12))


def _reliability(draws: Float[Array, "draws points"]) -> Float[Array, " points"]:
    """Weights that fall where the noise is above its usual size. The points are in order.

    A point's noise is judged from its neighbours alone: its own would tie its weight to its luck.
    """
    noise = jnp.mean(draws**2, 0)
    window = jnp.ones(2 * _NEIGHBOURS + 1).at[_NEIGHBOURS].set(0)
    local = jnp.convolve(jnp.pad(noise, _NEIGHBOURS, mode="reflect"), window, "valid", precision="highest")
    # The mean keeps the usual size meaningful where most points have no noise at all.
    ranked = jnp.sort(local[:: len(local) // 64][:64])
    usual = jnp.maximum(ranked[48], ranked[:-1].mean())
    return jnp.where((local > usual) & (usual > 0), safe_divide(usual, local).clip(0.01), 1)


def fit_surface(
    frame: Frame,
    regressors: tuple[Float[Array, " points"], ...],
    targets: Float[Array, "rows points"],
    weights: Float[Array, " points"] | None,
    penalties: Penalties,
) -> Solution:
    """The fit with the penalties that minimise the estimated error. Without `weights`, the noise sets them.

    The estimate is Mallows's, with the noise taken from the rows of error draws. Quasi-random noise
    cancels between neighbours far faster than its size suggests, which cross-validation would miss.
    """
    knots = frame.knots
    others = len(frame.whitening)
    wide = knots[:: 2 if others <= 3 else 4]
    fine_pieces = bspline_pieces(knots)
    coarse_pieces = _on_finer(bspline_pieces(wide), wide, knots) if others else fine_pieces[..., :0]

    def row(regressors: tuple[Scalar, ...]) -> tuple[Array, Array]:
        main, *multipliers = frame(regressors)
        splines = spline_row(knots, fine_pieces, main), spline_row(knots, coarse_pieces, main), jnp.ones(1)
        parts = zip(multipliers, splines, strict=True)
        return jnp.asarray(main), jnp.concatenate(
            [
                jnp.outer(materialised(jnp.array(multiplier)), materialised(spline)).ravel()
                for multiplier, spline in parts
                if multiplier
            ]
        )

    main, design = jax.vmap(row)(regressors)
    size = _size(knots, frozen(main), frozen(targets[0]))
    sizes = size(frozen(main))
    weights = _reliability(frozen(targets[1:]) / sizes) if weights is None else weights
    unit = (weights.sum() + 1) / len(knots)
    weights = weights / sizes**2
    fines, coarses, products = frame.multiplier_counts
    splines = fine_pieces.shape[-1]
    columns = design.shape[1]
    split = fines * splines
    end = columns - products
    roughness, ridge = _roughness(knots, size)
    # A slight ridge settles the multipliers that the design leaves open; the main spline has none.
    blocks = [roughness, *[roughness + 1e-6 * ridge] * (fines - 1)]
    on_fine = jnp.pad(jax.scipy.linalg.block_diag(*blocks), (0, columns - split))
    on_coarse = jnp.zeros(())
    if coarses:
        roughness, ridge = _roughness(wide, size)
        # Squares and products must earn their place against more resistance than the regressors.
        stiffness = np.diag(np.where(np.arange(coarses) < others, 1.0, 10.0))
        on_coarse = jax.scipy.linalg.block_diag(
            jnp.zeros((split, split)), jnp.kron(stiffness, roughness + 1e-3 * ridge), 1e-2 * jnp.eye(products)
        )
    matrix = gram(design, weights)
    moments = frozen(matmul(targets * weights, design))
    grid = np.array(list(itertools.product(penalties.fine, penalties.coarse if coarses else [0.0])))

    def penalty(strengths: Array) -> Array:
        return unit * (strengths[0] * on_fine + strengths[1] * on_coarse)

    chosen = penalty(grid[0] if len(grid) == 1 else _best(jnp.asarray(grid), penalty, matrix, moments))
    factor = factorise(matrix + chosen)
    guess = substitute(factor, moments)
    coefficients = guess + correction(factor, design, targets, weights, guess, chosen)

    def cubics(part: Array, multipliers: int, pieces: Array) -> Array:
        shaped = part.reshape(len(part), multipliers, pieces.shape[-1])
        return jnp.einsum("rlk,pck->rplc", shaped, pieces, precision=jax.lax.Precision.HIGHEST)

    def local_mean(values: Array) -> Array:
        sums = matmul(jnp.stack([values * weights, weights]), jnp.abs(design[:, :splines]))
        return matmul(fine_pieces, safe_divide(*sums))

    parts = [cubics(coefficients[:, :split], fines, fine_pieces)]
    parts += [cubics(coefficients[:, split:end], coarses, coarse_pieces)] if coarses else []
    surface = Surface(frame, jnp.concatenate(parts, 2), coefficients[:, end:])
    return Solution(surface, matmul(coefficients, design.T), local_mean)


def _best(
    grid: Float[Array, "trials 2"], penalty: Callable[[Array], Array], matrix: Array, moments: Array
) -> Float[Array, " 2"]:
    guesses = jax.lax.map(lambda strengths: substitute(factorise(matrix + penalty(strengths)), moments), grid)
    # Squared misses relative to the first guess's, since their full sums would round the gaps away.
    moves = guesses[:, 0] - guesses[0, 0]
    pull = moments[0] - matmul(matrix, guesses[0, 0])
    misses = jnp.sum(moves * (matmul(moves, matrix) - 2 * pull), 1)
    optimism = 2 * jnp.sum(guesses[:, 1:] * moments[1:], (1, 2)) / (len(moments) - 1)
    return grid[jnp.argmin(jnp.nan_to_num(misses + optimism, nan=jnp.inf))]


def _roughness(knots: Float[Array, " knots"], size: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The coefficients' squared second differences, which are 0 on a line, and their squares."""
    places = greville(knots)
    eye = np.eye(len(knots) + 2)
    gaps = jnp.diff(places)
    inverse = 1 / size(places)
    slopes = (eye[1:] - eye[:-1]) / gaps[:, None]
    bends = (slopes[1:] - slopes[:-1]) * (2 * inverse[1:-1] / (1 / gaps[1:] + 1 / gaps[:-1]))[:, None]
    return matmul(bends.T, bends), eye * inverse**2  # type: ignore[arg-type, return-value]


def _on_finer(
    pieces: Float[Array, "wide 4 splines"], wide: Array, knots: Array
) -> Float[Array, "pieces 4 splines"]:
    """The cubics of splines on `wide` knots, written on the pieces of the finer `knots`."""
    ratio = (len(knots) - 1) // (len(wide) - 1)
    parent = (np.arange(len(knots) + 1) + ratio - 1) // ratio
    lefts = [jnp.concatenate([k[:1], k]) for k in (knots, wide)]
    widths = [jnp.pad(jnp.diff(k), 1, mode="edge") for k in (knots, wide)]
    offset = (lefts[0] - lefts[1][parent]) / widths[1][parent]
    stretch = widths[0] / widths[1][parent]
    new = np.arange(4)[:, None]
    old = np.arange(4)
    binomials = jnp.array([[math.comb(n, k) for n in range(4)] for k in range(4)])
    offsets, stretches = (jnp.stack([jnp.ones_like(x), x, x * x, x * x * x], 1) for x in (offset, stretch))
    return matmul(binomials * offsets[:, np.maximum(old - new, 0)] * stretches[:, :, None], pieces[parent])
