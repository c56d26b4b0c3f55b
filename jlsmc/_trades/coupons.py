"""Legs of fixed and floating coupons, which need only a curve to be valued."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _calendars
from .._arrays import Module, Scalar, namespace
from .._market.indices import Conventions
from .._market.observation import Observation
from .._time import MINUTE, Accrual, Clock, Times

Column = TypeVar("Column", bound=Any)

# An exercise value prices so many bonds at a time.
_BONDS = 8


class Reset(NamedTuple):
    """From period `first` on, a leg's shares are in `currency`, and convert at the rates of `days`."""

    currency: str
    days: tuple[str, ...] | None
    times: Times
    first: int = 0


class Leg(NamedTuple):
    """Each period pays `side` x `notional` x its share x its accrual x (`rate` + `gearing` x its fixing).

    `rate_index` is None on a fixed leg, and the currency's name for the simple rate of the currency's own
    curve. `cap` and `floor` bound the bracket. If `only_option`, the leg pays only what that bound takes or
    adds.
    """

    currency: str
    periods: Accrual
    side: Scalar
    notional: Scalar
    rate: Scalar
    rate_index: Conventions | str | None = None
    fixes: Times | None = None
    shares: Float[Array, " periods"] | None = None
    gearing: Scalar = 1.0
    cap: Scalar | None = None
    floor: Scalar | None = None
    only_option: bool = False
    reset: Reset | None = None

    @property
    def overnight(self) -> bool:
        return isinstance(self.rate_index, Conventions) and self.rate_index.overnight

    @property
    def fixing_times(self) -> Times:
        return self.periods.starts if self.fixes is None else self.fixes

    def since(self, count: int) -> "Leg":
        """Without its first `count` periods."""
        if not count:
            return self

        def rest(column: Column) -> Column:
            return column if column is None else column[count:]

        reset = self.reset and self.reset._replace(
            days=rest(self.reset.days), times=rest(self.reset.times), first=max(self.reset.first - count, 0)
        )
        periods = Accrual(*map(rest, self.periods))  # type: ignore[arg-type]
        return self._replace(periods=periods, fixes=rest(self.fixes), shares=rest(self.shares), reset=reset)

    def unpaid(self) -> "Leg":
        return self.since(int(self.periods.payments.searchsorted(MINUTE, "right")))


def fixing_times(clock: Clock, periods: Accrual, index: Conventions | str | None) -> Times:
    """When each period's rate fixes, or starts to compound."""
    if not isinstance(index, Conventions) or index.overnight:
        return periods.starts
    assert periods.days is not None
    return clock._on(map(index.fixing_day, periods.days[:-1]))


def days_before(days: tuple[str, ...], lag: int, calendar: str | None) -> tuple[str, ...]:
    return tuple(_calendars.business_days_later(day, -lag, calendar) for day in days)


class Coupons(Module):
    """The coupons that an exercise enters, one leg after another.

    One that has not fixed is a sum of two bonds: `at_end` at its payment, `ends`, and `at_start` at `starts`.
    A fixed coupon `fixes` at its start.
    """

    starts: Float[Array, " coupons"]
    ends: Float[Array, " coupons"]
    fixes: Float[Array, " coupons"]
    floats: Bool[Array, " coupons"]
    at_end: Float[Array, " coupons"]
    at_start: Float[Array, " coupons"]
    # The log of one plus the interest, beyond what the currency's curve gives from `starts` to `ends`.
    basis: Float[Array, " coupons"]

    def amounts(self) -> tuple[Float[Array, " coupons"], Float[Array, " coupons"]]:
        """Those at each coupon's end and at its start, with the basis."""
        return self.at_end, self.at_start * namespace(self).exp(self.basis)

    def unfixed_value(self, market: Observation) -> Array:
        """Of the coupons that have yet to fix. Each bond is priced once, and only if one of them needs it."""
        times = jnp.append(self.ends, self.starts)
        counts = jnp.tile(self.fixes >= market.time - MINUTE, 2)
        same = (times[:, None] == times) & counts
        amounts = jnp.sum(same * jnp.append(*self.amounts()), 1)
        first = counts & ~jnp.tril(same, -1).any(1)
        ranks = jnp.where(first, jnp.cumsum(first) - 1, -1)

        def add(total: Array, places: Array) -> tuple[Array, None]:
            chosen = ranks == places[:, None]
            maturities, held = (jnp.sum(chosen * x, 1) for x in (times, amounts))
            return jax.lax.cond(
                chosen.any(),
                lambda: total + jnp.sum(held * market.discount(jnp.maximum(maturities, market.time))),
                lambda: total,
            ), None

        places = jnp.arange(-(-len(times) // _BONDS) * _BONDS).reshape(-1, _BONDS)
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros(()), places)[0]


def joined(parts: list[Array]) -> Array:
    return namespace(parts).concatenate(parts)
