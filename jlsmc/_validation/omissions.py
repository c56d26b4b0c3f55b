"""What a job leaves unsaid or says twice, where any guess could give a wrong number."""

import math
from collections.abc import Collection, Iterator, Mapping

from .._arrays import is_traced
from .._errors import folded, suggest
from .._job import Job
from .._market.fx import redundant
from .._market.indices import Conventions
from .._market.known_indices import family_of, index_of, known_indices
from .._market.market import Curve, Market
from .._market.option_quotes import RateVolatilities
from .._models.world import World
from .._planning.binding import ResolvedTrade
from .._planning.fixings import Fixings
from .._time import MINUTE, Clock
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
    used = calibrated_indices(job) | quoted_indices(market)
    used |= {own.trade.index for own in trades if isinstance(own.trade, RateTrade) and own.trade.index}
    rates = {bound.leg.rate_index for own in trades for bound in own.legs if len(bound.leg.periods.ends)}
    used |= {index.name for index in rates if isinstance(index, Conventions)}
    for name in sorted(name for name in used - market.curves.keys() if name in indices):
        spelt = [other for other in market.curves if folded(other).replace(" ", "") == folded(name)]
        if spelt:
            yield f"market.curves.{spelt[0]}: is not the curve of {name}, unless it is spelt so"
        elif other := _term_curve_beside(indices[name], market, indices):
            currency = indices[name].currency
            yield (
                f"market.curves.{name}: is required, since {other} has a curve; give one, or name the curve "
                f"to share, as in `{name}: {currency}`"
            )


def indices_of(trade: Trade, clock: Clock) -> list[str]:
    """Those on which its rates may fix. A leg may also name its currency, for that curve's own rate."""
    parts = trade.legs if isinstance(trade, Legs) else [trade] if isinstance(trade, RateTrade) else []
    stubs = [index_of(clock, part.index) for part in parts if getattr(part, "stub", None) and part.index]
    tenors = [own.name for index in stubs for own in family_of(clock, index)]
    return [*(part.index for part in parts if part.index is not None), *tenors]


def calibrated_indices(job: Job) -> set[str]:
    """Those of the swaptions and the caps to which models are calibrated."""
    models = [*job.scenarios.models.values(), *job.pricing_models.values()]
    parts = (part for model in models for part in vars(model).values())
    return {part.index for part in parts if isinstance(part, RateVolatilities)}


def quoted_indices(market: Market) -> set[str]:
    """Those that basis swaps name."""
    others = {
        curve.basis.index for curve in market.curves.values() if isinstance(curve, Curve) and curve.basis
    }
    return others | {name for pair in market.fx.values() if pair.basis for name in pair.basis.indices}


def _term_curve_beside(index: Conventions, market: Market, indices: Mapping[str, Conventions]) -> str | None:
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
    return next(
        (name for name in (*own, quoted) if name and name in indices and not indices[name].overnight), None
    )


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
