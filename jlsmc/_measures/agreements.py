"""What has been agreed with a counterparty, and what credit and funding cost."""

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import Scalar, is_traced
from .._errors import JobError
from .._market.quotes import Quoted, quotes_key, tenors_key
from .._spec import Key, Spec, checked_part, choice, converted, key, non_negative
from .._time import Schedule, Time

HAZARD_RATE = Key("number", minimum=0)


class HazardCurve(Spec):
    """Each of `hazard_rates` holds up to its time, and the last one beyond."""

    times: Schedule = key("schedule")
    hazard_rates: Float[Array, " pillars"] = key("numbers", minimum=0)


class Credit(Quoted):
    """A party's default: one flat hazard rate, a `HazardCurve`, or the par spreads of standard `cds` by
    tenor; and the share recovered."""

    _quoted = ("cds",)

    hazard_rate: HazardCurve | Scalar = eqx.field(default=None)
    recovery: Scalar = non_negative(maximum=1, default=0.4)
    cds: Float[Array, " quotes"] | None = quotes_key(minimum=0, maximum=10)
    tenors: tuple[str, ...] = tenors_key()

    def _finish(self) -> None:
        if self.cds is not None:
            if self.hazard_rate is not None:
                raise JobError("cds: give these or hazard_rate, not both")
            if not is_traced(self.recovery) and self.recovery == 1:
                raise JobError("recovery: must be below 1, or the spreads say nothing of default")
        elif self.hazard_rate is None:
            raise JobError("hazard_rate: is required, or cds in its place")
        elif not isinstance(self.hazard_rate, HazardCurve):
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
