"""Log-normal jumps at the times of a Poisson process, and Merton's model.

A step has at least k jumps if a uniform is below the Poisson tail T(k). As a threshold this hides the
intensity from autodiff, so the k-th jump instead grows from nothing to its full size r = 1 along

    r(t) = 3t - 2t^2,      t from 0 to 1,

over a narrow band of the uniform. The integrals of r^2 and r^3 are 0.8 and 0.807, and 0.8 of the band lies
below T(k), so the jumps keep their variance and all but keep their skew. Their fourth cumulant is 3.5% too
high, times the band's share of the probability. The drift compensates these very jumps, bands included.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, materialised, normal_cdf, safe_divide, safe_sqrt
from .._market.volatility import Term, Volatility, mean_volatility, volatility_at
from .._spec import key, non_negative
from .spot import Scalars, SpotProcess, volatility_key

# The most jumps in one step, and the greatest mean for which more have a chance below 1e-5.
_MOST, _GREATEST_MEAN = 32, 13.5
# The share of the probability of k jumps, or of k - 1 if that is less, that the k-th band takes.
_BAND = 0.25
_BELOW = 0.8
_NODES, _MASSES = np.polynomial.legendre.leggauss(8)


def _size(t: Array) -> Array:
    return t * (3 - 2 * t)


def _poisson(expected: Scalar) -> Float[Array, " counts"]:
    """The probabilities of 0 to `_MOST` jumps."""
    masses = jnp.cumprod(jnp.append(1, expected / np.arange(1, _MOST + 1)))
    return masses / masses.sum()


def jumps(expected: Scalar, mean: Scalar, volatility: Scalar, normals: Scalars) -> Array:
    """One step's change in a log spot from jumps, with the drift that gives its exponential the mean 1.

    Their number is Poisson with the mean `expected`, which is the intensity times the step, and at most 13.
    Each is normal with `mean` and `volatility`. `normals` are two of the model's independent drivers. The
    result has a derivative to all three numbers, which a comparison with a threshold would not give.
    """
    masses = _poisson(expected)
    widths = _BAND * jnp.minimum(masses[1:], masses[:-1])
    # Bands narrower than any uniform can resolve would only overflow their derivatives.
    widths = jnp.where(widths > 1e-12, widths, 0)
    tops = jnp.cumsum(masses[::-1])[::-1][1:] + (1 - _BELOW) * widths
    tops, slopes = materialised(jnp.stack([tops, safe_divide(1, widths)]))
    sizes = _size(jnp.clip((tops - normal_cdf(-normals[0])) * slopes, 0, 1))
    total = mean * sizes.sum() + volatility * safe_sqrt(jnp.sum(sizes**2)) * normals[1]
    # The mean of the exponential: that of whole jumps, and what each band changes in it.
    whole, partial = mean + volatility**2 / 2, _size(jnp.asarray((_NODES + 1) / 2))
    along = jnp.sum(jnp.asarray(_MASSES / 2) * jnp.expm1(partial * (mean + partial * volatility**2 / 2)))
    logs = whole * np.arange(_MOST + 1)
    growth = jnp.sum(masses * jnp.expm1(logs))
    growth += jnp.sum(widths * jnp.exp(logs[:-1])) * (along - _BELOW * jnp.expm1(whole))
    return total - materialised(jnp.where(expected <= _GREATEST_MEAN, jnp.log1p(growth), jnp.nan))


class Merton(SpotProcess):
    """dS/S = drift dt + volatility dW + (exp(J) - 1) dN, less the jumps' mean (Merton, 1976).

    N counts jumps that come `intensity` times a year, and J is normal with `jump_mean` and `jump_volatility`.
    """

    type: ClassVar[str] = "merton"
    drivers = ("jumps", "sizes")
    max_step = 1 / 4

    volatility: Scalar | Volatility = volatility_key(forms=(Volatility,))
    intensity: Scalar = non_negative(maximum=50)
    jump_mean: Scalar = key("number", minimum=-5, maximum=1)
    jump_volatility: Scalar = non_negative(maximum=1)

    def initial_factors(self) -> Scalars:
        """The sum of the jumps, by which a time between two steps comes either before one or after it."""
        return (0.0,)

    def _volatility(self, time: Scalar, spot: Scalar, factors: Scalars) -> Scalar:
        return volatility_at(self.volatility, time)

    def _step(
        self, start: Scalar, end: Scalar, spot: Scalar, factors: Scalars, normals: Scalars
    ) -> tuple[Scalar, Scalars]:
        jump = jumps(self.intensity * (end - start), self.jump_mean, self.jump_volatility, normals[1:])
        return self._diffusion(start, end, normals[0]) + jump, (factors[0] + jump,)

    def _foreign_step(
        self, start: Scalar, end: Scalar, spot: Scalar, factors: Scalars, normals: Scalars
    ) -> tuple[Scalar, Scalars]:
        # With the spot as numeraire, each jump is weighted by exp(J), and the inverse spot is the martingale.
        mean, size = self.jump_mean, self.jump_volatility
        expected = self.intensity * (end - start) * jnp.exp(mean + size**2 / 2)
        jump = -jumps(expected, -mean - size**2, size, normals[1:])
        return self._diffusion(start, end, normals[0]) + jump, (factors[0] + jump,)

    def _diffusion(self, start: Scalar, end: Scalar, normal: Scalar) -> Array:
        deviation = mean_volatility(self.volatility, start, end) * jnp.sqrt(end - start)
        return deviation * (normal - deviation / 2)

    def _jumped(self, factors: Scalars) -> Scalar:
        return factors[0]

    @property
    def _term(self) -> Term:
        return self.volatility
