"""What a job leaves unsaid or says twice, where any guess could give a wrong number."""

import math
from collections.abc import Collection, Iterator

from .._arrays import is_traced
from .._errors import folded, suggest
from .._job import Job
from .._market.fx import redundant
from .._market.indices import Conventions, known_indices
from .._market.market import Curve, Market
from .._market.quotes import SwaptionVolatilities
from .._models.world import World
from .._planning.binding import ResolvedTrade
from .._planning.fixings import Fixings
from .._time import MINUTE
from .._trades.base import Trade
from .._trades.legs import Legs
from .._trades.rates import RateTrade


def omissions(job: Job, world: World, trades: Collection[ResolvedTrade]) -> list[str]:
    """A line for each, which names the key that settles it."""
    live = [resolved for resolved in trades if resolved.last_payment > MINUTE]
    return [
        *_index_curves(job, live),
        *_triangles(job.market),
        *_past_events(job, world, trades),
    ]


def misnamed_sets(job: Job) -> Iterator[str]:
    spellings: dict[str, str] = {}
    for name, trade in {trade.netting_set: trade for trade in reversed(job.trades)}.items():
        where = f"trades.{trade.id}.netting_set"
        other = spellings.setdefault(folded(name), name)
        if job.netting_sets and name not in job.netting_sets and name != "default":
            yield f"{where}: {name!r} is not under netting_sets; {suggest(name, job.netting_sets)}"
        elif other != name and not job.netting_sets:
            yield (
                f"{where}: {name!a} would not net with {other!a}; spell them alike, or list both under "
                "netting_sets"
            )


def _index_curves(job: Job, trades: Collection[ResolvedTrade]) -> Iterator[str]:
    market = job.market
    indices = known_indices(job.market._declared)
    used = calibrated_indices(job) | {name for own in trades for name in indices_of(own.trade)}
    for name in sorted(indices.keys() & used - market.curves.keys()):
        spelt = [other for other in market.curves if folded(other).replace(" ", "") == folded(name)]
        if spelt:
            yield f"market.curves.{spelt[0]}: is not the curve of {name}, unless it is spelt so"
        elif other := _term_curve_beside(indices[name], market, indices):
            currency = indices[name].currency
            yield (
                f"market.curves.{name}: is required, since {other} has a curve; give one, or name the curve "
                f"to share, as in `{name}: {currency}`"
            )


def indices_of(trade: Trade) -> list[str]:
    """Those on which its rates fix. A leg may also name its currency, for that curve's own rate."""
    parts = trade.legs if isinstance(trade, Legs) else [trade] if isinstance(trade, RateTrade) else []
    return [part.index for part in parts if part.index is not None]


def calibrated_indices(job: Job) -> set[str]:
    """Those of the swaptions to which scenario models are calibrated."""
    parts = (part for model in job.scenarios.models.values() for part in vars(model).values())
    return {part.index for part in parts if isinstance(part, SwaptionVolatilities)}


def _term_curve_beside(index: Conventions, market: Market, indices: dict[str, Conventions]) -> str | None:
    """Another term index with a curve, if that shows that the currency's curve is not this index's."""
    curve = market.curves.get(index.currency)
    quoted = curve.index if isinstance(curve, Curve) else None
    if quoted == index.name:
        return None
    # Beside term indices' own curves, the currency's is the overnight one.
    own = (
        []
        if index.overnight
        else [k for k, currency in market._index_curves.items() if currency == index.currency]
    )
    return next((name for name in (*own, quoted) if name in indices and not indices[name].overnight), None)


def _triangles(market: Market) -> Iterator[str]:
    pairs = {name: pair for name in market.fx if (pair := market._pair(name))}
    for name, chain in redundant(pairs, market.currency).items():
        implied = math.prod(market.fx[leg].spot ** power for leg, power in chain)
        level = "" if is_traced(implied) else f" as {implied:g}"
        yield (
            f"market.fx.{name}: also follows from {' and '.join(leg for leg, _ in chain)}{level}, and "
            "scenarios that move it separately would admit arbitrage; leave it out, and it is derived"
        )


def _past_events(job: Job, world: World, trades: Collection[ResolvedTrade]) -> Iterator[str]:
    fixings = Fixings(job)
    clock = job._clock
    for resolved in (own for own in trades if not own.is_linear):
        for problem in resolved.trade._omissions(clock, *fixings.past_spots(resolved.observables, world)):
            yield f"trades.{resolved.trade.id}.{problem}"
