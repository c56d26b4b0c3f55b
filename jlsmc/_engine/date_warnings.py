"""Warns where the exposure dates are likely to cost a netting set's CVA, DVA or FVA more than 5%.

Each is a sum over the dates that stands for an integral over the set's life. The same sum is taken of a proxy
of the exposure, and compared with the proxy's integral.
"""

import collections
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from .._execution.programs import compiled
from .._market.curves import DiscountCurve
from .._measures.proxy import Amounts, Margining, Payments, Profile, exposures, matched, rescaled
from .._models.world import World
from .._result import ResultData
from .._time import MINUTE, Times, locate, merge
from .._trades.base import Trade
from .._trades.swap import Swap
from .binding import Bound
from .margining import margining_of
from .payments import payment_times
from .plan import Layout, Plan

_TOLERANCE = 0.05
_SPACINGS = {"3M": 1 / 4, "1M": 1 / 12, "1W": 7 / 365, "1D": 1 / 365}
# Today's curves are read on these times and interpolated, so that no schedule's length is compiled in.
_TENORS = np.append(0, np.geomspace(1 / 365, 200, 255))
# A measure's weights on discounted EE and ENE, for the intervals that end at some times.
_Weights: TypeAlias = Callable[[Times], tuple[Profile | float, Profile | float]]
_Curves: TypeAlias = dict[str, Float[np.ndarray, " tenors"]]


@compiled
def _log_discounts(curve: DiscountCurve) -> Float[Array, " tenors"]:
    return curve.log_discount(np.array(_TENORS))


def _log_prices(world: World, currency: str) -> Float[np.ndarray, " tenors"]:
    """Of a currency's bonds, in the reporting currency."""
    spots = {name: (asset.spot,) for name, asset in world.assets.items()}
    return np.asarray(_log_discounts(world.curves[currency]), float) + np.log(
        world.conversion(currency, spots)
    )


def _coupon_means(bound: Bound, times: Amounts, curves: _Curves) -> Amounts:
    """Today's value of what a swap pays at each of `times`. A rate that has fixed is taken from the curve."""
    coupons, log_prices = bound.coupons, curves[bound.observables.currency]
    index = bound.legs and bound.legs.projections[-1]
    projecting = np.asarray(_log_discounts(index.projecting), float) if index else log_prices
    starts, ends = (np.interp(edges, _TENORS, projecting) for edges in (coupons.starts, coupons.ends))
    growth = (
        (starts - ends) * (coupons.ends - coupons.starts) / (coupons.ends - np.maximum(coupons.starts, 0))
    )
    bonds, (at_end, at_start) = np.exp(np.interp(coupons.ends, _TENORS, log_prices)), coupons.amounts()
    values = bound.trade.quantity * bonds * (at_end + at_start * np.exp(growth))
    return np.bincount(np.maximum(locate(coupons.ends, times), 0), values, len(times))


def _payments(trade: Trade, result: ResultData, layout: Layout, curves: _Curves) -> Payments | None:
    events, measures, dates = layout.trades[trade.id].events, result.trades[trade.id], layout.times
    times = payment_times(trade, events)
    if not len(times):
        return None
    ee, ene = np.asarray(measures.discounted_ee, float), np.asarray(measures.discounted_ene, float)
    if isinstance(trade, Swap) and events._coupons is not None and not len(events.times):
        bound = layout.trades[trade.id]
        found = matched(
            times, dates, ee, ene, f"rate {bound.observables.currency}", _coupon_means(bound, times, curves)
        )
        side = np.sign(trade.quantity * (events._coupons.sides @ events._coupons.floats))
        return found._replace(volatilities=side * found.volatilities)
    if events._coupons is None and not (events.payments > events.times + MINUTE)[:-1].any():
        # Most events only observe. Where no later date shows what they pay, all is paid at the last.
        times = times[(times <= dates[dates < times[-1] - MINUTE][-1] + MINUTE) | (times == times[-1])]
    return matched(times, dates, ee, ene, f"trade {trade.id}")


def _margining(result: ResultData, name: str) -> Margining:
    assert result.job is not None
    terms = getattr(result.job.netting_sets.get(name), "collateral", None)
    if terms is None:
        return Margining()
    agreement, scale, _ = jax.tree.map(float, margining_of(result.job, name))
    return Margining(
        agreement.their_threshold,
        agreement.our_threshold,
        (agreement.their_minimum + agreement.our_minimum) / 2,
        agreement.independent_amount,
        result.job._clock.time(terms.margin_period),
        terms.flows == "unpaid",
        scale,
    )


def _weights(result: ResultData, layout: Layout, name: str) -> dict[str, _Weights]:
    theirs, ours, funding = layout.counterparties.get(name), layout.own_credit, layout.funding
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


def _advice(result: ResultData, layout: Layout, name: str, trades: list[Payments]) -> str | None:
    terms, dates, measures = _margining(result, name), layout.times, result.netting_sets[name]
    paid = merge(*(trade.times for trade in trades))
    end = paid[-1] + terms.period
    # Cells within which nothing jumps, and which are short near today, where exposure grows fastest.
    edges = merge(end * np.linspace(0, 1, 257) ** 2, paid, paid + terms.period, dates[dates < end])
    middles, simulated = (edges[1:] + edges[:-1]) / 2, (measures.discounted_ee, measures.discounted_ene)
    sides = zip(exposures(trades, terms, middles), exposures(trades, terms, dates), simulated, strict=True)
    cells = [rescaled(fine, middles, coarse, np.asarray(own), dates) for fine, coarse, own in sides]

    def errors(times: Times, profiles: list[Profile]) -> dict[str, float]:
        """Each measure's sum over `times` less its integral, as a share of the integral's two sides."""
        found = {}
        for key, weights in _weights(result, layout, name).items():
            exact = [np.sum(w * side) for w, side in zip(weights(edges[1:]), cells, strict=True)]
            summed = [
                np.sum(w * side * (times < end)) for w, side in zip(weights(times), profiles, strict=True)
            ]
            if size := np.abs(exact).sum():
                found[key] = (sum(summed) - sum(exact)) / size
        return found

    def resolves(spacing: float) -> bool:
        times = spacing * np.arange(1, math.ceil(end / spacing))
        places = np.minimum(np.searchsorted(edges, times + MINUTE) - 1, len(middles) - 1)
        return all(abs(e) < _TOLERANCE / 2 for e in errors(times, [side[places] for side in cells]).values())

    on_dates = [np.asarray(side, float) for side in simulated]
    wrong = {key: error for key, error in errors(dates, on_dates).items() if abs(error) > _TOLERANCE}
    if not wrong:
        return None
    sizes = ", ".join(
        f"{key} about {abs(e):.0%} too {'high' if e > 0 else 'low'}" for key, e in wrong.items()
    )
    if dates[-1] + np.diff(dates)[-1] < paid[-1]:
        cause = f"they end at {dates[-1]:.4g} years, and its last payment is at {paid[-1]:.4g}"
    elif terms.period and not terms.unpaid:
        cause = "they do not resolve the spikes that follow its payments for a margin period"
    else:
        cause = "each stands for the interval before it, in which the exposure changes"
    leave = "leave them out, or " if result.job and result.job.scenarios.dates else ""
    every = next((tenor for tenor, spacing in _SPACINGS.items() if resolves(spacing)), "1D")
    return (
        f"netting set {name}: the exposure dates likely leave {sizes}, since {cause}; {leave}"
        "use scenarios.dates: "
        f"{{end: {math.ceil(100 * end - 1e-6) / 100:g}, every: {every}}}"
    )


def date_warnings(result: ResultData, planned: Plan, layout: Layout) -> list[str]:
    """A line for each netting set whose measures its dates do not resolve. The numbers must be concrete."""
    assert result.job is not None
    found, first, members = [], layout.times[1], collections.defaultdict(list)
    for trade in result.job.trades:
        members[trade.netting_set].append(trade)
    curves: _Curves = {}
    for name in result.netting_sets:
        maturity = layout.maturities[name]
        if maturity and maturity + _margining(result, name).period < first + MINUTE:
            found.append(
                f"netting set {name}: its trades end by the first exposure date, {first:.4g}, so its EPE and "
                f"any XVA miss all of their exposure; add scenarios.dates before {maturity:.4g}"
            )
        elif maturity and _weights(result, layout, name):
            currencies = {
                layout.trades[t.id].observables.currency for t in members[name] if isinstance(t, Swap)
            }
            curves |= {key: _log_prices(planned.generator.world, key) for key in currencies - curves.keys()}
            trades = [own for trade in members[name] if (own := _payments(trade, result, layout, curves))]
            if advice := _advice(result, layout, name, trades):
                found.append(advice)
    return found
