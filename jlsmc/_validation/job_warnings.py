"""Warnings about a job whose numbers are right for what it says, but which may not say what is meant."""

import math
from collections.abc import Iterator

from .._arrays import is_traced
from .._errors import listed
from .._job import Job
from .._models.world import Factors, World
from .._planning.binding import ResolvedTrade, last_payment
from .._planning.choice import design_points
from .._planning.plan import Layout, PlannedJob
from .._regression.neural import Neural
from .._time import MINUTE
from .._trades.legs import Legs
from .._trades.rates import RateTrade
from .._trades.tarn import TARN
from .omissions import calibrated_indices, indices_of
from .sample_warnings import count_warnings


def job_warnings(job: Job, planned: PlannedJob, layout: Layout) -> list[str]:
    """One line for each cause, however many trades or netting sets it concerns."""
    world = planned.generator.world
    simulated = job.scenarios.models or job.scenarios.external is not None
    return [
        *_trades(world, layout),
        *_unused_parts(job, layout),
        *_unmodelled(job, world, layout),
        *_real_world(job, layout),
        *_scaled_scenarios(job, world),
        *(count_warnings(planned.generator.count) if simulated else ()),
        *_overfitting(job),
    ]


def _trades(world: World, layout: Layout) -> Iterator[str]:
    today: Factors = {name: (asset.spot,) for name, asset in world.assets.items()}
    matured = []
    surprises = {}
    for name, resolved in layout.trades.items():
        observables = resolved.observables
        if last_payment(resolved.events) <= MINUTE:
            matured.append(name)
        elif observables.underlyings:
            spots = [world.spot(underlying, today) for underlying in observables.underlyings]
            spot = spots[0] if observables.basket is None else world.baskets[observables.basket].of(spots)
            for warning in () if is_traced((resolved.trade, spot)) else resolved.trade._warnings(float(spot)):
                surprises[name] = warning
    if matured:
        yield f"trade {listed(matured)} has matured, and is worth 0"
    if surprises:
        yield f"trade {listed(list(surprises))}: {next(iter(surprises.values()))}"


def _unused_parts(job: Job, layout: Layout) -> Iterator[str]:
    if job.netting_sets and "default" in layout.slots.keys() - job.netting_sets.keys():
        yield "netting set default is not under netting_sets, so it is uncollateralised and has no XVA"
    if empty := [name for name in job.netting_sets if name not in layout.slots]:
        yield f"netting set {listed(empty)} has no trades, and is left out"
    hazards = {getattr(own.counterparty, "model", None) for own in job.netting_sets.values()}
    if idle := [name for name in job.scenarios._hazards if name not in hazards]:
        yield f"scenarios.models.{listed(idle)} is no counterparty's `model`, so it has no effect"
    used = _used_curves(job, layout)
    if unused := [name for name in job.market.curves if name not in used]:
        yield (
            f"market.curves.{listed(unused)}: is not used, since no trade, equity, FX pair or calibration "
            "has a currency or an index of that name"
        )


def _used_curves(job: Job, layout: Layout) -> set[str | None]:
    market = job.market
    used = {market.currency, *(part.currency for part in (market.equities | market.baskets).values())}
    used |= {currency for name in market.fx for currency in market._pair(name) or ()}
    used |= {curve for curve in market.curves.values() if isinstance(curve, str)}
    for resolved in layout.trades.values():
        used |= {resolved.observables.currency, *indices_of(resolved)}
    return used | calibrated_indices(job)


def _rate_currencies(resolved: ResolvedTrade) -> set[str]:
    """Those of a built-in trade on rates."""
    if isinstance(resolved.trade, Legs):
        return {leg.currency for leg in resolved.trade.legs}
    return {resolved.observables.currency} if isinstance(resolved.trade, RateTrade | TARN) else set()


def _unmodelled(job: Job, world: World, layout: Layout) -> Iterator[str]:
    external = job.scenarios.external
    modelled = {*job.scenarios.models, *(() if external is None else (*external.spots, *external.zero_rates))}
    by_currency: dict[str, list[str]] = {}
    for name, resolved in layout.trades.items():
        for currency in sorted(_rate_currencies(resolved) - modelled):
            by_currency.setdefault(currency, []).append(name)
    for currency, names in by_currency.items():
        yield (
            f"trades.{listed(names)}: {currency} has no scenario model, so its rates never leave today's "
            f"forwards and the exposure has no rate risk; add one under scenarios.models.{currency}"
        )
    currencies = {resolved.observables.currency for resolved in layout.trades.values()}
    pairs = {pair for currency in currencies for pair, _ in world.chain(currency, world.currency) or []}
    if still := sorted(pairs - modelled):
        yield f"{listed(still)} has no scenario model, so values are converted at its forward rates"


def _real_world(job: Job, layout: Layout) -> Iterator[str]:
    real = [name for name, model in job.scenarios.models.items() if _has_drift(model)]
    if real and (layout.counterparties or job.own_credit is not None or job.funding is not None):
        yield (
            "XVA is a price and needs risk-neutral scenarios, but these are real-world in "
            f"{', '.join(sorted(real))}; leave out drift and risk_premium"
        )


def _has_drift(model: object) -> bool:
    if getattr(model, "drift", None) is not None:
        return True
    premium = getattr(model, "risk_premium", None)
    return premium is not None and not is_traced(premium) and bool(premium != 0)


def _scaled_scenarios(job: Job, world: World) -> Iterator[str]:
    if job.scenarios.external is None or is_traced(job):
        return
    quotes = job.market.equities | job.market.fx
    for name, spots in job.scenarios.external.spots.items():
        # An FX pair's scenarios may start from its quote, or from the rate for delivery today.
        starts = quotes[name].spot, world.assets[name].spot
        if not any(math.isclose(spots[0, 0], start, rel_tol=1e-6) for start in starts):
            yield (
                f"the external scenarios of {name} start at {spots[0, 0]:g}, and are scaled to the market's "
                f"spot, {starts[1]:g}"
            )


def _overfitting(job: Job) -> Iterator[str]:
    """A network that learns the noise leaves small residuals, so the lack-of-fit test stays quiet."""
    basis = getattr(job.valuation, "basis", None)
    if not isinstance(basis, Neural):
        return
    weights = basis.width * (1 + (basis.depth - 1) * basis.width)
    if weights >= (points := design_points(job.valuation)):
        yield (
            f"valuation.basis has over {weights:,} weights for {points:,} points, so it can fit their noise, "
            "which the error bars do not show; raise valuation.fit_scenarios, or use the differential basis"
        )
