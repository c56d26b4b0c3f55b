"""`explain`: values the jobs between two others, and gives each difference to its cause."""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._api.result import Result
from .._api.run import run
from .._arrays import is_traced
from .._errors import JobError, listed, not_among, suggest
from .._job import SCALARS, Job, Report
from .._planning.dates import with_dates
from .._planning.numbers import as_arrays
from .._spec import checked_part, replace
from .._trades.base import Trade
from . import effects
from .changes import Amounts, Change, Changes, Move, total_of
from .effects import Effect, Effects
from .explanation import Explanation
from .quotes import halfway, moves_between, same
from .stages import Book, Cause, Stage, stages

# By netting set and measure.
Values: TypeAlias = dict[tuple[str, str], Effect]
_ZERO = Effect(0.0, 0.0)


def explain(
    before: Job | Result,
    after: Job | Result,
    *,
    measures: Sequence[str] = SCALARS,
    by_trade: bool = True,
    progress: Callable[[str, int, int], None] | None = None,
) -> Explanation:
    """Split the change in each netting set's value and XVA into time, each quote, trades and a remainder.

    The earlier book is valued on the later date, then at the later quotes, and then with the later trades.
    Each quote's part is its move times the sensitivity halfway through it, which takes in the convexity.

    Args:
        before: The earlier job. A result stands for its job, which is run again.
        after: The later job, in the same reporting currency. Give it the same seed.
        measures: The scalar measures to explain, of those that the jobs have. Fewer take less time.
        by_trade: Whether each trade that came, went or was amended gets its own part, by `incremental`.
        progress: Called as `progress(label, done, total)` before each valuation.

    Returns:
        The `Change` in each measure, by netting set and in total.

    Raises:
        JobError: If a job has mistakes, or the two cannot be compared.
    """
    first, last = _job_of("before", before), _job_of("after", after)
    _check_comparable(first, last)
    accounts = _Accounts(_checked_measures(measures), by_trade, Book.of(first, last))
    progress = progress or (lambda *_: None)
    progress("valuing both jobs", 0, 1)
    start, start_warnings = accounts.valued(first, "before")
    end, end_warnings = accounts.valued(last, "after")
    between = list(stages(first, last, accounts.book))
    job, values = first, start
    for done, stage in enumerate(between):
        progress("explaining", done, len(between))
        if same(stage.job, job):
            continue
        where = f"the earlier job with {stage.cause.value}"
        new_values = end if same(stage.job, last) else accounts.valued(stage.job, where)[0]
        accounts.add(job, stage, _differences(values, new_values))
        job, values = stage.job, new_values
    accounts.add_trades(next(stage.job for stage in between if stage.cause is Cause.MOVES), last)

    by_set: dict[str, dict[str, Change]] = collections.defaultdict(dict)
    for key in start | end:
        by_set[key[0]][key[1]] = accounts.change(key, start.get(key, _ZERO), end.get(key, _ZERO))
    sets = {name: Changes(**own) for name, own in by_set.items()}
    warnings = [
        *accounts.warnings,
        *_scenario_warnings(first, last),
        *_labelled(start_warnings, end_warnings),
    ]
    dates = (
        (first.valuation_date, last.valuation_date) if first.valuation_date and last.valuation_date else None
    )
    total = total_of(list(sets.values()))
    return Explanation(
        first.market.currency, dates, sets, total, accounts.moves, accounts.book.statuses, tuple(warnings)
    )


def _job_of(name: str, given: Job | Result) -> Job:
    job = given.job if isinstance(checked_part(name, given, (Job, Result)), Result) else given  # type: ignore[union-attr]
    if job is None:
        raise JobError(f"{name}: the result has no job; load it with your own classes as `types`")
    if is_traced(job):
        raise JobError(f"{name}: explain cannot be traced; call it outside jit, vmap and grad")
    return as_arrays(replace(job, report=Report(by_trade=False)))


def _check_comparable(before: Job, after: Job) -> None:
    problems = []
    currencies = before.market.currency, after.market.currency
    if currencies[0] != currencies[1]:
        problems.append(
            f"market.currency: is {currencies[0]} before and {currencies[1]} after; give both the same"
        )
    first, last = before.valuation_date, after.valuation_date
    if (first is None) != (last is None):
        problems.append("valuation_date: only one job has it; give it to both or to neither")
    elif first and last and last < first:
        problems.append(f"valuation_date: is {first} before and {last} after; give the earlier job first")
    if problems:
        raise JobError(*problems)


def _checked_measures(measures: Sequence[str]) -> tuple[str, ...]:
    names = (measures,) if isinstance(measures, str) else tuple(dict.fromkeys(measures))
    if not names:
        raise JobError(f"measures: is empty; choose from {', '.join(SCALARS)}")
    if unknown := [str(name) for name in names if name not in SCALARS]:
        raise JobError(f"measures: {unknown[0]!r} is not a scalar measure; {suggest(unknown[0], SCALARS)}")
    return names


def _differences(old: Values, new: Values) -> dict[tuple[str, str], float]:
    return {key: float(new.get(key, _ZERO).value - old.get(key, _ZERO).value) for key in old | new}


def _labelled(before: Sequence[str], after: Sequence[str]) -> list[str]:
    """The two runs' warnings. One that both have stands once, with the later figures and no label."""
    new = not_among(after, before)
    return [
        *(f"after: {line}" if line in new else line for line in after),
        *(f"before: {line}" for line in not_among(before, after)),
    ]


def _scenario_warnings(before: Job, after: Job) -> list[str]:
    old, new = with_dates(before).scenarios, with_dates(after).scenarios
    keys = ("seed", "count", "sampling", "horizon", "by_step", "external")
    differing = [f"scenarios.{key}" for key in keys if not same(getattr(old, key), getattr(new, key))]
    if not differing:
        return []
    return [
        f"the jobs differ in {listed(differing)}, so their scenarios differ and the parts hold the noise of "
        "both; give both jobs the same"
    ]


@dataclasses.dataclass
class _Accounts:
    """The effects found so far, each by netting set and measure."""

    measures: tuple[str, ...]
    by_trade: bool
    book: Book

    def __post_init__(self) -> None:
        self.by_cause: dict[Cause, collections.defaultdict[tuple[str, str], float]] = {
            cause: collections.defaultdict(float) for cause in Cause
        }
        self.quotes: Effects = collections.defaultdict(dict)
        self.revalued: dict[tuple[str, str], dict[str, Amounts]] = collections.defaultdict(dict)
        self.trades: Effects = collections.defaultdict(dict)
        self.flows: dict[str, float] = {}
        self.moves: dict[str, Move] = {}
        self.warnings: list[str] = []

    def valued(self, job: Job, where: str) -> tuple[Values, tuple[str, ...]]:
        """The measures, and the run's warnings."""
        if not job.trades:
            return {}, ()
        try:
            result = run(job)
        except JobError as error:
            raise JobError(*(f"{where}: {line}" for line in error.problems)) from None
        values = {
            (name, measure): effect
            for name, own in result.netting_sets.items()
            for measure, effect in effects.scalars_of(own, self.measures).items()
        }
        return values, result.warnings

    def add(self, start: Job, stage: Stage, differences: dict[tuple[str, str], float]) -> None:
        """The step from `start` to the stage's job."""
        for key, difference in differences.items():
            self.by_cause[stage.cause][key] += difference
        if stage.cause is Cause.OTHER_QUOTES:
            places = {place[1] if place[0] == "netting_sets" else None: place for place in stage.places}
            for key, difference in differences.items():
                if place := places.get(key[0], places.get(None)):
                    self.revalued[key][".".join(place)] = difference
        elif stage.cause is Cause.EARLY_TRADES:
            carried = {trade.id for trade in stage.job.trades}
            self._add_trades(start, [t for t in start.trades if t.id not in carried], carried, -1)
        elif stage.cause is Cause.TIME and "npv" in self.measures and stage.job.valuation_date:
            self.flows = effects.flows_until(start, stage.job.valuation_date)
        elif stage.cause is Cause.MOVES:
            self._add_moves(start, stage.job, differences)

    def add_trades(self, moved: Job, after: Job) -> None:
        """`moved` is the earlier book at the later date and market."""
        kept = {trade.id for trade in self.book.kept}
        self._add_trades(moved, [trade for trade in moved.trades if trade.id not in kept], kept, -1)
        self._add_trades(after, self.book.arriving, kept, 1)

    def _add_trades(self, job: Job, trades: Sequence[Trade], others: set[str], sign: int) -> None:
        if not self.by_trade:
            return
        found, warnings = effects.of_trades(job, trades, others, self.measures)
        self.warnings += warnings
        for key, by_id in found.items():
            for name, effect in by_id.items():
                # The two versions of an amended trade share their scenarios, so the sum bounds the error.
                known = self.trades[key].get(name, _ZERO)
                self.trades[key][name] = Effect(known.value + sign * effect.value, known.error + effect.error)

    def _add_moves(self, start: Job, end: Job, differences: dict[tuple[str, str], float]) -> None:
        self.moves = moves_between(start, end)
        measures = [name for name in self.measures if any(key[1] == name for key in differences)]
        if not (self.moves and measures):
            return
        try:
            self.quotes, warnings = effects.of_moves(halfway(start, end), self.moves, measures)
        except JobError as error:
            warnings = [f"the market's part is not split by quote, for want of sensitivities: {error}"]
            for key, difference in differences.items():
                self.revalued[key]["market"] = difference
        self.warnings += warnings

    def change(self, key: tuple[str, str], before: Effect, after: Effect) -> Change:
        part = {cause: own[key] for cause, own in self.by_cause.items()}
        time = part[Cause.TIME] + part[Cause.FIXINGS]
        market = {path: effect.value for path, effect in self.quotes[key].items()} | self.revalued[key]
        trades = part[Cause.EARLY_TRADES] + part[Cause.TRADES] + part[Cause.TERMS]
        explained = time + sum(np.sum(amounts) for amounts in market.values()) + trades
        return Change(
            before=float(before.value),
            after=float(after.value),
            time=time,
            market=market,
            trades=trades,
            unexplained=float(after.value - before.value - explained),
            flows=0.0 - self.flows.get(key[0], 0.0) if key[1] == "npv" else 0.0,
            fixings=part[Cause.FIXINGS],
            by_trade={name: float(effect.value) for name, effect in self.trades[key].items()},
            terms=part[Cause.TERMS],
            settings=part[Cause.SETTINGS],
            before_error=float(before.error),
            after_error=float(after.error),
            market_error={path: effect.error for path, effect in self.quotes[key].items()},
            by_trade_error={name: float(effect.error) for name, effect in self.trades[key].items()},
        )
