"""The convexity of interest rate futures, under Gaussian rates.

A future is settled daily, so its rate is a mean under the risk-neutral measure. With G one plus its interest,
that mean is the forward's times exp(c), where c is the covariance of log G with the log of the bank account:

    c = integral of sigma(u)^2 (B(u, end) - B(u, start)) B(u, end) du,

up to the fixing, or for an overnight rate to the end. B(u, T) is a bond's loading, and 0 once it has matured.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Scalar
from .._execution.programs import compiled
from .._models.gaussian import GaussianRates, decay, quadrature
from .solve import Vector


@compiled
def convexities(model: GaussianRates, starts: Vector, ends: Vector, known: Vector) -> Vector:
    """c for each period, whose rate is `known` at some time."""
    changes = jnp.zeros(0) if model.term is None else model.term.starts

    def one(start: Scalar, end: Scalar, known: Scalar) -> Array:
        edges = jnp.sort(jnp.clip(jnp.append(changes, jnp.array([0, start, known])), 0, known))
        nodes, masses = quadrature(jnp.diff(edges))
        times = edges[:-1, None] + nodes
        to_start, to_end = (decay(model.speeds, jnp.maximum(x - times, 0)[..., None]) for x in (start, end))
        rates = model.at(times).rates * (to_end - to_start)[..., :, None] * to_end[..., None, :]
        return jnp.sum(jnp.diff(edges)[:, None] * masses * rates.sum((-2, -1)))

    return jax.vmap(one)(starts, ends, known)
