"""Hull-White's volatilities from caps: one piece for each maturity.

A quote is the one volatility at which all of a cap's caplets give its price. A cap on a term index leaves
out its first period. One on an overnight index pays quarterly, and each caplet's variance runs to a third of
the way through its period (Lyashenko and Mercurio, "Looking Forward to Backward-Looking Rates", 2019).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, safe_divide, safe_sqrt, take
from .._errors import JobError
from .._execution.programs import compiled
from .._market.indices import Conventions
from .._market.option_quotes import CapVolatilities
from .._market.quotes import Calibration
from .._models.gaussian import decay
from .._time import Clock
from .._trades.hints import black
from .implied import implied
from .instruments import stacked
from .rate_smiles import RateSmiles, density, out_of_the_money
from .solve import Pieces, Vector, by_time, first_unmet, in_turn, padded, picked, solved
from .swaptions import Curves

_NODES, _MASSES = (tuple(x) for x in np.polynomial.legendre.leggauss(4))
ByCaplet = Float[Array, "caps caplets"]


class Caplets(NamedTuple):
    """A rate is `known` at its fixing, or overnight at its end. Its quoted variance runs for `years`."""

    starts: ByCaplet
    ends: ByCaplet
    payments: ByCaplet
    accruals: ByCaplet
    known: ByCaplet
    years: ByCaplet


class _Caps(NamedTuple):
    """`weights` are the caplets' shares of their cap's annuity."""

    caplets: Caplets
    rates: ByCaplet
    weights: ByCaplet

    @classmethod
    def of(cls, caplets: Caplets, curves: Curves) -> "_Caps":
        growth = curves.projecting.log_discount(caplets.starts) - curves.projecting.log_discount(caplets.ends)
        annuities = caplets.accruals * curves.discounting.discount(caplets.payments)
        weights = annuities / annuities.sum(-1, keepdims=True)
        return cls(caplets, safe_divide(jnp.expm1(growth), caplets.accruals), weights)

    @property
    def forwards(self) -> Vector:
        return jnp.sum(self.weights * self.rates, -1)

    def prices(self, smiles: RateSmiles, offsets: Vector, volatilities: Vector) -> Vector:
        """Of the cap or of the floor, whichever is out of the money."""
        strikes = (self.forwards + offsets)[:, None]
        deviations = volatilities[:, None] * jnp.sqrt(jnp.maximum(self.caplets.years, 1e-12))
        options = smiles.value(out_of_the_money(offsets)[:, None], self.rates, strikes, deviations)
        return jnp.sum(self.weights * options, -1)

    def model_prices(self, offsets: Array, variances: ByCaplet) -> Array:
        accruals = self.caplets.accruals
        strikes = 1 + (self.forwards + offsets)[..., None] * accruals
        options = black(out_of_the_money(offsets)[..., None], 1 + self.rates * accruals, strikes, variances)
        return jnp.sum(self.weights * safe_divide(options, accruals), -1)


def _unit_variances(caplets: Caplets, pieces: Pieces, speed: Scalar) -> Float[Array, "caps caplets pieces"]:
    """Of the log of one plus each caplet's interest, from a volatility of 1 on each piece."""
    starts, ends, known = (x[..., None] for x in (caplets.starts, caplets.ends, caplets.known))
    fixes = jnp.minimum(known, starts)
    loadings = jnp.exp(-speed * (starts - fixes)) * decay(speed, ends - starts)
    lower, upper = (jnp.clip(edges, fixes, known) for edges in (pieces.starts, pieces.ends))
    times = lower[..., None] + (upper - lower)[..., None] * (jnp.array(_NODES) + 1) / 2
    during = (upper - lower) * jnp.sum(
        jnp.array(_MASSES) / 2 * decay(speed, ends[..., None] - times) ** 2, -1
    )
    return loadings**2 * pieces.decayed(speed, fixes[..., 0]) + during


@compiled
def _piecewise(
    smiles: RateSmiles,
    caplets: Caplets,
    order: Array,
    real: Bool[Array, " caps"],
    pieces: Pieces,
    strikes: Float[Array, "caps quotes"],
    strike: Scalar | None,
    curves: Curves,
    speed: Scalar,
) -> tuple[Vector, Vector]:
    """The volatility of each piece, NaN from the first that does not exist; and each cap's in the market.

    The caps, in their `order`, are struck at `strike`, or else at those of the quotes that `strikes` weights.
    """
    nodes = _Caps.of(caplets, curves)
    caps = take(nodes, order)
    offsets = (
        jnp.sum(strikes * smiles.offsets(nodes.forwards), 1) if strike is None else strike - caps.forwards
    )
    quotes = smiles.between(nodes.forwards, jax.nn.one_hot(order, len(order)), offsets)
    roots = jnp.sqrt(caps.caplets.years.max(1))
    offsets = smiles.within_reach(offsets, caps.forwards, quotes * roots)
    prices = caps.prices(smiles, offsets, quotes)
    normal = smiles.as_normal(quotes, caps.forwards + offsets / 2)
    vegas = normal * roots * jnp.maximum(density(offsets / (normal * roots)), 1e-6)
    # As multiples of the market's, the squared volatilities are all about 1.
    units = jax.lax.stop_gradient(normal**2)
    variances = _unit_variances(caps.caplets, pieces, speed) * units

    def miss(k: Scalar, squares: Vector) -> Scalar:
        own = jnp.sum(take(variances, k) * squares, -1)
        return (take(caps, k).model_prices(offsets[k], own) - prices[k]) / vegas[k]

    squares, found = in_turn(miss, jnp.ones(len(real)), real)
    unmet = real & (~found | (squares <= 0))
    return jnp.where(jnp.cumsum(unmet) > 0, jnp.nan, safe_sqrt(squares * units)), quotes


@compiled
def _model_quotes(
    smiles: RateSmiles, caplets: Caplets, curves: Curves, pieces: Pieces, speed: Scalar
) -> Vector:
    nodes = _Caps.of(caplets, curves)
    variances = jnp.sum(_unit_variances(caplets, pieces, speed) * pieces.values**2, -1)
    offsets = smiles.offsets(nodes.forwards)
    caps = take(nodes, smiles.nodes)
    prices = caps.model_prices(offsets, variances[smiles.nodes])
    return implied(lambda volatilities: caps.prices(smiles, offsets, volatilities), prices, smiles.quotes)


def _caplets(clock: Clock, index: Conventions, tenor: str) -> Caplets:
    assert clock.valuation_date is not None
    schedule = index.swap(index.spot(clock.valuation_date), tenor)[1]
    starts, ends, accruals, payments, days = clock._accrual(
        dataclasses.replace(schedule, every="3M") if index.overnight else schedule
    )
    assert days is not None
    quoting = Clock(clock.valuation_date)
    if index.overnight:
        edges = quoting._on(days)
        return Caplets(starts, ends, payments, accruals, ends, edges[:-1] + np.diff(edges) / 3)  # type: ignore[arg-type]
    if len(ends) == 1:
        raise ValueError("a cap leaves out its first period, and this one has no other")
    fixings = [index.fixing_day(day) for day in days[:-1]]
    return take(
        Caplets(starts, ends, payments, accruals, clock._on(fixings), quoting._on(fixings)),  # type: ignore[arg-type]
        slice(1, None),
    )


def cap_pieces(
    clock: Clock,
    given: CapVolatilities,
    index: Conventions,
    speed: Scalar,
    curves: Curves,
    strike: Scalar | None,
) -> tuple[Pieces, RateSmiles, Caplets]:
    """At `strike`; or else at each maturity's one quote, or at the money where it has several."""
    smiles, labels = RateSmiles.of(given)
    caps = []
    for label in labels:
        try:
            caps.append(_caplets(clock, index, label))
        except ValueError as error:
            raise JobError(f"caps.{label}: {error}") from None
    ends = np.array([own.known.max() for own in caps])
    order = by_time(ends, [f"caps.{label}" for label in labels], "ends")
    places, real = padded(order)
    is_own = (np.asarray(smiles.nodes) == places[:, None]) & smiles.real
    strikes = 1.0 * is_own * (is_own.sum(1, keepdims=True) == 1)
    pieces = Pieces.of(ends[places], np.zeros(len(places)), len(order))  # type: ignore[arg-type]
    caplets = stacked(caps)
    values, quotes = solved(_piecewise, smiles, caplets, places, real, pieces, strikes, strike, curves, speed)
    if (k := first_unmet(values, np.arange(len(order)))) is not None:
        raise JobError(
            f"caps.{labels[order[k]]}: no volatility meets {quotes[k]:.4%} after the shorter caps, whose "
            "caplets may be worth more already; check it and its unit"
        )
    return pieces._replace(values=values), smiles, caplets


def volatilities_from_caps(
    clock: Clock, given: CapVolatilities, index: Conventions, speed: Scalar, curves: Curves
) -> tuple[Calibration, Pieces]:
    """For a scenario model."""
    pieces, smiles, caplets = cap_pieces(clock, given, index, speed, curves, None)
    own = np.arange(len(given.tenors))
    model = picked(solved(_model_quotes, smiles, caplets, curves, pieces, speed), own)
    times = np.asarray(caplets.known).max(1)[np.asarray(smiles.nodes)[own]]
    return Calibration(given.tenors, times, given.caps, model, {"volatility": pieces.up_to(times)}), pieces
