"""Checks one trade against its job, and finds its market, its pricing model and its events."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .._arrays import Scalar, namespace
from .._errors import JobError, suggest
from .._estimators.priced_trade import History
from .._estimators.values import PremiumFlow
from .._job import Job
from .._methods import is_automatic
from .._models.pricing import PricingModel, ScenarioDynamics
from .._models.world import Observables, World
from .._spec import checked_part, replace
from .._time import MINUTE, Clock, Times, merge
from .._trades.base import NO_EVENTS, Events, Members, Trade, WithCash
from .._trades.coupons import Coupons, Leg, ParYield
from .._trades.rates import RateTrade
from .._trades.swap import Swaption
from .._trades.vanilla import Forward
from .._trades.watched import Watched
from .coupon_columns import CouponColumns, coupon_columns, snapped
from .fixings import Fixings
from .legs import BoundLeg, LegBinder, Projection
from .market_parts import MarketParts
from .observables import check_currency, of_currencies
from .own_model import own_model
from .premiums import as_leg, premium_flow

_NO_HISTORY = History(np.zeros(0, bool), np.ones((0, 1)))  # type: ignore[arg-type]
_SCENARIO_DYNAMICS = ScenarioDynamics()
# An hour, which float32 still resolves after some decades.
_JUST_BEFORE = 60 * MINUTE


class Margin(NamedTuple):
    """The terms that decide at which times a netting set's trades are valued."""

    period: float
    unpaid: bool


class ValuationTimes(NamedTuple):
    """A trade's rows are the exposure dates; under collateral, the margin dates; and if flows go unpaid, the
    exposure dates again, with flows counted from the margin dates. `distinct` has each time once."""

    times: Times
    cutoffs: Times
    distinct: Times
    clock: Clock

    @classmethod
    def of(cls, dates: Times, margin: Margin | None, clock: Clock) -> "ValuationTimes":
        rows = [(dates, dates)]
        if margin is not None:
            earlier = snapped(np.maximum(dates - margin.period, 0), dates)
            rows += [(earlier, earlier), (dates, earlier)][: 1 + margin.unpaid]
        times, cutoffs = map(np.stack, zip(*rows, strict=True))
        distinct = merge(times.ravel())
        return cls(times, cutoffs, distinct, dataclasses.replace(clock, _valued=tuple(distinct)))


class ResolvedTrade(NamedTuple):
    """A trade with all that it refers to, under the job's own names and with no padding."""

    trade: Trade
    observables: Observables
    pricing: PricingModel
    events: Events
    valuations: ValuationTimes
    history: History
    legs: tuple[BoundLeg, ...]
    # What its legs pay in: its own currency, and then a unit of each underlying.
    units: tuple[str, ...]
    # Below 0 if an option has lapsed.
    last_payment: float
    # Of a cap or a floor on a term index.
    projection: Projection | None = None
    # Of a trade with events, under the job's own name for its currency.
    premium: PremiumFlow | None = None
    break_time: float | None = None

    @property
    def is_linear(self) -> bool:
        """Whether it is nothing but its legs."""
        return self.events is NO_EVENTS

    @property
    def settles_in_cash(self) -> bool:
        return self.is_linear and isinstance(self.trade, Forward)

    @property
    def exercisable(self) -> bool:
        return not self.is_linear and bool(self.events.exercisable.any())

    @property
    def last_event(self) -> float:
        return float(np.max(self.events.times, initial=0))


class Binder:
    """Resolves a calibrated job's trades."""

    def __init__(self, parts: MarketParts) -> None:
        self.parts = parts
        self.fixings = Fixings(parts.job)
        self._legs = LegBinder(self.fixings, parts.projecting)

    def bind(self, trade: Trade, valuations: ValuationTimes) -> ResolvedTrade:
        world = self.parts.world
        observables = self.parts.observables(trade)
        trade = _marked(trade, observables, world)
        events, legs = self._events_and_legs(trade, observables, valuations)
        premium = premium_flow(trade, valuations.clock)
        if premium is not None:
            check_currency("premium.currency", premium.currency, world)
            premium = replace(premium, time=_on_row(premium.time, valuations))
            if events is NO_EVENTS:
                legs, premium = (*legs, as_leg(premium, trade)), None
                paying = of_currencies((leg.currency for leg in legs), world)
                observables = replace(paying, discounting=observables.discounting)
        break_time = None
        if trade.break_date is not None:
            break_time = _on_row(trade._time(valuations.clock, "break_date"), valuations)
            if break_time <= MINUTE:
                legs = tuple(leg.since(len(leg.periods.ends)) for leg in legs)
        end = -1.0 if break_time is not None and break_time <= MINUTE else last_payment(events, legs)
        _check_gaussian(legs, world)
        bound = tuple(self._legs.bind(leg, end > MINUTE) for leg in legs)
        pricing = _pricing_of(trade, observables, events, legs, self.parts)
        units = _units(observables, world)
        resolved = ResolvedTrade(
            trade,
            observables,
            pricing,
            events,
            valuations,
            _NO_HISTORY,
            bound,
            units,
            end,
            None,
            premium,
            break_time,
        )
        return resolved if resolved.is_linear else self._with_past_events(resolved)

    def _events_and_legs(
        self, trade: Trade, observables: Observables, valuations: ValuationTimes
    ) -> tuple[Events, tuple[Leg, ...]]:
        job = self.parts.job
        world = self.parts.world
        if _is_netted_forward(trade, job):
            assert isinstance(trade, Forward)
            return NO_EVENTS, trade._as_legs(valuations.clock, *_units(observables, world))
        clock = valuations.clock
        if observables.continuous and trade._on_cash:
            clock = dataclasses.replace(
                clock, _valued=tuple(merge(clock._valued, *_ex_times(observables, world)))
            )
        events, legs = events_of(trade, clock)
        if events is NO_EVENTS:
            return events, legs
        if isinstance(trade, Watched):
            past = self.fixings.past_spots(observables, self.parts.world)
            events = trade._after_fixings(events, *past, job._clock)
        times = snapped(events.times, valuations.distinct)  # type: ignore[arg-type]
        payments = snapped(events.payments, merge(valuations.distinct, times))  # type: ignore[arg-type]
        return replace(events, times=times, payments=payments), legs

    def _with_past_events(self, resolved: ResolvedTrade) -> ResolvedTrade:
        trade, observables, _, events, valuations = resolved[:5]
        names = observables.underlyings or (observables.currency,)
        wanted = resolved.last_payment > MINUTE
        projection = None
        if isinstance(trade, RateTrade) and trade.index is not None:
            # A swaption's exercise reads no fixing.
            names = (trade.index,)
            wanted = wanted and not resolved.legs
            if not resolved.legs and "basis" in (events.terms or ()):
                discounting = self.parts.world_of(observables).curves[observables.currency]
                projection = Projection(self.parts.projecting(trade.index, observables.currency), discounting)
        if resolved.legs:
            own = coupon_columns(
                resolved.legs, [0] * len(resolved.legs), (), merge(valuations.distinct, events.times)
            )
            times = own.periods.starts, own.periods.ends, own.periods.fixes
            coupons = Coupons(*times, own.indices > 0, own.fixed, own.floating, np.zeros(len(own.indices)))  # type: ignore[arg-type]
            if isinstance(trade, Swaption) and trade.settlement == "par_yield":
                coupons = replace(coupons, par_yield=_par_yield(trade, resolved, own))
            events = replace(events, _coupons=coupons)
        history = self.fixings.history(names, events.times, wanted)  # type: ignore[arg-type]
        return resolved._replace(events=events, history=history, projection=projection)


def _marked(trade: Trade, observables: Observables, world: World) -> Trade:
    """With an `underlying` that tells its hints of a basket, and of cash dividends."""
    names = observables.underlyings
    with_cash = [WithCash(name) if world.escrow(name) else name for name in names]
    if observables.basket is not None:
        return replace(trade, underlying=Members(with_cash))
    if not any(isinstance(name, WithCash) for name in with_cash):
        return trade
    return replace(trade, underlying=with_cash[0] if isinstance(trade.underlying, str) else tuple(with_cash))  # type: ignore[attr-defined]


def _ex_times(observables: Observables, world: World) -> list[Times]:
    """Where a barrier must be watched on both sides of a spot's drop."""
    escrows = map(world.escrow, observables.underlyings)
    times = merge([], *(own.times for own in escrows if own is not None))
    return [times[times > _JUST_BEFORE] - before for before in (0, _JUST_BEFORE)]


def _units(observables: Observables, world: World) -> tuple[str, ...]:
    return observables.currency, *(world.underlying(name).foreign or name for name in observables.underlyings)


def _on_row(time: Scalar, valuations: ValuationTimes) -> np.float64:
    return snapped(np.array([time]), valuations.distinct)[0]


def _is_netted_forward(trade: Trade, job: Job) -> bool:
    """Where its own profile is not wanted, a plain forward nets with the other flows."""
    if job.report.by_trade or type(trade) is not Forward or trade._on_basket or trade._on_cash:
        return False
    return trade.model is None and trade.premium is None and is_automatic(job.valuation)


def _par_yield(trade: Swaption, resolved: ResolvedTrade, columns: CouponColumns) -> ParYield:
    fixed = columns.indices == 0
    accruals = np.concatenate([own.leg.periods.accruals for own in resolved.legs])
    usual = np.median(trade._accrual(resolved.valuations.clock, "fixed").accruals)
    years = np.full(len(fixed), max(round(12 * usual), 1) / 12)
    return ParYield(fixed * columns.annuity, fixed * accruals / years, years)  # type: ignore[arg-type]


def _check_gaussian(legs: tuple[Leg, ...], world: World) -> None:
    """Coupons that depend on the rates' volatility have formulas under Hull-White alone."""
    for leg in legs:
        if leg.cap is not None or leg.floor is not None:
            terms = "cap: on a leg or an overnight index, a cap or a floor"
        elif leg.daily.averaged:
            terms = "averaging: the convexity of an arithmetic average"
        elif leg.windows is not None and (leg.fixing_times > leg.periods.starts + MINUTE).any():
            terms = "in_arrears: the convexity of a rate in arrears"
        else:
            continue
        if world.dimension(leg.currency) and leg.currency not in world.gaussian:
            raise JobError(f"{terms} needs a Hull-White model under scenarios.models.{leg.currency}")


def _pricing_of(
    trade: Trade, observables: Observables, events: Events, legs: tuple[Leg, ...], parts: MarketParts
) -> PricingModel:
    job = parts.job
    world = parts.world
    if trade.model is not None and trade.model not in job.pricing_models:
        raise JobError(
            f"model: {trade.model!r} is not under pricing_models; {suggest(trade.model, job.pricing_models)}"
        )
    if events is NO_EVENTS:
        return _SCENARIO_DYNAMICS
    if trade.model is not None:
        own = own_model(trade, observables, events, legs, parts)
        return parts.pricing(trade.model, observables, bool(events.exercisable.any()), own)
    assets = [leg for name in observables.underlyings for leg, _ in world.underlying(name).legs]
    unmodelled = [name for name in assets or [observables.currency] if name not in job.scenarios.models]
    moves = observables.underlyings or observables.currency in world.tenors
    if unmodelled and moves and not trade._keeps("_model_free"):
        raise JobError(
            f"model: is needed, since external scenarios give no dynamics for {unmodelled[0]}; or add "
            "one under scenarios.models"
        )
    return _SCENARIO_DYNAMICS


def events_of(trade: Trade, clock: Clock) -> tuple[Events, tuple[Leg, ...]]:
    try:
        events = trade.events(clock)
    except JobError:
        raise
    except ValueError as error:
        raise JobError(f"events: {error}") from error
    times = np.asarray(checked_part("events", events, Events).times)
    legs = trade._legs(clock)
    if legs and not times.size:
        return NO_EVENTS, legs
    if times.ndim != 1 or (np.diff(times) < MINUTE).any() or not len(times):
        raise JobError("events: a trade needs at least one, at times that increase")
    if (events.payments < times - MINUTE).any():
        raise JobError("events: a flow cannot be paid before its event")
    if events.exercisable.any() and type(trade).exercise is Trade.exercise:
        raise JobError("events: some are exercisable, so the trade needs a method `exercise`")
    terms = jax.tree.map(
        lambda x: namespace(x).asarray(x), events.terms, is_leaf=lambda x: isinstance(x, list)
    )
    if any(leaf.shape[:1] != times.shape for leaf in jax.tree.leaves(terms)):
        raise JobError(f"events: each array in `terms` needs one entry for each of the {len(times)} events")
    return replace(events, terms=terms), legs


def last_payment(events: Events, legs: tuple[Leg, ...]) -> float:
    own = -1.0 if events is NO_EVENTS else float(np.max(events.payments, initial=-1))
    if own < 0 and events is not NO_EVENTS and events.exercisable.any():
        return own
    return max([own, *(float(leg.periods.payments[-1]) for leg in legs if len(leg.periods.payments))])
