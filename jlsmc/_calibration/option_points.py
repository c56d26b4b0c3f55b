"""Options as they are quoted, turned into strikes and Black volatilities of what a spot's model moves.

A risk reversal is a call's volatility less a put's, and a butterfly is their mean less the volatility at the
money. `ATM` is the strike at which a straddle has no delta. Under cash dividends the model moves the spot
less their value, on which the same option has a lower strike and a higher volatility.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, is_traced, normal_cdf
from .._errors import JobError
from .._execution.programs import compiled
from .._market.curves import DiscountCurve
from .._market.dividends import Escrow
from .._market.option_quotes import Smile, check_volatilities, deltas_of
from .._models.world import World
from .._time import Times
from .._trades.hints import black
from .implied import implied
from .rate_smiles import density
from .solve import Vector, padded, picked, solved

# A year, with some days to spare for calendars.
_SPOT_DELTA_YEARS = 1.02
_NEWTON_STEPS = 12


class _Terms(NamedTuple):
    """With neither a strike nor a delta, an option is a `straddle` of no delta, or else at the forward."""

    expiries: Vector
    years: Vector
    strikes: Vector
    deltas: Vector
    straddles: Bool[Array, " quotes"]
    spot_deltas: Bool[Array, " quotes"]
    premium_adjusted: Bool[Array, " quotes"]


class Moved(NamedTuple):
    """Options on the spot less its `cash` dividends after their expiries."""

    strikes: Vector
    volatilities: Vector
    forwards: Vector
    cash: Vector
    years: Vector


def _log_strikes(terms: _Terms, deviations: Vector, carry: Vector) -> Vector:
    """Over the forward, of the options that have a delta. `carry` is the foreign currency's bond."""
    side = jnp.where(terms.deltas < 0, -1, 1)
    shares = jnp.where(terms.deltas == 0, 0.25, jnp.abs(terms.deltas)) / jnp.where(
        terms.spot_deltas, carry, 1
    )
    plain = deviations * (deviations / 2 - side * jax.scipy.special.ndtri(shares))

    def newton(_: int, logs: Vector) -> Vector:
        """With the premium, the delta is (K / F) N(d2). From the plain strike this finds the higher root."""
        score = -side * (logs / deviations + deviations / 2)
        slope = 1 - side * density(score) / (deviations * normal_cdf(score))
        return logs - (logs + jnp.log(normal_cdf(score) / shares)) / slope

    is_adjusted = terms.premium_adjusted & (terms.deltas != 0)
    return jax.lax.fori_loop(0, _NEWTON_STEPS, lambda k, x: jnp.where(is_adjusted, newton(k, x), x), plain)


def _with_cash(options: Moved, added: Vector) -> Vector:
    """The volatilities of the same options, if `added` is part of their underlying."""
    strikes, volatilities, forwards, _, years = options
    side = jnp.where(strikes < forwards, -1, 1)
    prices = black(side, forwards, strikes, volatilities**2 * years)

    def price(volatilities: Vector) -> Vector:
        return black(side, forwards + added, strikes + added, volatilities**2 * years)

    return implied(price, prices, volatilities * forwards / (forwards + added))


@compiled
def _moved(
    terms: _Terms,
    volatilities: Vector,
    spot: Scalar,
    growth: DiscountCurve,
    carry: DiscountCurve,
    escrow: Escrow | None,
) -> Moved:
    cash = jnp.zeros_like(volatilities) if escrow is None else escrow.at(terms.expiries)
    forwards = spot / growth.discount(terms.expiries) + cash
    deviations = volatilities * jnp.sqrt(terms.years)
    at_the_money = terms.straddles * jnp.where(terms.premium_adjusted, -1, 1) * deviations**2 / 2
    logs = jnp.where(
        terms.deltas == 0, at_the_money, _log_strikes(terms, deviations, carry.discount(terms.expiries))
    )
    strikes = jnp.where(terms.strikes > 0, terms.strikes, forwards * jnp.exp(logs))
    if escrow is not None:
        volatilities = _with_cash(Moved(strikes, volatilities, forwards, cash, terms.years), -cash)
    return Moved(strikes - cash, volatilities, forwards - cash, cash, terms.years)


_compiled_with_cash = compiled(_with_cash)


class OptionPoints(NamedTuple):
    """One for each quote. Unless they are `moved`, they are the quotes, with a strike of 0 for the forward.

    `mixing` takes the quotes to the points' volatilities.
    """

    strikes: Vector
    volatilities: Vector
    moved: Moved | None = None
    has_cash: bool = False
    mixing: Float[np.ndarray, "quotes quotes"] | None = None

    def as_quoted(self, volatilities: Vector) -> Vector:
        """The quotes that a model's volatilities at these points give."""
        own = np.arange(len(volatilities))
        if self.has_cash:
            assert self.moved is not None
            options = self.moved._replace(volatilities=picked(volatilities, padded(own)[0]))
            volatilities = picked(solved(_compiled_with_cash, options, options.cash), own)
        return volatilities if self.mixing is None else (np.linalg.inv(self.mixing) * volatilities).sum(1)


def _mixing(key: str, labels: Sequence[str]) -> Float[np.ndarray, "quotes quotes"] | None:
    if not any(label.endswith(("RR", "BF")) for label in labels):
        return None
    places = {label: k for k, label in enumerate(labels)}
    mixing = np.eye(len(labels))
    for k, label in enumerate(labels):
        if label.endswith(("RR", "BF")):
            expiry = label.partition("@")[0]
            needed = expiry if expiry in places else f"{expiry}@ATM", f"{label[:-2]}BF", f"{label[:-2]}RR"
            if missing := [other for other in needed if other not in places]:
                raise JobError(f"{key}.{label}: needs the quote {missing[0]} too")
            mixing[k, [places[other] for other in needed]] = 1, 1, 0.5 if label.endswith("RR") else -0.5
    return mixing


def option_points(
    world: World,
    name: str,
    given: Smile,
    times: tuple[Times, Times],
    strikes: Float[np.ndarray, " quotes"],
    with_forwards: bool = False,
) -> OptionPoints:
    """Of the underlying `name`. `times` are the quotes' expiries in model time and on ACT/365F."""
    key = given._quoted[0]
    quotes = getattr(given, key).ravel()
    check_volatilities(key, quotes, given.tenors)
    labels = given.tenors or [""] * len(quotes)
    deltas = deltas_of(labels)
    straddles = np.array([label.endswith("ATM") for label in labels])
    escrow = world.escrow(name)
    if not (with_forwards or deltas.any() or straddles.any() or escrow):
        return OptionPoints(strikes, quotes)  # type: ignore[arg-type]
    mixing = _mixing(key, labels)
    volatilities = quotes if mixing is None else (mixing * quotes).sum(1)
    _, currency, foreign = world.underlying(name)
    adjusted = (
        bool(foreign and currency != "USD") if given.premium_adjusted is None else given.premium_adjusted
    )
    spot_deltas = times[1] < {None: _SPOT_DELTA_YEARS, "spot": np.inf, "forward": 0}[given.delta]
    own = np.arange(len(quotes))
    places, _ = padded(own)
    terms = _Terms(
        *(x[places] for x in (*times, strikes, deltas, straddles, spot_deltas, np.full(len(own), adjusted)))
    )
    spot = world.spot(name, {leg: (asset.spot,) for leg, asset in world.assets.items()})
    carry = world.curves[foreign] if foreign else world.assets[name].dividends
    moved = solved(_moved, terms, picked(volatilities, places), spot, world.growth(name), carry, escrow)
    if not is_traced(moved) and not (valid := (moved.strikes > 0) & (moved.volatilities > 0)).all():
        raise JobError(
            f"{key}{'.' * bool(given.tenors)}{labels[valid.argmin()]}: no option has such a strike and "
            "volatility; check the quotes of that expiry, and that each strike is above the later dividends"
        )
    return OptionPoints(*picked(moved[:2], own), moved, escrow is not None, mixing)
