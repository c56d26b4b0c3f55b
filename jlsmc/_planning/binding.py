"""Checks one trade against its job, and finds its market, its pricing model and its events."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from .._arrays import namespace
from .._errors import JobError, suggest
from .._estimators.priced_trade import History
from .._job import Job
from .._market.curves import DiscountCurve
from .._methods import LSMC
from .._models.pricing import PricingModel, ScenarioDynamics
from .._models.substitutes import as_pricing
from .._models.world import Observables, World
from .._scenarios.submarket import Submarket, submarket, table_rows
from .._spec import checked_part, replace
from .._time import MINUTE, Clock, Times, merge
from .._trades.barrier import Barrier
from .._trades.base import NO_EVENTS, Events, Members, Trade
from .._trades.coupons import Coupons, Leg
from .._trades.legs import Legs
from .._trades.rates import RateTrade
from .._trades.vanilla import Forward
from .coupon_columns import coupon_columns, snapped
from .fixings import Fixings
from .legs import BoundLeg, LegBinder, Projection, projection_of

_NO_HISTORY = History(np.zeros(0, bool), np.ones((0, 1)))  # type: ignore[arg-type]
_SCENARIO_DYNAMICS = ScenarioDynamics()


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


class MarketParts:
    """The parts of a job's market that its trades take. Many trades share each, which is built once."""

    def __init__(self, job: Job, world: World) -> None:
        self.job = job
        self.world = world
        self._rows = table_rows(world)
        self._clock = job._clock
        self._observables: dict[tuple[object, ...], Observables] = {}
        self._pricing: dict[tuple[str, tuple[str, ...], str], PricingModel] = {}
        self.submarket = functools.cache(self._submarket)
        self.projections = functools.cache(self._projections)

    def observables(self, trade: Trade) -> Observables:
        if isinstance(trade, Legs):
            key: tuple[object, ...] = tuple(leg.currency for leg in trade.legs)
        else:
            key = trade._underlyings, _own_currency(trade, self._clock), trade._continuous
        if key not in self._observables:
            self._observables[key] = observables_of(trade, self.job, self.world)
        return self._observables[key]

    def pricing(self, name: str, observables: Observables, callable_: bool) -> PricingModel:
        pricing = as_pricing(self.job.pricing_models[name])
        market = (name, observables.underlyings, observables.currency)
        if reason := pricing._refusal(self.world, observables, callable_):
            raise JobError(f"model: {name!r} does not suit this trade: {reason}")
        if market not in self._pricing:
            try:
                self._pricing[market] = pricing._bound(self._clock, self.world, observables)
            except JobError as error:
                raise error._under(f"pricing_models.{name}") from None
        return self._pricing[market]

    def _submarket(self, observables: Observables, rename: bool = True) -> Submarket:
        return submarket(self.world, self._rows, observables, rename)[0]

    def _projections(self, currency: str) -> dict[str, DiscountCurve]:
        """Today's curves of those of its indices that have their own."""
        indices = self.job.market._index_curves
        return {name: self.world.curves[name] for name in sorted(indices) if indices[name] == currency}


class Binder:
    """Resolves a calibrated job's trades."""

    def __init__(self, parts: MarketParts) -> None:
        self.parts = parts
        self.fixings = Fixings(parts.job)
        self._legs = LegBinder(self.fixings)

    def bind(self, trade: Trade, valuations: ValuationTimes) -> ResolvedTrade:
        world = self.parts.world
        observables = self.parts.observables(trade)
        if observables.basket is not None:
            trade = replace(trade, underlying=Members(observables.underlyings))
        units = (
            observables.currency,
            *(world.underlying(name).foreign or name for name in observables.underlyings),
        )
        events, legs = self._events_and_legs(trade, observables, units, valuations)
        end = last_payment(events, legs)
        _check_options(legs, world)
        bound = tuple(self._legs.bind(leg, end > MINUTE) for leg in legs)
        pricing = _pricing_of(trade, observables, events, self.parts)
        resolved = ResolvedTrade(
            trade, observables, pricing, events, valuations, _NO_HISTORY, bound, units, end
        )
        return resolved if resolved.is_linear else self._with_past_events(resolved)

    def _events_and_legs(
        self, trade: Trade, observables: Observables, units: tuple[str, ...], valuations: ValuationTimes
    ) -> tuple[Events, tuple[Leg, ...]]:
        job = self.parts.job
        # Where its own profile is not wanted, a forward nets with the other flows.
        is_netted = not job.report.by_trade and type(trade) is Forward and observables.basket is None
        if (
            is_netted
            and trade.model is None
            and isinstance(job.valuation, LSMC)
            and job.valuation.basis is None
        ):
            assert isinstance(trade, Forward)
            return NO_EVENTS, trade._as_legs(valuations.clock, *units)
        events, legs = events_of(trade, valuations.clock)
        if events is NO_EVENTS:
            return events, legs
        if isinstance(trade, Barrier):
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
                projection = projection_of(self.parts.world.curves, trade.index, observables.currency)
        if resolved.legs:
            own = coupon_columns(
                resolved.legs, [0] * len(resolved.legs), (), merge(valuations.distinct, events.times)
            )
            times = own.periods.starts, own.periods.ends, own.periods.fixes
            coupons = Coupons(*times, own.indices > 0, own.fixed, own.floating, np.zeros(len(own.indices)))  # type: ignore[arg-type]
            events = replace(events, _coupons=coupons)
        history = self.fixings.history(names, events.times, wanted)  # type: ignore[arg-type]
        return resolved._replace(events=events, history=history, projection=projection)


def _check_options(legs: tuple[Leg, ...], world: World) -> None:
    for currency in {leg.currency for leg in legs if leg.cap is not None or leg.floor is not None}:
        if world.dimension(currency) and currency not in world.gaussian:
            raise JobError(
                f"cap: on a leg or an overnight index, a cap or a floor needs a Hull-White model under "
                f"scenarios.models.{currency}"
            )


def _legs_observables(trade: Legs, world: World) -> Observables:
    """Legs in other currencies than the first are converted by a pair each."""
    for k, leg in enumerate(trade.legs):
        if leg.currency not in world.curves:
            raise JobError(
                f"legs.{k}.currency: {leg.currency!r} has no curve; {suggest(leg.currency, world.curves)}"
            )
        if world.chain(leg.currency, world.currency) is None:
            raise JobError(
                f"legs.{k}.currency: market.fx has no pair, such as {leg.currency}{world.currency}, that "
                f"converts {leg.currency} into {world.currency}"
            )
    own, *others = sorted(
        {leg.currency for leg in trade.legs}, key=lambda name: (name == world.currency, name)
    )
    return Observables(tuple(other + own for other in others), own)


def _own_currency(trade: Trade, clock: Clock) -> str | None:
    return trade._currency(clock) if isinstance(trade, RateTrade) else getattr(trade, "currency", None)


def observables_of(trade: Trade, job: Job, world: World) -> Observables:
    if isinstance(trade, Legs):
        return _legs_observables(trade, world)
    names = trade._underlyings
    baskets = job.market.baskets
    basket = next((name for name in names if name in baskets), None)
    if basket is not None and len(names) > 1:
        raise JobError(f"underlying: the basket {basket} cannot be one of several; name its members")
    names = names if basket is None else tuple(baskets[basket].weights)
    for name in names:
        try:
            legs = world.underlying(name).legs
        except KeyError:
            raise JobError(
                f"underlying: {name!r} is not in the market; {suggest(name, [*world.assets, *baskets])}"
            ) from None
        for leg, _ in legs:
            given = job.scenarios.external is not None and leg in job.scenarios.external.spots
            if leg not in job.scenarios.models and not given:
                role = "" if leg == name else f", from which {name} follows,"
                raise JobError(f"underlying: {leg}{role} has no model under scenarios.models")
    currency = world.underlying(names[0]).currency if names else None
    if basket is not None:
        shared = all(world.underlying(name).currency == currency for name in names)
        currency = baskets[basket].currency or (currency if shared else world.currency)
    currency = _own_currency(trade, job._clock) or currency
    if currency is None:
        raise JobError("underlying: a trade needs a field `underlying` or a field `currency`")
    if currency not in world.curves:
        raise JobError(f"currency: {currency!r} has no curve; {suggest(currency, world.curves)}")
    for source, target in (
        (currency, world.currency),
        *((world.underlying(name).currency, currency) for name in names),
    ):
        if source != target and world.chain(source, target) is None:
            raise JobError(
                f"{'underlying' if names else 'currency'}: market.fx has no pair, such as {source}{target}, "
                f"that converts {source} into {target}"
            )
    return Observables(names, currency, basket, trade._continuous)


def _pricing_of(trade: Trade, observables: Observables, events: Events, parts: MarketParts) -> PricingModel:
    job = parts.job
    world = parts.world
    if trade.model is not None and trade.model not in job.pricing_models:
        raise JobError(
            f"model: {trade.model!r} is not under pricing_models; {suggest(trade.model, job.pricing_models)}"
        )
    if events is NO_EVENTS:
        return _SCENARIO_DYNAMICS
    if trade.model is not None:
        return parts.pricing(trade.model, observables, bool(events.exercisable.any()))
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
