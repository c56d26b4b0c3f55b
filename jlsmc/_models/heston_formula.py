"""Calls under Heston's model, by Lewis's formula ("Option valuation under stochastic volatility", 2000):

    call = F - sqrt(F K) / pi  Re integral of exp(i u w) phi(u - i/2) / (u^2 + 1/4) du,      w = log(F / K).

The path of integration leans into the half plane where exp(i u w) decays (Andersen and Lake, "Robust
high-precision option pricing by Fourier transforms", 2018). The integrand then barely oscillates, and one
trapezoid rule in log |u| serves every expiry, strike and variance.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._arrays import Scalar, safe_sqrt
from .heston import Heston

_GAP = 0.14
_GRID = -5.9 + _GAP * np.arange(136)
# The nodes crowd doubly exponentially towards 0, where the integrand is flat.
_NODES = np.exp(_GRID - np.exp(-3.4 - _GRID))
_MASSES = _GAP * _NODES * (1 + np.exp(-3.4 - _GRID))


def _exponents(
    model: Heston, years: Scalar, side: Scalar
) -> tuple[
    Complex[Array, " nodes"], Complex[Array, " nodes"], Complex[Array, " nodes"], Complex[Array, " nodes"]
]:
    """For w of the sign `side`: the weights, and the log integrand's constant and its slopes in w and v."""
    # On the side of rho's own sign, phi grows along a path that leans too far.
    steep = 0.6 * safe_sqrt(1 - model.rho**2) / jnp.maximum(side * model.rho, 1e-3)
    direction = 1 + 1j * side * jnp.minimum(np.tan(np.pi / 8), steep)
    u = direction * jnp.asarray(_NODES, float)
    square = u * u + 0.25
    beta = model.kappa + 1e-7 - model.rho * model.xi * (1j * u + 0.5)
    root = jnp.sqrt(beta**2 + model.xi**2 * square)
    span = -jnp.expm1(-root * years) / (2 * root)
    limit = -square / (beta + root)
    # In these terms nothing is divided by xi, which may be 0.
    x = model.xi**2 * limit * span
    small = x.real**2 + x.imag**2 < 1e-6
    ratio = jnp.where(small, 1 - x * (0.5 - x / 3), jnp.log1p(x) / jnp.where(small, 1, x))
    constant = model.kappa * model.theta * limit * (years - 2 * span * ratio)
    return direction * jnp.asarray(_MASSES, float) / square, constant, 1j * u, -square * span / (1 + x)


def heston_calls(
    model: Heston,
    forwards: Float[Array, " scenarios"],
    variances: Float[Array, " scenarios"],
    strike: Scalar,
    years: Scalar,
) -> Float[Array, " scenarios"]:
    """Undiscounted, to about a millionth of the forward."""
    strike = jnp.maximum(strike, 1e-12 * forwards)
    logs = jnp.log(forwards / strike)[:, None]
    if len(forwards) == 1:
        parts = _exponents(model, years, jnp.where(logs[0] < 0, -1, 1))
    else:
        sides = zip(_exponents(model, years, -1), _exponents(model, years, 1), strict=True)
        parts = [jnp.where(logs < 0, below, above) for below, above in sides]  # type: ignore[assignment]
    weights, constant, by_log, by_variance = parts
    exponent = constant + by_log * logs + by_variance * variances[:, None]
    # Where the integrand has died away its phase is huge, and would take the cosine's slow route.
    phase = jnp.where(exponent.real > -40, exponent.imag, 0)
    integral = jnp.sum(
        jnp.exp(exponent.real) * (weights.real * jnp.cos(phase) - weights.imag * jnp.sin(phase)), 1
    )
    calls = forwards - jnp.sqrt(forwards * strike) / np.pi * integral
    return jnp.maximum(calls, jnp.maximum(forwards - strike, 0))
