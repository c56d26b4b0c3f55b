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
from .._models.pricing import PricingModel, ScenarioDynamics
from .._models.substitutes import as_pricing
from .._models.world import Observables, World
from .._spec import checked_part, replace
from .._time import MINUTE, Clock, Times, locate, merge
from .._trades.barrier import Barrier
from .._trades.base import Events, Members, Trade
from .._trades.coupons import Coupons, Leg
from .._trades.legs import Legs
from .._trades.rates import RateTrade
from .fixings import Fixings
from .legs import BoundLegs, Projection, bind_legs, projection_of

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
            earlier = _snapped(np.maximum(dates - margin.period, 0), dates)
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
    legs: BoundLegs | None
    # Of a cap or a floor on a term index.
    projection: Projection | None = None

    @property
    def exercisable(self) -> bool:
        return bool(self.events.exercisable.any())

    @property
    def coupons(self) -> Coupons:
        """Of a trade that has legs."""
        assert self.events._coupons is not None
        return self.events._coupons

    @property
    def last_event(self) -> float:
        return float(np.max(self.events.times, initial=0))


class PricingModels:
    """A job's pricing models, each bound once to each market that it serves."""

    def __init__(self, job: Job, world: World) -> None:
        self.job = job
        self.world = world
        self.found: dict[tuple[str, tuple[str, ...], str], PricingModel] = {}

    def of(self, name: str, observables: Observables, callable_: bool) -> PricingModel:
        pricing = as_pricing(self.job.pricing_models[name])
        market = (name, observables.underlyings, observables.currency)
        if reason := pricing._refusal(self.world, observables, callable_):
            raise JobError(f"model: {name!r} does not suit this trade: {reason}")
        if market not in self.found:
            try:
                self.found[market] = pricing._bound(self.job._clock, self.world, observables)
            except JobError as error:
                raise error._under(f"pricing_models.{name}") from None
        return self.found[market]


def _snapped(times: Times, anchors: Times) -> Times:
    """Times within a minute of an anchor become that anchor. Beyond 32 years float32 cannot resolve a minute,
    so compiled code can only tell that two times are the same if they are exactly so."""
    places = locate(times, anchors)
    return np.where(places < 0, times, anchors[places])


def bind(
    trade: Trade, job: Job, world: World, valuations: ValuationTimes, fixings: Fixings, models: PricingModels
) -> ResolvedTrade:
    observables = observables_of(trade, job, world)
    if observables.basket is not None:
        trade = replace(trade, underlying=Members(observables.underlyings))
    events, legs = events_of(trade, valuations.clock)
    if isinstance(trade, Barrier):
        events = trade._after_fixings(events, *fixings.past_spots(observables, world), job._clock)
    anchors = valuations.distinct
    coupons = events._coupons
    if len(events.times):
        times = _snapped(events.times, anchors)  # type: ignore[arg-type]
        anchors = merge(anchors, times)
        events = replace(events, times=times, payments=_snapped(events.payments, anchors))  # type: ignore[arg-type]
    live = last_payment(events) > MINUTE
    bound_legs = None
    projection = None
    if coupons is not None:
        _check_options(legs, world)
        foreign = (world.underlying(name).foreign or "" for name in observables.underlyings)
        currencies = (observables.currency, *foreign)
        snap = functools.partial(_snapped, anchors=anchors)
        coupons, bound_legs = bind_legs(legs, coupons, currencies, world.curves, fixings, live, snap)
        events = replace(events, _coupons=coupons)
    names = observables.underlyings or (observables.currency,)
    wanted = live
    if isinstance(trade, RateTrade) and trade.index is not None:
        # A swaption's exercise reads no fixing.
        names = (trade.index,)
        wanted = live and not legs
        if not legs and "basis" in (events.terms or ()):
            projection = projection_of(world.curves, trade.index, observables.currency)
    history = fixings.history(names, events.times, wanted)  # type: ignore[arg-type]
    return ResolvedTrade(
        trade,
        observables,
        _pricing_of(trade, job, world, observables, events, models),
        events,
        valuations,
        history,
        bound_legs,
        projection,
    )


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
    own = trade._currency(job._clock) if isinstance(trade, RateTrade) else getattr(trade, "currency", None)
    currency = own or currency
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


def _pricing_of(
    trade: Trade, job: Job, world: World, observables: Observables, events: Events, models: PricingModels
) -> PricingModel:
    if trade.model is not None and trade.model not in job.pricing_models:
        raise JobError(
            f"model: {trade.model!r} is not under pricing_models; {suggest(trade.model, job.pricing_models)}"
        )
    if not len(events.times):
        return _SCENARIO_DYNAMICS
    if trade.model is not None:
        return models.of(trade.model, observables, bool(events.exercisable.any()))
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
    """The events, which also hold the legs' coupons; and the legs."""
    try:
        events = trade.events(clock)
    except JobError:
        raise
    except ValueError as error:
        raise JobError(f"events: {error}") from error
    times = np.asarray(checked_part("events", events, Events).times)
    legs = trade._legs(clock)
    if times.ndim != 1 or (np.diff(times) < MINUTE).any() or not (len(times) or legs):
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
    return replace(events, terms=terms, _coupons=Coupons.of(legs) if legs else None), legs


def last_payment(events: Events) -> float:
    own = float(np.max(events.payments, initial=-1))
    if events._coupons is None or (own < 0 and events.exercisable.any()):
        return own
    return max(own, float(np.max(events._coupons.ends, initial=-1)))
