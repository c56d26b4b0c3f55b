"""Root finding by Optimistix, which is imported only when a solve is compiled."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import Scalar, is_traced, take
from .._errors import JobError
from .._execution.batches import bucket
from .._execution.programs import on_cpu, under_trace
from .._market.volatility import FOREVER
from .._models.gaussian import decay
from .._time import MINUTE, Times

Output = TypeVar("Output")
Vector = Float[Array, " quotes"]


def tolerance() -> float:
    """A step this small leaves Newton's method, which doubles the digits, at rounding."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.6


def implicit_root(
    function: Callable[[Array], Array],
    guess: Array,
    search: Callable[[Callable[[Array], Array], Array], Array],
) -> Array:
    """`search(function, guess)`, a root of `function`, with the implicit function theorem's derivative.

    Optimistix's own derivative checks its linear solve by a callback to the host, which stalls a device.
    """

    def solve_tangent(linear: Callable[[Array], Array], target: Array) -> Array:
        slopes = jax.jacfwd(linear)(jnp.zeros_like(target))
        return jnp.linalg.solve(slopes, target) if target.ndim else target / slopes

    return jax.lax.custom_root(function, guess, search, solve_tangent)


def in_turn(
    miss: Callable[[Scalar, Vector], Scalar], guesses: Vector, real: Bool[Array, " quotes"]
) -> tuple[Vector, Bool[Array, " quotes"]]:
    """The values at which each `miss(k, values)`, which ignores those after k, is 0; and which were found."""
    import optimistix

    solver: optimistix.Newton = optimistix.Newton(tolerance(), tolerance())

    def solve(values: Vector, k: Scalar) -> tuple[Vector, Array]:
        def own(x: Array) -> Array:
            return jnp.where(real[k], miss(k, values.at[k].set(x)), x - guesses[k])

        def search(own: Callable[[Array], Array], guess: Array) -> Array:
            root: optimistix.Solution = optimistix.root_find(
                lambda x, _: own(x), solver, guess, max_steps=64, throw=False
            )
            return jnp.where(root.result == optimistix.RESULTS.successful, root.value, jnp.nan)

        root = implicit_root(own, guesses[k], search)
        found = jnp.isfinite(root)
        return values.at[k].set(jnp.where(found, root, guesses[k])), found

    return jax.lax.scan(solve, guesses, jnp.arange(len(guesses)))


def solved(program: Callable[..., Output], *arguments: PyTree) -> Output:
    """Concrete numbers are solved in float64 whatever the job's precision, so one program serves all.

    That is done on the CPU, since a TPU has no float64. If JAX is denied the CPU, the job's precision holds.
    """
    if under_trace(arguments) or "cpu" not in (jax.config.values["jax_platforms"] or "cpu"):
        return program(*arguments)
    with jax.enable_x64(True), contextlib.nullcontext() if on_cpu() else jax.default_device("cpu"):
        widened = jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, arguments)
        return program(*widened)


def padded(
    places: Int[np.ndarray, " quotes"],
) -> tuple[Int[np.ndarray, " bucket"], Bool[np.ndarray, " bucket"]]:
    """To a bucket's length, with copies of the last; and which entries are real."""
    entries = np.arange(bucket(len(places), 16))
    return places[np.minimum(entries, len(places) - 1)], entries < len(places)


def picked(arrays: Output, places: Int[np.ndarray, " places"]) -> Output:
    """Some entries of each array. Differentiated on the host, a program is far faster than indexing."""
    return (_take if is_traced(arrays) else take)(arrays, places)


_take = jax.jit(take)


def by_time(times: Times, paths: Sequence[str], event: str) -> Int[np.ndarray, " quotes"]:
    """The order of the quotes at `paths`, of which no two may have the same time."""
    order = np.argsort(times, kind="stable")
    if (same := np.flatnonzero(np.diff(times[order]) < MINUTE)).size:
        first, second = (paths[k] for k in order[same[0] : same[0] + 2])
        other = first.removeprefix(second.partition(".")[0] + ".")
        raise JobError(f"{second}: {event} on the same day as {other}; keep one of them")
    return order


class Pieces(NamedTuple):
    """A volatility that was solved for. The last real piece never ends, and the padding has no length."""

    starts: Vector
    ends: Vector
    values: Vector

    @classmethod
    def of(cls, times: Times, values: Vector, count: int) -> "Pieces":
        """Each of the first `count` values holds up to its time."""
        ends = np.where(np.arange(len(times)) < count - 1, times, FOREVER)
        return cls(np.append(0, ends[:-1]), ends, values)  # type: ignore[arg-type]

    def up_to(self, times: Times) -> Vector:
        """On the host: the values just before some times."""
        return picked(self.values, np.searchsorted(self.ends, times - MINUTE))

    def decayed(self, speed: Scalar, times: Float[Array, "..."]) -> Float[Array, "... pieces"]:
        """The variance at each time that a volatility of 1 on each piece gives a mean-reverting factor."""
        lower, upper = (jnp.minimum(edges, times[..., None]) for edges in (self.starts, self.ends))
        return jnp.exp(-2 * speed * (times[..., None] - upper)) * decay(2 * speed, upper - lower)


def first_unmet(values: Vector, order: Int[np.ndarray, " quotes"]) -> int | None:
    """The place among the quotes of the earliest value that is NaN. A traced one stays NaN."""
    unmet = np.zeros(0, int) if is_traced(values) else np.flatnonzero(np.isnan(values[: len(order)]))
    return int(order[unmet[0]]) if len(unmet) else None


def overlaps(pillars: Float[Array, " pillars"], starts: Array, ends: Array) -> Float[Array, "... pillars"]:
    """How much of each interval lies between each pillar and the one before."""
    left = jnp.append(0, pillars[:-1])
    return jnp.maximum(jnp.minimum(ends[..., None], pillars) - jnp.maximum(starts[..., None], left), 0)
