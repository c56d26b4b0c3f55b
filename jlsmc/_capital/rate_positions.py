"""The positions of swaps, FRAs, caps, floors, swaptions and TARNs."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Array

from .. import _basel
from .._arrays import Scalar, namespace
from .._planning.binding import ResolvedTrade
from .._time import MINUTE
from .._trades.base import sign
from .._trades.cap import Cap, Floor
from .._trades.coupons import Leg, fixing_times
from .._trades.exercises import HOLIDAY_ROLL
from .._trades.fra import FRA
from .._trades.swap import SwapTerms, Swaption
from .._trades.tarn import TARN
from .position import Entries, Position, option_delta, size_and_side
from .today import Today

_BASIS = _basel.RATES._replace(factor=_basel.BASIS_SCALE * _basel.RATES.factor)


def of_swap(trade: SwapTerms, resolved: ResolvedTrade, today: Today) -> Iterator[Position]:
    return of_one_currency(_unpaid(trade._legs(today.clock)), today)


def of_fra(trade: FRA, resolved: ResolvedTrade, today: Today) -> Iterator[Position]:
    index = trade._index(today.clock)
    assert index is not None
    start, end = today.clock._on(trade._period(today.clock, index))
    notional = trade.notional * today.exchange_rate(index.currency)
    yield Position(_basel.RATES, index.currency, notional, sign(trade.side), end, start, end)


def of_cap(trade: Cap | Floor, resolved: ResolvedTrade, today: Today) -> Iterator[Position]:
    clock = today.clock
    index = trade._index(clock)
    currency = trade._currency(clock)
    periods = trade._accrual(clock, "periods")
    leg = Leg(
        currency, periods, 1, trade.notional, 0.0, index or currency, fixing_times(clock, periods, index)
    )
    return _caplets(leg, trade._sign, trade.strike, 1, today)


def of_swaption(trade: Swaption, resolved: ResolvedTrade, today: Today) -> Iterator[Position]:
    """An option on the swap that its next exercise enters, which expires on its last (CRE52.31, CRE52.42)."""
    if resolved.is_linear:
        yield from of_swap(trade, resolved, today)
        return
    expiry = resolved.last_event
    fixed, floating = trade._legs(today.clock)
    assert floating.rate_index is not None
    starts, ends, accruals, *_ = floating.periods
    interest = today.interest(floating.rate_index, starts, ends)
    annuity = _present_value(fixed, fixed.periods.accruals, today)
    forward = _present_value(floating, interest, today) / annuity
    paid = _present_value(fixed, fixed.rate * fixed.periods.accruals, today)
    strike = (paid - _present_value(floating, floating.rate * accruals, today)) / annuity
    delta = _rate_option_delta(sign(trade.side), forward, strike, expiry)
    notional = mean_notional(floating) * today.exchange_rate(floating.currency)
    maturity = ends[-1] if trade._delivers else expiry
    yield Position(_basel.RATES, floating.currency, notional, delta, maturity, starts[0], ends[-1])


def of_tarn(trade: TARN, resolved: ResolvedTrade, today: Today) -> Iterator[Position]:
    """A swap on its whole notional, until the past rates have reached the target."""
    events = resolved.events
    known, rates = resolved.history
    xp = namespace((trade, rates))
    triggered = (known & (xp.cumsum(known * rates[:, 0]) >= trade.target)).any()
    leverage = 1 if trade.accrual else 1 / np.mean(events.terms["accrual"])
    notional = leverage * trade.notional * today.exchange_rate(trade.currency)
    end = events.terms["end"][-1]
    yield Position(
        _basel.RATES, trade.currency, notional, sign(trade.side) * ~triggered, end, events.times[0], end
    )


def _unpaid(legs: Sequence[Leg]) -> list[Leg]:
    return [own for leg in legs if len((own := leg.unpaid()).periods.ends)]


def _notionals(leg: Leg) -> Entries:
    return leg.notional if leg.shares is None else leg.notional * leg.shares


def mean_notional(leg: Leg) -> Scalar:
    """Over the time that is left (CRE52.37)."""
    if leg.shares is None:
        return leg.notional
    lengths = np.maximum(leg.periods.ends - np.maximum(leg.periods.starts, 0), MINUTE)
    return leg.notional * (leg.shares * lengths).sum() / lengths.sum()


def _present_value(leg: Leg, amounts: Entries, today: Today) -> Scalar:
    return (_notionals(leg) * amounts * today.discounts(leg.currency, leg.periods.payments)).sum()


def _index_name(leg: Leg) -> str:
    return str(getattr(leg.rate_index, "name", leg.rate_index))


def of_one_currency(legs: Sequence[Leg], today: Today) -> Iterator[Position]:
    """Floating legs give the positions. What two of them on different indices offset is a basis (CRE52.46).

    A fixed leg counts only for its periods after theirs. It is short of rates if it is received.
    """
    floating = [leg for leg in legs if leg.rate_index is not None]
    sizes = [leg.side * leg.gearing * mean_notional(leg) for leg in floating]
    for leg, size in zip(floating, sizes, strict=True):
        yield _linear(leg, size, today)
    floating_end = max((leg.periods.ends[-1] for leg in floating), default=-np.inf)
    for leg in legs:
        later = leg.since(int(leg.periods.starts.searchsorted(floating_end - HOLIDAY_ROLL)))
        if leg.rate_index is None and len(later.periods.ends):
            yield _linear(later, -leg.side * mean_notional(later), today)
    if len({_index_name(leg) for leg in floating}) > 1:
        yield from _bases(floating, sizes, today)


def _linear(leg: Leg, size: Scalar, today: Today) -> Position:
    """`size` is the notional, above 0 for a long position in rates."""
    starts, ends, _, payments, _ = leg.periods
    amount, delta = size_and_side(size)
    notional = amount * today.exchange_rate(leg.currency)
    return Position(_basel.RATES, leg.currency, notional, delta, payments[-1], starts[0], ends[-1])


def _bases(legs: Sequence[Leg], sizes: Sequence[Scalar], today: Today) -> Iterator[Position]:
    """Each long leg is matched with each short one, in proportion to their notionals."""
    xp = namespace(sizes)
    longs, shorts = (sum(xp.maximum(side * size, 0) for size in sizes) for side in (1, -1))
    larger = xp.maximum(xp.maximum(longs, shorts), 1e-30)
    for first, size in zip(legs, sizes, strict=True):
        for second, other in zip(legs, sizes, strict=True):
            if _index_name(first) < _index_name(second):
                matched = xp.sign(size) * xp.maximum(-size * other, 0) / larger
                shorter = min(first, second, key=lambda leg: leg.periods.ends[-1])
                name = f"{_index_name(first)}/{_index_name(second)}"
                yield _linear(shorter, matched, today)._replace(subclass=_BASIS, name=name)


def bounds(leg: Leg, today: Today) -> Iterator[Position]:
    """The receiver of a capped rate has sold caplets, and that of a floored one has bought floorlets."""
    xp = namespace(leg.gearing)
    gearing = xp.where(leg.gearing == 0, 1, leg.gearing)
    leverage = xp.abs(leg.gearing)
    for bound, option in ((leg.cap, 1), (leg.floor, -1)):
        if bound is not None:
            size = -option * leg.side * leverage
            yield from _caplets(leg, option * xp.sign(gearing), (bound - leg.rate) / gearing, size, today)


def _caplets(leg: Leg, option: Scalar, strike: Entries, size: Scalar, today: Today) -> Iterator[Position]:
    """An option for each period whose rate has yet to fix (CRE52.43). `size` is below 0 if they are sold."""
    starts, ends, accruals, payments, _ = leg.periods
    assert leg.rate_index is not None
    expiries = ends if leg.overnight else leg.fixing_times
    firsts, lasts, quoted = (leg.windows or (starts, ends, accruals))[:3]
    # Of a period that is running, the days that are left stand for all of it.
    left = np.maximum((lasts - np.maximum(firsts, 0)) / (lasts - firsts), MINUTE)
    forwards = today.interest(leg.rate_index, firsts, lasts) / (quoted * left)
    delta = (expiries > MINUTE) * _rate_option_delta(option, forwards, strike, expiries)
    amount, side = size_and_side(size)
    notional = amount * _notionals(leg) * today.exchange_rate(leg.currency)
    yield Position(_basel.RATES, leg.currency, notional, side * delta, payments, starts, ends)


def _rate_option_delta(option: Scalar, forward: Entries, strike: Entries, expiry: Entries) -> Array:
    volatility = _basel.RATES.option_volatility
    return option_delta(option, forward, strike, expiry, volatility, _basel.LOWEST_SHIFTED_RATE)
