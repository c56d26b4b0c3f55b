"""Forwards, and European and digital options."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from .._arrays import Scalar
from .._market.observation import Observation
from .._spec import key, non_negative, positive
from .._time import Accrual, Clock, Time
from .base import Events, Regressors, Step, Trade, option_key, sign, time_key
from .coupons import Leg
from .hints import bend, black, in_the_money


class Forward(Trade):
    """Pays S - K at expiry."""

    type: ClassVar[str] = "forward"
    _linear_in_jumps = _model_free = _allows_cash = True

    underlying: str = key("text")
    strike: Scalar = non_negative()
    expiry: Time = time_key()

    def events(self, clock: Clock) -> Events:
        return Events(self._time(clock, "expiry"))

    def step(self, state: Any, terms: Any, market: Observation) -> Step:
        return Step(flow=market.spot - self.strike)

    def closed_form(self, state: Any, events: Events, market: Observation) -> Scalar:
        expiry = events.times.max()
        return market.discount(expiry) * (market.forward(expiry) - self.strike)

    def _as_legs(self, clock: Clock, currency: str, unit: str) -> tuple[Leg, Leg]:
        """The strike in `currency`, and one `unit` of the underlying as a coupon that fixes at the expiry."""
        expiry = np.array([self._time(clock, "expiry")])
        periods = Accrual(expiry, expiry, np.ones(1), expiry, None)
        return Leg(currency, periods, -1, self.strike, 1.0).unpaid(), Leg(
            unit, periods, 1, 1.0, 1.0, unit
        ).unpaid()


class _Option(Trade):
    """A call or a put whose payoff depends on the spot at expiry alone."""

    _linear_in_jumps = _allows_cash = True

    underlying: str = key("text")
    option: str = option_key()
    strike: Scalar = non_negative()
    expiry: Time = time_key()

    def events(self, clock: Clock) -> Events:
        return Events(self._time(clock, "expiry"))

    def regressors(self, state: Any, events: Events, market: Observation) -> Regressors:
        expiry = events.times.max()
        return Regressors(
            market.spot, scale=market.discount(expiry), levels=(bend(self.strike, expiry, market),), floor=0.0
        )

    def _law(self, expiry: Scalar, market: Observation) -> tuple[Scalar, Scalar, Scalar]:
        """The forward, the strike and the variance of what is log-normal: the spot less later dividends."""
        cash = market._cash(expiry)
        return market.forward(expiry) - cash, self.strike - cash, market.variance(expiry)


class European(_Option):
    """Pays max(S - K, 0) for a call, or max(K - S, 0) for a put, at expiry."""

    type: ClassVar[str] = "european"

    def step(self, state: Any, terms: Any, market: Observation) -> Step:
        return Step(flow=jnp.maximum(sign(self.option) * (market.spot - self.strike), 0))

    def closed_form(self, state: Any, events: Events, market: Observation) -> Scalar:
        expiry = events.times.max()
        return market.discount(expiry) * black(sign(self.option), *self._law(expiry, market))


class Digital(_Option):
    """Pays `amount` at expiry if S > K for a call, or if S < K for a put."""

    type: ClassVar[str] = "digital"

    amount: Scalar = positive(default=1.0)

    def step(self, state: Any, terms: Any, market: Observation) -> Step:
        side = sign(self.option)
        return Step(flow=self.amount * (1 - market.below(side * market.spot, side * self.strike)))

    def closed_form(self, state: Any, events: Events, market: Observation) -> Scalar:
        expiry = events.times.max()
        chance = in_the_money(sign(self.option), *self._law(expiry, market))
        return self.amount * market.discount(expiry) * chance
