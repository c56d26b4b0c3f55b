"""A currency's bank account on the scenarios, for overnight rates, without daily steps.

From one node u to the next, v, the account earns the scenario's own bond, plus half the step times the
surprise in the short rate at v. That is the trapezoid rule, and under a Gaussian model the mean of the rate's
integral given the two ends. What it leaves out has a standard deviation of volatility x step^1.5 / sqrt(12),
which the choice of nodes keeps small. Only curves are read, so it serves any model and external scenarios.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import Scalar, safe_divide, take
from .._models.world import Factors, World
from .._time import MINUTE


class Account(NamedTuple):
    """The log of the account at `nodes`, which start at 0 and hold every valuation time."""

    world: World
    currency: str
    nodes: Float[Array, " nodes"]
    factors: Factors
    at_nodes: Float[Array, "nodes scenarios"]
    # What each step earns beyond the bond that spans it.
    surprises: Float[Array, "nodes scenarios"]

    @classmethod
    def of(
        cls, world: World, currency: str, nodes: Float[Array, " nodes"], factors: Factors, count: int
    ) -> "Account":
        earned = functools.partial(_earned, world, currency, count)
        following = _following(nodes)
        ends = nodes[following]
        # The rate over the next quarter of a step stands for the short rate.
        ahead = ends + (ends - nodes) / 4
        bonds = earned(factors, nodes, ends)
        surprises = 2 * (
            earned(take(factors, following), ends, ahead) - earned(factors, nodes, ahead) + bonds
        )
        steps = bonds + surprises
        at_nodes = jax.lax.scan(lambda total, step: (total + step, total), jnp.zeros(count), steps)[1]
        return cls(world, currency, nodes, factors, at_nodes, surprises)

    def at(self, times: Float[Array, " times"]) -> Float[Array, "times scenarios"]:
        places = self._places(times)
        starts = self.nodes[places]
        shares = safe_divide(times - starts, self.nodes[_following(self.nodes)][places] - starts)[:, None]
        partial = self._earned(take(self.factors, places), starts, times)
        return self.at_nodes[places] + partial + shares**2 * self.surprises[places]

    def on_rows(self, times: Float[Array, " times"], factors: Factors) -> Float[Array, "times scenarios"]:
        """Each time is a node, so nothing is earned since that node, but for the derivative in time."""
        places = self._places(times)
        return self.at_nodes[places] + self._earned(factors, self.nodes[places], times)

    def _places(self, times: Float[Array, " times"]) -> Int[Array, " times"]:
        """Of the last node up to each time."""
        return jnp.sum(self.nodes[1:] <= times[:, None] + MINUTE, 1)

    def _earned(self, factors: Factors, starts: Array, ends: Array) -> Float[Array, "times scenarios"]:
        return _earned(self.world, self.currency, self.at_nodes.shape[1], factors, starts, ends)


def _earned(
    world: World, currency: str, count: int, factors: Factors, starts: Array, ends: Array
) -> Float[Array, "times scenarios"]:
    def one(factors: Factors, start: Scalar, end: Scalar) -> Array:
        return -world.curve(currency, factors, start).log_discount(jnp.maximum(end, start))

    return jax.vmap(jax.vmap(one, (0, None, None), axis_size=count))(factors, starts, ends)


def _following(nodes: Float[Array, " nodes"]) -> Int[Array, " nodes"]:
    return jnp.minimum(jnp.arange(len(nodes)) + 1, len(nodes) - 1)
