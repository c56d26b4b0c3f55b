"""The bootstrap: a constant forward rate up to each quote's last payment, at which that quote is at par."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._arrays import Scalar, take
from .._errors import JobError
from .._execution.programs import compiled
from .._market.curves import PillarCurve
from .._market.indices import Conventions
from .._market.quotes import Calibration
from .._time import Clock
from .instruments import Flows, par_bond, quoted_on, stacked
from .solve import Vector, by_time, first_unmet, in_turn, overlaps, padded, picked, solved


@compiled
def bootstrap(
    flows: Flows, quotes: Vector, real: Bool[Array, " quotes"], discounting: PillarCurve, own: Bool[Array, ""]
) -> tuple[Vector, Vector]:
    """The zero rates, NaN from the first quote that none meets, and the quotes that they give back.

    The quotes are in the order of their last payments. If `own`, the curve also discounts them.
    """
    pillars = flows.payments.max(1)
    given = discounting.log_discount(flows.payments)

    def par_rate(k: Scalar, forwards: Vector) -> Scalar:
        starts, ends, payments, accruals = take(flows, k)
        interest = jnp.expm1(jnp.sum(overlaps(pillars, starts, ends) * forwards, -1))
        earned = jnp.sum(overlaps(pillars, 0 * payments, payments) * forwards, -1)
        bonds = jnp.exp(jnp.where(own, -earned, given[k]))
        return jnp.sum(interest * bonds) / jnp.sum(accruals * bonds)

    forwards, found = in_turn(lambda k, x: par_rate(k, x) - quotes[k], jax.lax.stop_gradient(quotes), real)
    rates = jnp.cumsum(forwards * jnp.diff(pillars, prepend=0)) / pillars
    return (
        jnp.where(jnp.cumsum(~found) > 0, jnp.nan, rates),
        jax.lax.map(lambda k: par_rate(k, forwards), jnp.arange(len(quotes))),
    )


def curve_from(
    clock: Clock,
    key: str,
    tenors: tuple[str, ...],
    quotes: Vector,
    index: Conventions | None,
    discounting: PillarCurve | None = None,
) -> Calibration:
    """From quotes on `index`, or without one from par yields. `key` holds them, and starts each message."""
    instruments = []
    for label in tenors:
        try:
            instruments.append(par_bond(clock, label) if index is None else quoted_on(clock, index, label))
        except ValueError as error:
            raise JobError(f"{key}.{label}: {error}") from None
    times = np.array([flows.payments.max() for flows in instruments])
    order = by_time(times, tenors, key, "ends")
    places, real = padded(order)
    rates, model = solved(
        bootstrap,
        stacked([instruments[k] for k in order]),
        picked(quotes, places),
        real,
        discounting or PillarCurve.padded(np.ones(1), np.zeros(1)),  # type: ignore[arg-type]
        np.bool_(discounting is None),
    )
    if (k := first_unmet(rates, order)) is not None:
        raise JobError(
            f"{key}.{tenors[k]}: no curve meets {quotes[k]:.4%} after the shorter quotes; check it "
            "and its unit"
        )
    rates, model = picked((rates, model), np.argsort(order))
    return Calibration(tenors, times, quotes, model, {"zero_rates": rates})  # type: ignore[arg-type]
