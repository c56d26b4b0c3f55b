"""Importance sampling for wide distributions.

Once sigma sqrt(T) is well above 1, most of a spot's mean lies in paths that no sample reaches. So a path may
instead be drawn with the drift sigma added to a spot's Brownian motion, which is the measure of that spot as
numeraire. A third of the paths have no drift, a third have it to maturity, and a third up to a random event.
With M_t = exp(sigma W_t - sigma^2 t / 2), each path then has the weight

    3 / (1 + M_T + the mean of M over the events),

averaged over the spots. It is at most 3, and it bounds any payoff that grows no faster than the spots. This
is Hesterberg's defensive mixture ("Weighted average importance sampling and defensive mixture distributions",
1995). The drift rises from 0 to sigma as sigma sqrt(T) goes from 1 to 2, and below that nothing is computed.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from .._arrays import Scalar, take
from .._models.world import Factors
from .._sampling.hashing import fold, uniform
from .._scenarios.steps import Steps
from .._time import MINUTE
from .priced_trade import PricedTrade

# Each spot's log M, and the sum of the spots' mean M over the events so far.
Ratios: TypeAlias = tuple[Float[Array, "spots outer inner"], Float[Array, "outer inner"]]


class Tilt(NamedTuple):
    """`drifts` act on the independent normals. `ranks` counts the events before each step, of `events`."""

    wide: Bool[Array, ""]
    drifts: Float[Array, "spots normals"]
    ranks: Float[Array, " steps"]
    events: Scalar
    bits: UInt32[Array, "outer inner"]

    @classmethod
    def of(
        cls, priced: PricedTrade, steps: Steps, factors: Factors, time: Scalar, mixing: Array, bits: Array
    ) -> "Tilt | None":
        # One drift for all the scenarios, which comes from the market's own volatility today.
        today = {name: own for name, own in priced.world.initial().items() if name in priced.world.assets}
        dynamics, state = priced.start(take(factors, 0) | today, time)
        if not (loadings := dynamics.spot_loadings(state, time)):
            return None
        root = jnp.sqrt(jnp.maximum(steps.ends[-1] - time, 0))
        drifts = jnp.stack([mixing[k] * sigma * jnp.clip(sigma * root - 1, 0, 1) for k, sigma in loadings])
        counted = 1.0 * (steps.real & (steps.events >= 0) & (steps.ends > time + MINUTE))
        ranks = jnp.sum(counted * jnp.tri(len(counted), k=-1), 1)
        drifts = jax.lax.stop_gradient(drifts).astype(jnp.float32)
        return cls((drifts != 0).any(), drifts, ranks, jnp.maximum(counted.sum(), 1), bits)

    def initial(self) -> Ratios:
        return jnp.zeros((len(self.drifts), *self.bits.shape), jnp.float32), jnp.zeros(
            self.bits.shape, jnp.float32
        )

    def step(self, k: Scalar, step: Steps, draws: Array, ratios: Ratios) -> tuple[Array, Ratios]:
        def shifted() -> tuple[Array, Ratios]:
            moves = self.drifts * jnp.sqrt(step.ends - step.starts).astype(jnp.float32)
            drifting = (3 * uniform(self.bits) - 1) * self.events > self.ranks[k]
            spot = fold(self.bits, 1) % len(moves)
            moved = draws + sum(
                (drifting & (spot == j)) * move[:, None, None] for j, move in enumerate(moves)
            )
            logs = ratios[0] + jnp.sum(moves[..., None, None] * (moved - moves[..., None, None] / 2), 1)
            logs = logs.astype(jnp.float32)
            return moved, (logs, ratios[1] + (step.events >= 0) * jnp.exp(logs).mean(0))

        return jax.lax.cond(self.wide, shifted, lambda: (draws, ratios))

    def weighted(self, payoffs: Float[Array, "outer inner"], ratios: Ratios) -> Float[Array, "outer inner"]:
        def weigh() -> Array:
            return payoffs * 3 / (1 + jnp.exp(ratios[0]).mean(0) + ratios[1] / self.events)

        return jax.lax.cond(self.wide, weigh, lambda: payoffs)
