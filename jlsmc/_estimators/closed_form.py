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
from .position import Position, State, Timeline

_FORMULAS = {European: heston_european, Barrier: continuous_barrier, Swaption: european_swaption}


class ClosedForm(Estimator):
    method: ClassVar[str] = "closed_form"

    def fits_arrays(self, position: Position) -> bool:
        return False

    def fit(self, position: Position, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        return Fit(self.method, rule=LastChance() if position.traits.exercisable else None)  # type: ignore[arg-type]

    def value(self, position: Position, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        kind, world, observables = type(position.payoff.value), position.world, position.observables
        if kind in _FORMULAS and not (kind is European and position.pricing._lognormal(world, observables)):
            return Estimate(_FORMULAS[kind](position, date.starts, date.time, len(date.indices)))

        def on_scenario(factors: Factors, state: State) -> jax.Array:
            market = position.view(factors, date.time)
            return jnp.asarray(position.trade.closed_form(state, position.events, market), float)

        return Estimate(jax.vmap(on_scenario, axis_size=len(date.indices))(*date.starts))
