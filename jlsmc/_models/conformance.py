"""Whether a user's model does what its protocol says, on states that its own paths reach.

Each test finds a miss, such as a drift per year, over a short step and over one 16 times as long. The error
of a sound scheme is of order dt or sqrt(dt), so over the short step it is at most a quarter as large. A fault
does not shrink. So a test fails where the short step's miss exceeds half of the long step's, a tolerance and
the test's own noise.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from .._arrays import Flag, Scalar, Sealed, matmul, semidefinite_cholesky
from .._execution.programs import compiled
from .._sampling.hashing import Stream, fold, normal
from .model import Model, Scalars
from .shifted import ShiftedRates

# The states tried, of which so many must fail: a sound scheme may be rough in a rare corner.
_STATES, _FAILURES = 32, 3
_DAY = 1 / 365
_WEEK = 1 / 52
_LONGER = 16
# A drift of a basis point a year, and a hundredth of a volatility, are let pass.
_DRIFT, _VOLATILITY = 1e-4, 0.01
# A step may be off by this many units of rounding, which is also where `jump_return` cuts its tails.
_ROUNDING = 16
# With 7 degrees of freedom, noise exceeds 6 standard errors on one state in 2,000.
_REPLICATES, _SIGNIFICANCE = 8, 6
# Near 0, a scheme absorbs or truncates a spot or a square-root rate, with errors of its own. So a state
# counts if its spot, or its rate's volatility, is at least this share of the usual.
_INTERIOR = 0.25


class Miss(NamedTuple):
    """A test's finding on one state. It has failed if `excess` is above 0."""

    excess: Scalar
    found: Scalar
    expected: Scalar
    time: Scalar
    state: Scalars


class _Probes(NamedTuple):
    """States that the model reaches, with their times, and the factor of its drivers' correlations."""

    times: Float[Array, " states"]
    states: Scalars
    mixing: Float[Array, "drivers drivers"]


# From a time, a step's length, a state and the normals.
_Function = Callable[[Scalar, Scalar, Scalars, Scalars], Array]


@compiled
def spot_misses(
    sealed: Sealed[Model], spot: Scalar, correlations: Float[Array, "drivers drivers"], horizon: Scalar
) -> dict[str, Miss]:
    """The step keeps the spot's `mean`, and diffuses with the `volatility` that the model states."""
    model = sealed.value

    def log_return(time: Scalar, dt: Scalar, state: Scalars, normals: Scalars) -> Array:
        return jnp.log(model._spot_step(time, dt, state, normals)[0] / state[0])

    probes = _probes(
        model._spot_step, (spot, *model.initial_factors()), model.max_step, correlations, horizon
    )
    interior = probes.states[0] >= _INTERIOR * spot
    cut_tails = _ROUNDING * jnp.finfo(probes.times.dtype).eps / _DAY
    return {
        "mean": _worst(_drifts(log_return, probes, _DRIFT + cut_tails), interior),
        "volatility": _worst(_volatilities(log_return, model._spot_volatility, probes), interior),
    }


@compiled
def rate_misses(
    rates: ShiftedRates, correlations: Float[Array, "drivers drivers"], horizon: Scalar
) -> dict[str, Miss]:
    """A bond is 1 at its `maturity`, discounted `bonds` are martingales, and the short rate diffuses with the
    `volatility` that the model states."""
    log_bond = rates.sealed.value.log_bond

    def moved(time: Scalar, dt: Scalar, state: Scalars, normals: Scalars) -> Scalars:
        return rates.moved(state, time, dt, normals)

    def excess_return(time: Scalar, dt: Scalar, state: Scalars, normals: Scalars) -> Array:
        end = time + dt
        # Early states try long bonds and late ones short bonds. Each step's length has a tenor of its own.
        maturity = horizon + 1 + _LONGER * dt
        later, beyond_bond = rates.step(state, time, end, normals)
        account = beyond_bond - log_bond(time, end, state)
        return log_bond(end, maturity, later) - log_bond(time, maturity, state) - account

    def short_rate(time: Scalar, dt: Scalar, state: Scalars, normals: Scalars) -> Array:
        return rates.short_rate(time + dt, moved(time, dt, state, normals))

    probes = _probes(moved, rates.initial(), rates.max_step, correlations, horizon)
    volatilities = _volatilities(short_rate, rates.volatility, probes)
    interior = volatilities.expected >= _INTERIOR * jnp.nanmean(volatilities.expected)
    at_maturity = jax.vmap(lambda time, state: log_bond(time, time, state))(probes.times, probes.states)
    excess = jnp.abs(at_maturity) - _DRIFT
    return {
        "maturity": _worst(Miss(excess, at_maturity, 0 * excess, probes.times, probes.states), interior),
        "bonds": _worst(_drifts(excess_return, probes, _DRIFT), interior),
        "volatility": _worst(volatilities, interior),
    }


def _probes(
    moved: Callable[[Scalar, Scalar, Scalars, Scalars], Scalars],
    first: Scalars,
    max_step: float,
    correlations: Float[Array, "drivers drivers"],
    horizon: Scalar,
) -> _Probes:
    """Each state ends a path of its own, at times that are spread evenly up to `horizon`."""
    mixing = semidefinite_cholesky(correlations, 100 * float(jnp.finfo(correlations.dtype).eps))
    # The first few fall within today, so that a fault there fails the test, whatever it does to the paths.
    later = (np.arange(_STATES - _FAILURES) + 0.5) / (_STATES - _FAILURES)
    times = jnp.append(_DAY * (jnp.arange(_FAILURES) + 0.5) / _FAILURES, horizon * later)
    counts = jnp.ceil(times / min(max_step, _WEEK))
    lengths = times / counts
    labels = np.arange(len(mixing))[:, None], np.arange(_STATES)

    def as_states(values: Scalars) -> Scalars:
        return tuple(jnp.broadcast_to(jnp.asarray(x, times.dtype), _STATES) for x in values)

    def on_step(k: Scalar, states: Scalars) -> Scalars:
        normals = matmul(mixing, normal(fold(0, Stream.AUDIT, k, *labels)))
        new = as_states(jax.vmap(moved)(k * lengths, lengths, states, tuple(normals)))
        return tuple(jnp.where(k < counts, a, b) for a, b in zip(new, states, strict=True))

    steps = counts.max().astype(jnp.int32)
    return _Probes(times, jax.lax.fori_loop(0, steps, on_step, as_states(first)), mixing)


@functools.cache
def _quadrature(drivers: int) -> tuple[np.ndarray, np.ndarray]:
    """Independent normals [replicates, nodes, drivers], and their weights. One more serves the long step.

    The nodes are a shifted lattice with opposite pairs, drawn wide so as to find rare jumps. The weights are
    corrected to be exact for cubics, which leaves almost no noise on a diffusion.
    """
    # A second driver may be one of jumps, whose threshold takes many nodes.
    pairs = 16 if drivers == 1 else 257
    width = 1 + drivers**-0.5
    # Korobov's lattice. Of all generators for 257 points, 54 does best over 2, 3 and 5 dimensions.
    generator = np.array([pow(54, k, pairs) for k in range(drivers)]) / pairs
    shifts = np.random.default_rng(0).random((_REPLICATES + 1, 1, drivers))
    half = width * ndtri((np.arange(pairs)[:, None] * generator + shifts) % 1)
    nodes = np.concatenate([half, -half], 1)
    weights = np.exp(-(1 - width**-2) * (nodes**2).sum(-1) / 2)
    first, second = np.triu_indices(drivers)
    powers = np.concatenate([np.ones_like(nodes[..., :1]), nodes[..., first] * nodes[..., second]], -1)
    gram = np.einsum("rn,rni,rnj->rij", weights, powers, powers)
    corrections = np.linalg.pinv(gram) @ np.append(1, first == second)
    return nodes, weights * np.einsum("rni,ri->rn", powers, corrections)


def _drifts(log_return: _Function, probes: _Probes, tolerance: Scalar) -> Miss:
    """Per year, of something that should keep its mean."""
    nodes, weights = (jnp.asarray(x.tolist()) for x in _quadrature(len(probes.mixing)))
    normals = tuple(jnp.moveaxis(matmul(nodes, probes.mixing.T), -1, 0))
    # The replicates' steps differ a little, so that their spread shows the model's own rounding too.
    lengths = _DAY * jnp.append(1 + jnp.arange(_REPLICATES) / (4 * _REPLICATES), _LONGER)

    def on_state(time: Scalar, state: Scalars) -> Miss:
        def drift(dt: Scalar, normals: Scalars, weights: Array) -> Array:
            returns = jax.vmap(lambda normals: log_return(time, dt, state, normals))(normals)
            return jnp.sum(weights * jnp.expm1(returns)) / dt

        drifts = jax.vmap(drift)(lengths, normals, weights)
        short, long = drifts[:-1], drifts[-1]
        noise = _SIGNIFICANCE * short.std() / (_REPLICATES - 1) ** 0.5
        allowed = jnp.abs(long) / 2 + tolerance + noise
        return Miss(jnp.abs(short.mean()) - allowed, short.mean(), 0.0, time, state)

    return jax.vmap(on_state)(probes.times, probes.states)


def _volatilities(moved: _Function, stated: Callable[[Scalar, Scalars], Scalar], probes: _Probes) -> Miss:
    """From one deviation of each independent normal to either side, which is too near to hold a jump."""
    lengths = jnp.array([_DAY / _LONGER, _DAY])
    normals = tuple(jnp.concatenate([probes.mixing, -probes.mixing], 1))

    def on_state(time: Scalar, state: Scalars) -> Miss:
        def diffusion(dt: Scalar) -> tuple[Array, Array]:
            up, down = jnp.split(jax.vmap(lambda normals: moved(time, dt, state, normals))(normals), 2)
            return jnp.sqrt(jnp.sum((up - down) ** 2) / (4 * dt)), jnp.abs(stated(time + dt, state))

        (short, long), (at_end, _) = jax.vmap(diffusion)(lengths)
        expected = jnp.abs(stated(time, state))
        rounding = _ROUNDING * jnp.finfo(short.dtype).eps / jnp.sqrt(lengths[0])
        # A term structure may change within the step.
        changed = jnp.abs(at_end - expected)
        allowed = jnp.abs(long - expected) / 2 + _VOLATILITY * expected + changed + rounding
        return Miss(jnp.abs(short - expected) - allowed, short, expected, time, state)

    return jax.vmap(on_state)(probes.times, probes.states)


def _worst(misses: Miss, counted: Flag) -> Miss:
    """The one that decides the test. What is not finite is left for the run to report."""
    excess = jnp.where(counted & jnp.isfinite(misses.excess), misses.excess, -jnp.inf)
    deciding = jax.lax.top_k(excess, _FAILURES)[1][-1]
    return jax.tree.map(lambda x: x[deciding], misses._replace(excess=excess))
