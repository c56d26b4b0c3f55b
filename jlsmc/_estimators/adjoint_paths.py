"""The reverse derivative of a fitted value, from inner paths and not from the fit.

Reverse mode asks for sum(w dV), where w is the derivative of some scalar to the value V on each date and
scenario. Since w is known on that date, V may be replaced by the payoff of an inner path that starts there
(Huge and Savine, "LSM Reloaded", 2017). So no fit is differentiated, whichever estimator gave the values.

Paths are dealt to the dates, and within a date to the scenarios, in proportion to |w|. Under collateral, an
exposure date and its margin date take the same paths, whose noise then cancels as their values do.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._arrays import Scalar, safe_divide, take, unless_skipped
from .._market.smoothing import Smoothing, kernel_stretch
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.construction import Draws, principal_modes, with_modes
from .._sampling.hashing import Stream, fold, uniform
from .._scenarios.steps import Steps
from .inner import payoffs, remaining
from .priced_trade import PricedTrade, Start
from .regressors import scenario_inputs

# The batches that the dates share out. A date with any weight gets at least one.
_BATCHES = 32
# One batch, over all blocks of scenarios, has a path for each scenario, within these limits.
_FEWEST_PATHS = 2**13
_MOST_PATHS = 2**16
# In one block, fewer paths than this would take no less time.
_SMALLEST_BATCH = 256
_MODES = 4

Weights = Float[Array, "dates kinds scenarios"]


class AdjointPaths(NamedTuple):
    """`batch` is the number of paths in one. `kinds` counts the kinds of row on each date."""

    batch: int
    kinds: int


def batch_size(scenarios: int, block: int) -> int:
    """For a block of that size, out of so many scenarios in all."""
    paths = min(max(scenarios, _FEWEST_PATHS), _MOST_PATHS)
    return max(math.ceil(paths * block / scenarios), _SMALLEST_BATCH)


class PathInputs(NamedTuple):
    """All that the paths take and that has no derivative. `first_index` is that of the first scenario."""

    steps: Steps
    rule: Surface | None
    times: Float[Array, "dates kinds"]
    seed: UInt32[Array, ""]
    first_index: Int[Array, ""]
    shape: tuple[int, int, int]
    batch: int


@eqx.filter_custom_vjp
def zeros_with_value_derivative(moving: tuple[PricedTrade, Start], given: PathInputs) -> Weights:
    """Zeros, with the reverse derivative of the trade's value from each start [dates, kinds, scenarios]."""
    return jnp.zeros(given.shape)


@zeros_with_value_derivative.def_fwd
def _forward(perturbed: PyTree[bool], moving: tuple[PricedTrade, Start], given: PathInputs) -> PyTree:
    return jnp.zeros(given.shape), None


@zeros_with_value_derivative.def_bwd
def _backward(
    _: None,
    weights: Weights | None,
    perturbed: PyTree[bool],
    moving: tuple[PricedTrade, Start],
    given: PathInputs,
) -> tuple[PricedTrade, Start]:
    priced, starts = moving
    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(moving, perturbed))
    if weights is None:
        return zeros
    sizes = jnp.abs(weights).sum((1, 2))
    shares = safe_divide(sizes, sizes.sum())
    batches = jnp.where(shares > 0, jnp.maximum(jnp.round(_BATCHES * shares), 1), 0).astype(int)

    def on_date(total: PricedTrade, date: _Date) -> tuple[PricedTrade, Start]:
        def gradient(date: _Date) -> tuple[PricedTrade, Start]:
            return _date_gradient(priced, date, given, perturbed)

        of_priced, of_starts = unless_skipped(date.batches > 0, gradient, date)
        return jax.tree.map(jnp.add, total, of_priced), of_starts

    dates = _Date(jnp.arange(len(batches)), given.times, starts, weights, batches)
    found = jax.lax.scan(on_date, zeros[0], dates)
    # Weights that are not finite get no paths, and must not leave a plausible number.
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(sizes.sum()), x, jnp.nan), found)


class _Date(NamedTuple):
    number: Int[Array, ""]
    times: Float[Array, " kinds"]
    starts: Start
    weights: Float[Array, "kinds scenarios"]
    batches: Int[Array, ""]


def _dealt(sizes: Float[Array, " scenarios"], paths: Scalar, shift: Scalar) -> tuple[Array, Array]:
    """Systematic sampling: where each scenario's paths end, and the share of its weight that each one has.

    A scenario that is sure of a path divides its weight exactly, which keeps the scenarios' own balance.
    """
    sums = jnp.cumsum(sizes)
    expected = sizes / sums[-1] * paths
    ends = jnp.minimum(jnp.floor(sums / sums[-1] * paths + shift), paths)
    counts = jnp.diff(ends, prepend=0)
    return ends, safe_divide(1, jnp.where(expected >= 1, counts, expected))


def _date_gradient(
    priced: PricedTrade, date: _Date, given: PathInputs, perturbed: PyTree[bool]
) -> tuple[PricedTrade, Start]:
    """Of the sum of one date's weights times their values."""
    steps, batch = given.steps, given.batch
    kinds, scenarios = date.weights.shape
    key = fold(0, given.seed, Stream.ADJOINT, given.first_index, date.number)
    # One Sobol sequence runs along the sorted scenarios, so that the errors of neighbours cancel.
    main = scenario_inputs(priced, take(date.starts, 0), date.times[0], scenarios).values[0]
    order = jnp.argsort(main)
    shift = uniform(fold(key, Stream.SPREAD))
    ends, shares = _dealt(jnp.abs(date.weights).sum(0)[order], date.batches * batch, shift)
    drivers = len(priced.mixing(take(date.starts[0], 0)))
    smoothing = priced.smoothed(Smoothing.RAMP)
    # Groups of scenarios differ in their first index, and their spread then shows the smoothing's bias.
    stretch = priced.kernel_widening(_BATCHES * batch) * kernel_stretch(given.first_index, smoothing)

    def add(turn: Scalar, total: tuple[PricedTrade, Start]) -> tuple[PricedTrade, Start]:
        number, kind = jnp.divmod(turn, kinds)
        numbers = number * batch + jnp.arange(batch)
        ranks = jnp.minimum(jnp.searchsorted(ends, numbers, side="right"), scenarios - 1)
        chosen = kind, order[ranks]
        weights = date.weights[chosen] * shares[ranks]
        time = date.times[kind]
        shape = _MODES, len(steps.ends), drivers
        leading, rest, bits = Draws.of(key[None, None], numbers[None], _BATCHES * batch, shape, jnp.float32)
        normals = with_modes(principal_modes(*shape[:2], *remaining(steps, time)), leading, rest)
        moving, fixed = eqx.partition((priced, take(date.starts, chosen)), perturbed)

        def weighted_payoff(moving: tuple[PricedTrade, Start]) -> Array:
            priced, starts = eqx.combine(moving, fixed)
            arguments = priced, steps, given.rule, starts, time, normals, (1, batch), smoothing
            return jnp.sum(weights * payoffs(*arguments, stretch=stretch, tilt_bits=bits))

        of_priced, of_starts = jax.grad(weighted_payoff)(moving)
        return (
            jax.tree.map(jnp.add, total[0], of_priced),
            jax.tree.map(lambda sums, x: sums.at[chosen].add(x), total[1], of_starts),
        )

    zeros = jax.tree.map(jnp.zeros_like, eqx.filter((priced, date.starts), perturbed))
    return jax.lax.fori_loop(0, date.batches * kinds, add, zeros)


class Carriers(NamedTuple):
    """Zeros that carry the derivatives of the value on each row, and of holding on after each event."""

    values: Float[Array, "rows scenarios"]
    holds: Float[Array, "events scenarios"] | None


def derivative_carriers(
    priced: PricedTrade,
    steps: Steps,
    rule: Surface | None,
    times: Float[Array, " rows"],
    on_rows: Start,
    after_events: Start,
    indices: Int[Array, " scenarios"],
    seed: UInt32[Array, ""],
    paths: AdjointPaths,
) -> Carriers:
    """The rows are the dates of one kind, and then those of the next."""
    dates = len(times) // paths.kinds

    def by_date(rows: Array, events: Array) -> Array:
        """The events follow the dates, if a decision is made at them."""
        rows = rows.reshape(paths.kinds, dates, *rows.shape[1:]).swapaxes(0, 1)
        return rows if rule is None else jnp.concatenate([rows, jnp.repeat(events[:, None], paths.kinds, 1)])

    times = by_date(times, priced.events.times)
    shape = len(times), paths.kinds, len(indices)
    given = PathInputs(*frozen((steps, rule, times)), seed, indices[0], shape, paths.batch)
    zeros = zeros_with_value_derivative((priced, jax.tree.map(by_date, on_rows, after_events)), given)
    values = zeros[:dates].swapaxes(0, 1).reshape(-1, len(indices))
    return Carriers(values, None if rule is None else zeros[dates:, 0])
