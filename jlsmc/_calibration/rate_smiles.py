"""Quoted volatilities of options on rates. A node is one swap or one cap, with its quotes at any strikes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Scalar, normal_cdf
from .._market.option_quotes import RateVolatilities, rate_strike
from .._trades.hints import black
from .implied import at_strikes, smile_places
from .solve import Vector, padded, picked

# An option that is more deviations from the money has no price left to calibrate to.
_FURTHEST = 4.5


class RateSmiles(NamedTuple):
    """A strike that is `relative` is a distance from its node's forward. `places` has each node's quotes."""

    quotes: Vector
    strikes: Vector
    relative: Bool[Array, " quotes"]
    nodes: Int[Array, " quotes"]
    real: Bool[Array, " quotes"]
    places: Int[Array, "nodes strikes"]
    lognormal: Bool[Array, ""]
    shift: Scalar

    @classmethod
    def of(cls, given: RateVolatilities) -> tuple["RateSmiles", tuple[str, ...]]:
        """With the nodes' labels."""
        labels = [label.partition("@")[0] for label in given.tenors]
        numbers = {label: k for k, label in enumerate(dict.fromkeys(labels))}
        nodes = np.array([numbers[label] for label in labels])
        strikes, relative = map(np.array, zip(*map(rate_strike, given.tenors), strict=True))
        places, real = padded(np.arange(len(nodes)))
        columns = picked(given._values, places), strikes[places], relative[places], nodes[places], real
        shift = np.float64(0) if given.shift is None else given.shift
        lognormal = np.bool_(given.quoted_as == "lognormal")
        return cls(*columns, smile_places(nodes), lognormal, shift), tuple(numbers)  # type: ignore[arg-type]

    def offsets(self, forwards: Float[Array, " nodes"]) -> Vector:
        """Each quote's strike less its forward."""
        return self.strikes - jnp.where(self.relative, 0, forwards[self.nodes])

    def between(self, forwards: Array, weights: Float[Array, "options nodes"], offsets: Vector) -> Vector:
        """For each option, a mean of the nodes' volatilities at its own distance from the money."""
        tables = self.offsets(forwards)[self.places], self.quotes[self.places]
        return jnp.sum(weights * jax.vmap(at_strikes, (0, 0, None))(*tables, offsets).T, 1)

    def as_normal(self, volatilities: Array, forwards: Array) -> Array:
        """To first order."""
        return volatilities * jnp.where(self.lognormal, forwards + self.shift, 1)

    def within_reach(self, offsets: Vector, forwards: Vector, deviations: Vector) -> Vector:
        reach = _FURTHEST * jnp.abs(self.as_normal(deviations, forwards))
        lowest = jnp.where(
            self.lognormal, (forwards + self.shift) * jnp.expm1(-_FURTHEST * deviations), -reach
        )
        return jnp.clip(offsets, lowest, reach)

    def value(self, side: Array, forwards: Array, strikes: Array, deviations: Array) -> Array:
        """Of a call if `side` is 1, and a put if it is -1, by Black's formula or by Bachelier's."""
        score = side * (forwards - strikes) / deviations
        normal = deviations * (score * normal_cdf(score) + density(score))
        lognormal = black(side, forwards + self.shift, strikes + self.shift, deviations**2)
        return jnp.where(self.lognormal, lognormal, normal)


def density(score: Array) -> Array:
    return jnp.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)


def out_of_the_money(offsets: Array) -> Array:
    return jnp.where(offsets < 0, -1, 1)
