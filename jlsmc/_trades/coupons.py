"""Legs of fixed and floating coupons, which need only a curve to be valued."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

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
        return self.since(int(np.sum(self.periods.payments <= MINUTE)))


def fixing_times(clock: Clock, periods: Accrual, index: Conventions | str | None) -> Times:
    """When each period's rate fixes, or starts to compound."""
    if not isinstance(index, Conventions) or index.overnight:
        return periods.starts
    assert periods.days is not None
    return clock._on(map(index.fixing_day, periods.days[:-1]))


def days_before(days: tuple[str, ...], lag: int, calendar: str | None) -> tuple[str, ...]:
    return tuple(_calendars.business_days_later(day, -lag, calendar) for day in days)


class Coupons(Module):
    """The periods of a trade's legs, one after another, each paid at its entry in `ends`.

    A floating rate is the interest from `firsts` to `lasts`. It is known from `fixes` on, unless it
    `compounds`. `starts` are `firsts` delayed as much as the payments are, so that a coupon that has not
    fixed is a sum of two bonds. A fixed coupon's `fixes` is its start.
    """

    starts: Float[Array, " coupons"]
    ends: Float[Array, " coupons"]
    fixes: Float[Array, " coupons"]
    firsts: Float[Array, " coupons"]
    lasts: Float[Array, " coupons"]
    accruals: Float[Array, " coupons"]
    # The side, times the share of the leg's notional.
    sides: Float[Array, " coupons"]
    # The multiple of the interest that is paid, which is 0 on a fixed coupon.
    gearings: Float[Array, " coupons"]
    floats: Bool[Array, " coupons"]
    compounds: Bool[Array, " coupons"]
    # The log of one plus the interest, beyond what the currency's curve gives from `starts` to `ends`.
    basis: Float[Array, " coupons"]
    legs: Int[Array, " coupons"]
    notionals: tuple[Scalar, ...]
    rates: tuple[Scalar, ...]

    @classmethod
    def of(cls, legs: tuple[Leg, ...]) -> "Coupons":
        owners = np.repeat(np.arange(len(legs)), [len(leg.periods.ends) for leg in legs])
        firsts, lasts, accruals, ends = map(
            np.concatenate, zip(*(leg.periods[:4] for leg in legs), strict=True)
        )
        floats, compounds = np.array([(leg.rate_index is not None, leg.overnight) for leg in legs])[owners].T
        # Trades with about as many legs share a program.
        filled = [*legs, *legs[-1:] * (-len(legs) % (2 if len(legs) <= 2 else 8))]
        return cls(
            firsts + (ends - lasts) * floats,
            ends,  # type: ignore[arg-type]
            np.concatenate([leg.fixing_times for leg in legs]),  # type: ignore[arg-type]
            firsts,  # type: ignore[arg-type]
            lasts,  # type: ignore[arg-type]
            accruals,  # type: ignore[arg-type]
            joined([leg.side * np.ones(len(leg.periods.ends)) * _shares(leg) for leg in legs]),  # type: ignore[misc]
            joined([_gearings(leg) for leg in legs]),
            floats,
            compounds,
            np.zeros(len(ends)),  # type: ignore[arg-type]
            owners,  # type: ignore[arg-type]
            tuple(leg.notional for leg in filled),
            tuple(leg.rate for leg in filled),
        )

    def sizes(self) -> Float[Array, " coupons"]:
        return self.sides * namespace(self).asarray(self.notionals)[self.legs]

    def amounts(self) -> tuple[Float[Array, " coupons"], Float[Array, " coupons"]]:
        """Each coupon is worth the first amount at its end, plus the second at its start."""
        xp = namespace(self)
        sizes = self.sizes()
        fixed = self.accruals * xp.asarray(self.rates)[self.legs]
        return sizes * (fixed - self.gearings), sizes * self.gearings * xp.exp(self.basis)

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


def _shares(leg: Leg) -> Array | float:
    return 1.0 if leg.shares is None else leg.shares


def _gearings(leg: Leg) -> Float[Array, " periods"]:
    """An index's rate is quoted under its own day count, and paid under the periods'."""
    periods = leg.periods
    if not isinstance(leg.rate_index, Conventions):
        return np.full(len(periods.ends), float(leg.rate_index is not None)) * leg.gearing
    assert periods.days is not None
    quoted = leg.rate_index.accruals(periods.days)
    return periods.accruals / np.where(quoted > 0, quoted, 1) * leg.gearing
