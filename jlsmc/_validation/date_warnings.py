"""Warns where the exposure dates are likely to cost a netting set's XVA over 5%, or its peak PFE over 10%.

XVA is a sum over the dates that stands for an integral over the set's life. The same sum is taken of a proxy
of the exposure, and compared with the proxy's integral. The peak is compared in the same way.
"""

import collections
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._errors import listed
from .._execution.programs import compiled
from .._job import Job
from .._market.curves import DiscountCurve
from .._measures.proxy import Amounts, Exposures, Margining, Payments, exposures, matched, rescaled
from .._models.world import Factors, World
from .._planning.binding import ResolvedTrade
from .._planning.margining import margin_of
from .._planning.payments import payment_times
from .._planning.plan import Layout, PlannedJob
from .._result import ResultData
from .._time import MINUTE, Times, locate, merge
from .._trades.base import Trade
from .._trades.swap import Swap

# The proxy's normal tail is a rougher guide than its mean, so the peak has the wider tolerance.
_TOLERANCES = {"cva": 0.05, "dva": 0.05, "fva": 0.05, "peak pfe": 0.1}
_SPACINGS = {"3M": 1 / 4, "1M": 1 / 12, "1W": 7 / 365, "1D": 1 / 365}
# Today's curves are read on these times and interpolated, so that no schedule's length is compiled in.
_TENORS = np.append(0, np.geomspace(1 / 365, 200, 255))
# A measure's weights on discounted EE and ENE, for the intervals that end at some times.
_Weights: TypeAlias = Callable[[Times], tuple[ArrayLike, ArrayLike]]
_Curves: TypeAlias = dict[str, Float[np.ndarray, " tenors"]]


@compiled
def _log_discounts(curve: DiscountCurve) -> Float[Array, " tenors"]:
    return curve.log_discount(np.array(_TENORS))  # type: ignore[arg-type]


def _log_prices(world: World, currency: str) -> Float[np.ndarray, " tenors"]:
    """Of a currency's bonds, in the reporting currency."""
    spots: Factors = {name: (asset.spot,) for name, asset in world.assets.items()}
    return np.asarray(_log_discounts(world.curves[currency]), float) + np.log(
        world.conversion(currency, spots)
    )


def _coupon_means(resolved: ResolvedTrade, times: Amounts, curves: _Curves) -> Amounts:
    """Today's value of what a swap pays at each of `times`. A rate that has fixed is taken from the curve."""
    coupons = resolved.coupons
    log_prices = curves[resolved.observables.currency]
    index = resolved.legs and resolved.legs.projections[-1]
    projecting = np.asarray(_log_discounts(index.projecting), float) if index else log_prices
    starts, ends = (np.interp(edges, _TENORS, projecting) for edges in (coupons.starts, coupons.ends))
    growth = (
        (starts - ends) * (coupons.ends - coupons.starts) / (coupons.ends - np.maximum(coupons.starts, 0))
    )
    bonds = np.exp(np.interp(coupons.ends, _TENORS, log_prices))
    at_end, at_start = coupons.amounts()
    values = resolved.trade.quantity * bonds * (at_end + at_start * np.exp(growth))
    return np.bincount(np.maximum(locate(coupons.ends, times), 0), values, len(times))


def _payments(trade: Trade, result: ResultData, layout: Layout, curves: _Curves) -> Payments | None:
    events = layout.trades[trade.id].events
    measures = result.trades[trade.id]
    dates = layout.times
    times = payment_times(trade, events)
    if not len(times):
        return None
    ee, ene = np.asarray(measures.discounted_ee, float), np.asarray(measures.discounted_ene, float)
    if isinstance(trade, Swap) and events._coupons is not None and not len(events.times):
        resolved = layout.trades[trade.id]
        found = matched(
            times,
            dates,
            ee,
            ene,
            f"rate {resolved.observables.currency}",
            _coupon_means(resolved, times, curves),
        )
        side = np.sign(trade.quantity * (events._coupons.sides @ events._coupons.floats))
        return found._replace(volatilities=side * found.volatilities)
    if events._coupons is None and not (events.payments > events.times + MINUTE)[:-1].any():
        # Most events only observe. Where no later date shows what they pay, all is paid at the last.
        times = times[(times <= dates[dates < times[-1] - MINUTE][-1] + MINUTE) | (times == times[-1])]
    return matched(times, dates, ee, ene, f"trade {trade.id}")


def _margining(job: Job, planned: PlannedJob, name: str) -> Margining:
    own = planned.margining[name]
    margin = margin_of(job, name)
    if own is None or margin is None:
        return Margining()
    agreement = own.agreement
    return Margining(
        float(agreement.their_threshold),
        float(agreement.our_threshold),
        float(agreement.their_minimum + agreement.our_minimum) / 2,
        float(agreement.called_amount),
        float(agreement.held_amount),
        margin.period,
        margin.unpaid,
        float(own.scale),
    )


def _weights(result: ResultData, layout: Layout, name: str) -> dict[str, _Weights]:
    theirs = layout.counterparties.get(name)
    ours = layout.own_credit
    funding = layout.funding
    found: dict[str, _Weights] = {}
    if theirs is not None:
        found["cva"] = lambda times: (np.asarray(theirs.losses(times)), 0.0)  # type: ignore[arg-type]
    if ours is not None:
        found["dva"] = lambda times: (0.0, np.asarray(ours.losses(times)))  # type: ignore[arg-type]
    if funding is not None:
        found["fva"] = lambda times: (
            funding.borrow_spread * np.diff(times, prepend=0),
            -funding.lend_spread * np.diff(times, prepend=0),
        )
    return {key: rule for key, rule in found.items() if getattr(result.netting_sets[name], key) is not None}


class _Finding(NamedTuple):
    """The measures that a netting set's dates leave wrong, why, and the dates that would do."""

    name: str
    errors: dict[str, float]
    cause: str
    end: float
    spacing: str


def _finding(
    result: ResultData, layout: Layout, name: str, terms: Margining, trades: list[Payments]
) -> _Finding | None:
    dates = layout.times
    measures = result.netting_sets[name]
    paid = merge(*(trade.times for trade in trades))
    end = paid[-1] + terms.period
    # Cells within which nothing jumps, and which are short near today, where exposure grows fastest.
    edges = merge(end * np.linspace(0, 1, 257) ** 2, paid, paid + terms.period, dates[dates < end])
    middles = (edges[1:] + edges[:-1]) / 2
    assert measures.pfe is not None
    label = max(measures.pfe, key=float)
    quantile = min(float(label), 0.999)
    profiles = measures.discounted_ee, measures.discounted_ene, measures.pfe[label]
    simulated = Exposures.of(*(np.asarray(profile, float) for profile in profiles))
    fine, coarse = (exposures(trades, terms, times, quantile) for times in (middles, dates))
    sides = zip(fine, coarse, simulated, strict=True)
    cells = Exposures(*(rescaled(proxy, middles, on_dates, own, dates) for proxy, on_dates, own in sides))

    def errors(times: Times, profiles: Exposures) -> dict[str, float]:
        """Each measure on `times` less its exact value, as a share of that value's size."""
        found = {}
        for key, weights in _weights(result, layout, name).items():
            exact = [
                np.sum(w * side) for w, side in zip(weights(edges[1:]), (cells.ee, cells.ene), strict=True)
            ]
            sides = zip(weights(times), (profiles.ee, profiles.ene), strict=True)
            summed = [np.sum(w * side * (times < end)) for w, side in sides]
            if size := np.abs(exact).sum():
                found[key] = (sum(summed) - sum(exact)) / size
        if peak := cells.peak_pfe():
            found["peak pfe"] = min(profiles.peak_pfe() / peak - 1, 0)
        return found

    def resolves(spacing: float) -> bool:
        times = spacing * np.arange(1, math.ceil(end / spacing))
        places = np.minimum(np.searchsorted(edges, times + MINUTE) - 1, len(middles) - 1)
        found = errors(times, Exposures(*(side[places] for side in cells)))
        return all(abs(error) < _TOLERANCES[key] / 2 for key, error in found.items())

    wrong = {key: error for key, error in errors(dates, simulated).items() if abs(error) > _TOLERANCES[key]}
    if not wrong:
        return None
    if dates[-1] + np.diff(dates)[-1] < paid[-1]:
        cause = f"they end at {dates[-1]:.4g} years, before its last payment"
    elif terms.period and not terms.unpaid:
        cause = "they do not resolve the spikes that follow its payments for a margin period"
    else:
        cause = "each stands for the interval before it, in which the exposure changes"
    spacing = next((tenor for tenor, years in _SPACINGS.items() if resolves(years)), "1D")
    return _Finding(name, wrong, cause, end, spacing)


def _advice(job: Job, findings: list[_Finding]) -> str:
    """For netting sets with one cause: the figures of the worst, and dates that serve them all."""
    findings = sorted(findings, key=lambda own: -max(map(abs, own.errors.values())))
    sizes = ", ".join(
        f"{key} about {abs(error):.0%} too {'high' if error > 0 else 'low'}"
        for key, error in findings[0].errors.items()
    )
    end = math.ceil(100 * max(own.end for own in findings) - 1e-6) / 100
    every = min((own.spacing for own in findings), key=_SPACINGS.__getitem__)
    leave = "leave them out, or " if job.scenarios.dates else ""
    return (
        f"netting set {listed([own.name for own in findings])}: the exposure dates likely leave {sizes}, "
        f"since {findings[0].cause}; {leave}use scenarios.dates: {{end: {end:g}, every: {every}}}"
    )


def date_warnings(result: ResultData, planned: PlannedJob, layout: Layout) -> list[str]:
    """A line for each way in which the dates fail some netting sets. The numbers must be concrete."""
    job = result.job
    first = layout.times[1]
    assert job is not None
    members = collections.defaultdict(list)
    for trade in job.trades:
        members[trade.netting_set].append(trade)
    currencies = {
        resolved.observables.currency
        for resolved in layout.trades.values()
        if isinstance(resolved.trade, Swap)
    }
    curves = {currency: _log_prices(planned.generator.world, currency) for currency in currencies}
    missed = []
    by_cause = collections.defaultdict(list)
    for name in (name for name in result.netting_sets if layout.maturities[name]):
        terms = _margining(job, planned, name)
        if layout.maturities[name] + terms.period < first + MINUTE:
            missed.append(name)
            continue
        trades = [own for trade in members[name] if (own := _payments(trade, result, layout, curves))]
        if finding := _finding(result, layout, name, terms, trades):
            by_cause[finding.cause].append(finding)
    found = [_advice(job, findings) for findings in by_cause.values()]
    if missed:
        found.append(
            f"netting set {listed(missed)}: its trades end by the first exposure date, {first:.4g}, so its "
            "EPE, PFE and any XVA miss all of their exposure; add scenarios.dates before "
            f"{min(layout.maturities[name] for name in missed):.4g}"
        )
    return found
