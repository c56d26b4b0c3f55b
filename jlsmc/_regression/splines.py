"""Cubic B-splines as polynomial pieces, continued as straight lines beyond the outer knots."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Scalar, materialised

_ZERO, _ONE = np.float32(0), np.float32(1)


def increasing(knots: Float[Array, " knots"]) -> Float[Array, " knots"]:
    """Sorted knots, moved apart where ties in the data made them meet."""
    count = len(knots)
    eps = jnp.finfo(knots.dtype).eps
    middle = knots[3 * count // 4] - knots[count // 4]
    gap = jnp.maximum(middle / (100 * count), eps**0.5 / 8 * jnp.abs(knots[count // 2]))
    steps = jnp.where(gap > 0, gap, eps**0.5) * jnp.arange(count)
    return jax.lax.cummax(knots - steps) + steps


def _padded(knots: Float[Array, " knots"]) -> Float[Array, " knots+6"]:
    return jnp.concatenate([jnp.full(3, knots[0]), knots, jnp.full(3, knots[-1])])


def greville(knots: Float[Array, " knots"]) -> Float[Array, " splines"]:
    """The points at which a straight line's values are its spline coefficients."""
    padded = _padded(knots)
    return (padded[1:-3] + padded[2:-2] + padded[3:-1]) / 3


def bspline_pieces(knots: Float[Array, " knots"]) -> Float[Array, "pieces 4 splines"]:
    """Each B-spline's coefficients of 1, t, t^2 and t^3 on each piece, with `locate`'s t."""
    padded = _padded(knots)
    intervals = len(knots) - 1
    left = knots[:-1, None]
    width = jnp.diff(knots)[:, None]
    # De Boor's recursion, on the polynomials of the splines that are not zero on an interval.
    local = jnp.broadcast_to(jnp.array([1.0, 0, 0, 0])[:, None], (intervals, 4, 1))
    for degree in (1, 2, 3):
        first = np.arange(intervals)[:, None] + np.arange(4 - degree, 4)
        start = padded[first]
        span = padded[first + degree] - padded[first]
        times_t = jnp.pad(local[:, :-1], ((0, 0), (1, 0), (0, 0)))
        rising = ((left - start) / span)[:, None] * local + (width / span)[:, None] * times_t
        local = jnp.pad(rising, ((0, 0), (0, 0), (1, 0))) + jnp.pad(local - rising, ((0, 0), (0, 0), (0, 1)))
    ends = np.zeros((2, 4, 4))
    ends[0, 0, 0] = ends[0, 1, 1] = 1
    ends[1, :2] = [[1, 1, 1, 1], [0, 1, 2, 3]]
    lines = jnp.sum(jnp.asarray(ends)[..., None] * local[np.array([0, -1]), None], 2)
    local = jnp.concatenate([lines[:1], local, lines[1:]])
    offsets = np.clip(np.arange(-1, intervals + 1), 0, intervals - 1)
    place = offsets[:, None, None] + np.arange(4)[:, None] == np.arange(intervals + 3)
    return jnp.sum(local[..., None] * place[:, None], 2)


def lookup(table: Array, index: Int[Array, ""]) -> Array:
    """`table[index]` for an index that is known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.jit
def locate(knots: Float[Array, " knots"], x: Scalar) -> tuple[Int[Array, ""], Array]:
    """The piece that holds `x`, and how far along it: from 0 to 1, or in outer widths beyond the ends."""
    # Unrolled comparisons vectorise, where a search does not, and twice as widely in float32. Where its
    # rounding picks the neighbouring piece, the two cubics agree. Distances are from the point of the range
    # that is nearest zero, which keeps both a narrow range and the small knots of a wide one apart.
    origin = materialised(jnp.clip(0, knots[0], knots[-1]))
    marks, mark = (jax.lax.stop_gradient(y - origin).astype(jnp.float32) for y in (knots, x))
    piece = materialised(sum(jnp.where(mark >= knot, _ONE, _ZERO) for knot in materialised(marks))).astype(
        jnp.int32
    )
    lefts = jnp.concatenate([knots[:1], knots])
    widths = jnp.pad(jnp.diff(knots), 1, mode="edge")
    # A date with no fit has no widths, and must still have a finite derivative.
    return piece, (x - lookup(lefts, piece)) * lookup(1 / jnp.where(widths > 0, widths, 1), piece)


def spline_row(
    knots: Float[Array, " knots"], pieces: Float[Array, "pieces 4 splines"], x: Scalar
) -> Float[Array, " splines"]:
    piece, t = locate(knots, x)
    a, b, c, d = lookup(pieces, piece)
    return a + t * (b + t * (c + t * d))
