"""Formulas that several payoffs' hints share."""

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Scalar, normal_cdf
from .._market.observation import Observation
from .base import Events


def black(sign: Scalar, forward: Scalar, strike: Scalar, variance: Scalar) -> Array:
    """Black's undiscounted option price; the intrinsic value where nothing is left to chance."""
    random = (variance > 0) & (strike > 0) & (forward > 0)
    deviation = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    d = jnp.log(jnp.where(random, forward, 1) / jnp.where(random, strike, 1)) / deviation + deviation / 2
    price = sign * (forward * normal_cdf(sign * d) - strike * normal_cdf(sign * (d - deviation)))
    return jnp.where(random, jnp.maximum(price, 0), jnp.maximum(sign * (forward - strike), 0))


def in_the_money(sign: Scalar, forward: Scalar, strike: Scalar, variance: Scalar) -> Array:
    """The chance that an option on a log-normal forward ends so."""
    random = (variance > 0) & (strike > 0) & (forward > 0)
    deviation = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    d = jnp.log(jnp.where(random, forward, 1) / jnp.where(random, strike, 1)) / deviation - deviation / 2
    return jnp.where(random, normal_cdf(sign * d), sign * (forward - strike) > 0)


def next_event(events: Events, market: Observation) -> Array:
    return jnp.min(jnp.where(events.after(market.time), events.times, events.times.max()))


def bend(level: Scalar, until: Scalar, market: Observation) -> tuple[Scalar, Scalar]:
    """A level of the spot, with the width over which a kink there at `until` is rounded now."""
    return level, level * market._deviation(market.time, until)
