"""Checks one trade against its job, and writes its schedules out as arrays. This runs on the host."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .._arrays import is_traced, namespace
from .._errors import JobError, suggest
from .._job import Job
from .._market.fx import Chain
from .._market.market import fixing_time
from .._models.pricing import PricingModel, ScenarioDynamics
from .._models.world import Needs, World
from .._spec import checked_part, replace
from .._time import MINUTE, Clock, Times, locate, merge, refine
from .._trades.base import Events, Trade
from .._valuation.position import History, Nodes, Position

# Where padding lives, and the longest step backwards.
LONG_AGO = -1000.0
_LONGEST_STEP = 0.25
_SCENARIO_DYNAMICS = ScenarioDynamics()


def needs_of(trade: Trade, job: Job, world: World) -> Needs:
    names = trade._underlyings
    for name in names:
        try:
            legs = world.underlying(name).legs
        except KeyError:
            raise JobError(
                f"underlying: {name!r} is not in the market; {suggest(name, world.assets)}"
            ) from None
        for leg, _ in legs:
            given = job.scenarios.external is not None and leg in job.scenarios.external.spots
            if leg not in job.scenarios.models and not given:
                role = "" if leg == name else f", from which {name} follows,"
                raise JobError(f"underlying: {leg}{role} has no model under scenarios.models")
    currency = getattr(trade, "currency", None) or (world.underlying(names[0]).currency if names else None)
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
    return Needs(names, currency)


def pricing_of(trade: Trade, job: Job, world: World, needs: Needs, callable_: bool) -> PricingModel:
    if trade.model is None:
        assets = [leg for name in needs.underlyings for leg, _ in world.underlying(name).legs]
        unmodelled = [name for name in assets or [needs.currency] if name not in job.scenarios.models]
        moves = needs.underlyings or needs.currency in world.tenors
        if unmodelled and moves and not (trade._model_free or trade._only_coupons):
            raise JobError(
                f"model: is needed, since external scenarios give no dynamics for {unmodelled[0]}; or add "
                "one under scenarios.models"
            )
        return _SCENARIO_DYNAMICS
    if trade.model not in job.pricing_models:
        raise JobError(
            f"model: {trade.model!r} is not under pricing_models; {suggest(trade.model, job.pricing_models)}"
        )
    pricing = job.pricing_models[trade.model]
    if trade._only_coupons:
        return _SCENARIO_DYNAMICS
    if reason := pricing._refusal(world, needs, callable_):
        raise JobError(f"model: {trade.model!r} does not suit this trade: {reason}")
    return pricing


def events_of(trade: Trade, clock: Clock) -> Events:
    try:
        events = trade.events(clock)
    except JobError:
        raise
    except ValueError as error:
        raise JobError(f"events: {error}") from error
    checked_part("events", events, Events)
    times, coupons = np.asarray(events.times), trade._coupons(clock)
    if times.ndim != 1 or (np.diff(times) < MINUTE).any() or not (len(times) or coupons is not None):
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
    return replace(events, terms=terms, _coupons=coupons)


def last_payment(events: Events) -> float:
    own = np.max(events.payments, initial=LONG_AGO)
    lapsed = events._coupons is None or (len(events.times) and own < 0)
    return float(own if lapsed else np.max(events._coupons.ends, initial=LONG_AGO))


class Fixings:
    """`market.fixings` in model time."""

    def __init__(self, job: Job) -> None:
        self.clock, self.tables = job._clock, {}
        for name, history in job.market.fixings.items():
            try:
                times = np.array([self.clock.time(fixing_time(time)) for time in history])
            except ValueError as error:
                raise JobError(f"market.fixings.{name}: {error}") from None
            order, values = np.argsort(times), list(history.values())
            self.tables[name] = times[order], [values[k] for k in order]
        for name in {name for trade in job.trades for name in trade._underlyings}:
            if (
                name not in job.market.fx
                and name not in job.market.equities
                and (legs := job.market._chain(name))
            ):
                self._derive(name, legs)

    def _derive(self, name: str, legs: Chain) -> None:
        """Adds to a cross's or an inverse's own fixings those that its legs' give."""
        tables = [self.tables.get(each, (np.zeros(0), [])) for each in (name, *dict(legs))]
        times, fixed = merge(*(times for times, _ in tables)), {}
        places = np.stack([locate(times, known) for known, _ in tables], 1)
        for time, (own, *others) in zip(times, places, strict=True):
            if own >= 0:
                fixed[time] = tables[0][1][own]
            elif min(others) >= 0:
                parts = zip(tables[1:], others, legs, strict=True)
                fixed[time] = math.prod(values[k] ** power for (_, values), k, (_, power) in parts)
        self.tables[name] = np.array(list(fixed)), list(fixed.values())

    def history(self, names: tuple[str, ...], times: Any, wanted: Any) -> History:
        """The fixings at those of `times` that are `wanted`. Past ones must be there; today's may be."""
        known, values = np.zeros(len(times), bool), np.ones((len(times), len(names)))
        if not (due := np.flatnonzero(wanted & (times < MINUTE))).size:
            return History(known, values)  # type: ignore[arg-type]
        rows = values.tolist()
        for column, name in enumerate(names):
            dates, fixed = self.tables.get(name, (np.zeros(0), []))
            places = locate(times[due], dates) if len(dates) else np.full(len(due), -1)
            if (missing := times[due][(places < 0) & (times[due] < 0)]).size:
                more = f" and {len(missing) - 5} more" if len(missing) > 5 else ""
                raise JobError(
                    f"fixings: market.fixings.{name} lacks "
                    f"{', '.join(map(self.clock._label, missing[:5]))}{more}"
                )
            known[due] = (places >= 0) & (known[due] if column else True)
            for event, place in zip(due[places >= 0], places[places >= 0], strict=True):
                rows[event][column] = fixed[place]
        return History(known, namespace(rows).asarray(rows))  # type: ignore[arg-type]


def _nodes(times: Times, events: Events, step: float) -> Nodes:
    nodes = refine(merge(0, times), step)[1:]
    return Nodes(nodes, locate(nodes, events.times) if len(nodes) else np.zeros(0, int))  # type: ignore[arg-type]


def position_of(
    trade: Trade, events: Events, needs: Needs, fixings: Fixings, max_step: float, valued: Times
) -> Position:
    names, times, coupons = needs.underlyings or (needs.currency,), np.asarray(events.times), events._coupons
    live = last_payment(events) > MINUTE
    future = times[times > MINUTE]
    empty = Nodes(np.zeros(0), np.zeros(0, int))  # type: ignore[arg-type]
    return Position(
        _blanked(trade),
        events,
        np.full(len(times), live),  # type: ignore[arg-type]
        fixings.history(names, times, live),
        None if coupons is None else fixings.history(names, coupons.starts, live & (coupons.floating != 0)),
        _nodes(future, events, max_step) if len(future) else empty,
        _nodes(merge(future, valued[valued < future[-1]]), events, min(max_step, _LONGEST_STEP))
        if len(future)
        else empty,
        np.zeros((), int),  # type: ignore[arg-type]
    )


def _blanked(trade: Trade) -> Trade:
    """The trade without the fields that its events have absorbed, so that it stacks with its like."""
    rules = {field.name: field.metadata.get("key") for field in dataclasses.fields(trade)}
    # A word in place of a schedule, such as `continuous`, changes the payoff's code and stays.
    absorbed = {
        name: None
        for name, rule in rules.items()
        if rule and rule.events_only and not (rule.kind == "schedule" and getattr(trade, name) in rule.words)
    }
    return replace(trade, **absorbed)


def stack(positions: list[Position]) -> Position:
    """Positions of one structure as a single one, with a leading axis and padded schedules."""

    def join(parts: list[Any], front: bool = False, fill: Any = None) -> Any:
        """Padding is `fill`, or repeats the first entry, which keeps the trade's formulas finite."""
        size = max(max(len(part) for part in parts), 1)
        if is_traced(parts):
            pads = [[(size - len(part), 0)] + [(0, 0)] * (part.ndim - 1) for part in parts]
            return jax.numpy.stack(
                [jax.numpy.pad(part, pad, mode="edge") for part, pad in zip(parts, pads, strict=True)]
            )
        joined = np.zeros(
            (len(parts), size, *parts[0].shape[1:]), np.result_type(*{part.dtype for part in parts})
        )
        for row, part in zip(joined, parts, strict=True):
            row[:] = fill if fill is not None else part[0] if len(part) else 0
            row[slice(size - len(part), None) if front else slice(len(part))] = part
        return joined

    def gathered(select: Any, **options: Any) -> Any:
        return jax.tree.map(lambda *parts: join(list(parts), **options), *map(select, positions))

    def numbers(*parts: Any) -> Any:
        if isinstance(parts[0], str) or callable(parts[0]):
            return parts[0]
        return namespace(parts).asarray(parts, float)

    def history(select: Any) -> Any:
        return History(
            gathered(lambda p: select(p).known, front=True, fill=False),
            gathered(lambda p: select(p).values, front=True),
        )

    def nodes(select: Any) -> Nodes:
        events = gathered(lambda p: select(p).events, fill=-1)
        counts = np.array([len(position.real) for position in positions])[:, None]
        return Nodes(
            gathered(lambda p: select(p).times, fill=LONG_AGO),
            np.where(events < 0, -1, events + counts.max() - counts),  # type: ignore[arg-type]
        )

    first, coupons = positions[0], None
    if first.events._coupons is not None:
        timing = {
            name: gathered(lambda p, name=name: getattr(p.events._coupons, name), front=True, fill=LONG_AGO)
            for name in ("starts", "ends")
        }
        coupons = replace(gathered(lambda p: p.events._coupons, front=True, fill=0), **timing)
    events = replace(
        first.events,
        times=gathered(lambda p: p.events.times, front=True, fill=LONG_AGO),
        payments=gathered(lambda p: p.events.payments, front=True, fill=LONG_AGO),
        exercisable=gathered(lambda p: p.events.exercisable, front=True, fill=False),
        terms=gathered(lambda p: p.events.terms, front=True),
        _coupons=coupons,
    )
    return Position(
        jax.tree.map(numbers, *(position.trade for position in positions)),
        events,
        gathered(lambda p: p.real, front=True, fill=False),
        history(lambda p: p.history),
        None if coupons is None else history(lambda p: p.coupon_history),
        nodes(lambda p: p.to_maturity),
        nodes(lambda p: p.step_by_step),
        np.array([position.holder for position in positions]),  # type: ignore[arg-type]
    )
