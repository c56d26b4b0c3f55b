"""The joint dynamics of curves and spots.

Every model is written under the measure of its own currency. Seen from the world's currency, each
driver gains the drift that Girsanov's theorem gives along the chain of FX pairs between the two.
"""

import math
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Module, Scalar, Sealed, safe_divide, safe_sqrt, semidefinite_cholesky
from .._market.baskets import Level
from .._market.bridge import Bridge
from .._market.curves import DiscountCurve, PillarCurve, Ratio, RolledCurve
from .._market.dividends import Escrow
from .._market.fx import Chain, Pair, shortest_chain, split
from .._market.observation import Observation, Quote
from .._market.volatility import FOREVER, Piecewise, changes_of, mean_volatility
from .._spec import replace
from .._time import Times, merge
from .gaussian import GaussianRates
from .model import Model, Scalars
from .shifted import Rates, ShiftedRates

# By name: an asset's spot and its model's factors, or a currency's factors.
Factors: TypeAlias = dict[str, Scalars]


class Asset(Module):
    """An equity, or an FX pair if it has a `foreign` currency.

    A share's cash dividends are in `escrow`. Its `spot`, here and among the factors, is less their value.
    """

    sealed: Sealed[Model]
    spot: Scalar
    # Its bonds discount at the dividend yield.
    dividends: DiscountCurve
    currency: str = eqx.field(static=True)
    foreign: str | None = eqx.field(static=True)
    escrow: Escrow | None = None

    @property
    def model(self) -> Model:
        return self.sealed.value

    def with_model(self, model: Model) -> "Asset":
        return replace(self, sealed=Sealed.of(model))


class Underlying(NamedTuple):
    """The product of `legs`: one asset, or the FX pairs of a cross or an inverse, each with its power."""

    legs: Chain
    currency: str
    foreign: str | None


class Observables(Module):
    """The part of the market that a trade looks at. On a `basket`, the underlyings are its members."""

    underlyings: tuple[str, ...] = eqx.field(static=True)
    currency: str = eqx.field(static=True)
    basket: str | None = eqx.field(static=True, default=None)
    # The trade also watches the spot between its events, as a continuous barrier does.
    continuous: bool = eqx.field(static=True, default=False)
    # The currency of its collateral, where that is discounted otherwise than the reporting one.
    discounting: str | None = eqx.field(static=True, default=None)


class _TabulatedCurve(DiscountCurve):
    time: Scalar
    by_tenor: PillarCurve

    def log_discount(self, maturity: Scalar) -> Array:
        return self.by_tenor.log_discount(maturity - self.time)


def pieces_of(terms: list[Piecewise]) -> tuple[Float[Array, " pieces"], Float[Array, " pieces"]]:
    """The starts and the ends of the pieces within which none of some volatilities changes."""
    starts = jnp.sort(jnp.concatenate([term.starts for term in terms]))
    return starts, jnp.append(starts[1:], FOREVER)


def mixing_of(
    correlations: Float[Array, "drivers drivers"], rate_drivers: tuple[int, ...]
) -> Float[Array, "normals normals"]:
    of_rates = np.array(rate_drivers, int)
    correlations = jnp.asarray(correlations)
    floor = 100 * float(jnp.finfo(correlations.dtype).eps)
    blocks = correlations, correlations[of_rates[:, None], of_rates]
    return jax.scipy.linalg.block_diag(*(semidefinite_cholesky(block, floor) for block in blocks))


class World(Module):
    """Models fitted to `curves` at `origin`, and simulated under the bank account of `currency`."""

    currency: str = eqx.field(static=True)
    origin: Scalar
    curves: dict[str, DiscountCurve]
    rates: dict[str, Rates]
    assets: dict[str, Asset]
    drivers: tuple[tuple[str, int], ...] = eqx.field(static=True)
    correlations: Float[Array, "drivers drivers"]
    # The currencies whose factors are zero rates from the user's own generator, with their tenors.
    tenors: dict[str, Float[Array, " tenors"]] = eqx.field(default_factory=dict)
    baskets: dict[str, Level] = eqx.field(default_factory=dict)

    @property
    def gaussian(self) -> dict[str, GaussianRates]:
        return {name: model for name, model in self.rates.items() if isinstance(model, GaussianRates)}

    @property
    def shifted(self) -> dict[str, ShiftedRates]:
        return {name: model for name, model in self.rates.items() if isinstance(model, ShiftedRates)}

    @property
    def changes(self) -> Times:
        """On the host: `stops`, and the times at which a volatility changes.

        Steps that cross none of them are exact jointly.
        """
        return merge(self.stops, *map(changes_of, self.terms))

    @property
    def stops(self) -> Times:
        """On the host: the times on which the spots' own schemes need a step to end."""
        return merge([], *(asset.model._stops() for asset in self.assets.values()))

    @property
    def terms(self) -> list[Piecewise]:
        """The volatilities that depend on time alone."""
        found = [asset.model._term for asset in self.assets.values()] + [
            m.term for m in self.gaussian.values()
        ]
        return [term for term in found if isinstance(term, Piecewise)]

    @property
    def max_step(self) -> float:
        # Two rate factors' integrals are exact alone, and jointly to fourth order in the step.
        several = sum(model.size for model in self.gaussian.values()) > 1
        own = [asset.model.max_step for asset in self.assets.values()]
        return min([0.5 if several else math.inf, *own, *(model.max_step for model in self.shifted.values())])

    def initial(self) -> Factors:
        factors: Factors = {name: model.initial() for name, model in self.rates.items()}
        factors |= {name: (asset.spot, *asset.model.initial_factors()) for name, asset in self.assets.items()}
        return jax.tree.map(lambda x: jnp.asarray(x, float), factors)

    def dimension(self, currency: str) -> int:
        """The number of factors that move a currency's curve."""
        if currency in self.tenors:
            return len(self.tenors[currency])
        return self.rates[currency].size if currency in self.rates else 0

    def curve(self, currency: str, factors: Factors, time: Scalar) -> DiscountCurve:
        if currency in self.tenors:
            return _TabulatedCurve(time, PillarCurve(self.tenors[currency], jnp.stack(factors[currency])))
        if currency in self.rates:
            return self.rates[currency].curve(self.curves[currency], self.origin, time, factors[currency])
        return RolledCurve(self.curves[currency], time)

    def underlying(self, name: str) -> Underlying:
        """An asset, or an FX pair that follows from the assets. Anything else is a `KeyError`."""
        if name in self.assets:
            return Underlying([(name, 1)], self.assets[name].currency, self.assets[name].foreign)
        if (pair := split(name, self.curves)) and (legs := self.chain(*pair)):
            return Underlying(legs, pair[1], pair[0])
        raise KeyError(name)

    def first_legs(self, observables: Observables) -> list[str]:
        """For each underlying, an asset whose moves it follows in proportion, or in inverse proportion."""
        return [self.underlying(name).legs[0][0] for name in observables.underlyings]

    def spot(self, name: str, factors: Factors) -> Scalar:
        if name in self.assets:
            return factors[name][0]
        return math.prod(factors[leg][0] ** power for leg, power in self.underlying(name).legs)

    def escrow(self, name: str) -> Escrow | None:
        return self.assets[name].escrow if name in self.assets else None

    def price(self, name: str, factors: Factors, time: Scalar) -> Scalar:
        """`spot`, with the value of any cash dividends."""
        escrow = self.escrow(name)
        return self.spot(name, factors) if escrow is None else self.spot(name, factors) + escrow.at(time)

    def volatility(self, name: str, factors: Factors, time: Scalar) -> Scalar:
        if name in self.assets:
            return self.assets[name].model._spot_volatility(time, factors[name])
        return safe_sqrt(self.covariance(name, name, factors, time))

    def loadings(self, name: str, factors: Factors, time: Scalar) -> dict[int, Scalar]:
        """The volatility that each driver gives an underlying's log spot."""
        return {
            self.drivers.index((leg, 0)): power * self.volatility(leg, factors, time)
            for leg, power in self.underlying(name).legs
        }

    def covariance(self, first: str, second: str, factors: Factors, time: Scalar) -> Scalar:
        """Of two underlyings' log spots, per year."""
        ours, theirs = self.loadings(first, factors, time), self.loadings(second, factors, time)
        return sum(self.correlations[i, j] * a * b for i, a in ours.items() for j, b in theirs.items())

    def spot_correlations(
        self, names: list[str], factors: Factors, time: Scalar
    ) -> Float[Array, "names names"]:
        if all(name in self.assets for name in names):
            kept = np.array([self.drivers.index((name, 0)) for name in names])
            return jnp.asarray(self.correlations)[kept[:, None], kept]
        covariances = jnp.array([[self.covariance(a, b, factors, time) for b in names] for a in names])
        volatilities = safe_sqrt(jnp.diag(covariances))
        correlations = safe_divide(covariances, jnp.outer(volatilities, volatilities))
        return jnp.where(np.eye(len(names), dtype=bool), 1, correlations)

    def term(self, name: str) -> Piecewise | None:
        """An underlying's volatility at all times, if it changes and is known in advance."""
        terms = [self.assets[leg].model._term for leg, _ in self.underlying(name).legs]
        changing = [term for term in terms if isinstance(term, Piecewise)]
        if not changing or any(term is None for term in terms):
            return None
        if len(terms) == 1:
            return changing[0]
        starts, ends = pieces_of(changing)
        return Piecewise(starts, ends, self.volatility(name, self.initial(), starts))  # type: ignore[arg-type]

    def growth(self, name: str) -> DiscountCurve:
        """The curve whose bonds are an underlying's spot over its forwards, at `origin`."""
        _, currency, foreign = self.underlying(name)
        return Ratio(self.curves[currency], self.curves[foreign] if foreign else self.assets[name].dividends)

    def log_growth(self, name: str, time: Scalar) -> Array:
        """The log of an asset's forward over its spot, on the curves of `origin`."""
        asset = self.assets[name]
        carry = (
            self.curves[asset.foreign].log_discount(time)
            if asset.foreign
            else asset.dividends.log_discount(time) - asset.dividends.log_discount(self.origin)
        )
        return carry - self.curves[asset.currency].log_discount(time)

    def observe(self, factors: Factors, time: Scalar, observables: Observables) -> Observation:
        quotes = []
        for name in observables.underlyings:
            funding = self.curve(self.underlying(name).currency, factors, time)
            quotes.append(
                Quote(
                    self.price(name, factors, time),
                    self.volatility(name, factors, time),
                    funding,
                    self._carry(name, factors, time),
                    self.term(name),
                    self.escrow(name),
                )
            )
        # A table of curves states no volatility; one percent is the usual size, and only sets widths.
        unknown = 0.01 if observables.currency in self.tenors else 0.0
        volatility: Scalar = unknown
        if (rates := self.rates.get(observables.currency)) is not None:
            volatility = rates.volatility(time, rates.initial() if unknown else factors[observables.currency])
        basket = None if observables.basket is None else self.baskets[observables.basket]
        if basket is not None and basket.kind == "sum":
            members = list(observables.underlyings)
            basket = replace(basket, correlations=self.spot_correlations(members, factors, time))
        return Observation(
            time,
            self.curve(observables.currency, factors, time),
            observables.underlyings,
            tuple(quotes),
            volatility,
            _basket=basket,
            _typical_volatilities=self._typical_volatilities(time, observables),
            _bridge=self._bridge(factors, time, observables) if observables.continuous else Bridge(),
        )

    def _typical_volatilities(self, time: Scalar, observables: Observables) -> Scalars | None:
        """Of each underlying, or else of the rates; None if they are the same on every path."""
        if not observables.underlyings:
            rates = None if observables.currency in self.tenors else self.shifted.get(observables.currency)
            return None if rates is None else (rates.volatility(time, self.initial()[observables.currency]),)
        legs = [self.assets[name] for name in self.first_legs(observables)]
        if all(asset.model._term is not None for asset in legs):
            return None
        return tuple(
            self.assets[name].model._typical_volatility(time, self.assets[name].spot)
            if name in self.assets
            else self.volatility(name, self.initial(), time)
            for name in observables.underlyings
        )

    def _bridge(self, factors: Factors, time: Scalar, observables: Observables) -> Bridge:
        """A basket's level is bridged as a plain diffusion, and so is a cross but for its jumps."""
        if observables.basket is not None:
            return Bridge()
        name = observables.underlyings[0]
        jumps = [
            power * jumped
            for leg, power in self.underlying(name).legs
            if (jumped := self.assets[leg].model._jumped(factors[leg][1:])) is not None
        ]
        slope = self.variance_slope(name, factors, time) if name in self.assets else None
        return Bridge(sum(jumps) if jumps else None, slope)

    def variance_slope(self, name: str, factors: Factors, time: Scalar) -> Scalar | None:
        """The change in an asset's squared volatility with its log spot, unless it has a `_term`."""
        model = self.assets[name].model
        own = self.drivers_of(name)
        if model._term is not None:
            return None
        correlations = tuple(self.correlations[own[0], k] for k in own)
        return model._variance_slope(time, factors[name], correlations)

    @property
    def pairs(self) -> dict[str, Pair]:
        return {name: (asset.foreign, asset.currency) for name, asset in self.assets.items() if asset.foreign}

    def chain(self, source: str, target: str) -> Chain | None:
        """The shortest chain of FX pairs, each with its power, that converts `source` into `target`."""
        return shortest_chain(self.pairs, source, target)

    def conversion(self, currency: str, factors: Factors) -> Scalar:
        """The price of a unit of `currency` in the world's own."""
        return math.prod(
            factors[name][0] ** power for name, power in self.chain(currency, self.currency) or []
        )

    def quoted(self, observables: Observables) -> list[str]:
        """A trade's underlyings, and the FX pairs between their currencies and its own."""
        names = list(observables.underlyings)
        for name in observables.underlyings:
            names += [
                pair for pair, _ in self.chain(self.underlying(name).currency, observables.currency) or []
            ]
        return list(dict.fromkeys(names))

    def involved(self, observables: Observables) -> tuple[list[str], list[str]]:
        """The assets and the currencies whose dynamics reach a trade."""
        names = list(
            dict.fromkeys(leg for name in self.quoted(observables) for leg, _ in self.underlying(name).legs)
        )
        currencies = [
            observables.currency,
            *(c for name in names for c in (self.assets[name].currency, self.assets[name].foreign) if c),
        ]
        return names, list(dict.fromkeys(currencies))

    def restricted(self, observables: Observables) -> "World":
        """The risk-neutral dynamics of what a trade needs, under its own currency's bank account."""
        names, currencies = self.involved(observables)
        kept = np.array(
            [k for k, (name, _) in enumerate(self.drivers) if name in names or name in currencies], int
        )
        return World(
            observables.currency,
            self.origin,
            {name: self.curves[name] for name in currencies},
            {name: replace(self.rates[name], risk_premium=0.0) for name in currencies if name in self.rates},
            {
                name: self.assets[name].with_model(replace(self.assets[name].model, drift=None))
                for name in names
            },
            tuple(self.drivers[k] for k in kept),
            self.correlations[kept[:, None], kept],
            baskets={name: level for name, level in self.baskets.items() if name == observables.basket},
        )

    def mixing(self) -> Float[Array, "normals normals"]:
        """Turns independent normals into those that `step` takes: the drivers', then the rates' shapes."""
        return mixing_of(self.correlations, tuple(self.rate_drivers))

    def step(self, factors: Factors, start: Scalar, end: Scalar, normals: Scalars) -> tuple[Factors, Array]:
        """One path's factors at `end`, and the log growth of the bank account since `start`."""
        dt = end - start
        shapes = dict(zip(self.rate_drivers, normals[len(self.drivers) :], strict=True))
        moved = dict(factors)
        growth = {name: -self.curve(name, factors, start).log_discount(end) for name in self.curves}
        for name, model in self.rates.items():
            if name not in self.tenors:
                own = self.drivers_of(name)
                increments = tuple(
                    normals[k]
                    + (model.risk_premium + self._quanto(k, name, factors, start, end)) * jnp.sqrt(dt)
                    for k in own
                )
                if isinstance(model, ShiftedRates):
                    moved[name], extra = model.step(factors[name], start, end, increments)
                else:
                    across = tuple(shapes[k] for k in own)
                    moved[name], extra = model.step(
                        factors[name], self.origin, start, end, increments, across
                    )
                growth[name] += extra
        for name, asset in self.assets.items():
            drift = asset.model.drift
            home = asset.currency if drift is None else self.currency
            increments = tuple(
                normals[k] + self._quanto(k, home, factors, start, end) * jnp.sqrt(dt)
                for k in self.drivers_of(name)
            )
            step = asset.model._foreign_step if self.under_foreign_measure(name) else asset.model._spot_step
            spot, *others = step(start, dt, factors[name], increments)
            if asset.foreign is None:
                carry = -self._carry(name, factors, start).log_discount(end)
            else:
                carry = growth[asset.foreign]
            log_growth = growth[asset.currency] - carry if drift is None else drift * dt
            moved[name] = (spot * jnp.exp(log_growth), *others)
        return moved, growth[self.currency]

    def under_foreign_measure(self, name: str) -> bool:
        """Whether an asset is a risk-neutral FX pair whose first currency is nearer to the world's own."""
        asset = self.assets[name]
        return asset.model.drift is None and (name, -1) in (self.chain(asset.currency, self.currency) or [])

    @property
    def rate_drivers(self) -> list[int]:
        """Those of the Gaussian rates, which each take a second normal."""
        return [
            k for k, (name, _) in enumerate(self.drivers) if isinstance(self.rates.get(name), GaussianRates)
        ]

    def drivers_of(self, name: str) -> list[int]:
        return [k for k, (owner, _) in enumerate(self.drivers) if owner == name]

    def _carry(self, name: str, factors: Factors, time: Scalar) -> DiscountCurve:
        foreign = self.underlying(name).foreign
        if foreign is None:
            return RolledCurve(self.assets[name].dividends, time)
        return self.curve(foreign, factors, time)

    def _quanto(self, driver: int, home: str, factors: Factors, start: Scalar, end: Scalar) -> Scalar:
        def volatility(pair: str) -> Scalar:
            term = self.assets[pair].model._term
            return (
                self.volatility(pair, factors, start) if term is None else mean_volatility(term, start, end)
            )

        return -sum(
            power * self.correlations[driver, self.drivers.index((pair, 0))] * volatility(pair)
            for pair, power in self.chain(home, self.currency) or []
        )
