"""A trade's fitted value function, and what every regression does to make one."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Module, Scalar, namespace
from .._regression.bases import Sample
from .._regression.knots import choose_direction, follows_first, place_knots
from .._regression.misfit import misfit
from .._regression.projection import Projection
from .._regression.radial import Radial
from .._regression.solve import frozen
from .._regression.surface import Frame, Surface
from .regressor_rules import RegressorRules
from .regressors import Inputs

SHOWN = 64
# An error above this share of a trade's peak mean absolute value fails the audit. A radial fit's misses lie
# to either side in many small places, and move the measures by a fraction of their root mean square.
LIMIT, RADIAL_LIMIT = 0.02, 0.05


class Quality(Module):
    """How one date's fit met its data. Amounts are per unit of the trade, in its currency."""

    misfit: Float[Array, ""]
    # The mean absolute value, against which errors are judged.
    size: Float[Array, ""]
    low: Float[Array, " regressors"]
    high: Float[Array, " regressors"]
    # The main regressor, the inner estimates and the fit, on a few points.
    shown: Float[Array, "3 points"]


class StepBias(Module):
    """From today, each replicate's mean payoff less that in shorter steps; and the mean absolute payoff."""

    gaps: Float[Array, " replicates"]
    size: Scalar


class Fit(Module):
    """Everything but `rule` has a leading axis of valuation times; `rule` has one of events."""

    method: str = eqx.field(static=True)
    model: Surface | Radial | Projection | None = None
    quality: Quality | None = None
    # The size of the error that more inner paths would not remove, which the error bars include.
    bias: Float[Array, " times"] | None = None
    rule: Surface | None = None
    # Added to the estimate and to each draw of its error.
    offsets: Float[Array, "times rows"] | None = None
    # The error that the audit found.
    audit: Float[Array, " times"] | None = None
    # Under early exercise, the lower and the upper bound on today's value, each less that value.
    bounds: Float[Array, "times 2"] | None = None
    # The same on every date. It is None where the steps are exact.
    step_bias: StepBias | None = None
    regressor_rules: RegressorRules = eqx.field(static=True, default=RegressorRules())

    @property
    def limit(self) -> float:
        return RADIAL_LIMIT if isinstance(self.model, Radial) else LIMIT


def with_draws(replicates: Float[Array, "replicates *rest"]) -> Float[Array, "rows *rest"]:
    """The mean, then each replicate's deviation scaled to the size of the mean's error."""
    mean = replicates.mean(0, keepdims=True)
    return namespace(replicates).concatenate([mean, (replicates - mean) / (len(replicates) - 1) ** 0.5])


def intervals(base: int, level: int) -> int:
    """The splines' intervals at a level of effort. A cubic's error falls threefold with 1.3 times as many."""
    return base + 4 * round(base / 4 * (1.3 ** min(level, 3) - 1))


def find_frame(
    x: Inputs,
    targets: Float[Array, " points"] | None,
    count: int,
    proportional: Scalar,
    order: Array | slice | None,
) -> Frame:
    """The automatic basis for these regressors. Without `targets` the first regressor is the main one.

    Given the `order` of the points by the first, regressors that are functions of it are left out.
    """
    x = frozen(x)
    matrix = x.matrix
    others = np.arange(len(x.values)) > x.linear
    if order is not None and others.any():
        matrix = jnp.where(others & follows_first(matrix[order]), 0, matrix)
    sample = Sample(matrix, frozen(targets), jnp.ones(len(matrix)))  # type: ignore[arg-type]
    direction = None if x.hinted or targets is None or len(x.values) == 1 else choose_direction(sample)
    main = x.values[0] if direction is None else jnp.sum(x.matrix * direction, 1)
    return Frame.of(place_knots(main, x.levels.mean(0), count, proportional), direction, sample, x.linear)


def assess(
    x: Inputs,
    targets: Float[Array, "rows points"],
    fitted: Float[Array, "rows points"],
    weights: Float[Array, " points"],
) -> Quality:
    """`weights` are the share of the scenarios that each point stands for, if the trade is live."""
    x, targets, fitted, weights = frozen((x, targets, fitted, weights))
    value = x.scale * fitted[0]
    missed = misfit(x.scale * (targets - fitted), jnp.concatenate([x.matrix, value[:, None]], 1), weights)
    shown = jnp.stack([x.values[0], x.scale * targets[0], value])[:, typical_points(weights)]
    size = jnp.sum(weights * jnp.abs(value))
    return Quality(missed * jnp.sqrt(weights.sum()), size, x.matrix.min(0), x.matrix.max(0), shown)


def typical_points(weights: Float[Array, "... points"]) -> Int[Array, "... shown"]:
    """A few points, each with an equal share of the weight."""
    xp = namespace(weights)
    sums = xp.cumsum(weights, -1)
    ranks = sums[..., -1:] * (np.arange(SHOWN, dtype=np.float32) + 0.5) / SHOWN
    if xp is np and sums.ndim == 2:
        return np.array(list(map(np.searchsorted, sums, ranks)))  # type: ignore[return-value]
    return xp.sum(sums[..., None, :-1] < ranks[..., None], -1)
