"""Pricing models. Each starts from a scenario's market, and never from the scenario model's internals."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, is_traced, safe_divide, safe_sqrt
from .._errors import JobError
from .._spec import Spec, checked_part, correlation, key, non_negative, replace
from .dynamics import Diffusion, Dynamics
from .gaussian import GaussianRates, reversion_key
from .spot import GBM, volatility_key
from .world import Asset, Factors, Needs, World


class PricingModel(Spec):
    """An inner, risk-neutral model."""

    @abc.abstractmethod
    def _start(self, world: World, factors: Factors, time: Scalar, needs: Needs) -> tuple[Dynamics, Any]:
        """The dynamics and their first state, on one scenario and date."""

    @abc.abstractmethod
    def _refusal(self, world: World, needs: Needs, callable_: bool) -> str | None:
        """Why the model cannot price a trade, if it cannot."""

    def _max_step(self, world: World, needs: Needs) -> float:
        return float("inf")

    def _lognormal(self, world: World, needs: Needs) -> bool:
        """Whether closed forms apply."""
        return True

    def _restarts(self, world: World, needs: Needs) -> bool:
        """Whether a restart from a later date has the same law, on a state small enough to step backwards."""
        return False

    def _volatility_moves(self, world: World, needs: Needs) -> bool:
        """Whether scenarios differ in a volatility that the price depends on."""
        return False

    def _stuck(self, world: World, factors: Factors, time: Scalar, needs: Needs, events: Any) -> Scalar:
        """Whether the scenario lies outside what the model can start from; None if none can."""
        return None


def _refitted(world: World, factors: Factors, time: Scalar, needs: Needs) -> World:
    """What a trade needs of the world, with the scenario's curves as the ones to fit."""
    inner = world.restricted(needs)
    return replace(
        inner, origin=time, curves={name: world.curve(name, factors, time) for name in inner.curves}
    )


def _stochastic(world: World, names: list[str]) -> bool:
    return any(not isinstance(world.assets[name].model, GBM) for name in names)


class ScenarioDynamics(PricingModel):
    """For a trade with no `model`: the risk-neutral version of the scenario models."""

    def _start(self, world: World, factors: Factors, time: Scalar, needs: Needs) -> tuple[Dynamics, Any]:
        inner = _refitted(world, factors, time, needs) if world.tenors else world.restricted(needs)
        state = {name: factors[name] for name in inner.assets}
        state |= {
            name: (jnp.zeros(()),) * model.size if world.tenors else factors[name]
            for name, model in inner.rates.items()
        }
        return Diffusion(inner, needs), state

    def _refusal(self, world: World, needs: Needs, callable_: bool) -> str | None:
        return None

    def _max_step(self, world: World, needs: Needs) -> float:
        return world.restricted(needs).max_step if needs.underlyings else float("inf")

    def _lognormal(self, world: World, needs: Needs) -> bool:
        return not self._volatility_moves(world, needs)

    def _restarts(self, world: World, needs: Needs) -> bool:
        names, currencies = world.involved(needs)
        drivers = sum(name in names or name in currencies for name, _ in world.drivers)
        return (drivers <= 1 or not names) and not any(name in world.tenors for name in currencies)

    def _volatility_moves(self, world: World, needs: Needs) -> bool:
        return _stochastic(world, world.involved(needs)[0])


class _LogNormal(PricingModel):
    volatility: Scalar | str = volatility_key(words=("scenario",))

    def _refusal(self, world: World, needs: Needs, callable_: bool) -> str | None:
        return None if needs.underlyings else "it prices trades on an equity or an FX pair, not on rates"

    def _volatility_moves(self, world: World, needs: Needs) -> bool:
        return isinstance(self.volatility, str) and _stochastic(world, world.involved(needs)[0])

    def _spots_only(
        self, world: World, factors: Factors, time: Scalar, needs: Needs
    ) -> tuple[World, Factors]:
        """Log-normal spots, correlated as in the scenarios, on the scenario's curves.

        A cross or an inverse becomes an asset of its own, so that `volatility` is that pair's.
        """
        inner, assets = _refitted(world, factors, time, needs), {}
        for name in world.quoted(needs):
            own = isinstance(self.volatility, str) or name not in needs.underlyings
            model = replace(_TEMPLATE, volatility=world.volatility(name, factors) if own else self.volatility)
            if name in inner.assets:
                assets[name] = replace(inner.assets[name], model=model)
            else:
                _, currency, foreign = world.underlying(name)
                assets[name] = Asset(model, world.spot(name, world.initial()), 0.0, currency, foreign)
        inner = replace(
            inner,
            rates={},
            assets=assets,
            drivers=tuple((name, 0) for name in assets),
            correlations=_spot_correlations(world, list(assets), factors),
        )
        return inner, {name: (world.spot(name, factors),) for name in assets}


def _spot_correlations(world: World, names: list[str], factors: Factors) -> Float[Array, "names names"]:
    if all(name in world.assets for name in names):
        kept = np.array([world.drivers.index((name, 0)) for name in names])
        return jnp.asarray(world.correlations)[kept[:, None], kept]
    covariances = jnp.array([[world.covariance(a, b, factors) for b in names] for a in names])
    volatilities = safe_sqrt(jnp.diag(covariances))
    correlations = safe_divide(covariances, jnp.outer(volatilities, volatilities))
    return jnp.where(np.eye(len(names), dtype=bool), 1, correlations)


_TEMPLATE = GBM(0.0)


class BlackScholes(_LogNormal):
    """Log-normal spots on the scenario's curves, which then stay deterministic.

    `volatility` may be `"scenario"`: the scenario's own on that date.
    """

    type: ClassVar[str] = "black_scholes"

    def _start(self, world: World, factors: Factors, time: Scalar, needs: Needs) -> tuple[Dynamics, Any]:
        inner, state = self._spots_only(world, factors, time, needs)
        return Diffusion(inner, needs), state

    def _restarts(self, world: World, needs: Needs) -> bool:
        return (
            len(world.quoted(needs)) == 1
            and not any(map(world.dimension, world.involved(needs)[1]))
            and not self._volatility_moves(world, needs)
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

    def _refusal(self, world: World, needs: Needs, callable_: bool) -> str | None:
        if len(world.quoted(needs)) > 1:
            return "it prices trades on one underlying, paid in that underlying's currency"
        return super()._refusal(world, needs, callable_)

    def _max_step(self, world: World, needs: Needs) -> float:
        return float("inf") if self.foreign is None else 0.5

    def _start(self, world: World, factors: Factors, time: Scalar, needs: Needs) -> tuple[Dynamics, Any]:
        inner, state = self._spots_only(world, factors, time, needs)
        blocks: dict[str, Any] = {needs.currency: self}
        rows = [[1.0, self.correlation], [self.correlation, 1.0]]
        foreign = world.underlying(needs.underlyings[0]).foreign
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
        return Diffusion(inner, needs), state | {name: (jnp.zeros(()),) for name in rates}
