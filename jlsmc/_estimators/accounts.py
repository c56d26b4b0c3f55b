"""A currency's bank account on the scenarios, for overnight rates, without daily steps.

From one node u to the next, v, the account earns the scenario's own bond, plus half the step times the
surprise in the short rate at v. That is the trapezoid rule, and under a Gaussian model the mean of the rate's
integral given the two ends. What it leaves out has a standard deviation of volatility x step^1.5 / sqrt(12),
which the choice of nodes keeps small. Only curves are read, so it serves any model and external scenarios.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, safe_divide, take
from .._models.world import Factors, World
from .._time import MINUTE


class Account(NamedTuple):
    """The log of the account at `nodes`, which start at 0 and hold every valuation time, and at others."""

    nodes: Float[Array, " nodes"]
    at_nodes: Float[Array, "nodes scenarios"]
    at_times: Float[Array, "times scenarios"]

    @classmethod
    def of(
        cls,
        world: World,
        currency: str,
        nodes: Float[Array, " nodes"],
        factors: Factors,
        times: Float[Array, " times"],
        count: int,
    ) -> "Account":
        def earned(factors: Factors, starts: Array, ends: Array) -> Float[Array, "... scenarios"]:
            def one(factors: Factors, start: Scalar, end: Scalar) -> Array:
                return -world.curve(currency, factors, start).log_discount(end)

            return jax.vmap(jax.vmap(one, (0, None, None), axis_size=count))(factors, starts, ends)

        following = jnp.minimum(jnp.arange(len(nodes)) + 1, len(nodes) - 1)
        ends = nodes[following]
        # The rate over the next quarter of a step stands for the short rate.
        ahead = ends + (ends - nodes) / 4
        bonds = earned(factors, nodes, ends)
        surprises = 2 * (
            earned(take(factors, following), ends, ahead) - earned(factors, nodes, ahead) + bonds
        )
        steps = bonds + surprises
        at_nodes = jax.lax.scan(lambda total, step: (total + step, total), jnp.zeros(count), steps)[1]
        places = _place(nodes, times)
        starts = nodes[places]
        shares = safe_divide(times - starts, ends[places] - starts)[:, None]
        partial = earned(take(factors, places), starts, times) + shares**2 * surprises[places]
        return cls(nodes, at_nodes, at_nodes[places] + partial)

    def at_node(self, time: Scalar) -> tuple[Scalar, Float[Array, " scenarios"]]:
        """The last node up to `time`, and the account there."""
        return take((self.nodes, self.at_nodes), _place(self.nodes, time))


def _place(nodes: Float[Array, " nodes"], times: Scalar) -> Array:
    return jnp.sum(nodes[1:] <= jnp.asarray(times)[..., None] + MINUTE, -1)
