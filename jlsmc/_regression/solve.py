"""The least-squares solve, with its exact derivative."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

from .._arrays import Tree, is_traced, matmul

# A relative bias that no error bar could show, even after thousands of dates.
_NEGLIGIBLE = 1e-10


def frozen(tree: Tree) -> Tree:
    """With no derivative."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def gram(
    design: Float[Array, "scenarios columns"], weights: Float[Array, " scenarios"]
) -> Float[Array, "columns columns"]:
    return frozen(matmul(design.T * weights, design))


def factorise(matrix: Float[Array, "columns columns"]) -> Float[Array, "columns columns"]:
    """Cholesky's factor, after a ridge at the level of rounding that carries empty or repeated columns."""
    diagonal = jnp.diagonal(matrix)
    ridge = jnp.where(diagonal > 0, _ridge_share(matrix) * diagonal, 1)
    return jax.lax.linalg.cholesky(matrix + jnp.diag(ridge), symmetrize_input=False)


def _ridge_share(matrix: Float[Array, "columns columns"]) -> float:
    """The ridge, as a share of the diagonal."""
    return (32 + 4 * len(matrix)) * float(jnp.finfo(matrix.dtype).eps)


def substitute(
    factor: Float[Array, "columns columns"], moments: Float[Array, "rows columns"]
) -> Float[Array, "rows columns"]:
    """The solution of the normal equations, without the shrinkage that the factor's ridge gives it.

    In float32 that is up to 1e-4. `correction` would remove it from a value, but not from its derivative,
    where it adds up over the dates of a backward pass.
    """
    shrunk = jax.scipy.linalg.cho_solve((factor, True), moments.T)
    share = _ridge_share(factor)
    if share < _NEGLIGIBLE:
        return shrunk.T
    ridge = share * jnp.sum(factor**2, 1)
    return (shrunk + jax.scipy.linalg.cho_solve((factor, True), ridge[:, None] * shrunk)).T


def correction(
    factor: Float[Array, "columns columns"],
    design: Float[Array, "scenarios columns"],
    targets: Float[Array, "rows scenarios"],
    weights: Float[Array, " scenarios"],
    guess: Float[Array, "rows columns"],
    penalty: Float[Array, "columns columns"] | None = None,
) -> Float[Array, "rows columns"]:
    """One Newton step on the normal equations, from a `guess` that carries no derivative.

    Added to the guess it removes the rounding of the Gram matrix. By the implicit
    function theorem its derivative is that of the solution, through design, targets and weights, at no
    cost of differentiating a decomposition.
    """
    moments = matmul((targets - matmul(guess, design.T)) * weights, design)
    return substitute(factor, moments if penalty is None else moments - matmul(guess, penalty))
