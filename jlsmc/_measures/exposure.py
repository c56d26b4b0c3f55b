"""One date's measures, each with the deviations from which its error follows.

A measure is an array whose last axis holds the estimate, then a deviation for each outer replicate, then
one for each draw of the valuation error. The squares of the deviations sum to the variance. Linear maps
and derivatives act on the whole axis, which gives XVA and sensitivities their errors.
"""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import safe_divide, safe_sqrt
from .._execution.settings import standard_settings
from .._sampling.hashing import REPLICATES, Stream, fold, uniform
from .quantile import order_statistics

Estimate: TypeAlias = Float[Array, "*rows estimate"]
Rows: TypeAlias = Float[Array, "rows scenarios"]
OUTER, VALUATION = slice(1, 1 + REPLICATES), slice(1 + REPLICATES, None)
# So many of the highest scenarios give a tail's scale to within a fifth.
_HIGHEST = 32
# The weight, in scenarios, of an even density around a quantile. A sparse tail is uneven only by chance.
_EVEN = 8


class Switch(NamedTuple):
    """Each scenario's `values` had one of its decisions gone the other way.

    `chances` are 0, and have the derivative of the chance that it does.
    """

    values: Float[Array, "*rows scenarios"]
    chances: Float[Array, "*rows scenarios"]


def positive_part(values: Array) -> Array:
    """Written so that a NaN stays one, and is reported."""
    return jnp.where(values <= 0, 0, values)


def exposures_of(values: Array, switch: Switch | None, side: int) -> Array:
    """Ours for a `side` of 1, and theirs for -1. Their mean has the derivative of the switch too."""
    exposures = positive_part(side * values)
    if switch is None:
        return exposures
    return exposures + switch.chances * jax.lax.stop_gradient(positive_part(side * switch.values) - exposures)


def padded(count: int, multiple: int = REPLICATES) -> int:
    return -(-count // multiple) * multiple


@functools.cache
def bias_signs(rank: int) -> Float[np.ndarray, " replicates"]:
    """Each replicate's multiple of the bias of a netting set's trade number `rank`. Their mean square is 1.

    The first eight are Hadamard's rows, so those trades' biases add exactly as independent errors do, and the
    later ones are random. Replicates g and g + 8 hold one draw of the noise with opposite signs of the bias,
    so the two variances add.
    """
    half = np.arange(REPLICATES // 2)
    row = (
        (-1.0) ** np.bitwise_count(half & rank)
        if rank < len(half)
        else np.random.default_rng(rank).normal(size=len(half))
    )
    return np.append(row, -row) / np.sqrt(np.mean(row**2))


def real(values: Rows, count: int) -> Rows:
    """Zero beyond the first `count` scenarios, which only fill the last block."""
    return values if values.shape[-1] == count else jnp.where(jnp.arange(values.shape[-1]) < count, values, 0)


def _by_replicate(values: Rows) -> Float[Array, "rows replicates"]:
    return values.reshape(len(values), -1, REPLICATES).sum(1)


def _deviations(sums: Float[Array, "rows replicates"], count: int) -> Float[Array, "rows replicates"]:
    """Of a mean, from each replicate's sum."""
    sizes = (count - np.arange(REPLICATES) + REPLICATES - 1) // REPLICATES
    used = min(count, REPLICATES)
    return (sums - sums.sum(1, keepdims=True) * jnp.asarray(sizes / count)) * (
        (used / max(used - 1, 1)) ** 0.5 / count
    )


def _estimate(value: Array, outer: Array, valuation: Array | None) -> Estimate:
    return jnp.concatenate(
        [value[:, None], outer, jnp.zeros_like(outer) if valuation is None else valuation], 1
    )


def mean(values: Rows, errors: Rows | None, count: int) -> Estimate:
    sums = _by_replicate(values)
    valuation = None if errors is None else _by_replicate(errors) * (min(count, REPLICATES) ** 0.5 / count)
    return _estimate(sums.sum(1) / count, _deviations(sums, count), valuation)


def _neighbourhood(
    exposures: Rows, level: Array, count: int, probability: float
) -> tuple[Rows, Array, Array]:
    """Kernel weights of the scenarios around a quantile, the kernel's half-width, and the mean excess.

    The mean excess over the quantile sets the scale, in heavy tails and under a cap alike. The kernel
    stops short of zero, where the scenarios with no exposure are an atom and not a density.
    """
    tail = max(count * (1 - probability), 1)
    excess = _by_replicate(jnp.maximum(exposures - level[:, None], 0)).sum(1) / tail
    width = jnp.clip(1.5 * tail**-0.2 * excess, 1000 * jnp.finfo(level.dtype).eps * level, 0.9 * level)
    distance = (exposures - level[:, None]) * safe_divide(1, width)[:, None]
    return jnp.where(exposures > 0, jnp.maximum(1 - distance**2, 0), 0) * (level > 0)[:, None], width, excess


def _quantile_parts(
    exposures: Rows, errors: Rows | None, count: int, probability: float
) -> tuple[Estimate, Rows, Array, Array]:
    position = probability * (count - 1)
    lower, upper = order_statistics(exposures, int(position) + exposures.shape[1] - count)
    level = lower + (position - int(position)) * (upper - lower)
    kernel, width, excess = _neighbourhood(exposures, level, count, probability)
    # In a sparse tail the kernel may be empty; it always holds the two scenarios around the quantile.
    kernel = jnp.where(
        (exposures >= lower[:, None]) & (exposures <= upper[:, None]) & (exposures > 0), 1, kernel
    )
    masses = _by_replicate(kernel)
    # Bahadur: the quantile's error is that of the share of scenarios beyond it, over the density.
    spacing = safe_divide(4 / 3 * jnp.maximum(width, upper - lower) * count, masses.sum(1))
    beyond = _deviations(_by_replicate((exposures > level[:, None]).astype(level.dtype)), count)
    outer = beyond * (spacing * _unevenness(kernel, exposures, level))[:, None]
    # That needs a scenario beyond the quantile in each replicate.
    if count * (1 - probability) < REPLICATES:
        outer = _widened(outer, _far_tail_variance(exposures, count, probability) - jnp.sum(outer**2, 1))
    valuation = None
    if errors is not None:
        scatter = _scatter_variance(kernel, errors, spacing / count, excess)
        valuation = _widened(_local(kernel, masses, errors), scatter)
    return _estimate(level, outer, valuation), kernel, masses, spacing


def _unevenness(kernel: Rows, exposures: Rows, level: Array) -> Array:
    """What multiplies a quantile's error where the scenarios are denser on one side of it than on the other.

    The quantile moves up as often as down, and further on the sparser side. So this is the root mean square
    of the mean density over each side's own. An early exercise or a coupon can leave such an edge.
    """
    tilt = jnp.sum(kernel * jnp.sign(exposures - level[:, None]), 1) / (kernel.sum(1) + _EVEN)
    return jnp.sqrt(((1 + tilt) ** -2 + (1 - tilt) ** -2) / 2)


def _widened(deviations: Float[Array, "rows replicates"], variance: Array) -> Float[Array, "rows replicates"]:
    """With `variance`, if it is positive, added to their sum of squares."""
    sizes = jnp.hypot(deviations, safe_sqrt(variance / REPLICATES)[:, None])
    return jnp.where(deviations < 0, -sizes, sizes)


def _far_tail_variance(exposures: Rows, count: int, probability: float) -> Array:
    """The mean squared error of a quantile with few scenarios beyond it, if the tail is exponential.

    The tail's scale is the mean excess of the highest scenarios. With m scenarios expected beyond the
    quantile, the sample's has a variance of 1 / (m + 1/2) and a bias of log(1 + 1 / 2m), in that scale.
    """
    highest = min(_HIGHEST, max(count // 4, 1))
    threshold = order_statistics(exposures, max(exposures.shape[1] - 1 - highest, 0))[0]
    excesses = jnp.maximum(exposures - threshold[:, None], 0)
    scale = safe_divide(excesses.sum(1), jnp.sum(excesses > 0, 1, dtype=excesses.dtype))
    beyond = count * (1 - probability)
    # The quantile 1 stands for the sample's own maximum.
    bias = math.log1p(0.5 / beyond) if beyond else 0
    return scale**2 * (1 / (beyond + 0.5) + bias**2)


def _scatter_variance(kernel: Rows, errors: Rows, gap: Array, excess: Array) -> Array:
    """The mean squared error of a quantile from the values' scattered misses, which their mean does not show.

    The draws are sized for a mean over the replicates, so one scenario's miss s may be sqrt(REPLICATES) times
    as large. While s is below the `gap` between neighbours, it is the quantile's own. Beyond that, about
    E|miss| / gap scenarios change sides, and the quantile moves by the root of that many gaps. The misses
    also spread the tail, which raises the quantile by s^2 / 2 over the mean `excess`, and by s at most.
    """
    miss = safe_sqrt(REPLICATES * safe_divide(jnp.sum(kernel * errors**2, 1), kernel.sum(1)))
    reach = math.sqrt(2 / math.pi) * gap
    # Misses that scatter leave a mean excess of a third of their size. Values that are all equal have none.
    spread = jnp.minimum(miss, 3 * excess)
    return miss**2 * safe_divide(reach, miss + reach) + safe_divide(spread**2, 2 * excess + spread) ** 2


def _local(kernel: Rows, masses: Array, errors: Rows) -> Float[Array, "rows replicates"]:
    used = jnp.maximum(jnp.sum(masses > 0, 1, keepdims=True, dtype=masses.dtype), 1)
    return safe_divide(_by_replicate(kernel * errors), masses) / jnp.sqrt(used)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def quantile(
    exposures: Rows,
    errors: Rows | None,
    survival: Rows | None,
    switch: Switch | None,
    count: int,
    probability: float,
) -> Estimate:
    """The exact sample quantile. Its derivative is the mean derivative of the scenarios around it.

    With `survival`, the exposures are those of a trade that is alive, and count with that probability.
    """
    return _quantile_parts(_living(exposures, survival), errors, count, probability)[0]


def _living(exposures: Rows, survival: Rows | None) -> Rows:
    """Each scenario is kept with its probability of survival.

    Keeping those above one half would cut the tail at a barrier, whose ramp goes on beyond it. A quantile
    within the ramp's width of that cut would then see only a part of the probability that crosses it.
    """
    if survival is None:
        return exposures
    draws = uniform(fold(0, Stream.TOUCH, jnp.arange(exposures.shape[1])))
    return jnp.where(survival > draws, exposures, 0)


@quantile.defjvp
@standard_settings()
def _quantile_derivative(
    count: int, probability: float, primals: Any, tangents: Any
) -> tuple[Estimate, Estimate]:
    exposures, errors, survival, switch = jax.lax.stop_gradient(primals)
    estimate, kernel, masses, spacing = _quantile_parts(
        _living(exposures, survival), errors, count, probability
    )
    sums = _by_replicate(kernel * tangents[0])
    share = safe_divide(1, masses.sum(1, keepdims=True))
    # Probability that enters the tail raises the quantile by as much, over the density.
    level = estimate[:, :1]
    per_scenario = (spacing * masses.sum(1) / count)[:, None]
    if survival is not None:
        sums += per_scenario * _by_replicate((exposures > level) * tangents[2])
    if switch is not None:
        enters = (switch.values > level).astype(level.dtype) - (exposures > level)
        sums += per_scenario * _by_replicate(enters * tangents[3].chances)
    slope = sums.sum(1, keepdims=True) * share
    outer = (sums - slope * masses) * share * (REPLICATES / (REPLICATES - 1)) ** 0.5
    return estimate, _estimate(
        slope[:, 0], outer, None if tangents[1] is None else _local(kernel, masses, tangents[1])
    )


def measure_date(
    values: Rows,
    errors: Rows | None,
    survival: Rows | None,
    survival_errors: Rows | None,
    switch: Switch | None,
    deflator: Rows,
    count: int,
    quantiles: tuple[float, ...],
) -> dict[str, Any]:
    """The profiles' entries for one date, from values after collateral."""
    values = real(values, count)
    errors = None if errors is None else real(errors, count).astype(values.dtype)
    switch = jax.tree.map(lambda x: real(x, count), switch)
    measures: dict[str, Any] = {}
    for name, side in (("ene", -1), ("ee", 1)):
        exposed = side * values > 0
        exposures = exposures_of(values, switch, side)
        moves = None if errors is None else jnp.where(exposed, side * errors, 0)
        measures[name] = mean(exposures, moves, count)
        measures[f"discounted_{name}"] = mean(
            exposures * deflator, None if moves is None else moves * deflator, count
        )
    exposures = positive_part(values)
    if survival is not None:
        exposures = safe_divide(exposures, jnp.where(survival > 1e-6, survival, 0))
    if survival_errors is not None and moves is not None:
        # Its derivative is the noise of a survival weight that scales the value. A quantile counts that
        # weight as a probability, which is many times less noisy, and whose noise is in its outer error.
        noise = survival_errors - jax.lax.stop_gradient(survival_errors)
        moves = moves - jnp.where(exposed, real(noise, count), 0)
    pfe = {str(q): quantile(exposures, moves, survival, switch, count, q) for q in quantiles}
    return measures | {"pfe": pfe}
