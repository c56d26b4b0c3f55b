"""A trade's own formula, or one of the engine's, evaluated on each scenario."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from .._market.smoothing import Smoothing
from .._models.world import Factors
from .._trades.barrier import Barrier
from .._trades.swap import Swaption
from .._trades.vanilla import European
from .base import Estimate, Estimator, FitSources, OnDate
from .exercise import LastChance
from .fit import Fit
from .formulas import continuous_barrier, european_swaption, heston_european
from .priced_trade import PricedTrade, State, Timeline

_FORMULAS = {European: heston_european, Barrier: continuous_barrier, Swaption: european_swaption}


class ClosedForm(Estimator):
    method: ClassVar[str] = "closed_form"
    is_formula: ClassVar[bool] = True

    def fits_arrays(self, priced: PricedTrade) -> bool:
        return False

    def fit(self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        return Fit(self.method, rule=LastChance() if priced.traits.exercisable else None)  # type: ignore[arg-type]

    def value(self, priced: PricedTrade, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        kind = type(priced.payoff.value)
        world = priced.world
        observables = priced.observables
        if kind in _FORMULAS and not (kind is European and priced.pricing._lognormal(world, observables)):
            return Estimate(_FORMULAS[kind](priced, date.starts, date.time, len(date.indices)))

        def on_scenario(factors: Factors, state: State) -> jax.Array:
            market = priced.view(factors, date.time)
            return jnp.asarray(priced.trade.closed_form(state, priced.events, market), float)

        return Estimate(jax.vmap(on_scenario, axis_size=len(date.indices))(*date.starts))
