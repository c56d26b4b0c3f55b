"""The LIBOR market model with its whole curve, which early exercise needs.

Each step is a predictor-corrector one, under the measure of the bond that matures at its end. Four factors
give the exact variance to any sum of the forwards whose weights are a cubic in their fixing times, as a swap
rate's very nearly are. A fifth, with alternating signs, makes up each forward's own variance.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, matmul, safe_divide, safe_sqrt
from .._market.curves import DiscountCurve, RolledCurve
from .._market.observation import Observation
from .._time import MINUTE
from .dynamics import Dynamics
from .model import Scalars

_POWERS = 4


class _MovedCurve(DiscountCurve):
    """The first curve, with `moves` added to each period's log growth."""

    first: RolledCurve
    starts: Float[Array, " periods"]
    ends: Float[Array, " periods"]
    moves: Float[Array, " periods"]

    def log_discount(self, maturity: Scalar) -> Array:
        until = jnp.minimum(jnp.asarray(maturity)[..., None], self.ends)
        shares = safe_divide(
            jnp.maximum(until - jnp.maximum(self.starts, self.first.time), 0), self.ends - self.starts
        )
        return self.first.log_discount(maturity) - matmul(shares, self.moves)


class WholeCurve(Dynamics):
    """The state is the log growth of each displaced forward since `origin`. Empty periods are padding."""

    variance: Callable[[Scalar, Scalar], Scalar]
    displacement: Scalar
    correlation_decay: Scalar
    curve: DiscountCurve
    origin: Scalar
    starts: Float[Array, " periods"]
    ends: Float[Array, " periods"]

    def mixing(self) -> Float[Array, "normals normals"]:
        return jnp.eye(_POWERS + 1)

    def _interest(self) -> tuple[Array, Array]:
        """Each period's first interest, and the part of it that is log-normal."""
        first, last = (self.curve.log_discount(jnp.maximum(x, self.origin)) for x in (self.starts, self.ends))
        interest = jnp.expm1(first - last)
        return interest, jnp.maximum(interest + self.displacement * (self.ends - self.starts), 0)

    def _loadings(self, moving: Bool[Array, " periods"]) -> Float[Array, "normals periods"]:
        correlations = jnp.exp(-self.correlation_decay * jnp.abs(self.starts[:, None] - self.starts))
        ranks = jnp.cumsum(moving)
        count = jnp.maximum(moving.sum(), 1)
        rows: list[Array] = []
        for power in range(_POWERS):
            weights = moving * ((2 * ranks - 1) / count - 1) ** power / count
            rest = moving * matmul(correlations, weights) - sum(row * (row * weights).sum() for row in rows)
            variance = (rest * weights).sum()
            rows.append(safe_divide(rest, safe_sqrt(jnp.where(variance > 1e-6, variance, 0))))
        left = 1 - sum(row**2 for row in rows)
        return jnp.stack([*rows, moving * (1 - 2 * (ranks % 2)) * safe_sqrt(jnp.where(left > 1e-5, left, 0))])

    def step(
        self, state: Float[Array, " periods"], start: Scalar, end: Scalar, payment: Scalar, normals: Scalars
    ) -> tuple[Float[Array, " periods"], Array]:
        moving = (self.starts > end - MINUTE) & (self.ends > self.starts)
        interest, shifted = self._interest()
        loadings = self._loadings(moving) * safe_sqrt(self.variance(start, end))
        covariances = matmul(loadings.T, loadings)
        earlier = covariances * np.tri(len(moving))

        def drift(state: Array) -> Array:
            random = shifted * jnp.exp(state)
            return matmul(earlier, random / (1 + interest - shifted + random))

        first = drift(state)
        moved = state + matmul(jnp.stack(normals), loadings) - jnp.diagonal(covariances) / 2
        return moved + (first + drift(moved + first)) / 2, self._curve(state, start).discount(end)

    def _curve(self, state: Array, time: Scalar) -> DiscountCurve:
        interest, shifted = self._interest()
        moves = jnp.log1p(shifted * jnp.expm1(state) / (1 + interest))
        return _MovedCurve(RolledCurve(self.curve, time), self.starts, self.ends, moves)

    def observe(self, state: Float[Array, " periods"], time: Scalar) -> Observation:
        curve = self._curve(state, time)
        level = jnp.maximum(curve.interest(time + 1) + self.displacement, 0)
        return Observation(time, curve, (), (), level * safe_sqrt(self.variance(time, time + 1)))
