"""A netting set's exposure between the exposure dates, as its own payments change it.

Each payment moves the set's value at once, and its collateral one margin period later. Those moments cut the
interval before an exposure date into cells. In a cell the market is taken to be that of the exposure date,
as it is in every sum for XVA, and only the flows differ: with F(a, b] what the set is paid between two times,

    value(t) = value(date) + F(t, date],
    value(t - period) = value(date - period) + F(t - period, date - period].

So no trade is valued again. XVA then takes each interval's mean exposure in place of that on its last day.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import matmul
from .._time import MINUTE, Times, merge


class Cells(NamedTuple):
    """Each cell is the share `weights` of the interval before one of the `dates`.

    The spans are the numbers of payments made by the cell's time and by that date: for the value at risk,
    and for the value on which collateral is called.
    """

    dates: Int[Array, " cells"]
    weights: Float[Array, " cells"]
    value_span: Int[Array, "2 cells"]
    margin_span: Int[Array, "2 cells"]

    @classmethod
    def of(cls, payments: Times, dates: Times, period: float, unpaid: bool, size: int) -> "Cells":
        """There is room for `size` payments."""
        edges = merge(dates, payments, payments + period)
        edges = edges[edges < dates[-1] + MINUTE]
        middles = (edges[1:] + edges[:-1]) / 2
        places = np.minimum(dates.searchsorted(middles), len(dates) - 1)

        def span(lag: float) -> Int[np.ndarray, "2 cells"]:
            return payments.searchsorted(np.stack([middles, dates[places] + MINUTE]) - lag, "right")

        cells = cls(places, np.diff(edges) / np.diff(dates)[places - 1], span(period * unpaid), span(period))  # type: ignore[arg-type]
        missing = len(dates) + 2 * size - len(middles)
        return jax.tree.map(lambda x: np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)]), cells)

    def paid(
        self, flows: Float[Array, "payments holders scenarios"]
    ) -> tuple[Float[Array, "cells holders scenarios"], Float[Array, "cells holders scenarios"]]:
        """The flows within each cell's two spans."""
        zeros = jnp.zeros_like(flows[0])
        total, before = jax.lax.scan(lambda total, flow: (total + flow, total), zeros, flows)
        so_far = jnp.concatenate([before, total[None]])
        at_risk, margined = (
            so_far[end] - so_far[start] for start, end in (self.value_span, self.margin_span)
        )
        return at_risk, margined

    def averaged(
        self, values: Float[Array, "cells holders scenarios"], dates: int
    ) -> Float[Array, "dates holders scenarios"]:
        weights = (self.weights * (self.dates == jnp.arange(dates)[:, None])).astype(values.dtype)
        return matmul(weights, values.reshape(len(values), -1)).reshape(dates, *values.shape[1:])
