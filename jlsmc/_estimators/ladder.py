"""The value of many known flows on every scenario, from a few bonds.

A scenario's bond P(t, T), over today's forward price of that bond, is smooth in the maturity T. So each flow
is shared out among a few maturities, the rungs, with the weights of the polynomial through them, and only
those rungs' bonds are priced on the scenarios. The cost then does not grow with the number of flows.

The rungs are Chebyshev's points on each of two panels. The near panel is short, which follows a fast mean
reversion. A table of zero rates has a kink at each tenor, so each tenor also starts a panel. On Hull-White
scenarios five deviations out, over fifty years, the error is below 1e-9 of the flows.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, materialised, matmul, safe_divide

_RUNGS = 16
# The near panel's share of the time up to the last flow.
_NEAR = 1 / 16
# The rungs as shares of a panel, with their barycentric weights (Berrut and Trefethen, 2004).
_SHARES = tuple((1 - math.cos(math.pi * k / (_RUNGS - 1))) / 2 for k in range(_RUNGS))
_WEIGHTS = tuple((-1) ** k / (2 if k in (0, _RUNGS - 1) else 1) for k in range(_RUNGS))


def ladder_values(
    log_ratios: Callable[[Scalar], Float[Array, " scenarios"]],
    time: Scalar,
    tenors: Float[Array, " tenors"] | None,
    maturities: Float[Array, " flows"],
    prices: Float[Array, " flows"],
    amounts: Float[Array, "flows holders"],
) -> Float[Array, "holders scenarios"]:
    """The sum of amount x price x exp(`log_ratios(maturity)`). A flow that is due has its face value.

    `tenors` are those at which the ratio has kinks.
    """
    edges = jax.lax.stop_gradient(_edges(time, maturities.max(), tenors))
    widths = jnp.diff(edges)
    rungs = edges[:-1, None] + widths[:, None] * jnp.array(_SHARES)
    panels = jnp.sum(maturities > edges[1:-1, None], 0)
    places = jnp.clip(safe_divide(maturities - edges[panels], widths[panels]), 0, 1)
    gaps = materialised(jax.lax.stop_gradient(places)) - jnp.array(_SHARES)[:, None]
    pulls = jnp.array(_WEIGHTS)[:, None] / jnp.where(gaps == 0, 1e-18, gaps)
    in_panel = panels == jnp.arange(len(widths))[:, None]
    shares = pulls * materialised(in_panel * prices / pulls.sum(0))[:, None]
    ladder = matmul(shares.reshape(rungs.size, -1), amounts)
    return matmul(ladder.T, jnp.exp(jax.vmap(log_ratios)(rungs.ravel())))


def _edges(time: Scalar, last: Scalar, tenors: Float[Array, " tenors"] | None) -> Float[Array, " edges"]:
    span = jnp.maximum(last - time, 0)
    offsets = span * jnp.array([0, _NEAR, 1])
    if tenors is not None:
        offsets = jnp.sort(jnp.append(offsets, jnp.minimum(tenors, span)))
    return time + offsets
