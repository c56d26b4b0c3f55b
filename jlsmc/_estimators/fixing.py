"""What a floating period pays on each scenario, as far as that is known at some time.

With P(t, T) the scenario's bond, B its bank account and b today's ratio of the index's growth to the
currency's, one plus the interest from s to e is worth, at its payment,

    G = b P(f, s) / P(f, e)                        for a term rate that fixed at f, and
    G = b (B(t) / B(s)) / P(t, e)                  for an overnight rate.

A coupon with a cap or a floor adds Black's formula on G, and one whose notional resets is multiplied by the
forward exchange rate. With v the variance of log G, a rate that is paid at its start is worth G exp(v), and
an average of overnight rates 1 + log G - v / 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, safe_divide
from .._market.curves import DiscountCurve, RolledCurve
from .._models.dynamics import Diffusion
from .._models.world import Factors, Observables, World
from .._time import MINUTE
from .._trades.hints import black
from .books import Periods, SingleCoupons

ByScenario = Float[Array, " scenarios"]
_NODES, _MASSES = (tuple(x) for x in np.polynomial.legendre.leggauss(8))


class Unit(NamedTuple):
    """What a book's amounts are in: a currency, or a share. `other` is what its notionals reset to."""

    world: World
    name: str
    other: str
    scenarios: int

    @property
    def todays_curve(self) -> DiscountCurve:
        """A share's bonds discount at its dividend yield."""
        world = self.world
        return world.assets[self.name].dividends if self.name in world.assets else world.curves[self.name]

    def log_bonds(self, factors: Factors, time: Scalar, maturity: Scalar) -> ByScenario:
        def on_scenario(factors: Factors) -> Array:
            curve: DiscountCurve = RolledCurve(self.todays_curve, time)
            if self.name not in self.world.assets:
                curve = self.world.curve(self.name, factors, time)
            return curve.log_discount(jnp.maximum(maturity, time))

        return jax.vmap(on_scenario, axis_size=self.scenarios)(factors)

    def term_growth(self, factors: Factors, time: Scalar, period: Periods) -> ByScenario:
        return self.log_bonds(factors, time, period.firsts) - self.log_bonds(factors, time, period.lasts)

    def reset_rate(self, factors: Factors) -> Scalar:
        return self.world.conversion(self.other, factors) / self.world.conversion(self.name, factors)


class PeriodPast(NamedTuple):
    """A period's past on each scenario, whatever the valuation time. A part that it lacks is None.

    - `term`: the log growth of its term rate, or of a forward's units in cash.
    - `opening`, `closing`: the log of the bank account at the two ends of its overnight rate.
    - `reset`: the exchange rate at which its notional resets.
    - `entered`: under an option on it, the weight that was exercised by its fixing.
    """

    spread: Float[Array, "*periods"]
    term: Float[Array, "*periods scenarios"] | None = None
    opening: Float[Array, "*periods scenarios"] | None = None
    closing: Float[Array, "*periods scenarios"] | None = None
    reset: Float[Array, "*periods scenarios"] | None = None
    entered: Float[Array, "*periods scenarios"] | None = None


class MarketRow(NamedTuple):
    """The scenarios at one valuation `time`, with the log of the bank account if any rate compounds."""

    unit: Unit
    factors: Factors
    time: Scalar
    account: ByScenario | None

    def log_bonds(self, maturity: Scalar) -> ByScenario:
        return self.unit.log_bonds(self.factors, self.time, maturity)

    def overnight_growth(self, period: Periods, past: PeriodPast) -> ByScenario:
        assert self.account is not None and past.opening is not None and past.closing is not None
        opening = jnp.where(period.firsts <= self.time + MINUTE, past.opening, self.account)
        closing = jnp.where(period.lasts <= self.time + MINUTE, past.closing, self.account)
        return closing - opening + self.unit.term_growth(self.factors, self.time, period)

    def fixed_value(self, period: Periods, past: PeriodPast) -> ByScenario:
        """Of a period that has fixed, or has started to compound."""
        own = self.overnight_growth(period, past) if past.term is None else past.term
        value = jnp.exp(_with_spread(period, past, own) + self.log_bonds(period.ends))
        return value if past.entered is None else value * past.entered

    def single_value(self, coupon: SingleCoupons, past: PeriodPast) -> ByScenario:
        """Of one coupon, whether or not it has fixed."""
        period = coupon.periods
        assert past.term is not None
        forward = self.unit.term_growth(self.factors, self.time, period)
        own = jnp.where(period.fixes <= self.time + MINUTE, past.term, forward)
        if past.opening is not None:
            own = jnp.where(coupon.compounds, self.overnight_growth(period, past), own)
        growth = _with_spread(period, past, own)
        flow = jnp.exp(growth)
        if (convexity := coupon.convexities) is not None:
            variance = self._variance(coupon)
            early = flow * jnp.exp(convexity.early * variance)
            flow = jnp.where(convexity.averaged, 1 + growth - variance / 2, early)
        floating = coupon.floating * flow
        amount = coupon.fixed + floating
        if coupon.options is not None:
            amount = self._bounded(coupon, floating)
        if (reset := coupon.resets) is not None:
            assert past.reset is not None
            other = self._replace(unit=self.unit._replace(name=self.unit.other))
            carry = other.log_bonds(reset.times) - self.log_bonds(reset.times)
            forward = self.unit.reset_rate(self.factors) * jnp.exp(carry)
            rate = jnp.where(reset.times <= self.time + MINUTE, past.reset, forward)
            amount = amount * jnp.where(reset.waiting, rate, 1)
        return amount * jnp.exp(self.log_bonds(period.ends))

    def _bounded(self, coupon: SingleCoupons, floating: ByScenario) -> ByScenario:
        options = coupon.options
        assert options is not None
        variance = self._variance(coupon)
        side = jnp.sign(coupon.annuity)

        def option(sign: int, bound: Scalar) -> Array:
            """On the amount less the bound's, whichever way the side and the gearing point."""
            strike = coupon.annuity * bound - coupon.fixed
            way = jnp.where(coupon.floating < 0, -1, 1)
            return side * black(sign * side * way, way * floating, way * strike, variance)

        amount = jnp.where(options.alone, 0, coupon.fixed + floating)
        return (
            amount + options.floored * option(-1, options.floors) - options.capped * option(1, options.caps)
        )

    def _variance(self, coupon: SingleCoupons) -> Scalar:
        """Of the log growth, which is normal."""
        period = coupon.periods
        law = Diffusion(self.unit.world, Observables((), self.unit.name)).period_law
        fixes, first, last = (jnp.maximum(x, self.time) for x in (period.fixes, period.firsts, period.lasts))
        until_fixed = law(self.time, first, last)[1] - law(fixes, first, last)[1]
        if self.account is None:
            return period.open * until_fixed
        # An overnight rate goes on moving, as a bond to its period's end does.
        times = first + (last - first) * (jnp.array(_NODES) + 1) / 2
        before = times - (last - first) / 256
        speeds = safe_divide(jax.vmap(law, (0, 0, None))(before, times, last)[1], times - before)
        during = (last - first) * jnp.sum(speeds * jnp.array(_MASSES)) / 2
        return period.open * (until_fixed + coupon.compounds * during)


def _with_spread(period: Periods, past: PeriodPast, own: ByScenario) -> ByScenario:
    return past.spread + jnp.where(period.open, own, 0)
