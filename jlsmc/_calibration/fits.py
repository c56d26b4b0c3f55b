"""Least-squares fits of a model with four positive parameters and then a correlation."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, is_traced, namespace
from .._errors import JobError
from .._spec import Spec
from .solve import Vector, implicit_root, tolerance

Parameters: TypeAlias = Float[Array, " parameters"]

# Moving a parameter by a factor of e from its given value costs as much as missing one quote by this share
# of it. That is below any bid-offer spread, and decides only what the quotes leave open.
ANCHOR = 1e-3


def fitted(
    misses: Callable[[Parameters], Vector], start: Parameters, free: Bool[Array, " parameters"]
) -> Parameters:
    """The parameters that minimise the squared relative misses, or NaN if the solver does not converge."""
    import optimistix

    correlation = jnp.arctanh(jnp.where(free[-1], start[-1], 0))

    def moved(moves: Parameters) -> Parameters:
        return jnp.where(
            free, jnp.append(start[:-1] * jnp.exp(moves[:-1]), jnp.tanh(correlation + moves[-1])), start
        )

    def residuals(moves: Parameters) -> Array:
        return jnp.concatenate([misses(moved(moves)), jnp.where(free, ANCHOR, 1) * moves])

    # Gauss-Newton steps gain digits more slowly than Newton's, and stall in rounding sooner.
    solver: optimistix.LevenbergMarquardt = optimistix.LevenbergMarquardt(
        tolerance() ** 0.8, tolerance() ** 0.8
    )

    def search(_: Callable[[Parameters], Parameters], guess: Parameters) -> Parameters:
        found: optimistix.Solution = optimistix.least_squares(
            lambda moves, _: residuals(moves), solver, guess, max_steps=4000, throw=False
        )
        return jnp.where(found.result == optimistix.RESULTS.successful, found.value, jnp.nan)

    # At the least sum of squares, its gradient is 0.
    gradient = jax.grad(lambda moves: jnp.sum(residuals(moves) ** 2))
    moves = implicit_root(gradient, jnp.zeros_like(start), search)
    return jnp.where(jnp.isnan(moves).any(), jnp.nan, moved(moves))


def checked_start(
    model: Spec, names: tuple[str, ...], free: tuple[str, ...]
) -> tuple[Parameters, Bool[np.ndarray, " parameters"]]:
    """A fit's first parameters, and which of them it may move."""
    values = [getattr(model, name) for name in names]
    for name, value in zip(names, values, strict=True):
        if isinstance(value, Spec):
            raise JobError(f"{name}: must be one number, since the model is calibrated")
        if name in free and not is_traced(value) and not (abs(value) < 1 if name == names[-1] else value > 0):
            inside = "between -1 and 1" if name == names[-1] else "above 0"
            raise JobError(f"{name}: the calibration starts from it, so it must be {inside}, not {value:g}")
    return namespace(values).asarray(values), np.isin(names, free)


def named(found: Parameters, names: tuple[str, ...], free: tuple[str, ...]) -> dict[str, Scalar]:
    if not is_traced(found) and not np.isfinite(found).all():
        raise JobError(
            "calibration: the fit did not converge; check the quotes and their units, start from other "
            "values, or fit fewer parameters"
        )
    return {name: found[k] for k, name in enumerate(names) if name in free}
