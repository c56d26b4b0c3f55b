"""The error of a fit, from scenarios that it never saw.

On each date a few live scenarios, evenly spread along the main regressor, are valued by inner paths of their
own. With g their gaps to the fit and s the noise of each, the audit finds

    sqrt(mean(g^2) - what mean(s^2) can explain)   and   sqrt(mean(g)^2 - (4 of its errors)^2),

which are 0 unless the gaps are more than noise can explain.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import safe_sqrt
from .._regression.misfit import excess
from .._regression.solve import frozen
from .._scenarios.design import HELD_OUT

# Each is repeated to fill the design's held-out columns, and so has this many times a point's inner paths.
SCENARIOS = 32
COPIES = HELD_OUT // SCENARIOS


def choose(main: Float[Array, " held_out"], alive: Float[Array, " held_out"]) -> Int[Array, " held_out"]:
    order = jnp.argsort(jnp.where(alive > 0, frozen(main), jnp.inf))
    ranks = (2 * np.arange(SCENARIOS) + 1) * jnp.sum(alive > 0) // (2 * SCENARIOS)
    return jnp.repeat(order[ranks], COPIES)


def findings(
    fitted: Float[Array, " scenarios"], estimates: Float[Array, "rows scenarios"], alive: Float[Array, ""]
) -> Float[Array, " 2"]:
    """`estimates` has the values, then draws of their noise. `alive` is the live share of the scenarios."""
    gaps = frozen(estimates.at[0].add(-fitted))
    # A few draws may understate the mean's error, so it is at least that of independent scenarios.
    means = gaps.mean(1)
    error = jnp.maximum(jnp.mean(means[1:] ** 2), jnp.mean(gaps[1:] ** 2) / SCENARIOS)
    scattered = excess(gaps) / SCENARIOS**0.5
    return jnp.stack([scattered, safe_sqrt(means[0] ** 2 - 16 * error)]) * jnp.sqrt(frozen(alive))
