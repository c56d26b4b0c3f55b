"""Log-normal jumps at the times of a Poisson process, and Merton's model.

Counting jumps by thresholds on a uniform would hide the intensity from autodiff. Instead, the sum of a step's
jumps is the quantile, at that uniform, of its whole law: an atom at 0 and a Poisson mixture of normals. A
greater intensity then moves each path continuously, since a new jump starts at the size 0.

The law is held as a histogram, whose cells widen away from 0. Where the jumps' sizes vary too little to
fill the gap between n and n + 1 of them, up to a tenth of the probability is spread across it. The result is
scaled to the exact variance, and its drift compensates this very histogram.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, materialised, matmul, normal_cdf, safe_divide, safe_sqrt
from .._market.volatility import Term, Volatility, mean_volatility, volatility_at
from .._spec import key, non_negative
from .gaussian import decay
from .spot import Scalars, SpotProcess, volatility_key

# The most jumps in one step, and the greatest mean for which more have a chance below 1e-5.
_MOST, _GREATEST_MEAN = 32, 13.5
# The cells on each side of 0, whose edges are the sinh of multiples of this, in root mean squares of one
# jump.
_CELLS, _SPACING = 64, 0.068
_GAP = 0.1


def _edges() -> Float[np.ndarray, " cells+1"]:
    """The middle cell has no width, and holds the atom."""
    side = np.sinh(_SPACING * np.arange(_CELLS + 1))
    return np.concatenate([-side[::-1], side])


def _histogram(expected: Scalar, mean: Scalar, volatility: Scalar) -> Float[Array, " cells"]:
    """The cells' probabilities, for jumps whose root mean square is 1."""
    edges, counts = _edges(), np.arange(1.0, _MOST + 1)[:, None]
    masses = jnp.cumprod(jnp.append(1, expected / counts[:, 0]))
    # Cells of width h add h^2 / 6 to a variance (Sheppard). A law must span one, or its mean would stick.
    squares = _SPACING**2 * (1 + (counts * mean) ** 2 + counts * volatility**2)
    deviations = jnp.sqrt(jnp.maximum(counts * volatility**2 - squares / 6, squares / 4))
    sums = jnp.diff(normal_cdf((edges - counts * mean) / deviations))
    gaps = jnp.abs(jnp.diff(jnp.clip(safe_divide(edges, mean) - counts + 1, 0, 1)))
    apart = jnp.abs(mean) / (deviations + jnp.append(0, deviations[:-1])[:, None])
    # The gap opens as two neighbouring laws go from two to four deviations apart.
    opened = jnp.clip(apart[:, 0] / 2 - 1, 0, 1)
    spread = _GAP * opened**2 * (3 - 2 * opened) * jnp.minimum(masses[1:], masses[:-1])
    # A jump of uniform size has a third of a whole one's square.
    masses -= jnp.append(0, spread / 3) + jnp.append(2 * spread / 3, 0)
    cells = matmul(jnp.append(masses[1:], spread), jnp.concatenate([sums, gaps]))
    cells = jnp.maximum(cells, 0) + masses[0] * (np.diff(edges) == 0)
    return cells / cells.sum()


def jump_return(expected_count: Scalar, mean: Scalar, volatility: Scalar, normal: Scalar) -> Array:
    """One step's change in a log spot from jumps, with the drift that gives its exponential the mean 1.

    Their number is Poisson, and `expected_count` is the intensity times the step, which may be at most 13.
    Each is normal with `mean` and `volatility`. `normal` is a driver of their own. Unlike a comparison with a
    threshold, the result has the right derivative to an `expected_count` above 0.
    """
    size, edges = safe_sqrt(mean**2 + volatility**2), _edges()
    cells = materialised(_histogram(expected_count, safe_divide(mean, size), safe_divide(volatility, size)))
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    variance = jnp.sum(cells * ((middles - jnp.sum(cells * middles)) ** 2 + widths**2 / 12))
    lows, widths = size * safe_sqrt(safe_divide(expected_count, variance)) * np.stack([edges[:-1], widths])
    # The cap keeps an empty cell far out from overflowing.
    growth = jnp.sum(cells * (jnp.exp(jnp.minimum(lows + widths, 40)) * decay(widths, 1.0) - 1))
    drift = jnp.where(expected_count <= _GREATEST_MEAN, -jnp.log1p(growth), jnp.nan)
    table = materialised(
        jnp.stack([jnp.cumsum(cells) - cells, jnp.maximum(cells, 1e-12), lows + drift, widths])
    )
    # Nearer to 1 than this, rounding would pick an empty cell.
    rounding = max(16 * float(jnp.finfo(table.dtype).eps), 1e-9)
    uniform = jnp.clip(normal_cdf(normal), rounding, 1 - rounding)
    below, chance, low, width = table[:, jnp.sum(table[0, 1:] <= uniform, dtype=jnp.int32)]
    return low + width * jnp.clip((uniform - below) / chance, 0, 1)


class Merton(SpotProcess):
    """dS/S = drift dt + volatility dW + (exp(J) - 1) dN, less the jumps' mean (Merton, 1976).

    N counts jumps that come `intensity` times a year, and J is normal with `jump_mean` and `jump_volatility`.
    """

    type: ClassVar[str] = "merton"
    drivers = ("jumps",)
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
        jump = jump_return(self.intensity * (end - start), self.jump_mean, self.jump_volatility, normals[1])
        return self._diffusion(start, end, normals[0]) + jump, (factors[0] + jump,)

    def _foreign_step(
        self, start: Scalar, end: Scalar, spot: Scalar, factors: Scalars, normals: Scalars
    ) -> tuple[Scalar, Scalars]:
        # With the spot as numeraire, each jump is weighted by exp(J), and the inverse spot is the martingale.
        mean, size = self.jump_mean, self.jump_volatility
        expected = self.intensity * (end - start) * jnp.exp(mean + size**2 / 2)
        jump = -jump_return(expected, -mean - size**2, size, normals[1])
        return self._diffusion(start, end, normals[0]) + jump, (factors[0] + jump,)

    def _diffusion(self, start: Scalar, end: Scalar, normal: Scalar) -> Array:
        deviation = mean_volatility(self.volatility, start, end) * jnp.sqrt(end - start)
        return deviation * (normal - deviation / 2)

    def _jumped(self, factors: Scalars) -> Scalar:
        return factors[0]

    @property
    def _term(self) -> Term:
        return self.volatility
