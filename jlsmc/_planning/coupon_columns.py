"""The coupons of many legs in one currency, as columns with an entry for each coupon."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Scalar
from .._estimators.books import CapsAndFloors, Convexities, Periods, Resets
from .._execution.batches import stack_numbers
from .._market.indices import Conventions
from .._time import MINUTE, Times, locate
from .._trades.coupons import Leg, is_listed, joined
from .legs import BoundLeg


class CouponColumns(NamedTuple):
    """A coupon pays `fixed` at its end, plus `floating` times its period's flow. A rate of 1 pays `annuity`.

    `indices` numbers the floating rates from 1, and is 0 for a fixed coupon.
    """

    periods: Periods
    trades: Int[np.ndarray, " coupons"]
    indices: Int[np.ndarray, " coupons"]
    compounds: Bool[np.ndarray, " coupons"]
    fixed: Float[Array, " coupons"]
    floating: Float[Array, " coupons"]
    annuity: Float[Array, " coupons"]
    options: CapsAndFloors | None
    resets: Resets | None
    convexities: Convexities | None


def snapped(times: Times, anchors: Times) -> Times:
    """Times within a minute of an anchor become that anchor. Beyond 32 years float32 cannot resolve a minute,
    so compiled code can only tell that two times are the same if they are exactly so."""
    places = locate(times, anchors)
    return np.where(places < 0, times, anchors[places])


def coupon_columns(
    bound: Sequence[BoundLeg], trades: Sequence[int], projections: Sequence[str], anchors: Times
) -> CouponColumns:
    """`trades` has each leg's owner, and `projections` the names of the curves that do not discount."""
    legs = [own.leg for own in bound]
    counts = np.array([len(leg.periods.ends) for leg in legs])
    owners = np.repeat(np.arange(len(legs)), counts)

    def by_leg(number: Callable[[Leg], Scalar]) -> Array:
        return stack_numbers([number(leg) for leg in legs])[owners]

    def by_period(column: Callable[[Leg], Times]) -> Times:
        return np.concatenate([column(leg) for leg in legs])

    numbers = {name: k for k, name in enumerate(dict.fromkeys([None, *map(_index_name, legs)]))}
    indices = np.array([numbers[_index_name(leg)] for leg in legs])[owners]
    curves = np.array([_projection(name, legs[0].currency, projections) for name in numbers])
    firsts, lasts, accruals, ends = map(np.concatenate, zip(*map(_times, legs), strict=True))
    floats = indices > 0
    starts = firsts + (ends - lasts) * floats
    convexities = _convexities(legs, owners, (lasts - ends) / np.maximum(lasts - firsts, MINUTE))
    given, opens, firsts = _with_past(bound, np.cumsum(counts) - counts, floats, firsts)
    if any(own.daily is not None for own in bound):
        given += joined(
            [np.zeros(n) if own.daily is None else own.daily for own, n in zip(bound, counts, strict=True)]  # type: ignore[misc]
        )
    fixes = by_period(lambda leg: leg.fixing_times)
    starts, ends, fixes, firsts, lasts = snapped(np.stack([starts, ends, fixes, firsts, lasts]), anchors)
    sizes = by_leg(lambda leg: leg.side) * by_leg(lambda leg: leg.notional)
    if any(own.leg.shares is not None or own.resets is not None for own in bound):
        sizes = sizes * joined([_shares(own) for own in bound])
    annuity = sizes * accruals
    rates = _rates(legs, counts) if any(is_listed(leg.rate) for leg in legs) else by_leg(lambda leg: leg.rate)
    # An index's rate is quoted under its own day count, and paid under the periods'.
    quoted = by_period(_quoted_accruals)
    floating = annuity * by_leg(lambda leg: leg.gearing) * (floats / np.where(quoted > 0, quoted, 1))
    return CouponColumns(
        periods=Periods(starts, ends, fixes, firsts, lasts, given, opens, curves[indices]),  # type: ignore[arg-type]
        trades=np.asarray(trades)[owners],
        indices=indices,
        compounds=np.array([leg.overnight for leg in legs])[owners],
        fixed=annuity * rates - floating,
        floating=floating,
        annuity=annuity,
        options=_options(legs, by_leg),
        resets=_resets(bound, anchors),
        convexities=convexities,
    )


def _projection(index: str | None, currency: str, projections: Sequence[str]) -> int:
    """As `Periods.curves`. An index with no curve takes its currency's own."""
    name = index if index is None or index in projections else currency
    return projections.index(name) + 1 if name in projections else 0


def _times(leg: Leg) -> tuple[Times, Times, Times, Times]:
    """The two ends of each period's rate, and its accrual and payment."""
    if leg.windows is None:
        return leg.periods[:4]
    return leg.windows.firsts, leg.windows.lasts, leg.periods.accruals, leg.periods.payments


def _rates(legs: Sequence[Leg], counts: Int[np.ndarray, " legs"]) -> Float[Array, " coupons"]:
    return joined([leg.rate * np.ones(count) for leg, count in zip(legs, counts, strict=True)])  # type: ignore[misc]


def _convexities(
    legs: Sequence[Leg], owners: Int[np.ndarray, " coupons"], early: Times
) -> Convexities | None:
    averaged = np.array([leg.daily.averaged for leg in legs])[owners]
    early = np.where(early > MINUTE, early, 0)
    return Convexities(early, averaged) if early.any() or averaged.any() else None  # type: ignore[arg-type]


def _index_name(leg: Leg) -> str | None:
    return leg.rate_index.name if isinstance(leg.rate_index, Conventions) else leg.rate_index


def _quoted_accruals(leg: Leg) -> Times:
    if leg.windows is not None:
        return leg.windows.quoted
    if isinstance(leg.rate_index, Conventions) and leg.periods.days is not None:
        return leg.rate_index.accruals(leg.periods.days)
    return leg.periods.accruals


def _shares(bound: BoundLeg) -> Float[Array, " periods"]:
    shares = np.ones(len(bound.leg.periods.ends)) if bound.leg.shares is None else bound.leg.shares
    return shares if bound.resets is None else shares * bound.resets.rates  # type: ignore[return-value]


def _with_past(
    bound: Sequence[BoundLeg], offsets: Iterable[int], floats: Bool[np.ndarray, " coupons"], firsts: Times
) -> tuple[Float[Array, " coupons"], Bool[np.ndarray, " coupons"], Times]:
    places = [offset + k for own, offset in zip(bound, offsets, strict=True) for k in range(len(own.past))]
    past = [period for own in bound for period in own.past]
    opens = floats.copy()
    opens[places] = [period.open for period in past]
    firsts = firsts.copy()
    firsts[places] = [period.first for period in past]
    sources = np.zeros(len(floats), int)
    sources[places] = np.arange(1, len(past) + 1)
    return stack_numbers([0.0, *(period.given for period in past)])[sources], opens, firsts


def _options(legs: Sequence[Leg], by_leg: Callable[[Callable[[Leg], Scalar]], Array]) -> CapsAndFloors | None:
    if all(leg.cap is None and leg.floor is None for leg in legs):
        return None
    return CapsAndFloors(
        caps=by_leg(lambda leg: 0.0 if leg.cap is None else leg.cap),
        floors=by_leg(lambda leg: 0.0 if leg.floor is None else leg.floor),
        capped=by_leg(lambda leg: leg.cap is not None),
        floored=by_leg(lambda leg: leg.floor is not None),
        alone=by_leg(lambda leg: leg.only_option),
    )


def _resets(bound: Sequence[BoundLeg], anchors: Times) -> Resets | None:
    if all(own.resets is None for own in bound):
        return None
    none = [np.zeros(len(own.leg.periods.ends)) for own in bound]
    waiting = [
        zeros > 0 if own.resets is None else own.resets.waiting
        for own, zeros in zip(bound, none, strict=True)
    ]
    times = [
        zeros if own.leg.reset is None else own.leg.reset.times
        for own, zeros in zip(bound, none, strict=True)
    ]
    return Resets(np.concatenate(waiting), snapped(np.concatenate(times), anchors))  # type: ignore[arg-type]
