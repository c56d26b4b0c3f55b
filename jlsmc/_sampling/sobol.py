"""Sobol points with Owen's scrambling, indexed at random."""

import functools
import importlib.resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from .._arrays import materialised
from .hashing import fold


@functools.cache
def _directions(dimensions: int, bits: int) -> UInt32[np.ndarray, "dimensions bits"]:
    """Joe and Kuo's direction numbers, each with its bits reversed.

    They are read from SciPy's table at trace time; importing `scipy.stats` would cost a second.
    """
    with (
        (importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz").open("rb") as file,
        np.load(file) as table,
    ):
        polynomials = table["poly"][:dimensions].tolist()
        starts = table["vinit"][:dimensions].tolist()
    rows = [[1] * bits]
    for polynomial, start in zip(polynomials[1:], starts[1:], strict=True):
        degree = polynomial.bit_length() - 1
        row = start[:degree]
        while len(row) < bits:
            value = row[-degree]
            for lag in range(1, degree + 1):
                value ^= ((polynomial >> (degree - lag)) & 1) * (row[-lag] << lag)
            row.append(value)
        rows.append(row[:bits])
    return np.array([[int(f"{m:0{k + 1}b}"[::-1], 2) for k, m in enumerate(row)] for row in rows], np.uint32)


def _reverse(x: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return (x >> 16) | (x << 16)


def sobol(
    key: Any, points: Int[Array, "*points"], dimensions: int, size: int
) -> UInt32[Array, "dimensions *points"]:
    """The bits of some of the first `size` points. `key` broadcasts against `points`.

    The scrambling is a hash in which each bit depends only on those before it (Burley, "Practical
    hash-based Owen scrambling", 2020), with Nathan Vegdahl's constants.
    """
    points = materialised(points.astype(jnp.uint32))
    bits = max((size - 1).bit_length(), 1)
    directions = _directions(dimensions, bits).T.reshape(bits, dimensions, *[1] * points.ndim)
    x = functools.reduce(jnp.bitwise_xor, (((points >> k) & 1) * directions[k] for k in range(bits)))
    seed = fold(key, np.arange(dimensions, dtype=np.uint32).reshape(directions.shape[1:]))
    seed = materialised(seed) if seed.size < x.size else seed
    x = ((x ^ (x * np.uint32(0x3D20ADEA))) + seed) * ((seed >> 16) | 1)
    x ^= x * np.uint32(0x05526C56)
    return _reverse(x ^ (x * np.uint32(0x53A22864)))
