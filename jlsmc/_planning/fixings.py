"""`market.fixings` in model time."""

import math

import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import namespace
from .._errors import JobError
from .._estimators.priced_trade import History
from .._job import Job
from .._market.fx import Chain
from .._market.past_rates import lacking
from .._models.world import Observables, World
from .._time import MINUTE, Times, locate, merge, written_time


class Fixings:
    def __init__(self, job: Job) -> None:
        self.clock = job._clock
        self.market = job.market
        self.tables = {}
        for name, history in job.market.fixings.items():
            try:
                times = np.array([self.clock.time(written_time(time)) for time in history])
            except ValueError as error:
                raise JobError(f"market.fixings.{name}: {error}") from None
            order = np.argsort(times)
            values = list(history.values())
            self.tables[name] = times[order], [values[k] for k in order]
        members = {name for basket in job.market.baskets.values() for name in basket.weights}
        self._derived: set[str] = set()
        for name in members | {name for trade in job.trades for name in trade._underlyings}:
            self.pair(name)

    def pair(self, *parts: str) -> str:
        """The name of a spot, whose fixings then include those that other FX pairs give."""
        name = "".join(parts)
        market = self.market
        given = name in market.fx or name in market.equities or name in self._derived
        if not given and (legs := market._chain(name)):
            self._derived.add(name)
            self._derive(name, legs)
        return name

    def _derive(self, name: str, legs: Chain) -> None:
        """Adds to a cross's or an inverse's own fixings those that its legs' give."""
        tables = [self.tables.get(each, (np.zeros(0), [])) for each in (name, *dict(legs))]
        times = merge(*(times for times, _ in tables))
        fixed = {}
        places = np.stack([locate(times, known) for known, _ in tables], 1)
        for time, (own, *others) in zip(times, places, strict=True):
            if own >= 0:
                fixed[time] = tables[0][1][own]
            elif min(others) >= 0:
                parts = zip(tables[1:], others, legs, strict=True)
                fixed[time] = math.prod(values[k] ** power for (_, values), k, (_, power) in parts)
        self.tables[name] = np.array(list(fixed)), list(fixed.values())

    def past_spots(self, observables: Observables, world: World) -> tuple[Times, Float[Array, " times"]]:
        """Before today: the first underlying's fixings, or a basket's level where each member has one."""
        basket = observables.basket
        names = observables.underlyings[: 1 if basket is None else None]
        tables = [self.tables.get(name, (np.zeros(0), [])) for name in names]
        times = tables[0][0] if tables else np.zeros(0)
        for known, _ in tables:
            times = times[(times < 0) & (locate(times, known) >= 0)]
        if not len(times):
            return times, np.zeros(0)  # type: ignore[return-value]
        spots = [namespace(values).asarray(values)[locate(times, known)] for known, values in tables]
        return times, spots[0] if basket is None else world.baskets[basket].of(spots)  # type: ignore[return-value]

    def history(
        self, names: tuple[str, ...], times: Times, wanted: Bool[np.ndarray, " times"] | bool
    ) -> History:
        """The fixings at those of `times` that are `wanted`. Past ones must be there; today's may be."""
        known = np.zeros(len(times), bool)
        values = np.ones((len(times), len(names)))
        if not (due := np.flatnonzero(wanted & (times < MINUTE))).size:
            return History(known, values)  # type: ignore[arg-type]
        rows = values.tolist()
        for column, name in enumerate(names):
            dates, fixed = self.tables.get(name, (np.zeros(0), []))
            places = locate(times[due], dates) if len(dates) else np.full(len(due), -1)
            if (missing := times[due][(places < 0) & (times[due] < 0)]).size:
                raise lacking(name, [*map(self.clock._label, missing[:5]), *missing[5:]])
            known[due] = (places >= 0) & (known[due] if column else True)
            for event, place in zip(due[places >= 0], places[places >= 0], strict=True):
                rows[event][column] = fixed[place]
        return History(known, namespace(rows).asarray(rows))  # type: ignore[arg-type]
