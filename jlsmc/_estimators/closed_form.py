"""A trade's own formula, evaluated on each scenario."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from .._market.smoothing import Smoothing
from .._models.world import Factors
from .base import Estimate, Estimator, OnDate, Sources
from .fit import Fit
from .position import Position, State, Timeline


class ClosedForm(Estimator):
    method: ClassVar[str] = "closed_form"
    integrates: ClassVar[bool] = True

    def fit(self, position: Position, timeline: Timeline, sources: Sources, smoothing: Smoothing) -> Fit:
        return Fit(self.method)

    def value(self, position: Position, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        def on_scenario(factors: Factors, state: State) -> jax.Array:
            market = position.view(factors, date.time)
            return jnp.asarray(position.trade.closed_form(state, position.events, market), float)

        return Estimate(jax.vmap(on_scenario, axis_size=len(date.indices))(*date.starts))
