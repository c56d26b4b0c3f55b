"""An option on a sum of bonds, under one Gaussian factor.

At the expiry, under its forward measure, the bonds are worth  sum_i v_i exp(-b_i z - b_i^2 / 2),  with v_i
their values today, b_i their log prices' standard deviations and z normal. If that sum rises with z, and z*
is its root, then

    option = sum_i v_i N(-z* - b_i)        (Jamshidian, "An exact bond option formula", 1989).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, normal_cdf, safe_divide

_NEWTON_STEPS = 6


def option_on_bonds(values: Float[Array, " bonds"], deviations: Float[Array, " bonds"]) -> Float[Array, ""]:
    """Today's value of the right to all of them."""

    def newton(z: Scalar, values: Array, deviations: Array) -> Scalar:
        terms = values * jnp.exp(-deviations * (z + deviations / 2))
        return z + safe_divide(terms.sum(), jnp.sum(terms * deviations))

    constants = jax.lax.stop_gradient((values, deviations))
    root = jax.lax.fori_loop(
        0, _NEWTON_STEPS, lambda _, z: newton(z, *constants), jnp.zeros((), values.dtype)
    )
    side = jnp.where(jnp.sum(values * deviations) < 0, -1, 1)
    # The price is stationary in the root, so one differentiated step gives its second derivatives too.
    return jnp.sum(values * normal_cdf(side * (newton(root, values, deviations) + deviations)))
