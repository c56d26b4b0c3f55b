"""The automatic basis: penalised splines in one regressor, whose coefficients vary with the others.

Fine splines in the main regressor multiply 1 and each linear regressor. Coarse ones multiply each other
regressor and its square. Products of two regressors enter with constant coefficients.
"""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Module, Scalar
from .bases import Sample, Scaling
from .knots import whitening
from .solve import frozen
from .splines import locate, lookup

# Squares and products stop growing this many deviations out, so the fit is linear in the far tails.
_REACH = 4.0


class Frame(Module):
    """Turns regressors into the spline's argument and the multipliers that multiply it."""

    knots: Float[Array, " knots"]
    # With no hint, the spline's argument is this combination of all the regressors.
    direction: Float[Array, " regressors"] | None
    linear: Scaling
    mean: Float[Array, " whitened"]
    whitening: Float[Array, "others whitened"]

    @classmethod
    def of(cls, knots: Array, direction: Array | None, sample: Sample, linear: int) -> "Frame":
        x = sample.regressors
        scaling = Scaling.of(sample._replace(regressors=x[:, 1 : 1 + linear]))
        if direction is not None:
            # Reversed, the trade's state comes before the spot, and a flag in it stays a flag.
            mean, matrix = whitening(sample._replace(regressors=x[:, ::-1]))
            return cls(knots, direction, scaling, mean[::-1], matrix[:, ::-1])
        if x.shape[1] == 1 + linear:
            return cls(knots, None, scaling, jnp.zeros(1), jnp.zeros((0, 1)))
        mean, matrix = whitening(sample._replace(regressors=jnp.delete(x, np.arange(1, 1 + linear), 1)))
        return cls(knots, None, scaling, mean, matrix[1:])

    @property
    def multiplier_counts(self) -> tuple[int, int, int]:
        linear, others = len(self.linear.centre), len(self.whitening)
        return 1 + linear, (2 + linear) * others, math.comb(others, 2)

    def __call__(
        self, regressors: tuple[Scalar, ...]
    ) -> tuple[Scalar, list[Scalar], list[Scalar], list[Scalar]]:
        """The argument, and the multipliers of the fine splines, of the coarse ones and of the constants."""
        count = len(self.linear.centre)
        linear = [
            (x - self.linear.centre[k]) * self.linear.factor[k]
            for k, x in enumerate(regressors[1 : 1 + count])
        ]
        main = (
            regressors[0]
            if self.direction is None
            else sum(a * x for a, x in zip(self.direction, regressors, strict=True))
        )
        centred = [
            x - mean for x, mean in zip((regressors[0], *regressors[1 + count :]), self.mean, strict=True)
        ]
        others = [sum(a * x for a, x in zip(row, centred, strict=True)) for row in self.whitening]
        bounded = [jnp.clip(x, -_REACH, _REACH) for x in others]
        products: list[Scalar] = [a * b for a, b in itertools.combinations(bounded, 2)]
        curved = [x * x / 2 for x in bounded] + [a * b for a in linear for b in others]
        return main, [1.0, *linear], [*others, *curved], products


class Surface(Module):
    """A fit on the automatic basis. Row 0 is the estimate, and each further row a draw of its error."""

    frame: Frame
    # Each multiplier's cubic on each piece.
    cubics: Float[Array, "rows pieces multipliers 4"]
    constants: Float[Array, "rows products"]

    @classmethod
    def zero(cls, frame: Frame, rows: int) -> "Surface":
        fine, coarse, products = frame.multiplier_counts
        return cls(
            frame, jnp.zeros((rows, len(frame.knots) + 1, fine + coarse, 4)), jnp.zeros((rows, products))
        )

    def _with_fixed_basis(self) -> "Surface":
        """The basis is a choice of the estimator, and carries no derivative."""
        return Surface(frozen(self.frame), self.cubics, self.constants)

    def replicates(self, count: int) -> "Surface":
        """One row for the own fit of each of the first `count` replicates."""
        size = (len(self.cubics) - 2) ** 0.5
        tables = self.cubics, self.constants
        return Surface(self.frame, *(table[:1] + size * table[1 : 1 + count] for table in tables))

    def _row(self, regressors: tuple[Scalar, ...], row: Scalar) -> Array:
        main, fine, coarse, products = self.frame(regressors)
        piece, t = locate(self.frame.knots, main)
        place = jnp.asarray(row, jnp.int32) * self.cubics.shape[1] + piece
        value: Any = sum(multiplier * self.constants[row, k] for k, multiplier in enumerate(products))
        for k, multiplier in enumerate([*fine, *coarse]):
            # XLA fuses a lookup of one cubic into the sum. It would write out a lookup of all of them.
            a, b, c, d = lookup(self.cubics[:, :, k].reshape(-1, 4), place)
            value += multiplier * (a + t * (b + t * (c + t * d)))
        return value
