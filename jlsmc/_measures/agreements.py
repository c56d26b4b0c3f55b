"""What has been agreed with a counterparty, and what credit and funding cost."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, is_traced, namespace
from .._basel import SECTORS
from .._errors import JobError
from .._market.market import Curve
from .._market.quotes import Quoted, quotes_key, tenor_label, tenors_key, time_label
from .._spec import Key, Spec, built, checked_part, choice, converted, key, non_negative, positive
from .._time import Schedule, Time

HAZARD_RATE = Key("number", minimum=0)
SPREADS = ("borrow_spread", "lend_spread", "margin_spread")


class HazardCurve(Spec):
    """A piecewise constant term structure of hazard rates, for `Credit.hazard_rate`.

    Args:
        times: The ends of the pieces: a list of times, or another schedule (see `Clock`).
        hazard_rates: Per year. Each holds up to its time, and the last one beyond.
    """

    times: Schedule = key("schedule")
    hazard_rates: Float[Array, " pillars"] = key("numbers", minimum=0)


class Credit(Quoted):
    """A party's default risk, from one of `hazard_rate`, `cds` and `upfront`.

    A counterparty's `sector`, `investment_grade`, `risk_weight` and `limits` need be given in only one of its
    netting sets. With any of those or a `name`, it may leave out its default risk, and then has no CVA.

    Args:
        hazard_rate: One flat rate, or a `HazardCurve`.
        recovery: The share of the exposure that is recovered on default.
        cds: The par spreads of standard credit default swaps, by tenor.
        tenors: The labels of `cds` or `upfront`, where that is a list.
        model: The name of a `BlackKarasinski` under `scenarios.models`, for wrong-way risk.
        upfront: The points upfront of standard contracts, by tenor.
        coupon: The running coupon of the contracts in `upfront`.
        name: Netting sets with one name are one counterparty. By default it is the netting set's name.
        sector: Basel's sector, for CVA capital: `sovereigns`, `local_government`, `financials`,
            `industrials`, `consumer`, `technology`, `health_care` or `other`.
        investment_grade: By default a counterparty is high yield or not rated.
        risk_weight: For CVA capital, in place of the one that the sector and the grade give.
        limits: By tenor, the most that its PFE may be up to then, at the first quantile of `report.pfe`.
        limit_tenors: The labels of `limits`, where that is a list.

    Example:
        ```python
        flat = jlsmc.Credit(hazard_rate=0.02, recovery=0.4)
        quoted = jlsmc.Credit(cds={"1Y": 0.006, "5Y": 0.011}, name="Bank", sector="financials")
        ```
    """

    _quoted = ("cds", "upfront", "limits")
    _other_labels: ClassVar = {"limits": ("limit_tenors", "5Y", "2_000_000")}

    hazard_rate: HazardCurve | Scalar = eqx.field(default=None, metadata={"if_number": HAZARD_RATE})
    recovery: Scalar = non_negative(maximum=1, default=0.4)
    cds: Float[Array, " quotes"] | None = quotes_key(minimum=0, maximum=10)
    tenors: tuple[str, ...] = tenors_key()
    model: str | None = key("text", default=None, kw_only=True)
    upfront: Float[Array, " quotes"] | None = quotes_key(minimum=-1, maximum=1)
    coupon: Scalar = non_negative(maximum=1, default=None, kw_only=True)
    name: str | None = key("text", default=None, kw_only=True)
    sector: str | None = choice(*SECTORS, default=None, kw_only=True)
    investment_grade: bool | None = key("flag", default=None, kw_only=True)
    risk_weight: Scalar = non_negative(maximum=1, default=None, kw_only=True)
    limits: Float[Array, " limits"] | None = quotes_key(minimum=0, exclusive=True)
    limit_tenors: tuple[str, ...] = tenors_key()

    def _label(self, written: str, name: str) -> str | None:
        return time_label(written) if name == "limits" else tenor_label(written)

    def _finish(self) -> None:
        if (self.coupon is None) != (self.upfront is None):
            raise JobError(
                "coupon: is what contracts that are quoted upfront pay each year; give both or neither"
            )
        if self.tenors is not None:
            if self.hazard_rate is not None:
                raise JobError(
                    f"{'upfront' if self.cds is None else 'cds'}: give these or hazard_rate, not both"
                )
            if not is_traced(self.recovery) and self.recovery == 1:
                raise JobError("recovery: must be below 1, or the spreads say nothing of default")
        elif self.hazard_rate is None:
            described = self.name, self.sector, self.risk_weight, self.limits
            if self.model is not None or all(given is None for given in described):
                raise JobError("hazard_rate: is required, or cds in its place")
        elif not isinstance(self.hazard_rate, HazardCurve):
            self.hazard_rate = converted("hazard_rate", HAZARD_RATE, self.hazard_rate)

    @property
    def _may_default(self) -> bool:
        return self.hazard_rate is not None or self.tenors is not None


class TwoWayAmount(Spec):
    """A threshold or a minimum transfer that differs between the counterparty and us.

    A side that is left out is 0. A side whose threshold is `"none"` never posts variation margin.

    Args:
        theirs: The amount that applies when the counterparty would deliver collateral. As a threshold, it is
            the exposure that we leave unsecured.
        ours: The amount that applies when we would deliver it.
    """

    theirs: Scalar | str = non_negative(default=0.0, words=("none",))
    ours: Scalar | str = non_negative(default=0.0, words=("none",))


class InitialMargin(Spec):
    """The terms of initial margin: each side posts, segregated, a quantile of its loss over a horizon.

    The loss comes from the netting set's deltas and curvature on each scenario. This is not ISDA's SIMM.

    Args:
        quantile: The confidence level, by default 0.99.
        horizon: A tenor or a number of years, by default `"14D"`. It is independent of the margin period.
    """

    quantile: Scalar = key("number", default=0.99, minimum=0.5, maximum=0.999999)
    horizon: Time = key("time", default="14D")


class Collateral(Spec):
    """A netting set's margin agreement.

    Amounts are in the reporting currency, and are 0 by default.

    Args:
        threshold: The exposure that is left unsecured: one amount for both sides, or a `TwoWayAmount`. With
            `"none"`, no variation margin is posted.
        minimum_transfer: The least amount that is moved: one for both sides, or a `TwoWayAmount`.
        independent_amount: Added to the value before the threshold applies, so that a positive one raises
            what we call for. If they never post, we simply hold it.
        margin_period: The margin period of risk, from the last call that is met to the close-out: a tenor
            such as `"14D"`, or a number of years. By default it is 0.
        flows: Whether the trades' payments in that period are `"paid"`, as by default, or `"unpaid"`.
        balance: The collateral that we hold today; negative if they hold ours. Without it, today's call
            counts as met.
        initial_margin: An `InitialMargin`, which both sides post whatever the thresholds.

    Example:
        ```python
        collateral = jlsmc.Collateral(
            threshold=jlsmc.TwoWayAmount(theirs=100_000, ours="none"),
            minimum_transfer=10_000,
            margin_period="14D",
        )
        netting_set = jlsmc.NettingSet(jlsmc.Credit(hazard_rate=0.02), collateral)
        ```
    """

    threshold: Scalar | TwoWayAmount | str = non_negative(default=0.0, forms=(TwoWayAmount,), words=("none",))
    minimum_transfer: Scalar | TwoWayAmount = non_negative(default=0.0, forms=(TwoWayAmount,))
    independent_amount: Scalar = key("number", default=0.0)
    margin_period: Time = key("time", default=0.0)
    flows: str = choice("paid", "unpaid", default="paid")
    balance: Scalar = key("number", default=None)
    initial_margin: InitialMargin | None = eqx.field(default=None)

    def _finish(self) -> None:
        if self.initial_margin is not None:
            self.initial_margin = built("initial_margin", self.initial_margin, InitialMargin)
        for side in ("theirs", "ours"):
            if isinstance(getattr(self.minimum_transfer, side, None), str):
                raise JobError(f"minimum_transfer.{side}: must be a number; only a threshold may be none")

    @property
    def _thresholds(self) -> tuple[Scalar, Scalar]:
        """Theirs and ours. A side that never posts has an infinite one."""
        return _both_sides(self.threshold)

    @property
    def _minimums(self) -> tuple[Scalar, Scalar]:
        """Theirs and ours."""
        return _both_sides(self.minimum_transfer)

    @property
    def _held_amount(self) -> Scalar:
        """The independent amount, if its side never posts, so that it is held beside the calls. Else 0."""
        xp = namespace(self)
        amount = self.independent_amount
        return amount * xp.isinf(xp.where(amount > 0, *self._thresholds))


def _both_sides(amount: Scalar | TwoWayAmount | str) -> tuple[Scalar, Scalar]:
    sides = (amount.theirs, amount.ours) if isinstance(amount, TwoWayAmount) else (amount, amount)
    theirs, ours = (np.float64(np.inf) if isinstance(side, str) else side for side in sides)
    return theirs, ours


class NettingSet(Spec):
    """Trades that net on default.

    Args:
        counterparty: Its credit, which CVA needs.
        collateral: The margin agreement, if there is one.
        discounting: The currency of its collateral, by default the reporting one. Flows in that currency are
            discounted on its own curve, and others on the curves that the FX pairs' points and basis imply.
        effective_maturity: In years, for BA-CVA. By default it is the mean of its trades' maturities,
            weighted by notional, and at least 1.
    """

    counterparty: Credit | None = eqx.field(default=None)
    collateral: Collateral | None = eqx.field(default=None)
    discounting: str | None = key("text", default=None, kw_only=True)
    effective_maturity: Scalar = positive(maximum=100, default=None, kw_only=True)

    def _finish(self) -> None:
        for name, kind in (("counterparty", Credit), ("collateral", Collateral)):
            if getattr(self, name) is not None:
                checked_part(name, getattr(self, name), kind)

    @property
    def _credit(self) -> Credit | None:
        """Its counterparty, if that has the default risk which CVA needs."""
        return self.counterparty if self.counterparty is not None and self.counterparty._may_default else None

    @property
    def _initial_margin(self) -> InitialMargin | None:
        return None if self.collateral is None else self.collateral.initial_margin


class Funding(Spec):
    """The spreads over the curve at which we borrow, lend and fund initial margin, for FVA and MVA.

    Each is one number, or a `Curve` whose zero rates are the spreads for funding up to its times.

    Args:
        borrow_spread: The cost of funding a positive exposure, per year. By default it is 0.
        lend_spread: The benefit from a negative exposure, per year. By default it is 0.
        margin_spread: The cost of funding the initial margin that we post. Without it there is no MVA.
        survival: Whether FVA and MVA weight each date by the chance that both parties survive to it.
    """

    borrow_spread: Scalar | Curve = key("number", default=0.0, forms=(Curve,))
    lend_spread: Scalar | Curve = key("number", default=0.0, forms=(Curve,))
    margin_spread: Scalar | Curve | None = key("number", default=None, forms=(Curve,))
    survival: bool = key("flag", default=False)

    def _finish(self) -> None:
        for name in SPREADS:
            if getattr(getattr(self, name), "_is_bootstrapped", False):
                raise JobError(f"{name}: is not bootstrapped; give times and zero_rates")
