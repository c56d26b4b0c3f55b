"""Legs of fixed and floating coupons, which need only a curve to be valued."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _calendars
from .._arrays import Module, Scalar, namespace, safe_divide
from .._errors import JobError
from .._market.indices import Conventions
from .._market.observation import Observation
from .._market.overnight import DailyTerms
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


class Windows(NamedTuple):
    """The times over which each period's rate is earned, with their `days` and their lengths as `quoted`."""

    firsts: Times
    lasts: Times
    quoted: Times
    days: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, clock: Clock, index: Conventions, days: tuple[tuple[str, str], ...]) -> "Windows":
        firsts, lasts = (clock._on(edges) for edges in zip(*days, strict=True))
        return cls(firsts, lasts, np.array([index.accruals(own)[0] for own in days]), days)


class Leg(NamedTuple):
    """Each period pays `side` x `notional` x its share x its accrual x (`rate` + `gearing` x its fixing).

    `rate_index` is None on a fixed leg, and the currency's name for the simple rate of the currency's own
    curve. `cap` and `floor` bound the bracket. If `only_option`, the leg pays only what that bound takes or
    adds. `rate` is one number, or one for each period. Without `windows`, a rate is its own period's.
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
    windows: Windows | None = None
    daily: DailyTerms = DailyTerms()

    @property
    def overnight(self) -> bool:
        return isinstance(self.rate_index, Conventions) and self.rate_index.overnight

    @property
    def fixing_times(self) -> Times:
        return self.periods.starts if self.fixes is None else self.fixes

    def since(self, count: int) -> "Leg":
        """Without its first `count` periods."""
        return self.between(count, len(self.periods.ends)) if count else self

    def between(self, first: int, end: int) -> "Leg":
        """With its periods from number `first`, and before number `end`."""

        def kept(column: Column) -> Column:
            return column if column is None else column[first:end]

        reset = self.reset and self.reset._replace(
            days=kept(self.reset.days), times=kept(self.reset.times), first=max(self.reset.first - first, 0)
        )
        *columns, days = self.periods
        return self._replace(
            periods=Accrual._make([*map(kept, columns), days and days[first : end + 1]]),
            rate=kept(self.rate) if is_listed(self.rate) else self.rate,
            fixes=kept(self.fixes),
            shares=kept(self.shares),
            reset=reset,
            windows=self.windows and Windows._make(map(kept, self.windows)),
        )

    def unpaid(self) -> "Leg":
        return self.since(int(self.periods.payments.searchsorted(MINUTE, "right")))


def is_listed(number: Scalar) -> bool:
    return bool(getattr(number, "ndim", 0))


def checked_list(name: str, number: Scalar, count: int, periods: str = "periods") -> Scalar:
    """One number, or a list with one for each of `count` periods."""
    if is_listed(number) and np.size(number) != count:
        raise JobError(f"{name}: there are {np.size(number)} values for {count} {periods}")
    return number


def fixing_times(clock: Clock, periods: Accrual, index: Conventions | str | None) -> Times:
    """When each period's rate fixes, or starts to compound."""
    if not isinstance(index, Conventions) or index.overnight:
        return periods.starts
    assert periods.days is not None
    return clock._on(map(index.fixing_day, periods.days[:-1]))


def days_before(days: tuple[str, ...], lag: int, calendar: str | None) -> tuple[str, ...]:
    return tuple(_calendars.business_days_later(day, -lag, calendar) for day in days)


class ParYield(NamedTuple):
    """What a rate of 1 pays on each fixed coupon, and that coupon's length in regular periods of `years`."""

    annuities: Float[Array, " coupons"]
    lengths: Float[Array, " coupons"]
    years: Float[Array, " coupons"]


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
    # If the exercise pays cash by the par yield.
    par_yield: ParYield | None = None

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

    def par_yield_value(self, market: Observation) -> Array:
        """`unfixed_value`, with the fixed leg's annuity discounted at the swap's own par rate."""
        assert self.par_yield is not None
        annuities, lengths, years = self.par_yield
        entered = self.fixes >= market.time - MINUTE
        ends, starts = (
            entered * market.discount(jnp.maximum(x, market.time)) for x in (self.ends, self.starts)
        )
        at_end, at_start = self.amounts()
        annuity = jnp.sum(annuities * ends)
        par_rate = -safe_divide(jnp.sum(at_start * starts - self.at_start * ends), annuity)
        periods = jnp.cumsum(entered * lengths)
        yields = jnp.log1p(jnp.maximum(par_rate * years.max(), -0.99))
        first = jnp.min(jnp.where(entered & ~self.floats, self.starts, self.ends.max()))
        at_yield = jnp.sum(entered * annuities * jnp.exp(-periods * yields))
        value = jnp.sum(at_end * ends + at_start * starts)
        return value * safe_divide(at_yield, annuity) * market.discount(jnp.maximum(first, market.time))


def joined(parts: list[Array]) -> Array:
    return namespace(parts).concatenate(parts)
