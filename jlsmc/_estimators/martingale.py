"""The audit of the backward pass, on fresh paths of the pricing model from today.

Along them a right value, plus the flows paid, is a martingale. So the residual

    r_k = V_k(X_k) - E[ D (flow + V_k+1) | X_k ]

is 0, and the mean error of V_k is the discounted sum of the means of r_k, r_k+1, ... The backward pass takes
that expectation from each path, as it does from its design, but does not fit to it. The audit finds the part
of the mean error, and of the root mean square residual, that lies beyond four times their noise.

The paths end evenly spread over five deviations to either side, with normal weights, so that a fit is also
tried where a rare event is all of the value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from .._arrays import namespace, quotient
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._models.model import Scalars
from .._regression.solve import frozen
from .._sampling.construction import correlate
from .._sampling.hashing import Stream, fold, normal
from .._scenarios.steps import Steps
from .one_step import REACH, Point, deviation, spot_direction, step_from
from .priced_trade import PricedTrade, Start

PATHS = 48
_SIGNIFICANCE = 4


class FreshPaths(NamedTuple):
    """At the start of each step. `weights` are probabilities times survival."""

    starts: Point
    weights: Float[Array, "steps paths"]
    discounts: Float[Array, "steps paths"]


@compiled
def fresh_paths(priced: PricedTrade, steps: Steps, today: Start, seed: UInt32[Array, ""]) -> FreshPaths:
    priced, today = frozen((priced, today))
    starts = jax.tree.map(lambda x: jnp.broadcast_to(x, (PATHS, *x.shape)), Point.of(priced, today, 0.0))
    mixing = priced.mixing(starts.origin)
    life = steps.ends[-1]
    paths = np.arange(PATHS)
    span = 2 * REACH + deviation(priced, today[0], life)
    ends = span * (paths + 0.5) / PATHS - REACH
    labels = np.arange(len(steps.real))[:, None, None], np.arange(len(mixing))[:, None], paths
    normals = normal(fold(0, seed, Stream.AUDIT, *labels))
    # Given its end, the main driver is a Brownian bridge.
    shares = (steps.real * jnp.sqrt((steps.ends - steps.starts) / life))[:, None]
    main = spot_direction(priced, today[0], mixing)[:, None]
    pull = shares * (ends - jnp.sum(shares * jnp.sum(main * normals, 1), 0))
    normals = correlate(mixing, normals + main * pull[:, None])

    def onwards(step: Steps, path: FreshPaths, normals: Scalars) -> FreshPaths:
        moved = step_from(priced, path.starts, step, normals, Smoothing.SHARP)
        point = path.starts._replace(market_state=moved.market_state, state=moved.state)
        return FreshPaths(point, path.weights * moved.survival, path.discounts * moved.discount)

    def on_step(paths: FreshPaths, work: PyTree) -> tuple[FreshPaths, FreshPaths]:
        return jax.vmap(onwards, (None, 0, 0))(work[0], paths, tuple(work[1])), paths

    first = FreshPaths(starts, jnp.exp(-(ends**2) / 2) * span / PATHS / np.sqrt(2 * np.pi), jnp.ones(PATHS))
    return jax.lax.scan(on_step, first, (steps, normals))[1]


def finding(
    real: Array,
    paths: FreshPaths,
    values: Float[Array, "steps paths"],
    ahead: Float[Array, "steps rows paths"],
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """The error found, and the mean absolute value. `ahead` has the expectations, then their noise."""
    xp = namespace((real, paths, values, ahead))
    real = real[:, None]
    weights, discounts = xp.where(real, paths.weights, 0), xp.where(real, paths.discounts, 0)
    # In this unit the squares do not overflow float32, however wide the distribution.
    residuals = values - ahead[:, 0]
    roots = xp.sqrt(xp.maximum(weights, 0))
    unit = xp.abs(roots * residuals).max()
    residuals = quotient(roots * residuals, unit)
    noises = _SIGNIFICANCE**2 * xp.mean(quotient(roots[:, None] * ahead[:, 1:], unit) ** 2, 1)
    drift, variance = (
        xp.cumsum(x.sum(1)[::-1])[::-1]
        for x in (roots * discounts * residuals, weights * discounts**2 * noises)
    )
    drift = quotient(xp.maximum(drift**2 - variance, 0), (weights[0] * discounts).sum(1) ** 2)
    return unit * xp.sqrt(drift + xp.maximum((residuals**2 - noises).sum(1), 0)), (
        weights * xp.abs(values)
    ).sum(1)
