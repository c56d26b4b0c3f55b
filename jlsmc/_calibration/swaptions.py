"""Hull-White's volatilities from at-the-money swaptions.

At the expiry, under its forward measure, a swap is worth  sum_i v_i exp(-b_i z - b_i^2 / 2),  with v_i
today's values of its bonds, b_i their log prices' standard deviations and z normal. With z* the root of that
sum,

    payer swaption = sum_i v_i N(-z* - b_i)        (Jamshidian, "An exact bond option formula", 1989).

A second factor is integrated over. A normal volatility s stands for the price  annuity s sqrt(T / 2 pi).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, normal_cdf, safe_sqrt, take
from .._errors import JobError
from .._execution.programs import compiled
from .._market.curves import PillarCurve
from .._market.indices import Conventions
from .._market.quotes import Calibration, HullWhite2FCalibration, SwaptionVolatilities
from .._models.gaussian import HullWhite2F, decay
from .._time import Clock, Times
from .fits import Parameters, checked_start, fitted, named
from .instruments import Flows, stacked, standard_swap
from .solve import Vector, by_time, first_unmet, in_turn, padded, picked, solved

# The second normal is the one that leaves the swap's value unchanged to first order, so few nodes do.
_NODES, _MASSES = (tuple(x) for x in np.polynomial.hermite_e.hermegauss(5))


class Swaptions(NamedTuple):
    """`years` are the expiries on ACT/365F, in which volatilities are quoted."""

    flows: Flows
    expiries: Vector
    years: Vector
    real: Bool[Array, " quotes"]
    discounting: PillarCurve
    projecting: PillarCurve


class _Bonds(NamedTuple):
    """A par swap's bonds: their times from the expiry, and their values over annuity x sqrt(T / 2 pi)."""

    tenors: Float[Array, "... bonds"]
    values: Float[Array, "... bonds"]


def _bonds(swaptions: Swaptions) -> _Bonds:
    starts, ends, payments, accruals = swaptions.flows
    project = swaptions.projecting.log_discount
    bonds = swaptions.discounting.discount(payments)
    floats = ends > starts
    growth = jnp.where(floats, project(starts) - project(ends), 0)
    annuities = jnp.sum(accruals * bonds, 1, keepdims=True)
    strikes = jnp.sum(jnp.expm1(growth) * bonds, 1, keepdims=True) / annuities
    values = jnp.concatenate([floats * jnp.exp(growth) * bonds, -(floats + strikes * accruals) * bonds], 1)
    # As in `Coupons`, a payment lag shifts the whole period.
    times = jnp.concatenate([starts + payments - ends, payments], 1)
    unit = annuities * jnp.sqrt(swaptions.years / (2 * np.pi))[:, None]
    return _Bonds(jnp.maximum(times - swaptions.expiries[:, None], 0), values / unit)


def _payer(values: Float[Array, " bonds"], deviations: Float[Array, " bonds"]) -> Float[Array, ""]:
    def newton(z: Scalar, values: Array, deviations: Array) -> Scalar:
        terms = values * jnp.exp(-deviations * (z + deviations / 2))
        return z + terms.sum() / jnp.sum(terms * deviations)

    constants = jax.lax.stop_gradient((values, deviations))
    root = jax.lax.fori_loop(0, 5, lambda _, z: newton(z, *constants), jnp.zeros((), values.dtype))
    # The price is stationary in the root, so one differentiated step gives its second derivatives too.
    return jnp.sum(values * normal_cdf(-newton(root, values, deviations) - deviations))


@compiled
def piecewise(swaptions: Swaptions, quotes: Vector, speed: Scalar) -> tuple[Vector, Vector]:
    """The volatility up to each expiry, NaN from the first that does not exist, and the quotes given back."""
    bonds = _bonds(swaptions)
    expiries = swaptions.expiries
    # A price depends only on the factor's variance at its expiry, which is solved for as a flat volatility.
    loadings = decay(speed, bonds.tenors) * jnp.sqrt(decay(2 * speed, expiries))[:, None]

    def miss(k: Scalar, flat: Vector) -> Scalar:
        return _payer(take(bonds.values, k), take(loadings, k) * flat[k]) - quotes[k]

    flat, found = in_turn(miss, jax.lax.stop_gradient(quotes), swaptions.real)
    variances = flat**2 * decay(2 * speed, expiries)
    steps = jnp.diff(expiries, prepend=0)
    added = variances - jnp.append(0, variances[:-1]) * jnp.exp(-2 * speed * steps)
    squares = added / jnp.where(swaptions.real, decay(2 * speed, steps), 1)
    unmet = swaptions.real & (~found | (flat <= 0) | (squares <= 0))
    model = jax.vmap(_payer)(bonds.values, loadings * flat[:, None])
    return jnp.where(jnp.cumsum(unmet) > 0, jnp.nan, safe_sqrt(squares)), model


def _two_factor_price(bonds: _Bonds, expiry: Scalar, parameters: Parameters) -> Float[Array, ""]:
    a, sigma, b, eta, rho = parameters
    first = sigma * jnp.sqrt(decay(2 * a, expiry))
    shared = rho * sigma * eta * decay(a + b, expiry) / first
    own = safe_sqrt(eta**2 * decay(2 * b, expiry) - shared**2)
    x = first * decay(a, bonds.tenors) + shared * decay(b, bonds.tenors)
    y = own * decay(b, bonds.tenors)
    cosine = -jnp.sum(bonds.values * x)
    sine = -jnp.sum(bonds.values * y)
    size = jnp.hypot(cosine, sine)
    along = (cosine * x + sine * y) / size
    across = (cosine * y - sine * x) / size
    prices = jax.vmap(lambda z: _payer(bonds.values * jnp.exp(-across * (z + across / 2)), along))
    return jnp.sum(prices(jnp.array(_NODES)) * jnp.array(_MASSES)) / sum(_MASSES)


@compiled
def two_factor(
    swaptions: Swaptions, quotes: Vector, start: Parameters, free: Bool[Array, " parameters"]
) -> tuple[Parameters, Vector]:
    """(a, sigma, b, eta, rho), NaN unless the fit converges, and the model's normal volatilities."""
    bonds = _bonds(swaptions)

    def model(parameters: Parameters) -> Vector:
        return jax.vmap(_two_factor_price, (0, 0, None))(bonds, swaptions.expiries, parameters)

    found = fitted(lambda parameters: swaptions.real * (model(parameters) / quotes - 1), start, free)
    return found, model(found)


def _terms(clock: Clock, index: Conventions, tenors: tuple[str, ...]) -> tuple[list[Flows], Times, Times]:
    assert clock.valuation_date is not None
    swaps = []
    days = []
    for label in tenors:
        expiry, tenor = label.split("x")
        try:
            days.append(index.later(clock.valuation_date, expiry, end_of_month=False))
            swaps.append(standard_swap(clock, index, index.spot(days[-1]), tenor))
        except ValueError as error:
            raise JobError(f"swaptions.{label}: {error}") from None
        if days[-1] <= clock.valuation_date:
            raise JobError(f"swaptions.{label}: expires on {days[-1]}, which is not after today")
    return swaps, clock._on(days), Clock(clock.valuation_date)._on(days)


def volatilities_from(
    clock: Clock, given: SwaptionVolatilities, index: Conventions, speed: Scalar, *curves: PillarCurve
) -> Calibration:
    """`curves` discount and project."""
    tenors, quotes = given.tenors, given.swaptions
    swaps, expiries, years = _terms(clock, index, tenors)
    order = by_time(expiries, tenors, "swaptions", "expires")
    places, real = padded(order)
    terms = stacked([swaps[k] for k in order]), expiries[places], years[places], real
    values, model = solved(piecewise, Swaptions(*terms, *curves), picked(quotes, places), speed)  # type: ignore[arg-type]
    if (k := first_unmet(values, order)) is not None:
        raise JobError(
            f"swaptions.{tenors[k]}: no volatility meets {1e4 * quotes[k]:,.6g}bp after the earlier "
            "expiries, whose variance may exceed it already; check it and its unit"
        )
    values, model = picked((values, model), np.argsort(order))
    return Calibration(tenors, expiries, quotes, model, {"volatility": values})  # type: ignore[arg-type]


def two_factor_from(
    clock: Clock, model: HullWhite2F, given: HullWhite2FCalibration, index: Conventions, *curves: PillarCurve
) -> Calibration:
    try:
        swaps, expiries, years = _terms(clock, index, given.tenors)
    except JobError as error:
        raise error._under("calibration") from None
    order = np.arange(len(swaps))
    places, real = padded(order)
    swaptions = Swaptions(stacked(swaps), expiries[places], years[places], real, *curves)  # type: ignore[arg-type]
    start = checked_start(model, given._PARAMETERS, given.parameters)
    found, repriced = solved(two_factor, swaptions, picked(given.swaptions, places), *start)
    parameters = named(found, given._PARAMETERS, given.parameters)
    return Calibration(given.tenors, expiries, given.swaptions, picked(repriced, order), parameters)  # type: ignore[arg-type]
