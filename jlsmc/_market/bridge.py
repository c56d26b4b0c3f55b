"""The chance that a spot touched a level between two times at which it is known.

A Brownian motion with the variance V over the interval, at the distances a and b from the level, touches it
with the chance exp(-2ab / V). Two things are added to that.

- Where the variance changes with the log spot at the rate s, a distance is measured in local volatilities
  (Lamperti's transform). With V at the level, (sqrt(V) + sqrt(V - s a)) (sqrt(V) + sqrt(V - s b)) / 4 then
  takes the place of V. Without it the chance is off by a term in the root of the step.
- The interval's jumps are no part of the diffusion. The chance is the mean of those with the jumps at the
  interval's start and at its end, which is the trapezoid rule for their time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Scalar, safe_divide, safe_sqrt

# A straight line in the variance may reach 0 before the level. It stops at this share of the path's own.
_LEAST_VARIANCE = 1 / 16
# On each side of a corridor. They leave under 0.001 of the chance while it is wider than half a deviation.
_IMAGES = 4


class Bridge(NamedTuple):
    """What a model adds to a plain diffusion. Each is None where it does not apply."""

    # The sum of the log spot's jumps so far.
    jumped: Scalar | None = None
    # The change in the squared volatility for a change of 1 in the log spot.
    variance_slope: Scalar | None = None


def touch_chance(
    first: Scalar, last: Scalar, variance: Scalar, slope: Scalar | None, jump: Scalar | None
) -> Array:
    """`first` and `last` are the distances, which are positive short of the level.

    `variance` is the path's own over the interval, `slope` its change with a move of 1 towards the level, and
    `jump` the move towards the level that jumps made. The last two may be None.
    """
    if jump is None:
        return _diffusion_chance(first, last, variance, slope)
    early = jnp.where(first <= 0, 1, _diffusion_chance(first - jump, last, variance, slope))
    late = jnp.where(last <= 0, 1, _diffusion_chance(first, last + jump, variance, slope))
    return (early + late) / 2


def exit_chance(
    chances: Sequence[Array], distances: Sequence[tuple[Scalar, Scalar]], variance: Scalar
) -> Array:
    """Of touching an upper or a lower level, given each one's own chance, and its first and last distance.

    The paths that touch both are counted by the method of images, as those of a plain diffusion.
    """
    (first, last), (first_below, _) = distances
    width = jnp.maximum(first + first_below, 0)
    first, last = jnp.clip(first, 0, width), jnp.clip(last, 0, width)

    def image(a: Scalar, b: Scalar) -> Array:
        return jnp.where(variance > 0, jnp.exp(safe_divide(-2 * a * b, variance)), 0)

    shifts = [side * k * width for k in range(1, _IMAGES + 1) for side in (1, -1)]
    even = sum(image(shift, shift + first - last) for shift in shifts)
    # The image in the lower level itself is that level's own chance.
    odd = sum(image(shift + first, shift + last) for shift in (shifts[0], *shifts[2:]))
    return jnp.clip(chances[0] + chances[1] + odd - even, jnp.maximum(*chances), 1)


def _diffusion_chance(first: Scalar, last: Scalar, variance: Scalar, slope: Scalar | None) -> Array:
    if slope is not None:
        # The straight line in the variance passes through the path's own halfway between the two ends.
        middle = (first + last) / 2

        def deviation(distance: Scalar) -> Array:
            return safe_sqrt(jnp.maximum(variance + slope * (middle - distance), _LEAST_VARIANCE * variance))

        at_level = deviation(0.0)
        variance = (at_level + deviation(first)) * (at_level + deviation(last)) / 4
    exponent = safe_divide(-2 * jnp.maximum(first, 0) * jnp.maximum(last, 0), variance)
    return jnp.where((first <= 0) | (last <= 0), 1, jnp.where(variance > 0, jnp.exp(exponent), 0))
