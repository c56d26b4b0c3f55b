"""Brownian paths from normals: principal components on a grid, and a bridge between its times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int, UInt32

from .._arrays import Scalar, matmul, safe_sqrt, unless_skipped
from .hashing import Stream, fold, normal
from .sobol import sobol

_DEPTH = 7


def principal_modes(count: int, steps: int, first: Scalar, last: Scalar) -> Float[Array, "modes steps"]:
    """The leading principal components of a random walk on the steps from `first` up to `last`.

    Each row holds a component's increments. The rows are orthonormal, or zero if the steps are too few.
    """
    size = last - first
    mode = jnp.arange(count)[:, None]
    step = jnp.arange(steps) - first
    waves = jnp.cos((2 * mode + 1) * jnp.pi * (step + 0.5) / (2 * size + 1)) * 2 / jnp.sqrt(2.0 * size + 1)
    return jnp.where((step >= 0) & (step < size) & (mode < size), waves, 0)


class Draws(NamedTuple):
    """The normals of some paths' leading modes, those of their steps if the modes are fewer, and one more
    Sobol coordinate."""

    leading: Float[Array, "modes drivers *paths"]
    rest: Float[Array, "steps drivers *paths"] | None
    spare: UInt32[Array, "*paths"]

    @classmethod
    def of(
        cls,
        key: UInt32[Array, "..."],
        numbers: Int[Array, "*paths"],
        size: int,
        shape: tuple[int, int, int],
        dtype: DTypeLike = float,
    ) -> "Draws":
        """The paths with these `numbers`, out of `size`. `shape` counts the modes, steps and drivers."""
        modes, steps, drivers = shape
        across = [1] * numbers.ndim
        bits = sobol(key, numbers, modes * drivers + 1, size)
        labels = np.arange(steps).reshape(-1, 1, *across), np.arange(drivers).reshape(-1, *across)
        rest = normal(fold(key, Stream.RESIDUAL, *labels, numbers), dtype) if modes < steps else None
        return cls(normal(bits[:-1], dtype).reshape(modes, drivers, *bits.shape[1:]), rest, bits[-1])


def along_first(
    matrix: Float[Array, "new old"], array: Float[Array, "old *rest"]
) -> Float[Array, "new *rest"]:
    return jnp.tensordot(matrix, array, 1, precision=jax.lax.Precision.HIGHEST)


def with_modes(
    modes: Float[Array, "modes steps"],
    leading: Float[Array, "modes *rest"],
    normals: Float[Array, "steps *rest"] | None,
) -> Float[Array, "steps *rest"]:
    """Independent normals whose components along `modes` are `leading`, where Sobol points do most good."""
    modes = modes.astype(leading.dtype)
    if normals is None:
        return along_first(modes.T, leading)
    return normals + along_first(modes.T, leading - along_first(modes, normals))


def modes_by_step(
    modes: Float[Array, "modes steps"],
    leading: Float[Array, "modes *rest"],
    normals: Float[Array, "steps *rest"],
) -> Callable[[Scalar], Float[Array, "*rest"]]:
    """`with_modes` for a few modes, as a function of the step: a step that is never taken costs nothing."""
    modes = modes.astype(leading.dtype)
    moves = leading - along_first(modes, normals)

    def combine(weights: Array, draws: Array) -> Array:
        return draws + sum(weight * move for weight, move in zip(weights, moves, strict=True))

    def on_step(k: Scalar) -> Array:
        sliced = (jax.lax.dynamic_index_in_dim(x, k, keepdims=False) for x in (modes.T, normals))
        # Never skipped: the branch keeps the slices out of the kernel, which can then be vectorised.
        return unless_skipped(k >= 0, combine, *sliced)

    return on_step


def correlate(
    mixing: Float[Array, "drivers drivers"], normals: Float[Array, "steps drivers *rest"]
) -> Float[Array, "steps drivers *rest"]:
    if len(mixing) <= 1:
        return normals
    stacked = jnp.broadcast_to(mixing, (len(normals), *mixing.shape))
    return matmul(stacked, normals.reshape(*normals.shape[:2], -1)).reshape(normals.shape)


def correlated(
    mixing: Float[Array, "own drivers"], draw: Callable[[Scalar], Float[Array, " scenarios"]]
) -> Float[Array, "own scenarios"]:
    """From `draw(driver)`, which is independent between drivers, and is not called where it has no weight."""
    last = jnp.max(jnp.where((mixing != 0).any(0), jnp.arange(mixing.shape[1]), -1), initial=-1)

    def add(total: Array, driver: tuple[Scalar, Array]) -> tuple[Array, None]:
        number, loadings = driver
        # An earlier driver counts even with no weight, for the derivative to its correlation.
        return jax.lax.cond(
            number <= last, lambda: total + loadings[:, None] * draw(number), lambda: total
        ), None

    zero = jnp.zeros((len(mixing), *jax.eval_shape(draw, jnp.zeros((), int)).shape))
    return jax.lax.scan(add, zero, (jnp.arange(mixing.shape[1]), mixing.T))[0]


def bridge(
    key: Any, fraction: Scalar, driver: Scalar, indices: Int[Array, " scenarios"]
) -> Float[Array, " scenarios"]:
    """One driver's Brownian bridge on (0, 1), at `fraction`.

    Levy's construction, with each midpoint's normal hashed from its place in the tree. Any set of times
    lies on one path, and asking for one time changes no other. Variances are exact, and so are
    covariances between times more than 2^-7 apart.
    """
    cells = 2.0 ** np.arange(_DEPTH + 1)
    cell = jnp.minimum(jnp.floor(fraction * cells), cells - 1)
    inside = fraction * cells - cell
    heights = (
        jnp.where(cells < cells[-1], jnp.minimum(inside, 1 - inside), safe_sqrt(inside * (1 - inside)))
        / cells**0.5
    )
    keys = fold(key, (cells + cell).astype(jnp.uint32), driver)
    return along_first(heights[None], normal(fold(keys[..., None], indices)))[0]
