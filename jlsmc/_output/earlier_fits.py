"""Fitted valuations of versions 1 and 2, read into today's form with the values that they had."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import Scalar
from .._estimators.kinks import market_kinks
from .._estimators.regressor_rules import RegressorRules, built_in_volatilities
from .._job import Job
from .._market.observation import Observation
from .._regression.surface import Surface
from .._spec import replace
from .._trades.base import Trade
from .._trades.cap import Cap, Floor


class _Version2Rules(RegressorRules):
    """An exercise on several spots had their extremes in order, and none of them softened."""

    version: ClassVar[int] = 2

    def of_exercise(
        self,
        exercise: Callable[[PyTree[Scalar], Observation], Array],
        state: PyTree[Scalar],
        market: Observation,
        life: Scalar,
    ) -> PyTree[Scalar]:
        value, kinks = market_kinks(exercise, state, market)
        return kinks.best + kinks.worst or kinks.distances[:1] or value


class _Version1Rules(RegressorRules):
    """A subclass kept its parent's hint, a knock-out had no state, and a user's model gave its volatility."""

    version: ClassVar[int] = 1
    shares_barrier_state: ClassVar[bool] = False

    def takes_hint(self, trade: Trade) -> bool:
        return type(trade).regressors is not Trade.regressors

    def of_volatilities(self, market: Observation, spots_shown: bool) -> PyTree[Scalar]:
        return built_in_volatilities(market)

    def of_exercise(
        self,
        exercise: Callable[[PyTree[Scalar], Observation], Array],
        state: PyTree[Scalar],
        market: Observation,
        life: Scalar,
    ) -> PyTree[Scalar]:
        return []


_EARLIER_RULES = {rules.version: rules for rules in (_Version1Rules(), _Version2Rules())}


def fit_fields(stored: dict[str, PyTree], file_version: int) -> dict[str, PyTree]:
    """A `Fit`'s fields, from the stored ones. A later file may hold a fit under earlier rules."""
    fields = {"audit": None, "bounds": None, "step_bias": None} | stored
    fit_version = fields.pop("version", None) or 1
    fields["regressor_rules"] = _EARLIER_RULES.get(fit_version, RegressorRules())
    if file_version < 3 and isinstance(rule := fields["rule"], Surface):
        # An exercise rule had a cautious row and no neutral one, so the cautious row serves as both.
        rows = np.zeros(2, int)
        fields["rule"] = replace(rule, cubics=rule.cubics[:, rows], constants=rule.constants[:, rows])
    return fields


def job_as_fitted(job: Job, file_version: int) -> Job:
    """Before version 3 an FX spot was today's rate, a cap on a term index had its first period, and the
    scenarios' normals went by step."""
    if file_version >= 3:
        return job
    pairs = {name: replace(pair, spot_lag=0) for name, pair in job.market.fx.items()}
    trades = tuple(
        replace(trade, start="0D")
        if isinstance(trade, Cap | Floor) and trade.periods is None and trade.start is None
        else trade
        for trade in job.trades
    )
    scenarios = replace(job.scenarios, by_step=True)
    return replace(job, market=replace(job.market, fx=pairs), scenarios=scenarios, trades=trades)
