"""A netting set's values: collateral, profiles and each trade's share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import take, unless_skipped
from .._market.smoothing import Smoothing
from .agreements import Collateral
from .collateral import Calls, balances, carried
from .exposure import mean, measure_date, real

_BATCH = 2**15


class Values(NamedTuple):
    """Values of trades or netting sets, and a draw of their valuation error (None where there is none).

    The rows are the exposure dates. Under collateral the margin dates follow them, and then, if flows go
    unpaid, the exposure dates again with those flows included.
    """

    values: Float[Array, "rows holders scenarios"]
    errors: Float[Array, "rows holders scenarios"] | None
    # On a ramp, where a trade's whole value is proportional to a survival weight: that weight.
    survival: Float[Array, "rows holders scenarios"] | None = None


class Margined(NamedTuple):
    """Values after collateral, and the calls that gave them."""

    net: Values
    calls: Calls | None


def at_risk(rows: Array, dates: int) -> Array:
    """The rows that hold what is lost at default, before collateral."""
    return rows[2 * dates :] if len(rows) == 3 * dates else rows[:dates]


def collateralise(gross: Values, agreement: Collateral, dates: int, smoothing: Smoothing) -> Margined:
    """`agreement` holds one number for each netting set."""
    held, calls = balances(gross.values[dates : 2 * dates], agreement, smoothing)
    errors = gross.errors
    if errors is not None:
        # The balance holds the error of the value that it was last called on, unless that called for nothing.
        errors = at_risk(errors, dates) - carried(
            (calls.share > 0) * errors[dates : 2 * dates], calls.transferred
        )
    return Margined(Values(at_risk(gross.values, dates) - held, errors), calls)


def profiles(
    gross: Values,
    net: Values,
    deflators: Float[Array, "dates scenarios"],
    count: int,
    quantiles: tuple[float, ...],
) -> dict[str, Any]:
    """`npv` [holders] from the values before collateral, and profiles [holders, dates] from those after."""
    dates, holders, columns = net.values.shape
    # A few dates at a time are enough work for each kernel, and still fit in a processor's cache.
    batches = -(-dates // max(_BATCH // (holders * columns), 1))
    order = np.arange(batches * -(-dates // batches)).clip(max=dates - 1).reshape(batches, -1)

    def measure(rows: Values, chosen: Array) -> dict[str, Any]:
        values, errors, survival = jax.tree.map(lambda x: x.reshape(-1, columns), rows)
        return measure_date(
            values, errors, survival, jnp.repeat(deflators[chosen], holders, 0), count, quantiles
        )

    def on_dates(chosen: Array) -> dict[str, Any]:
        rows = take(net, chosen)
        return unless_skipped((rows.values != 0).any(), measure, rows, chosen)

    measures = jax.tree.map(
        lambda x: jnp.swapaxes(x.reshape(order.size, holders, -1)[:dates], 0, 1), jax.lax.map(on_dates, order)
    )
    today = jax.tree.map(lambda x: real(x[0], count).astype(deflators.dtype), gross)
    return measures | {"npv": mean(today.values, today.errors, count)}


def shares(
    trades: Values, net: Array, calls: Calls | None, deflators: Float[Array, "dates scenarios"], count: int
) -> dict[str, Any]:
    """Euler's allocation: each trade's value, less its share of the balance, where its set has exposure."""
    dates = len(deflators)
    own = at_risk(trades.values, dates)
    if calls is not None:
        own = own - carried(calls.share * trades.values[dates : 2 * dates], calls.transferred)
    own = real(jnp.where(net > 0, own, 0), count)
    on_dates = jax.vmap(lambda values: mean(values, None, count), out_axes=1)
    return {"ee": on_dates(own), "discounted_ee": on_dates(own * deflators[:, None])}
