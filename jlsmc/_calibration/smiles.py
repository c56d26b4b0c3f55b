"""A smooth local volatility from smiles, one expiry after another, by penalised least squares.

Between two expiries the log of the gross volatility (see `dupire`) is a cubic spline in y, the log of the
strike over today's forward. Any such volatility is free of arbitrage, whatever the quotes are. The spline
minimises the mean squared relative miss of the later expiry's quotes, with a penalty on its curvature, which
smooths over noise, and one on its slope, which levels it off beyond the strikes.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, matmul
from .._execution.settings import standard_settings
from .._models.local import columns, longest_step
from .dupire import Column, Factors, Grid, State, first_variance, march
from .solve import Vector

Coefficients: TypeAlias = Float[Array, " knots"]
# Takes the residuals to the change in the coefficients that best explains them.
PseudoInverse: TypeAlias = Float[Array, "knots residuals"]

# The knots are evenly spaced in asinh(y / (_CORE standard deviations)). They lie 3/8 of a deviation apart at
# the forward, which the simulation's steps can resolve, and the outermost are 9 deviations away.
_KNOTS, _SPACING, _CORE = 21, 0.25, 1.5
# The weights of the coefficients' second and first differences. With these, steep Heston smiles are missed by
# about 0.02 volatility points. Twice as much doubles that, and takes only a tenth off the effect of noise.
_CURVATURE, _SLOPE = 3e-3, 1.5e-3
# The weight of the mean coefficient's distance from the quotes' level. It only keeps the volatility above 0
# where a calendar spread is worth nothing.
_ANCHOR = 1e-3
# The weight of the simulation's error. It leaves ordinary smiles alone. Where quotes zigzag by several
# points, it holds that error to about 0.2 points, which would otherwise reach tens; the misses show the rest.
_ROUGHNESS = 0.15
# A quote this many standard deviations from the forward counts half. Far beyond, it is hardly a price.
_HALF_WEIGHT = 2.5
# Stochastic rates change the spot's own volatility between two expiries, so it takes several rows.
_ROWS = 8
# Most fits take 5 to 8 steps. None moves a log volatility by more than `_LONGEST_STEP`.
_MOST_STEPS, _LONGEST_STEP = 40, 0.5


class Smiles(NamedTuple):
    """Each expiry has strikes of its own, as values of y. Padding is not `real`, nor is all of a padded
    expiry."""

    expiries: Float[Array, "*expiries"]
    moneyness: Float[Array, "*expiries quotes"]
    implied: Float[Array, "*expiries quotes"]
    real: Bool[Array, "*expiries quotes"]

    @property
    def weights(self) -> Float[Array, "*expiries quotes"]:
        """Of the misses. Their squares sum to 1, so that more strikes leave the smoothing as it is."""
        distance = self.moneyness / (self.implied * jnp.sqrt(self.expiries)[..., None])
        counted = self.real | ~self.real.any(-1, keepdims=True)
        weights = counted / (1 + (distance / _HALF_WEIGHT) ** 4)
        weights /= weights.max(-1, keepdims=True)
        return weights / jnp.linalg.norm(weights, axis=-1, keepdims=True)

    @property
    def level(self) -> Float[Array, "*expiries"]:
        """A mean of the volatilities near the forward."""
        return jnp.sum(self.weights**2 * self.implied, -1)


class LocalFit(NamedTuple):
    """The spot's volatility, at `width` times `columns()`, in rows that share each expiry's steps equally;
    and the model's own quotes."""

    width: Scalar
    volatilities: Float[Array, "expiries rows nodes"]
    implied: Float[Array, "expiries quotes"]


class _Solution(NamedTuple):
    """At an interval's end: the state, the rows of the spot's volatility, and the model's quotes."""

    state: State
    volatilities: Float[Array, "rows nodes"]
    implied: Vector
    residuals: Float[Array, " residuals"]


class _Interval(NamedTuple):
    """From one expiry, with its `state`, to the next, with its `smile`."""

    grid: Grid
    state: State
    smile: Smiles
    times: Float[Array, " steps+1"]
    factors: Factors | None
    is_first: Bool[Array, ""]

    @jax.jit
    def solution(self, coefficients: Coefficients) -> _Solution:
        grid, state, smile = self.grid, self.state, self.smile
        gross = jnp.exp(2 * matmul(_basis(grid.y / (smile.level * jnp.sqrt(smile.expiries))), coefficients))
        start = jnp.where(self.is_first, first_variance(grid, gross, self.times[0]), state.total_variance)
        steps = jnp.diff(self.times)
        state, variances = march(grid, state._replace(total_variance=start), gross, steps, self.factors)
        by_row = steps.reshape(1 if self.factors is None else _ROWS, -1, 1)
        means = jnp.sum(variances.reshape(*by_row.shape[:2], -1) * by_row, 1) / by_row.sum(1)
        logs = grid.interpolated(jnp.log(state.total_variance / smile.expiries), smile.moneyness) / 2
        residuals = [
            smile.weights * (logs - jnp.log(smile.implied)),
            _CURVATURE * jnp.diff(coefficients, 2),
            _SLOPE * jnp.diff(coefficients),
            _ANCHOR * (coefficients.mean(keepdims=True) - jnp.log(smile.level)),
            _ROUGHNESS * self._step_errors(coefficients),
        ]
        return _Solution(state, jnp.sqrt(means), jnp.exp(logs), jnp.concatenate(residuals))

    def _step_errors(self, coefficients: Coefficients) -> Float[Array, " knots-2"]:
        """At each inner knot, the size of the terms that a step of the simulation leaves out: the squares of
        the log volatility's curvature and squared slope, over the step's own spread."""
        smile = self.smile
        dt = jnp.minimum(longest_step(smile.expiries), self.times[-1] - self.times[0])
        places = _SPACING * (np.arange(1, _KNOTS - 1) - (_KNOTS - 1) / 2)
        gaps = smile.level * jnp.sqrt(smile.expiries) * _CORE * _SPACING * np.cosh(places)
        spreads = jnp.exp(2 * coefficients[1:-1]) * dt / gaps**2
        slopes = (coefficients[2:] - coefficients[:-2]) / 2
        return spreads**2 * (jnp.diff(coefficients, 2) ** 2 + slopes**4)


def _basis(deviations: Column) -> Float[Array, "nodes knots"]:
    """Cubic B-splines. Those beyond each end share its coefficient, so that the spline levels off there."""
    place = jnp.arcsinh(deviations / _CORE) / _SPACING + (_KNOTS - 1) / 2
    knots = np.arange(-2, _KNOTS + 2)
    distance = jnp.abs(jnp.clip(place, -1, _KNOTS)[:, None] - knots)
    splines = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
    return matmul(splines, jnp.eye(_KNOTS)[np.clip(knots, 0, _KNOTS - 1)])


class _Trial(NamedTuple):
    """`slopes` are the solution's derivatives to the coefficients, along a last axis."""

    coefficients: Coefficients
    solution: _Solution
    slopes: _Solution
    inverse: PseudoInverse


@jax.jit
def _trial(interval: _Interval, coefficients: Coefficients) -> _Trial:
    slopes, solution = jax.jacfwd(lambda x: (interval.solution(x),) * 2, has_aux=True)(coefficients)
    # The normal equations would lose the penalties in float32.
    orthogonal, triangular = jnp.linalg.qr(slopes.residuals)
    return _Trial(coefficients, solution, slopes, jax.scipy.linalg.solve_triangular(triangular, orthogonal.T))


class _Search(NamedTuple):
    steps_taken: Scalar
    best: _Trial
    step: Coefficients


def _gauss_newton(interval: _Interval) -> _Trial:
    """From a flat volatility. A step that does not lower the cost is tried again at a third of its length."""
    start = jnp.full(_KNOTS, jnp.log(interval.smile.level))
    # A step changes the cost by about its square, which rounding hides below this.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.4

    def iterate(search: _Search) -> _Search:
        trial = _trial(interval, search.best.coefficients + search.step)
        step = -matmul(trial.inverse, trial.solution.residuals)
        step /= jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1)
        lower = jnp.sum(trial.solution.residuals**2) < jnp.sum(search.best.solution.residuals**2)
        accepted = (search.steps_taken == 0) | (lower & jnp.isfinite(step).all())
        best, step = jax.tree.map(
            functools.partial(jnp.where, accepted), (trial, step), (search.best, search.step / 3)
        )
        return _Search(search.steps_taken + 1, best, step)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        moving = interval.smile.real.any() & (jnp.abs(search.step).max() > tolerance)
        return (search.steps_taken == 0) | (moving & (search.steps_taken < _MOST_STEPS))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_trial, interval, start))
    return jax.lax.while_loop(
        unfinished, iterate, _Search(0, blank._replace(coefficients=start), 0 * start)
    ).best


@jax.custom_jvp
def _implicit(interval: _Interval, best: _Trial) -> _Solution:
    """The solution, whose derivative to the `interval` takes the coefficients along. Like a step of the
    search, it leaves out the residuals times their curvature."""
    return best.solution


@_implicit.defjvp
@standard_settings()
def _implicit_slope(
    primals: tuple[_Interval, _Trial], tangents: tuple[_Interval, _Trial]
) -> tuple[_Solution, _Solution]:
    interval, best = primals

    def solution(moved: _Interval) -> _Solution:
        return moved._replace(grid=interval.grid, times=interval.times).solution(best.coefficients)

    _, direct = jax.jvp(solution, (interval,), tangents[:1])
    move = -matmul(best.inverse, direct.residuals)
    return best.solution, jax.tree.map(
        lambda change, slope: change + matmul(slope, move), direct, best.slopes
    )


def local_fit(
    smiles: Smiles, times: Float[Array, "expiries steps+1"], span: Scalar, factors: Factors | None
) -> LocalFit:
    """`times` are the `step_times`. The grid's width is two standard deviations at the time `span`."""
    width = 2 * jnp.mean(smiles.level, where=smiles.real.any(1)) * jnp.sqrt(span)
    # The solution does not depend on its grid, so a derivative need not move it.
    width = jax.lax.stop_gradient(width)
    grid = Grid.of(width * columns())

    def fit(
        state: State, terms: tuple[Smiles, Array, Factors | None, Array]
    ) -> tuple[State, tuple[Array, Vector]]:
        interval = _Interval(grid, state, *terms)
        solution = _implicit(interval, _gauss_newton(jax.lax.stop_gradient(interval)))
        return solution.state, (solution.volatilities, solution.implied)

    zeros = jnp.zeros_like(grid.y)
    today = State(zeros, jnp.zeros((0 if factors is None else factors.speeds.shape[-1], len(zeros))), zeros)
    is_first = jnp.arange(len(times)) == 0
    return LocalFit(width, *jax.lax.scan(fit, today, (smiles, times, factors, is_first))[1])
