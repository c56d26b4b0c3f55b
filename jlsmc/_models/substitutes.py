"""Scenario models that price: each takes the place of the scenarios' own, from the scenario's market."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arrays import Scalar, Sealed
from .._market.volatility import changes_of, on_clock
from .._spec import replace
from .._time import Clock, Times, merge
from .dynamics import Diffusion, Dynamics
from .gaussian import GaussianRates
from .model import Model
from .pricing import PricingModel, SpotPricing, initial_state, refitted, scenario_gbm, spots_only
from .shifted import Rates, ShiftedRates, rates_of
from .world import Factors, Observables, World

# What may stand under `pricing_models`.
AnyModel: TypeAlias = PricingModel | Model


def as_pricing(model: AnyModel) -> PricingModel:
    if isinstance(model, PricingModel):
        return model
    if model._of_rates:
        return RateSubstitute(Sealed.of(model))
    return SpotSubstitute((Sealed.of(replace(model, drift=None)),))


class SpotSubstitute(SpotPricing):
    """Each underlying follows its entry in `models`, whose other factors start afresh on every date.

    The scenario's curves stay deterministic, and a pair that only converts is log-normal.
    """

    models: tuple[Sealed[Model], ...]

    def _bound(self, clock: Clock, world: World, observables: Observables) -> PricingModel:
        model = self.models[0].value
        today: Factors = {name: (asset.spot,) for name, asset in world.assets.items()}
        return SpotSubstitute(
            tuple(
                Sealed.of(model._on_market(clock, world.spot(name, today), world.growth(name)))
                for name in observables.underlyings
            )
        )

    def _start(
        self, world: World, factors: Factors, time: Scalar, observables: Observables
    ) -> tuple[Dynamics, PyTree[Scalar]]:
        own = dict(zip(observables.underlyings, self.models, strict=True))

        def model_of(name: str) -> Model:
            return own[name].value if name in own else scenario_gbm(world, name, factors, time)

        inner, state = spots_only(world, factors, time, observables, model_of)
        return Diffusion(inner, observables), state

    def _max_step(self, world: World, observables: Observables) -> float:
        return self._model.max_step

    def _stops(self, world: World, observables: Observables) -> Times:
        if len(world.quoted(observables)) == 1:
            return self._model._stops()
        return merge(
            self._model._stops(), self._spot_changes(world, observables), changes_of(self._model._term)
        )

    def _lognormal(self, world: World, observables: Observables) -> bool:
        return self._model._lognormal

    def _inexact_models(self, world: World, observables: Observables) -> list[Model]:
        return [] if self._model._exact else [self._model]

    def _restarts(self, world: World, observables: Observables) -> bool:
        return self._is_alone(world, observables) and not (
            self._model.drivers or self._model.initial_factors()
        )

    def _volatility_moves(self, world: World, observables: Observables) -> bool:
        # A local volatility makes the value depend on the spot's level, which a hint may have scaled away.
        return not self._model._described_by_volatility

    @property
    def _model(self) -> Model:
        return self.models[0].value


class RateSubstitute(PricingModel):
    """A short rate that is fitted to the scenario's curve, from its initial state, on every date."""

    model: Sealed[Model] | None
    # Once it is bound, these take the model's place.
    rates: Rates | None = None
    rho: Scalar | None = None

    def _bound(self, clock: Clock, world: World, observables: Observables) -> PricingModel:
        assert self.model is not None
        model = on_clock(self.model.value, clock)
        return RateSubstitute(None, replace(rates_of(model), risk_premium=0.0), model._inner_correlation())

    def _refusal(self, world: World, observables: Observables, callable_: bool) -> str | None:
        if observables.underlyings:
            return "it prices trades on rates, not on an equity or an FX pair"
        if callable_ and not world.dimension(observables.currency):
            return (
                f"its exercise rule is fitted on curves that move, so give {observables.currency} a model "
                "under scenarios.models too"
            )
        return None

    def _start(
        self, world: World, factors: Factors, time: Scalar, observables: Observables
    ) -> tuple[Dynamics, PyTree[Scalar]]:
        rates = self.rates
        currency = observables.currency
        assert rates is not None
        count = rates.size if isinstance(rates, GaussianRates) else 1 + len(rates.sealed.value.drivers)
        inner = replace(
            refitted(world, factors, time, observables),
            rates={currency: rates},
            drivers=tuple((currency, k) for k in range(count)),
            correlations=jnp.eye(count) + (0 if self.rho is None else self.rho * (1 - np.eye(count))),
        )
        return Diffusion(inner, observables), {currency: initial_state(rates.initial())}

    def _max_step(self, world: World, observables: Observables) -> float:
        return self.rates.max_step if isinstance(self.rates, ShiftedRates) else float("inf")

    def _lognormal(self, world: World, observables: Observables) -> bool:
        return isinstance(self.rates, GaussianRates)

    def _inexact_models(self, world: World, observables: Observables) -> list[Model]:
        return [self.rates.sealed.value] if isinstance(self.rates, ShiftedRates) else []
