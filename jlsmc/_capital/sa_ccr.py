"""A netting set's exposure at default under the standardised approach to counterparty credit risk (CRE52)."""

import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .. import _basel
from .._arrays import Scalar, namespace
from .._basel import Subclass
from .._measures.agreements import Collateral
from .._measures.exposure import Estimate
from .._time import MINUTE, Clock
from .errors import Cases, as_cases, as_estimate, root
from .position import Entries, Position

_BUSINESS_DAYS_IN_A_CALENDAR_YEAR = 365 * 5 / 7


class SetExposure(NamedTuple):
    ead: Estimate
    replacement_cost: Estimate
    multiplier: Scalar
    hedging_sets: dict[str, Scalar]


def exposure_at_default(
    positions: Sequence[Position],
    trades: int,
    terms: Collateral | None,
    value: Estimate,
    initial_margin: Estimate,
) -> SetExposure:
    """`value` and the `initial_margin` that we hold are today's."""
    xp = namespace((positions, terms, value, initial_margin))
    values, margins = as_cases(value), as_cases(initial_margin)
    excess = values - (0 if terms is None else _held(terms, values) + margins)
    unmargined = _exposure(xp.maximum(excess, 0), excess, add_ons(positions, _unmargined_factor))
    if terms is None or isinstance(getattr(terms.threshold, "theirs", terms.threshold), str):
        return unmargined
    uncalled = terms._thresholds[0] + terms._minimums[0] - terms.independent_amount - margins
    factor = _margined_factor(terms, trades)
    cost = xp.maximum(xp.maximum(excess, uncalled), 0)
    margined = _exposure(cost, excess, add_ons(positions, lambda _: factor))
    return margined._replace(ead=as_estimate(xp.minimum(as_cases(margined.ead), as_cases(unmargined.ead))))


def _exposure(replacement_cost: Cases, excess: Cases, hedging_sets: dict[str, Scalar]) -> SetExposure:
    """`excess` is the value less all collateral (CRE52.23)."""
    add_on = sum(hedging_sets.values())
    xp = namespace((excess, add_on))
    floor = _basel.MULTIPLIER_FLOOR
    exponent = xp.minimum(excess, 0) / (2 * (1 - floor) * xp.where(add_on > 0, add_on, 1))
    multiplier = floor + (1 - floor) * xp.exp(exponent)
    ead = _basel.ALPHA * (replacement_cost + multiplier * add_on)
    return SetExposure(as_estimate(ead), as_estimate(replacement_cost), multiplier[0], hedging_sets)


def _held(terms: Collateral, values: Cases) -> Cases | Scalar:
    """The collateral that we hold, without initial margin: the balance, or else today's call."""
    if terms.balance is not None:
        return terms.balance
    xp = namespace((terms, values))
    theirs, ours = terms._thresholds
    beside_calls = terms._held_amount
    secured = values + terms.independent_amount - beside_calls
    call = secured - xp.clip(secured, -ours, theirs)
    least = xp.where(call > 0, *terms._minimums)
    return beside_calls + xp.where(abs(call) >= least, call, 0)


def _unmargined_factor(maturity: Entries) -> Entries:
    """CRE52.48."""
    return np.sqrt(np.clip(maturity, _basel.SHORTEST_PERIOD, 1))


def _margined_factor(terms: Collateral, trades: int) -> float:
    """CRE52.50 to CRE52.52."""
    is_large = trades > _basel.LARGE_SET_TRADES
    least = _basel.LARGE_SET_MARGIN_DAYS if is_large else _basel.LEAST_MARGIN_DAYS
    days = max(margin_days(terms), least)
    return _basel.MARGINED_SCALE * (days / _basel.BUSINESS_DAYS_IN_A_YEAR) ** 0.5


def margin_days(terms: Collateral) -> float:
    """The margin period in business days."""
    return round(Clock()._length(terms.margin_period) * _BUSINESS_DAYS_IN_A_CALENDAR_YEAR, 6)


def add_ons(
    positions: Sequence[Position], maturity_factor: Callable[[Entries], Entries]
) -> dict[str, Scalar]:
    """By hedging set."""
    by_name: dict[tuple[str, Subclass], list[Array]] = collections.defaultdict(list)
    for position in positions:
        by_name[position.name, position.subclass].append(_effective_notional(position, maturity_factor))
    found = {}
    systematic = idiosyncratic = 0.0
    for (name, subclass), notionals in sorted(by_name.items(), key=lambda item: item[0][0]):
        add_on = subclass.factor * namespace(notionals).stack(notionals).sum(0)
        if subclass.correlation is not None:
            # CRE52.66
            systematic += subclass.correlation * add_on
            idiosyncratic += (1 - subclass.correlation**2) * add_on**2
            found["equity"] = root(systematic**2 + idiosyncratic)
        elif add_on.ndim:
            # CRE52.57
            found[name] = root(
                (np.array(_basel.MATURITY_BUCKET_CORRELATIONS) * add_on * add_on[:, None]).sum()
            )
        else:
            # CRE52.59
            found[name] = abs(add_on)
    return found  # type: ignore[return-value]


def _effective_notional(
    position: Position, maturity_factor: Callable[[Entries], Entries]
) -> Float[Array, "*buckets"]:
    """On rates, by maturity bucket (CRE52.30)."""
    xp = namespace(position[2:4])
    share = position.delta * maturity_factor(position.maturity)
    if position.is_digital:
        share = xp.clip(share, -1 / position.subclass.factor, 1 / position.subclass.factor)
    notional = position.notional * share
    if position.start is None or position.end is None:
        return xp.sum(notional)
    end = np.atleast_1d(position.end)
    short, long = _basel.MATURITY_BUCKET_EDGES
    bucket = (end > short - MINUTE).astype(int) + (end > long + MINUTE)
    return (notional * _duration(position.start, end) * (bucket == np.arange(3)[:, None])).sum(1)


def _duration(start: Entries, end: Entries) -> Entries:
    """CRE52.34."""
    first, last = (np.exp(-_basel.DISCOUNT_RATE * np.maximum(time, 0)) for time in (start, end))
    return np.maximum((first - last) / _basel.DISCOUNT_RATE, _basel.SHORTEST_PERIOD)
