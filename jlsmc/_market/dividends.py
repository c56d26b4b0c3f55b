"""Cash dividends. A model moves the spot less their present value, which is held in escrow."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Module, Scalar, materialised
from .._time import MINUTE
from .curves import DiscountCurve


class Escrow(Module):
    """`amounts` go ex at `times`. The escrow grows as today's forwards do, whose bonds are `growth`."""

    times: Float[Array, " dividends"]
    amounts: Float[Array, " dividends"]
    growth: DiscountCurve

    def at(self, time: Scalar) -> Array:
        """The value of the dividends that go ex after `time`."""
        time = jnp.maximum(time, 0)
        todays = self.amounts * self.growth.discount(self.times)
        to_come = self.times > time[..., None] + MINUTE
        return materialised(jnp.sum(to_come * todays, -1) / self.growth.discount(time))
