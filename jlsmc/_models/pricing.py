"""Pricing models. Each starts from a scenario's market, and never from the scenario model's internals."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, Sealed, is_traced, safe_divide, safe_sqrt
from .._errors import JobError
from .._spec import Spec, checked_part, correlation, key, non_negative, replace
from .dynamics import Diffusion, Dynamics
from .gaussian import GaussianRates, reversion_key
from .spot import GBM, volatility_key
from .world import Asset, Factors, Observables, World


class PricingModel(Spec):
    """An inner, risk-neutral model."""

    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def _start(
        self, world: World, factors: Factors, time: Scalar, observables: Observables
    ) -> tuple[Dynamics, Any]:
        """The dynamics and their first state, on one scenario and date."""

    @abc.abstractmethod
    def _refusal(self, world: World, observables: Observables, callable_: bool) -> str | None:
        """Why the model cannot price a trade, if it cannot."""

    def _max_step(self, world: World, observables: Observables) -> float:
        return float("inf")

    def _lognormal(self, world: World, observables: Observables) -> bool:
        """Whether closed forms apply."""
        return True

    def _restarts(self, world: World, observables: Observables) -> bool:
        """Whether a restart from a later date has the same law, on a state small enough to step backwards."""
        return False

    def _scenario(self, world: World, factors: Factors, state: Factors, observables: Observables) -> Factors:
        """If `_restarts`: a scenario like `factors` from which the model would start in `state`."""
        return factors | state

    def _drivers(self, world: World, observables: Observables) -> int:
        """How many normals a step takes, if `_restarts`."""
        return 1

    def _volatility_moves(self, world: World, observables: Observables) -> bool:
        """Whether scenarios differ in a volatility that the price depends on."""
        return False

    def _stuck(
        self, world: World, factors: Factors, time: Scalar, observables: Observables, events: Any
    ) -> Scalar:
        """Whether the scenario lies outside what the model can start from; None if none can."""
        return None


def _refitted(world: World, factors: Factors, time: Scalar, observables: Observables) -> World:
    """What a trade needs of the world, with the scenario's curves as the ones to fit."""
    inner = world.restricted(observables)
    return replace(
        inner, origin=time, curves={name: world.curve(name, factors, time) for name in inner.curves}
    )


def _stochastic(world: World, names: list[str]) -> bool:
    return any(not world.assets[name].model._lognormal for name in names)


class ScenarioDynamics(PricingModel):
    """For a trade with no `model`: the risk-neutral version of the scenario models."""

    def _start(
        self, world: World, factors: Factors, time: Scalar, observables: Observables
    ) -> tuple[Dynamics, Any]:
        inner = (
            _refitted(world, factors, time, observables) if world.tenors else world.restricted(observables)
        )
        state = {name: factors[name] for name in inner.assets}
        state |= {
            name: (jnp.zeros(()),) * model.size if world.tenors else factors[name]
            for name, model in inner.rates.items()
        }
        return Diffusion(inner, observables), state

    def _refusal(self, world: World, observables: Observables, callable_: bool) -> str | None:
        return None

    def _max_step(self, world: World, observables: Observables) -> float:
        return world.restricted(observables).max_step if observables.underlyings else float("inf")

    def _lognormal(self, world: World, observables: Observables) -> bool:
        return not self._volatility_moves(world, observables)

    def _restarts(self, world: World, observables: Observables) -> bool:
        names, currencies = world.involved(observables)
        small = self._drivers(world, observables) <= 1 or not names
        return small and not any(name in world.tenors for name in currencies)

    def _drivers(self, world: World, observables: Observables) -> int:
        names, currencies = world.involved(observables)
        return sum(name in names or name in currencies for name, _ in world.drivers)

    def _volatility_moves(self, world: World, observables: Observables) -> bool:
        return _stochastic(world, world.involved(observables)[0])


class _LogNormal(PricingModel):
    volatility: Scalar | str = volatility_key(words=("scenario",))

    def _refusal(self, world: World, observables: Observables, callable_: bool) -> str | None:
        return (
            None if observables.underlyings else "it prices trades on an equity or an FX pair, not on rates"
        )

    def _volatility_moves(self, world: World, observables: Observables) -> bool:
        return isinstance(self.volatility, str) and _stochastic(world, world.involved(observables)[0])

    def _spots_only(
        self, world: World, factors: Factors, time: Scalar, observables: Observables
    ) -> tuple[World, Factors]:
        """Log-normal spots, correlated as in the scenarios, on the scenario's curves.

        A cross or an inverse becomes an asset of its own, so that `volatility` is that pair's.
        """
        inner, assets = _refitted(world, factors, time, observables), {}
        for name in world.quoted(observables):
            own = isinstance(self.volatility, str) or name not in observables.underlyings
            model = replace(
                _TEMPLATE, volatility=world.volatility(name, factors, time) if own else self.volatility
            )
            if name in inner.assets:
                assets[name] = inner.assets[name].with_model(model)
            else:
                _, currency, foreign = world.underlying(name)
                assets[name] = Asset(
                    Sealed.of(model), world.spot(name, world.initial()), 0.0, currency, foreign
                )
        inner = replace(
            inner,
            rates={},
            assets=assets,
            drivers=tuple((name, 0) for name in assets),
            correlations=_spot_correlations(world, list(assets), factors, time),
        )
        return inner, {name: (world.spot(name, factors),) for name in assets}


def _spot_correlations(
    world: World, names: list[str], factors: Factors, time: Scalar
) -> Float[Array, "names names"]:
    if all(name in world.assets for name in names):
        kept = np.array([world.drivers.index((name, 0)) for name in names])
        return jnp.asarray(world.correlations)[kept[:, None], kept]
    covariances = jnp.array([[world.covariance(a, b, factors, time) for b in names] for a in names])
    volatilities = safe_sqrt(jnp.diag(covariances))
    correlations = safe_divide(covariances, jnp.outer(volatilities, volatilities))
    return jnp.where(np.eye(len(names), dtype=bool), 1, correlations)


_TEMPLATE = GBM(0.0)


class BlackScholes(_LogNormal):
    """Log-normal spots on the scenario's curves, which then stay deterministic.

    `volatility` may be `"scenario"`: the scenario's own on that date.
    """

    type: ClassVar[str] = "black_scholes"

    def _start(
        self, world: World, factors: Factors, time: Scalar, observables: Observables
    ) -> tuple[Dynamics, Any]:
        inner, state = self._spots_only(world, factors, time, observables)
        return Diffusion(inner, observables), state

    def _scenario(self, world: World, factors: Factors, state: Factors, observables: Observables) -> Factors:
        (name,) = observables.underlyings
        leg, power = world.underlying(name).legs[0]
        spot = factors[leg][0] * (state[name][0] / world.spot(name, factors)) ** power
        return factors | {leg: (spot, *factors[leg][1:])}

    def _restarts(self, world: World, observables: Observables) -> bool:
        return (
            len(world.quoted(observables)) == 1
            and not any(map(world.dimension, world.involved(observables)[1]))
            and not self._volatility_moves(world, observables)
        )


class ForeignRate(Spec):
    """A Hull-White foreign rate: `correlation` is with the spot, `rate_correlation` with the other rate."""

    mean_reversion: Scalar = reversion_key()
    rate_volatility: Scalar = non_negative(maximum=1)
    correlation: Scalar = correlation(default=0.0)
    rate_correlation: Scalar = key("number", default=0.0, minimum=-1, maximum=1)


class HullWhiteBlackScholes(_LogNormal):
    """A log-normal spot, and a one-factor Hull-White domestic rate refitted to the scenario's curve.

    `correlation` is between the spot and that rate. `foreign` makes an FX pair's other rate Hull-White too.
    """

    type: ClassVar[str] = "hull_white_black_scholes"

    mean_reversion: Scalar = reversion_key()
    rate_volatility: Scalar = non_negative(maximum=1)
    correlation: Scalar = correlation(default=0.0)
    foreign: ForeignRate | None = eqx.field(default=None)

    def _finish(self) -> None:
        if self.foreign is not None:
            checked_part("foreign", self.foreign, ForeignRate)
            a, b, c = self.correlation, self.foreign.correlation, self.foreign.rate_correlation
            if not is_traced((a, b, c)) and 1 + 2 * a * b * c - a * a - b * b - c * c < -1e-10:
                raise JobError(
                    "foreign.correlation: the correlations between the spot, the domestic rate and the "
                    "foreign rate are not positive semidefinite"
                )

    def _refusal(self, world: World, observables: Observables, callable_: bool) -> str | None:
        if len(world.quoted(observables)) > 1:
            return "it prices trades on one underlying, paid in that underlying's currency"
        return super()._refusal(world, observables, callable_)

    def _max_step(self, world: World, observables: Observables) -> float:
        return float("inf") if self.foreign is None else 0.5

    def _start(
        self, world: World, factors: Factors, time: Scalar, observables: Observables
    ) -> tuple[Dynamics, Any]:
        inner, state = self._spots_only(world, factors, time, observables)
        blocks: dict[str, Any] = {observables.currency: self}
        rows = [[1.0, self.correlation], [self.correlation, 1.0]]
        foreign = world.underlying(observables.underlyings[0]).foreign
        if self.foreign is not None and foreign is not None:
            blocks[foreign] = self.foreign
            last = [self.foreign.correlation, self.foreign.rate_correlation]
            rows = [[*rows[0], last[0]], [*rows[1], last[1]], [*last, 1.0]]
        rates = {
            name: GaussianRates.of((block.mean_reversion,), (block.rate_volatility,))
            for name, block in blocks.items()
        }
        inner = replace(
            inner,
            rates=rates,
            drivers=(*inner.drivers, *((name, 0) for name in rates)),
            correlations=jnp.array(rows),
        )
        return Diffusion(inner, observables), state | {name: (jnp.zeros(()),) for name in rates}
