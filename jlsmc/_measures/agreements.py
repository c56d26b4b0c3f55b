"""What has been agreed with a counterparty, and what credit and funding cost."""

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import Scalar
from .._spec import Key, Spec, checked_part, choice, converted, key, non_negative
from .._time import Schedule, Time

HAZARD_RATE = Key("number", minimum=0)


class HazardCurve(Spec):
    """Each of `hazard_rates` holds up to its time, and the last one beyond."""

    times: Schedule = key("schedule")
    hazard_rates: Float[Array, " pillars"] = key("numbers", minimum=0)


class Credit(Spec):
    """A party's default: one flat hazard rate or a `HazardCurve`, and the share recovered."""

    hazard_rate: HazardCurve | Scalar = eqx.field()
    recovery: Scalar = non_negative(maximum=1, default=0.4)

    def _finish(self) -> None:
        if not isinstance(self.hazard_rate, HazardCurve):
            self.hazard_rate = converted("hazard_rate", HAZARD_RATE, self.hazard_rate)


class Collateral(Spec):
    """A two-way margin agreement. A positive `independent_amount` raises what we call for."""

    threshold: Scalar = non_negative(default=0.0)
    minimum_transfer: Scalar = non_negative(default=0.0)
    independent_amount: Scalar = key("number", default=0.0)
    margin_period: Time = key("time", default=0.0)
    flows: str = choice("paid", "unpaid", default="paid")


class NettingSet(Spec):
    """Trades that net on default. CVA needs `counterparty`."""

    counterparty: Credit | None = eqx.field(default=None)
    collateral: Collateral | None = eqx.field(default=None)

    def _finish(self) -> None:
        for name, kind in (("counterparty", Credit), ("collateral", Collateral)):
            if getattr(self, name) is not None:
                checked_part(name, getattr(self, name), kind)


class Funding(Spec):
    """The spreads over the curve at which we borrow and lend."""

    borrow_spread: Scalar = key("number", default=0.0)
    lend_spread: Scalar = key("number", default=0.0)
