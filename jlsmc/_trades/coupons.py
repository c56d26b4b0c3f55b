"""Legs of fixed and floating coupons, which need only a curve to be valued."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Module, Scalar, namespace
from .._time import Periods


class Leg(NamedTuple):
    """Each period pays `side` x `notional` x its accrual x (`rate` + the index's fixing) at its end.

    `rate_index` names the floating rate in `market.fixings`, and is None on a fixed leg.
    """

    currency: str
    periods: Periods
    side: int
    notional: Scalar
    rate: Scalar
    rate_index: str | None = None


class Coupons(Module):
    """The periods of a trade's legs, one after another. `floats` is 1 on a floating coupon and else 0."""

    starts: Float[Array, " coupons"]
    ends: Float[Array, " coupons"]
    accruals: Float[Array, " coupons"]
    sides: Float[Array, " coupons"]
    floats: Float[Array, " coupons"]
    legs: Int[Array, " coupons"]
    notionals: tuple[Scalar, ...]
    rates: tuple[Scalar, ...]

    @classmethod
    def of(cls, legs: tuple[Leg, ...]) -> "Coupons":
        owners = np.repeat(np.arange(len(legs)), [len(leg.periods.ends) for leg in legs])
        sides, floats = np.array([(leg.side, leg.rate_index is not None) for leg in legs], float)[owners].T
        periods = map(np.concatenate, zip(*(leg.periods for leg in legs), strict=True))
        notionals, rates = zip(*((leg.notional, leg.rate) for leg in legs), strict=True)
        return cls(*periods, sides, floats, owners, notionals, rates)  # type: ignore[call-arg, arg-type]

    def amounts(self) -> tuple[Float[Array, " coupons"], Float[Array, " coupons"]]:
        """Each coupon pays the first amount, plus the second times one plus its floating interest."""
        xp = namespace(self)
        sizes = self.sides * xp.asarray(self.notionals)[self.legs]
        return sizes * (self.accruals * xp.asarray(self.rates)[self.legs] - self.floats), sizes * self.floats
