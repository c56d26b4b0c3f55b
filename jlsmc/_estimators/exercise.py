"""The exercise decision, from a fit of the value of holding on."""

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Module, Scalar, take
from .._market.observation import Observation
from .._regression.surface import Surface
from .priced_trade import PricedTrade, State
from .regressors import inputs

# The rows of a rule's fit. Scenarios hold on unless exercise beats the fit by its doubt, so that none ends on
# noise. Inner paths need no such margin, which would only bias their derivatives.
CAUTIOUS, NEUTRAL = 0, 1


class LastChance(Module):
    """The rule of a trade with one exercise, after which nothing is left."""

    def _with_fixed_basis(self) -> "LastChance":
        return self


def exercise_and_hold(
    priced: PricedTrade, rule: Surface, event: Scalar, state: State, market: Observation, row: int
) -> tuple[Array, Array]:
    """The values of exercising after an event and of not doing so. `rule` has a fit for each event."""
    if isinstance(rule, LastChance):
        return priced.exercise(state, market), jnp.zeros(())
    x = inputs(priced, state, market)
    hold = jnp.maximum(x.scale * take(rule, event)._row(x.values, row), x.floor)
    return priced.exercise(state, market), jnp.where(event == len(priced.real) - 1, 0, hold)
