"""The implied volatilities of a local volatility, by Dupire's forward equation, with Gaussian rates.

With y the log of the strike over today's forward and ' its derivative, the total implied variance w follows

    dw/dt = v ((1 - y w' / 2w)^2 - w'^2 (1/w + 1/4) / 4 + w'' / 2)

(Gatheral, "The Volatility Surface", 2006, equation 1.10). Unlike a price, w is smooth and never tiny, so a
coarse grid in float32 serves every strike. If rates are deterministic, the gross variance v is the spot's
local variance s^2. Otherwise v = s^2 + 2 sum(c), with a covariance c for each factor x of the rates, which is
taken with the opposite sign in a pair's first currency:

    c = E[x if the log spot is above y] / density(y),     under the forward measure of the factor's currency.

If s does not depend on y, c is the covariance of x and the log spot. In general, Ito's formula gives

    dc/dt = v/2 (c'' + (2p + 1 - q) c' - (q' + q (p + domestic)) c) - speed c + s rho eta + cov(x, sum(x)),

where q = v'/v, p = (v density)'/(v density), eta is the factor's volatility, rho its correlation with the
spot, and `domestic` is 0 or 1. That is exact to first order in eta. Its second-order terms treat the log spot
as a function of one normal variable.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar
from .._execution.programs import compiled
from .._models.gaussian import decay
from .options import Rates

Column: TypeAlias = Float[Array, " nodes"]
# From one expiry to the next. With the grid's, their error is about 0.005 points on ordinary smiles.
STEPS = 16
# Where the rates leave the spot less than a few times this share of the gross variance, its share bends
# smoothly towards `_LEAST_SHARE` instead of turning negative. The gross variance then rises to match.
_BEND, _LEAST_SHARE = 0.05, 1e-3


class Grid(NamedTuple):
    """Finite differences on uneven values of y. Each end has a one-sided slope and no curvature."""

    y: Column
    # The weights of the changes below and above each node.
    slope: tuple[Column, Column]
    curvature: tuple[Column, Column]

    @classmethod
    def of(cls, y: Column) -> "Grid":
        gaps = jnp.diff(y)
        below, above = gaps[:-1], gaps[1:]
        span = below + above
        zero = jnp.zeros(1)
        slope = (
            jnp.concatenate([zero, above / (below * span), 1 / gaps[-1:]]),
            jnp.concatenate([1 / gaps[:1], below / (above * span), zero]),
        )
        return cls(y, slope, (jnp.pad(-2 / (below * span), 1), jnp.pad(2 / (above * span), 1)))

    def derivatives(self, values: Float[Array, "*rows nodes"]) -> tuple[Array, Array]:
        """The first and the second."""
        changes = jnp.diff(values)
        below = jnp.concatenate([changes[..., :1], changes], -1)
        above = jnp.concatenate([changes, changes[..., -1:]], -1)
        _, slope, curvature = self
        return slope[0] * below + slope[1] * above, curvature[0] * below + curvature[1] * above

    def interpolated(self, values: Column, at: Float[Array, " points"]) -> Float[Array, " points"]:
        """By Hermite's cubics, and flat beyond the grid."""
        at = jnp.clip(at, self.y[0], self.y[-1])
        left = jnp.sum(at[:, None] > self.y[1:-1], 1)
        gap = self.y[left + 1] - self.y[left]
        share = (at - self.y[left]) / gap
        rise = values[left + 1] - values[left]
        slopes, _ = self.derivatives(values)
        bulge = (1 - share) * (gap * slopes[left] - rise) + share * (rise - gap * slopes[left + 1])
        return values[left] + share * (rise + (1 - share) * bulge)

    def midpoint_change(self, rate: Array, on: tuple[Array, Array, Array], dt: Scalar) -> Array:
        """A step of the linearly implicit midpoint rule. `on` has the derivatives of `rate` to the value,
        to its slope and to its curvature."""
        _, slope, curvature = self
        below = dt / 2 * (on[1] * slope[0] + on[2] * curvature[0])
        above = dt / 2 * (on[1] * slope[1] + on[2] * curvature[1])
        middle = 1 - dt / 2 * on[0] - below + above
        return jax.lax.linalg.tridiagonal_solve(below, middle, -above, dt * rate[..., None])[..., 0]


class Factors(NamedTuple):
    """The rates' terms in the equation of c, over one step or each of several."""

    speeds: Float[Array, "*steps factors"]
    domestic: Float[Array, "*steps factors"]
    # rho eta, and cov(x, sum(x)).
    with_spot: Float[Array, "*steps factors"]
    with_rates: Float[Array, "*steps factors"]


@compiled
def factors_of(rates: Rates, times: Float[Array, "expiries steps+1"]) -> Factors:
    speeds = jnp.concatenate([model.speeds for model in rates.models])
    sides = jnp.concatenate(
        [side * jnp.ones(m.size) for side, m in zip(rates.sides, rates.models, strict=True)]
    )
    pairs = speeds[:, None] + speeds

    def step(covariance: Array, ends: tuple[Scalar, Scalar]) -> tuple[Array, Factors]:
        dt = ends[1] - ends[0]
        volatilities = sides * jnp.concatenate([model.during(*ends).volatilities for model in rates.models])
        per_year = rates.correlations[1:, 1:] * jnp.outer(volatilities, volatilities)
        later = covariance * jnp.exp(-pairs * dt) + per_year * decay(pairs, dt)
        with_spot = rates.correlations[0, 1:] * volatilities
        return later, Factors(speeds, (1 + sides) / 2, with_spot, (covariance + later).sum(1) / 2)

    _, terms = jax.lax.scan(step, jnp.zeros_like(pairs), (times[:, :-1].ravel(), times[:, 1:].ravel()))
    return jax.tree.map(lambda term: term.reshape(len(times), STEPS, -1), terms)


class State(NamedTuple):
    """w, each factor's c, and the last step's change per year in their sum."""

    total_variance: Column
    covariances: Float[Array, "factors nodes"]
    trend: Column


def step_times(expiries: Float[np.ndarray, " expiries"]) -> Float[np.ndarray, "expiries steps+1"]:
    """Evenly spaced in the root of time between two expiries. The equation is singular at 0, so they begin
    just after it."""
    roots = np.sqrt(np.append(expiries[0] / 1024, expiries))
    return np.linspace(roots[:-1], roots[1:], STEPS + 1, axis=1) ** 2


def first_variance(grid: Grid, gross: Column, time: Scalar) -> Column:
    """w at a very short `time`, when the implied volatility is the harmonic mean of the local one from 0 to y
    (Berestycki, Busca and Florent, "Asymptotics and calibration of local volatility models", 2002)."""
    inverse = gross**-0.5
    centre = len(grid.y) // 2
    pieces = jnp.diff(grid.y) * (inverse[1:] + inverse[:-1]) / 2
    below = -grid.y[:centre] / jax.lax.cumsum(pieces[:centre], reverse=True)
    above = grid.y[centre + 1 :] / jnp.cumsum(pieces[centre:])
    return time * jnp.concatenate([below**2, gross[centre, None], above**2])


def march(
    grid: Grid, state: State, gross: Column, steps: Float[Array, " steps"], factors: Factors | None
) -> tuple[State, Float[Array, "steps nodes"]]:
    """The state after `steps` at one gross variance, and the spot's own variance in each of them."""

    def step(state: State, terms: tuple[Scalar, Factors | None]) -> tuple[State, Column]:
        dt, factors = terms
        w, c, trend = state
        if factors is None:
            return state._replace(total_variance=w + _variance_change(grid, w, gross, dt)), gross
        expected = c.sum(0) + trend * dt / 2
        own = _own_variance(gross, expected)
        variance = own + 2 * expected
        rise = _variance_change(grid, w, variance, dt)
        change = _covariance_change(grid, w + rise / 2, rise, c, variance, jnp.sqrt(own), factors, dt)
        own = _own_variance(gross, jnp.sum(c + change / 2, 0))
        return State(w + rise, c + change, change.sum(0) / dt), own

    return jax.lax.scan(step, state, (steps, factors))


def _own_variance(gross: Column, covariance: Column) -> Column:
    return gross * (
        _LEAST_SHARE + _BEND * jax.nn.softplus((1 - _LEAST_SHARE - 2 * covariance / gross) / _BEND)
    )


def _variance_change(grid: Grid, w: Column, variance: Column, dt: Scalar) -> Column:
    slope, curvature = grid.derivatives(w)
    relative = slope / w
    tilt = 1 - grid.y * relative / 2
    rate = variance * (tilt**2 - slope * (relative + slope / 4) / 4 + curvature / 2)
    on_value = variance * relative * (tilt * grid.y / w + relative / 4)
    on_slope = -variance * (tilt * grid.y / w + relative / 2 + slope / 8)
    # Far out, where the density is nearly 0, the scheme's error could make w fall.
    return jnp.maximum(
        grid.midpoint_change(rate, (on_value, on_slope, variance / 2), dt), 1e-3 * dt * variance
    )


def _covariance_change(
    grid: Grid,
    w: Column,
    rise: Column,
    c: Float[Array, "factors nodes"],
    variance: Column,
    volatility: Column,
    factors: Factors,
    dt: Scalar,
) -> Float[Array, "factors nodes"]:
    # v times the density is dw/dt times Black's density at w.
    log_slope, _ = grid.derivatives(jnp.log(rise / jnp.sqrt(w)))
    standard = grid.y / jnp.sqrt(w) + jnp.sqrt(w) / 2
    p = log_slope - standard * grid.derivatives(standard)[0]
    q, q_slope = grid.derivatives(jnp.log(variance))
    on_value = -variance / 2 * (q_slope + q * (p + factors.domestic[:, None])) - factors.speeds[:, None]
    on_slope = jnp.broadcast_to(variance / 2 * (2 * p + 1 - q), c.shape)
    slope, curvature = grid.derivatives(c)
    source = volatility * factors.with_spot[:, None] + factors.with_rates[:, None]
    rate = on_value * c + on_slope * slope + variance / 2 * curvature + source
    return grid.midpoint_change(rate, (on_value, on_slope, variance / 2), dt)
