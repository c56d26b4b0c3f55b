"""Small array helpers that every layer uses."""

from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# A number of the job, or of one path: a NumPy scalar on the host and a JAX scalar once traced.
Scalar: TypeAlias = Float[Array, ""] | float
Flag: TypeAlias = Bool[Array, ""] | bool
# What `jax.tree.flatten` returns beside the leaves. Its own annotation does not resolve.
Structure: TypeAlias = Any
Tree = TypeVar("Tree")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: Any) -> Any:
    """NumPy for concrete arrays, where it costs no compilation, and `jax.numpy` for traced ones."""
    return jnp if is_traced(tree) else np


def take(tree: Any, index: Any) -> Any:
    """Index the first axis of every leaf."""
    if isinstance(index, jax.core.Tracer) and not index.ndim:
        return jax.tree.map(lambda leaf: _entry(leaf, index), tree)
    return jax.tree.map(lambda leaf: leaf[index], tree)


@jax.jit
def _entry(array: Array, index: Array) -> Array:
    """A traced index must not be negative. The slice is materialised, for the reason in `unless_skipped`."""
    return materialised(
        jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
    )


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at full precision; GPUs and TPUs would otherwise round the operands."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


@jax.jit
def safe_sqrt(x: Scalar) -> Array:
    """The root of the positive part. The doubled `where` keeps the gradient finite at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


@jax.jit
def safe_divide(numerator: Scalar, denominator: Scalar) -> Array:
    """The quotient, or 0 with a finite gradient where the denominator is 0."""
    return jnp.where(denominator != 0, numerator / jnp.where(denominator != 0, denominator, 1), 0)


@jax.custom_jvp
def with_slope_unless(undefined: Scalar, x: Scalar) -> Array:
    """`x` itself. Where `undefined`, any derivative through it is NaN, and so cannot pass for a number."""
    return jnp.asarray(x, float)


with_slope_unless.defjvps(None, lambda move, _, undefined, x: move * jnp.where(undefined, jnp.nan, 1))


def quotient(numerator: Scalar, denominator: Scalar) -> Array:
    """`safe_divide`, by NumPy unless it is traced."""
    if is_traced((numerator, denominator)):
        return safe_divide(numerator, denominator)
    return np.where(denominator != 0, numerator / np.where(denominator != 0, denominator, 1), 0)  # type: ignore[return-value]


def normal_cdf(x: Scalar) -> Array:
    """Five times faster on a CPU than `jax.scipy.special.ndtr`, which evaluates two branches."""
    return jax.lax.erfc(-x * 0.5**0.5) / 2


def semidefinite_cholesky(matrix: Float[Array, "n n"], floor: float) -> Float[Array, "n n"]:
    """A lower factor of a correlation matrix, with a zero column wherever the pivot is below `floor`."""
    order = jnp.arange(len(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = jnp.where(rest[k, k] > floor, rest[k, k], 0)
        column = jnp.where(order >= k, safe_divide(rest[k], safe_sqrt(pivot)), 0)
        return rest - jnp.outer(column, column), column

    return (
        jax.lax.scan(eliminate, matrix, order)[1].T
        if len(matrix) > 1
        else (matrix > floor) * jnp.ones_like(matrix)
    )


@jax.jit
def materialised(x: Scalar) -> Array:
    """`x` itself, computed once.

    XLA's CPU backend fuses a small array's cheap arithmetic into each large loop that reads it, repeats
    it for every element, and often fails to vectorise the result. It drops optimisation barriers before
    it fuses, but never repeats a division; this one is by a 1 that it cannot see through.
    """
    x = jnp.asarray(x)
    if x.dtype == bool:
        return materialised(x.astype(jnp.int32)) != 0
    if jnp.issubdtype(x.dtype, jnp.integer):
        return jax.lax.div(x, 1 + (x == 0).astype(x.dtype))
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


def unless_skipped(needed: Scalar, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` if `needed`, and zeros of the same shape for free if not.

    It is also a wall that fusion does not cross. A CPU kernel that contains a dynamic slice is not
    vectorised, so slice on one side of it and compute on the other.
    """
    traced = jax.jit(function)
    shapes = jax.eval_shape(traced, *arguments)
    return jax.lax.cond(
        needed, traced, lambda *_: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), *arguments
    )


def recomputing_map(function: Callable[[Any], Any], entries: Any) -> Any:
    """`jax.lax.map`, whose gradient computes each entry again, and so keeps only one in memory."""
    return jax.lax.map(jax.checkpoint(function, prevent_cse=False), entries)


def flatten(tree: Any) -> tuple[list[Any], Structure]:
    return jax.tree.flatten(tree)


class Module(eqx.Module):
    """An Equinox module whose methods are plain ones. Equinox would build a pytree at each call, which costs
    more than most of these methods do."""

    __getattribute__ = object.__getattribute__


class Sealed(Module, Generic[Tree]):
    """A user's pytree, with the leaves that are not numbers, such as an activation function, made static."""

    numbers: tuple[Scalar, ...]
    structure: Structure = eqx.field(static=True)
    others: tuple[object, ...] = eqx.field(static=True)

    @staticmethod
    def of(tree: Tree) -> "Sealed[Tree]":
        leaves, structure = flatten(tree)
        others = tuple(None if eqx.is_array(x) or isinstance(x, float) else x for x in leaves)
        return Sealed(
            tuple(x for x, other in zip(leaves, others, strict=True) if other is None), structure, others
        )

    @property
    def value(self) -> Tree:
        numbers = iter(self.numbers)
        return self.structure.unflatten([next(numbers) if x is None else x for x in self.others])
