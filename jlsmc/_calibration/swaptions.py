"""Hull-White's volatilities from swaptions.

A swap is a sum of bonds, on which an option has a formula under one factor. A second factor is integrated
over. Prices are per unit of the swap's annuity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _tenors
from .._arrays import Scalar, safe_sqrt, take
from .._errors import JobError
from .._execution.programs import compiled
from .._market.curves import PillarCurve
from .._market.indices import Conventions
from .._market.option_quotes import HullWhite2FCalibration, SwaptionVolatilities
from .._market.quotes import Calibration
from .._models.bond_option import option_on_bonds
from .._models.gaussian import HullWhite2F, decay
from .._time import MINUTE, Clock, Times, is_date
from .fits import Parameters, checked_start, fitted, named
from .implied import implied
from .instruments import Flows, stacked, standard_swap
from .rate_smiles import RateSmiles, density, out_of_the_money
from .solve import Pieces, Vector, by_time, first_unmet, in_turn, padded, picked, solved

# The second normal is the one that leaves the swap's value unchanged to first order, so few nodes do.
_NODES, _MASSES = (tuple(x) for x in np.polynomial.hermite_e.hermegauss(5))


class Curves(NamedTuple):
    discounting: PillarCurve
    projecting: PillarCurve


class Swaptions(NamedTuple):
    """Options on payer swaps. `years` are the expiries on ACT/365F, in which volatilities are quoted.

    Floating flows have the notionals `sizes`, and the payer pays `amounts`. A quoted swap has no amounts,
    since its strike is given apart.
    """

    flows: Flows
    sizes: Float[Array, "swaptions flows"]
    amounts: Float[Array, "swaptions flows"]
    expiries: Vector
    years: Vector
    real: Bool[Array, " swaptions"]

    @property
    def lengths(self) -> Times:
        """On the host: from each expiry to the swap's last payment."""
        return np.asarray(self.flows.payments.max(1) - self.expiries)[self.real]


class _Bonds(NamedTuple):
    """A swap's bonds: their times from the expiry, their values at par, and their values in the annuity.

    `offsets` is its own strike less its `forwards` rate.
    """

    tenors: Float[Array, "... bonds"]
    at_par: Float[Array, "... bonds"]
    annuity: Float[Array, "... bonds"]
    forwards: Float[Array, "..."]
    offsets: Float[Array, "..."]

    def out_of_the_money(self, offsets: Vector) -> Float[Array, "swaptions bonds"]:
        """Those of the payer or of the receiver, whichever is worth less than nothing."""
        return out_of_the_money(offsets)[:, None] * (self.at_par - offsets[:, None] * self.annuity)


def _bonds(swaptions: Swaptions, curves: Curves) -> _Bonds:
    starts, ends, payments, accruals = swaptions.flows
    bonds = curves.discounting.discount(payments)
    bonds /= jnp.sum(accruals * bonds, 1, keepdims=True)
    floating = (ends > starts) * swaptions.sizes * bonds
    growth = curves.projecting.log_discount(starts) - curves.projecting.log_discount(ends)
    forwards = jnp.sum(floating * jnp.expm1(growth), 1)
    offsets = jnp.sum(swaptions.amounts * bonds, 1) - forwards
    fixed = (swaptions.amounts - offsets[:, None] * accruals) * bonds
    # As in `Coupons`, a payment lag shifts the whole period.
    times = jnp.concatenate([starts + payments - ends, payments], 1)
    return _Bonds(
        jnp.maximum(times - swaptions.expiries[:, None], 0),
        jnp.concatenate([floating * jnp.exp(growth), -floating - fixed], 1),
        jnp.concatenate([0 * bonds, accruals * bonds], 1),
        forwards,
        offsets,
    )


class _Market(NamedTuple):
    """Some swaptions at their strikes."""

    smiles: RateSmiles
    bonds: _Bonds
    offsets: Vector
    years: Vector

    @classmethod
    def quoted(cls, smiles: RateSmiles, nodes: Swaptions, curves: Curves) -> "_Market":
        bonds = _bonds(nodes, curves)
        return cls(
            smiles, take(bonds, smiles.nodes), smiles.offsets(bonds.forwards), nodes.years[smiles.nodes]
        )

    @property
    def values(self) -> Float[Array, "swaptions bonds"]:
        return self.bonds.out_of_the_money(self.offsets)

    def prices(self, volatilities: Vector) -> Vector:
        forwards = self.bonds.forwards
        deviations = volatilities * jnp.sqrt(self.years)
        return self.smiles.value(
            out_of_the_money(self.offsets), forwards, forwards + self.offsets, deviations
        )

    def vegas(self, volatilities: Vector) -> Vector:
        """About the change in the prices when the volatilities double."""
        deviations = self.smiles.as_normal(volatilities, self.bonds.forwards) * jnp.sqrt(self.years)
        return deviations * jnp.maximum(density(self.offsets / deviations), 1e-6)


@compiled
def piecewise(
    smiles: RateSmiles,
    nodes: Swaptions,
    chosen: Swaptions,
    weights: Float[Array, "swaptions nodes"],
    strikes: Float[Array, "swaptions quotes"] | None,
    curves: Curves,
    speed: Scalar,
) -> tuple[Vector, Vector]:
    """The volatility up to each expiry of the `chosen`, NaN from the first that does not exist; and the
    market's volatility for each. They have their own strikes, or those of the quotes that `strikes` weights.
    """
    forwards = _bonds(nodes, curves).forwards
    bonds = _bonds(chosen, curves)
    offsets = bonds.offsets if strikes is None else jnp.sum(strikes * smiles.offsets(forwards), 1)
    quotes = smiles.between(forwards, weights, offsets)
    offsets = smiles.within_reach(offsets, bonds.forwards, quotes * jnp.sqrt(chosen.years))
    market = _Market(smiles, bonds, offsets, chosen.years)
    values, prices, vegas = market.values, market.prices(quotes), market.vegas(quotes)
    expiries = chosen.expiries
    # A price depends only on the factor's variance at its expiry, which is solved for as a flat volatility.
    loadings = decay(speed, bonds.tenors) * jnp.sqrt(decay(2 * speed, expiries))[:, None]

    def miss(k: Scalar, flat: Vector) -> Scalar:
        return (option_on_bonds(take(values, k), take(loadings, k) * flat[k]) - prices[k]) / vegas[k]

    # The flat volatility that gives the swap rate its normal one, to first order.
    normal = smiles.as_normal(quotes, bonds.forwards + offsets / 2) * jnp.sqrt(chosen.years)
    guesses = jax.lax.stop_gradient(normal / jnp.abs(jnp.sum(values * loadings, 1)))
    flat, found = in_turn(miss, guesses, chosen.real)
    variances = flat**2 * decay(2 * speed, expiries)
    steps = jnp.diff(expiries, prepend=0)
    added = variances - jnp.append(0, variances[:-1]) * jnp.exp(-2 * speed * steps)
    squares = added / jnp.where(chosen.real, decay(2 * speed, steps), 1)
    unmet = chosen.real & (~found | (flat <= 0) | (squares <= 0))
    return jnp.where(jnp.cumsum(unmet) > 0, jnp.nan, safe_sqrt(squares)), quotes


@compiled
def _one_factor_quotes(
    smiles: RateSmiles, nodes: Swaptions, curves: Curves, pieces: Pieces, speed: Scalar
) -> Vector:
    market = _Market.quoted(smiles, nodes, curves)
    expiries = nodes.expiries[smiles.nodes]
    deviations = safe_sqrt(jnp.sum(pieces.decayed(speed, expiries) * pieces.values**2, -1))
    prices = jax.vmap(option_on_bonds)(market.values, decay(speed, market.bonds.tenors) * deviations[:, None])
    return implied(market.prices, prices, smiles.quotes)


def _two_factor_price(
    values: Array, tenors: Array, expiry: Scalar, parameters: Parameters
) -> Float[Array, ""]:
    a, sigma, b, eta, rho = parameters
    first = sigma * jnp.sqrt(decay(2 * a, expiry))
    shared = rho * sigma * eta * decay(a + b, expiry) / first
    own = safe_sqrt(eta**2 * decay(2 * b, expiry) - shared**2)
    x = first * decay(a, tenors) + shared * decay(b, tenors)
    y = own * decay(b, tenors)
    cosine = -jnp.sum(values * x)
    sine = -jnp.sum(values * y)
    size = jnp.hypot(cosine, sine)
    along = (cosine * x + sine * y) / size
    across = (cosine * y - sine * x) / size
    prices = jax.vmap(lambda z: option_on_bonds(values * jnp.exp(-across * (z + across / 2)), along))
    return jnp.sum(prices(jnp.array(_NODES)) * jnp.array(_MASSES)) / sum(_MASSES)


@compiled
def two_factor(
    smiles: RateSmiles, nodes: Swaptions, curves: Curves, start: Parameters, free: Bool[Array, " parameters"]
) -> tuple[Parameters, Vector]:
    """(a, sigma, b, eta, rho), NaN unless the fit converges, and the model's volatilities."""
    market = _Market.quoted(smiles, nodes, curves)
    terms = market.values, market.bonds.tenors, nodes.expiries[smiles.nodes]
    prices, vegas = market.prices(smiles.quotes), market.vegas(smiles.quotes)

    def model(parameters: Parameters) -> Vector:
        return jax.vmap(_two_factor_price, (0, 0, 0, None))(*terms, parameters)

    found = fitted(lambda parameters: smiles.real * (model(parameters) - prices) / vegas, start, free)
    return found, implied(market.prices, model(found), smiles.quotes)


def standard_swaptions(clock: Clock, index: Conventions, labels: tuple[str, ...]) -> Swaptions:
    """A label has two tenors, as in 1Yx9Y, or the dates of the expiry and of the swap's end."""
    assert clock.valuation_date is not None
    swaps = []
    days = []
    for label in labels:
        expiry, tenor = label.split("x")
        try:
            days.append(
                expiry if is_date(expiry) else index.later(clock.valuation_date, expiry, end_of_month=False)
            )
            swaps.append(standard_swap(clock, index, index.spot(days[-1]), tenor))
        except ValueError as error:
            raise JobError(f"swaptions.{label}: {error}") from None
        if days[-1] <= clock.valuation_date:
            raise JobError(f"swaptions.{label}: expires on {days[-1]}, which is not after today")
    flows = stacked(swaps)
    places, real = padded(np.arange(len(swaps)))
    expiries, years = (own._on(days)[places] for own in (clock, Clock(clock.valuation_date)))
    return Swaptions(flows, np.ones_like(flows.ends), np.zeros_like(flows.ends), expiries, years, real)  # type: ignore[arg-type]


def matrix_weights(nodes: Swaptions, chosen: Swaptions) -> Float[np.ndarray, "swaptions nodes"]:
    """Linear in the swap's length on each expiry, then linear between expiries, and flat beyond both."""
    expiries, rows = np.unique(np.asarray(nodes.expiries)[nodes.real], return_inverse=True)
    lengths = nodes.lengths
    wanted = np.asarray(chosen.flows.payments.max(1) - chosen.expiries)
    weights = np.zeros((len(wanted), len(nodes.real)))
    for row, unit in enumerate(np.eye(len(expiries))):
        own = np.flatnonzero(rows == row)
        own = own[np.argsort(lengths[own])]
        by_expiry = np.interp(chosen.expiries, expiries, unit)
        for node, along in zip(own, np.eye(len(own)), strict=True):
            weights[:, node] = by_expiry * np.interp(wanted, lengths[own], along)
    return weights


def _ending_together(labels: tuple[str, ...], nodes: Swaptions, maturity: float) -> tuple[str, ...]:
    """For each quoted expiry before `maturity`, and at least the first, the swap that ends about then."""
    expiries = {float(time): label.split("x")[0] for label, time in zip(labels, nodes.expiries, strict=False)}
    months = {label: round(12 * (maturity - time)) for time, label in sorted(expiries.items())}
    found = [f"{label}x{count}M" for label, count in months.items() if count > 0]
    return tuple(found or [f"{next(iter(months))}x12M"])


def volatilities_from(
    clock: Clock,
    given: SwaptionVolatilities,
    index: Conventions,
    speed: Scalar,
    curves: Curves,
    horizon: float,
) -> tuple[Calibration, Pieces]:
    """For a scenario model. `horizon` is the last exposure date."""
    smiles, labels = RateSmiles.of(given)
    nodes = standard_swaptions(clock, index, labels)
    count = len(given.tenors)
    strikes = np.zeros((len(nodes.real), len(smiles.real)))
    if (
        given.maturity is None
        and len({_tenors.parse(label.split("x")[0]) for label in given.tenors}) == count
    ):
        order = by_time(
            np.asarray(nodes.expiries)[:count], [f"swaptions.{x}" for x in given.tenors], "expires"
        )
        names = tuple(given.tenors[k] for k in order)
        strikes[np.arange(len(strikes)), padded(order)[0]] = 1
    else:
        names = _ending_together(
            labels, nodes, horizon if given.maturity is None else _maturity(clock, given)
        )
    chosen = standard_swaptions(clock, index, tuple(name.partition("@")[0] for name in names))
    weights = matrix_weights(nodes, chosen)
    values, quotes = solved(piecewise, smiles, nodes, chosen, weights, strikes[: len(weights)], curves, speed)
    pieces = checked_pieces(chosen, values, quotes, [f"swaptions.{name}" for name in names], given)
    model = solved(_one_factor_quotes, smiles, nodes, curves, pieces, speed)
    expiries = np.asarray(nodes.expiries)[np.asarray(smiles.nodes)[:count]]
    parameters = {"volatility": pieces.up_to(expiries)}
    table = Calibration(given.tenors, expiries, given.swaptions, picked(model, np.arange(count)), parameters)
    return table, pieces


def _maturity(clock: Clock, given: SwaptionVolatilities) -> float:
    try:
        maturity = clock.time(given.maturity)
    except ValueError as error:
        raise JobError(f"maturity: {error}") from None
    if maturity < MINUTE:
        raise JobError(f"maturity: must come after today, not {given.maturity}")
    return maturity


def checked_pieces(
    chosen: Swaptions, values: Vector, quotes: Vector, names: list[str], given: SwaptionVolatilities
) -> Pieces:
    if (k := first_unmet(values, np.arange(len(names)))) is not None:
        quote = f"{quotes[k]:.4%}" if given.quoted_as == "lognormal" else f"{1e4 * quotes[k]:,.6g}bp"
        raise JobError(
            f"{names[k]}: no volatility meets {quote} after the earlier expiries, whose variance may exceed "
            "it already; check it and its unit"
        )
    return Pieces.of(np.asarray(chosen.expiries), values, len(names))


def two_factor_from(
    clock: Clock, model: HullWhite2F, given: HullWhite2FCalibration, index: Conventions, curves: Curves
) -> Calibration:
    smiles, labels = RateSmiles.of(given)
    try:
        nodes = standard_swaptions(clock, index, labels)
    except JobError as error:
        raise error._under("calibration") from None
    start = checked_start(model, given._PARAMETERS, given.parameters)
    found, repriced = solved(two_factor, smiles, nodes, curves, *start)
    parameters = named(found, given._PARAMETERS, given.parameters)
    order = np.arange(len(given.tenors))
    expiries = np.asarray(nodes.expiries)[np.asarray(smiles.nodes)[order]]
    return Calibration(given.tenors, expiries, given.swaptions, picked(repriced, order), parameters)  # type: ignore[arg-type]
