"""Initial margin: the normal quantile of a netting set's first-order change in value.

A value V moves by dV = sum_i e_i dW_i, where its risk e_i to the driver W_i is the sum over the market's
factors of its delta times the factor's volatility from that driver. With the drivers' correlations C, the
quantile's normal deviate z and the horizon h,

    margin = z sqrt(h) sqrt(e' C e).

Each side posts it, segregated, so it lowers the exposure of both. It is homogeneous in the risks, so its
gradient gives each trade's share, by Euler's theorem, and the effect of the deltas' errors.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, safe_divide, safe_sqrt

# The kinds are the exposure dates and the margin dates.
Risks: TypeAlias = Float[Array, "kinds drivers dates holders scenarios"]
Amounts: TypeAlias = Float[Array, "kinds dates holders scenarios"]


class Posted(NamedTuple):
    """The margins, a draw of their valuation error, and their gradient to the risks."""

    amounts: Amounts
    errors: Amounts | None
    gradient: Risks


def posted(
    risks: Risks, errors: Risks | None, correlations: Float[Array, "holders drivers drivers"], scale: Scalar
) -> Posted:
    """`scale` is z sqrt(h), for each netting set."""
    # Sums of products fuse into one kernel, and keep full precision on an accelerator.
    weights = jnp.moveaxis(correlations, 0, -1)[:, :, None, :, None]
    pulled = sum(weights[:, k] * risks[:, k : k + 1] for k in range(len(weights)))
    deviation = safe_sqrt(jnp.sum(pulled * risks, 1))
    gradient = pulled * safe_divide(scale[:, None], deviation)[:, None]
    return Posted(
        scale[:, None] * deviation, None if errors is None else jnp.sum(gradient * errors, 1), gradient
    )
