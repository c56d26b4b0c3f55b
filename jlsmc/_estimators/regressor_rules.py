"""The rules by which a trade gets its regressors.

A stored fit is a table of coefficients on them, so it carries the rules under which it was made. To change
one, add a version of the stored format, and keep the old rule in that version's reader.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays import Scalar, safe_sqrt
from .._market.observation import Observation
from .._spec import replace
from .._trades.base import Trade
from .kinks import market_kinks

# Widths, in deviations of one share. They fit two shares whose correlations are about 0.9 and 0.25.
_SOFTNESS = (0.25, 0.7)


@dataclasses.dataclass(frozen=True)
class RegressorRules:
    # Of the stored format.
    version: ClassVar[int] = 3
    # Whether a knock-out has a knock-in's state too, so that the two share their compiled code.
    shares_barrier_state: ClassVar[bool] = True

    def takes_hint(self, trade: Trade) -> bool:
        """A subclass that changes the payoff loses its parent's hint."""
        return trade._keeps("regressors")

    def of_volatilities(self, market: Observation, spots_shown: bool) -> PyTree[Scalar]:
        """Volatilities that move, and the state of the models that neither they nor the spots show."""
        if not market._unknown:
            return built_in_volatilities(market)
        # A smile has the same volatility at two spots, so a user's model enters by its whole state instead.
        return [[*factors, *([] if spots_shown else [jnp.log(spot)])] for spot, *factors in market._unknown]

    def of_exercise(
        self,
        exercise: Callable[[PyTree[Scalar], Observation], Array],
        state: PyTree[Scalar],
        market: Observation,
        life: Scalar,
    ) -> PyTree[Scalar]:
        """For several spots and no hint. The rule bends where exercise does: in the best share, say.

        Holding on is then worth the chance that a rival overtakes that share in the `life` that is left. The
        softened extremes follow that chance as it fades. Without them the fit dips below the exercise value
        where one share is far ahead, and the holder exercises too soon.
        """
        value, kinks = market_kinks(exercise, state, market)
        if not kinks.extremes:
            return kinks.distances[:1] or value
        # One move for all the shares, so that the width does not jump where the lead changes.
        variance = sum(quote.volatility**2 for quote in market._quotes) / len(market._quotes)
        move = 1 + safe_sqrt(variance * life)
        quotes = tuple(replace(quote, spot=quote.spot * move) for quote in market._quotes)
        raised = market_kinks(exercise, state, replace(market, _quotes=quotes))[1]
        regressors = []
        for now, higher in zip(kinks.extremes, raised.extremes, strict=True):
            first, *rivals = now.ranked
            deviation = jnp.abs(higher.ranked[0] - first)
            softened = [now.softened(share * deviation) for share in _SOFTNESS]
            # A single rival follows from the extreme and the spots.
            regressors += [first, *softened, *(rivals if len(rivals) > 1 else [])]
        return regressors


def built_in_volatilities(market: Observation) -> list[Scalar]:
    return [*(quote.volatility for quote in market._quotes), *market._hidden]
