"""Heston's parameters from a smile, by least squares.

With k the log of the forward over the strike, and phi the characteristic function of the log return, a call
on a forward of 1 exceeds Black's at the quoted volatility by

    exp(-k / 2) / pi  x  integral of Re[exp(i u k) (phi_Black - phi_Heston)(u - i / 2)] / (u^2 + 1 / 4) du

(Lewis, "A simple option formula for general jump-diffusion and other exponential Levy processes", 2001).
Gaussian rates add their variance, which is exact if they are independent of the spot. Their covariance with
it is taken at the root of the mean variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._arrays import Scalar, safe_sqrt
from .._errors import JobError
from .._execution.programs import compiled
from .._market.curves import DiscountCurve
from .._market.quotes import Calibration, HestonCalibration
from .._models.heston import Heston
from .._models.world import World
from .._time import Clock
from .._trades.hints import black
from .fits import Parameters, checked_start, fitted, named
from .options import Rates, expiries_of
from .solve import Vector, padded, picked, solved

# The integral runs to this many times one over the quoted standard deviation, on nodes that crowd near 0.
_REACH, _NODES = 150, 256


class Options(NamedTuple):
    """A strike of 0 stands for the forward."""

    expiries: Vector
    years: Vector
    strikes: Vector
    real: Bool[Array, " quotes"]


def _log_characteristic(parameters: Parameters, time: Array, u: Array) -> Array:
    """At u - i / 2, in the form that has no branch cut and no quotient of small numbers."""
    v0, kappa, theta, xi, rho = parameters
    xi = jnp.maximum(xi, 1e-4)
    square, drag = u**2 + 0.25, kappa - rho * xi * (1j * u + 0.5)
    root = jnp.sqrt(drag**2 + xi**2 * square)
    level, kept = -square / (drag + root), jnp.exp(-root * time)
    ratio = xi**2 * level / (drag + root)
    mean = level * time - 2 * jnp.log1p(ratio * (1 - kept) / (1 - ratio)) / xi**2
    return kappa * theta * mean + v0 * level * (1 - kept) / (1 - ratio * kept)


@compiled
def smile_fit(
    options: Options,
    quotes: Vector,
    rates: Rates,
    spot: Scalar,
    growth: DiscountCurve,
    start: Parameters,
    free: Bool[Array, " parameters"],
) -> tuple[Parameters, Vector]:
    """(v0, kappa, theta, xi, rho), NaN unless the fit converges, and the model's Black volatilities."""
    expiries, years, strikes, real = options
    strikes = jnp.where(strikes > 0, strikes * growth.discount(expiries) / spot, 1)
    deviations, (times, crosses, own) = quotes * jnp.sqrt(years), rates.integrals(expiries)
    points, masses = np.polynomial.legendre.leggauss(_NODES)
    reach = _REACH / jax.lax.stop_gradient(deviations)[:, None]
    u, widths = reach * ((points + 1) / 2) ** 2, reach * (points + 1) / 2 * masses
    square = u**2 + 0.25

    def vega(deviations: Vector) -> Vector:
        return jnp.exp(-((deviations / 2 - jnp.log(strikes) / deviations) ** 2) / 2) / np.sqrt(2 * np.pi)

    def excess(parameters: Parameters) -> Vector:
        v0, kappa, theta, *_ = parameters
        added = own + jnp.sum(crosses * safe_sqrt(theta + (v0 - theta) * jnp.exp(-kappa * times)), 1)
        heston = jnp.exp(_log_characteristic(parameters, expiries[:, None], u) - added[:, None] * square / 2)
        gap = (jnp.exp(-(deviations[:, None] ** 2) * square / 2) - heston) * jnp.exp(
            -1j * u * jnp.log(strikes)[:, None]
        )
        return jnp.sqrt(strikes) / np.pi * jnp.sum(widths * gap.real / square, 1)

    found = fitted(
        lambda parameters: real * excess(parameters) / (vega(deviations) * deviations), start, free
    )
    side = jnp.where(strikes < 1, -1, 1)
    prices = black(side, 1.0, strikes, deviations**2) + excess(found)

    def newton(_: int, implied: Vector) -> Vector:
        step = (prices - black(side, 1.0, strikes, implied**2)) / jnp.maximum(vega(implied), 1e-30)
        return implied + jnp.clip(step, -implied / 4, implied / 4)

    return found, jax.lax.fori_loop(0, 16, newton, deviations) / jnp.sqrt(years)


def heston_from(
    clock: Clock, world: World, name: str, model: Heston, given: HestonCalibration
) -> Calibration:
    try:
        (expiries, years), rates = expiries_of(clock, given.tenors), Rates.of(world, name)
    except JobError as error:
        raise error._under("calibration") from None
    strikes = np.array([float(label.partition("@")[2] or 0) for label in given.tenors])
    order = np.arange(len(strikes))
    places, real = padded(order)
    options = Options(expiries[places], years[places], strikes[places], real)  # type: ignore[arg-type]
    market, start = (
        (world.assets[name].spot, world.growth(name)),
        checked_start(model, given._PARAMETERS, given.parameters),
    )
    found, repriced = solved(smile_fit, options, picked(given.options, places), rates, *market, *start)
    parameters = named(found, given._PARAMETERS, given.parameters)
    return Calibration(given.tenors, expiries, given.options, picked(repriced, order), parameters)  # type: ignore[arg-type]
