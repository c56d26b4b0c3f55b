"""What an overnight coupon's daily terms add to the growth of the bank account over its period.

The scenarios move a coupon as they move the account over as many days. The rest, which comes from the day on
which each fixing counts, is taken on today's curve.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._calibration.solve import picked, solved
from .._estimators.books import log_growth
from .._execution.batches import bucket
from .._execution.programs import compiled
from .._market.curves import DiscountCurve
from .._market.indices import Conventions
from .._market.overnight import daily_rates
from .._time import Clock, Times
from .._trades.coupons import Leg


class _Days(NamedTuple):
    """The rate from `fixings` to `maturities` counts `multiples` times its own length in one of `periods`."""

    fixings: Float[Array, " days"]
    maturities: Float[Array, " days"]
    multiples: Float[Array, " days"]
    periods: Int[Array, " days"]


@compiled
def _adjustments(
    curve: DiscountCurve, days: _Days, firsts: Array, lasts: Array, averaged: Bool[Array, ""]
) -> Float[Array, " periods"]:
    interest = days.multiples * jnp.expm1(log_growth(curve, days.fixings, days.maturities))
    exact = jnp.zeros(len(firsts)).at[days.periods].add(jnp.where(averaged, interest, jnp.log1p(interest)))
    return exact - log_growth(curve, firsts, lasts)


def daily_adjustments(
    clock: Clock, leg: Leg, curve: DiscountCurve, known: Sequence[int], firsts: Times, lasts: Times
) -> Float[Array, " periods"]:
    """`known` counts the fixings that the first periods have. The account grows from `firsts` to `lasts`."""
    index, edges = leg.rate_index, leg.periods.days
    assert isinstance(index, Conventions) and edges is not None
    columns = []
    for k, period in enumerate(itertools.pairwise(edges)):
        fixings, maturities, own_edges = daily_rates(index, *period, leg.daily)
        own = fixings, maturities, np.diff(own_edges) / (maturities - fixings), np.full(len(fixings), k)
        columns.append([column[known[k] if k < len(known) else 0 :] for column in own])
    fixings, maturities, multiples, periods = map(np.concatenate, zip(*columns, strict=True))
    distinct, places = np.unique([fixings, maturities], return_inverse=True)
    times = clock._on(distinct.astype(str).tolist())[places.reshape(2, -1)]
    size = bucket(len(periods), 1024, 4)
    days = _Days(*(np.pad(x, (0, size - len(x))) for x in (*times, multiples, periods)))  # type: ignore[arg-type]
    room = bucket(len(firsts), 256, 4) - len(firsts)
    ends = np.pad(firsts, (0, room)), np.pad(lasts, (0, room))
    found = solved(_adjustments, curve, days, *ends, np.bool_(leg.daily.averaged))
    return picked(found, np.arange(len(firsts)))
