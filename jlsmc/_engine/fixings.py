"""`market.fixings` in model time."""

import math

import numpy as np
from jaxtyping import Bool

from .._arrays import namespace
from .._errors import JobError
from .._estimators.position import History
from .._job import Job
from .._market.fx import Chain
from .._market.market import fixing_time
from .._time import MINUTE, Times, locate, merge


class Fixings:
    def __init__(self, job: Job) -> None:
        self.clock, self.tables = job._clock, {}
        for name, history in job.market.fixings.items():
            try:
                times = np.array([self.clock.time(fixing_time(time)) for time in history])
            except ValueError as error:
                raise JobError(f"market.fixings.{name}: {error}") from None
            order, values = np.argsort(times), list(history.values())
            self.tables[name] = times[order], [values[k] for k in order]
        members = {name for basket in job.market.baskets.values() for name in basket.weights}
        for name in members | {name for trade in job.trades for name in trade._underlyings}:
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

    def history(
        self, names: tuple[str, ...], times: Times, wanted: Bool[np.ndarray, " times"] | bool
    ) -> History:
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
