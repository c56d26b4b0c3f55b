"""Heston's parameters from a smile, by least squares.

With k the log of the forward over the strike, and phi the characteristic function of the log return, a call
on a forward of 1 exceeds Black's at the quoted volatility by

    exp(-k / 2) / pi  x  integral of Re[exp(i u k) (phi_Black - phi_Heston)(u - i / 2)] / (u^2 + 1 / 4) du

(Lewis, "A simple option formula for general jump-diffusion and other exponential Levy processes", 2001).
Gaussian rates add their variance, which is exact if they are independent of the spot and its variance v.
Their correlations enter to first order. With rho.b as in `options`, log phi gains the integral over t of

    E[sqrt(v)] (-(u^2 + 1 / 4) rho.b + xi B ((i u + 1 / 2) rho_v.b - rho_v.b_domestic)),

where rho_v correlates the rates with v, B is the slope of log phi in v at t, and the mean weights each
path by its term in phi.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar
from .._errors import JobError
from .._execution.programs import compiled
from .._market.curves import DiscountCurve
from .._market.option_quotes import HestonCalibration, strikes_of
from .._market.quotes import Calibration
from .._models.heston import Heston
from .._models.world import World
from .._time import Clock
from .._trades.hints import black
from .fits import Parameters, checked_start, fitted, named
from .option_points import option_points
from .options import Rates, option_expiries
from .solve import Vector, padded, picked, solved

# The integral runs to this many times one over the quoted standard deviation, on nodes that crowd near 0.
_REACH, _NODES = 150, 256
# The rates' term is a polynomial in time through this many points, as shares of the expiry.
_SHARES = tuple((np.polynomial.legendre.leggauss(6)[0] + 1) / 2)


class OptionTerms(NamedTuple):
    """A strike of 0 stands for the forward."""

    expiries: Vector
    years: Vector
    strikes: Vector
    real: Bool[Array, " quotes"]


class _Riccati(NamedTuple):
    """The terms of Heston's solution at u - i / 2, in the form that has no branch cut and no quotient of
    small numbers."""

    xi: Scalar
    root: Array
    level: Array
    ratio: Array

    @classmethod
    def of(cls, parameters: Parameters, u: Array) -> "_Riccati":
        _, kappa, _, xi, rho = parameters
        xi = jnp.maximum(xi, 1e-4)
        square = u**2 + 0.25
        drag = kappa - rho * xi * (1j * u + 0.5)
        root = jnp.sqrt(drag**2 + xi**2 * square)
        level = -square / (drag + root)
        return cls(xi, root, level, xi**2 * level / (drag + root))

    def slope(self, time: Array) -> Array:
        """B, with `time` left."""
        kept = jnp.exp(-self.root * time)
        return self.level * (1 - kept) / (1 - self.ratio * kept)


def _log_characteristic(parameters: Parameters, time: Array, u: Array) -> Array:
    v0, kappa, theta, *_ = parameters
    xi, root, level, ratio = riccati = _Riccati.of(parameters, u)
    mean = level * time - 2 * jnp.log1p(ratio * (1 - jnp.exp(-root * time)) / (1 - ratio)) / xi**2
    return kappa * theta * mean + v0 * riccati.slope(time)


class _Correlated(NamedTuple):
    """Weights that integrate a function, from its values at `_SHARES`, against rho.b, rho_v.b and
    rho_v.b_domestic."""

    spot: Float[Array, "shares quotes 1"]
    variance: Float[Array, "shares quotes 1"]
    domestic: Float[Array, "shares quotes 1"]

    @classmethod
    def of(cls, with_spot: Rates, with_variance: Rates, expiries: Vector) -> "_Correlated":
        def weights(rates: Rates) -> Float[Array, "shares quotes 1"]:
            times, crosses, _ = rates.integrals(expiries)
            shares = jnp.minimum(times / expiries[:, None], 1)
            lagrange = [math.prod((shares - b) / (a - b) for b in _SHARES if b != a) for a in _SHARES]
            return jnp.sum(jnp.stack(lagrange) * crosses / 2, -1, keepdims=True)

        domestic = with_variance._replace(sides=jnp.maximum(with_variance.sides, 0))
        return cls(weights(with_spot), weights(with_variance), weights(domestic))

    def log_factor(self, parameters: Parameters, expiries: Array, u: Array) -> Array:
        """What log phi gains. Under its weights v is still a non-central chi-square, with complex terms."""
        v0, kappa, theta, *_ = parameters
        xi, root, level, _ = riccati = _Riccati.of(parameters, u)
        times = jnp.array(_SHARES)[:, None, None] * expiries
        slope = riccati.slope(expiries - times)
        kept = jnp.exp(-root * times)
        span = (1 - kept) / root
        tilt = 1 - (slope - level) * xi**2 * span / 2
        inherited = v0 * kept / tilt**2
        added = kappa * theta * span / tilt
        mean = inherited + added
        dispersion = xi**2 * span / tilt * (inherited + added / 2) / mean**2
        # That of a gamma variable with these two moments, within 1%.
        mean_root = jnp.sqrt(mean / jnp.sqrt(1 + dispersion / 2 + (dispersion / np.pi) ** 2))
        through_variance = xi * slope * ((1j * u + 0.5) * self.variance - self.domestic)
        return jnp.sum(mean_root * (through_variance - (u**2 + 0.25) * self.spot), 0)


@compiled
def smile_fit(
    options: OptionTerms,
    quotes: Vector,
    rates: Rates,
    with_variance: Rates,
    spot: Scalar,
    growth: DiscountCurve,
    start: Parameters,
    free: Bool[Array, " parameters"],
) -> tuple[Parameters, Vector]:
    """(v0, kappa, theta, xi, rho), NaN unless the fit converges, and the model's Black volatilities."""
    expiries, years, strikes, real = options
    strikes = jnp.where(strikes > 0, strikes * growth.discount(expiries) / spot, 1)
    deviations = quotes * jnp.sqrt(years)
    *_, own = rates.integrals(expiries)
    correlated = _Correlated.of(rates, with_variance, expiries) if rates.models else None
    points, masses = np.polynomial.legendre.leggauss(_NODES)
    reach = _REACH / jax.lax.stop_gradient(deviations)[:, None]
    u = reach * ((points + 1) / 2) ** 2
    widths = reach * (points + 1) / 2 * masses
    square = u**2 + 0.25

    def vega(deviations: Vector) -> Vector:
        return jnp.exp(-((deviations / 2 - jnp.log(strikes) / deviations) ** 2) / 2) / np.sqrt(2 * np.pi)

    def excess(parameters: Parameters) -> Vector:
        logs = _log_characteristic(parameters, expiries[:, None], u) - own[:, None] * square / 2
        if correlated is not None:
            logs += correlated.log_factor(parameters, expiries[:, None], u)
        heston = jnp.exp(logs)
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
        expiries, years = option_expiries(clock, given.tenors)
        rates = Rates.of(world, name)
        points = option_points(world, name, given, (expiries, years), strikes_of(given.tenors))
    except JobError as error:
        raise error._under("calibration") from None
    with_variance = Rates.of(world, name, driver=1)
    order = np.arange(len(expiries))
    places, real = padded(order)
    options = OptionTerms(expiries[places], years[places], picked(points.strikes, places), real)  # type: ignore[arg-type]
    market = (world.assets[name].spot, world.growth(name))
    start = checked_start(model, given._PARAMETERS, given.parameters)
    found, repriced = solved(
        smile_fit, options, picked(points.volatilities, places), rates, with_variance, *market, *start
    )
    parameters = named(found, given._PARAMETERS, given.parameters)
    return Calibration(
        given.tenors,
        expiries,  # type: ignore[arg-type]
        given.options,
        points.as_quoted(picked(repriced, order)),
        parameters,  # type: ignore[arg-type]
    )
