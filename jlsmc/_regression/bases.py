"""Bases: each looks at the data once, and returns the function that gives a row of the design matrix."""

import abc
import itertools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, safe_divide, safe_sqrt
from .._spec import Spec, checked_part, key
from .splines import bspline_pieces, increasing, spline_row

Features: TypeAlias = Callable[[Float[Array, " regressors"]], Float[Array, " columns"]]


class Slopes(NamedTuple):
    """The targets' pathwise derivatives along some `directions` in the space of the regressors."""

    directions: Float[Array, "scenarios directions regressors"]
    values: Float[Array, "scenarios directions"]


class Sample(NamedTuple):
    """The data of a regression. It carries no derivative: a basis is a choice of the estimator."""

    regressors: Float[Array, "scenarios regressors"]
    targets: Float[Array, " scenarios"]
    weights: Float[Array, " scenarios"]
    slopes: Slopes | None = None

    def mean(self, values: Float[Array, "scenarios *rest"]) -> Float[Array, "*rest"]:
        """The weighted mean over the scenarios."""
        return safe_divide(jnp.sum(self.weights * values.T, -1).T, self.weights.sum())


class Basis(Spec):
    """Subclass it for your own basis."""

    @abc.abstractmethod
    def features(self, sample: Sample) -> Features:
        """A function from one scenario's regressors to its row; an Equinox module if it holds arrays."""


class Scaling(eqx.Module):
    """The paper's min-max scaling to [-1, 1]. A constant regressor becomes 0."""

    centre: Float[Array, " regressors"]
    factor: Float[Array, " regressors"]

    @classmethod
    def of(cls, sample: Sample) -> "Scaling":
        counted = (sample.weights > 0)[:, None] | (sample.weights.sum() == 0)
        low = jnp.min(sample.regressors, 0, initial=jnp.inf, where=counted)
        high = jnp.max(sample.regressors, 0, initial=-jnp.inf, where=counted)
        varies = high - low > 100 * jnp.finfo(low.dtype).eps * jnp.abs(high)
        return cls((low + high) / 2, safe_divide(2, jnp.where(varies, high - low, 0)))

    def __call__(self, regressors: Float[Array, "... regressors"]) -> Float[Array, "... regressors"]:
        return (regressors - self.centre) * self.factor


class ForsytheFeatures(eqx.Module):
    """Products, up to a total degree, of each regressor's polynomials from the three-term recurrence."""

    scaling: Scaling
    shifts: Float[Array, "degree regressors"]
    norms: Float[Array, "degree regressors"]

    @classmethod
    def of(cls, sample: Sample, degree: int) -> "ForsytheFeatures":
        """Orthonormal on the sample (Forsythe, 1957). Degrees that its points cannot carry are zero."""
        scaling = Scaling.of(sample)
        x = scaling(sample.regressors)

        def next_degree(
            carry: tuple[Array, Array, Array], _: None
        ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
            before, current, norm = carry
            shift = sample.mean(x * current**2)
            raw = (x - shift) * current - norm * before
            square = sample.mean(raw**2)
            norm = safe_sqrt(jnp.where(square > 100 * jnp.finfo(x.dtype).eps, square, 0))
            return (current, safe_divide(raw, norm), norm), (shift, norm)

        start = jnp.zeros_like(x), jnp.ones_like(x), jnp.zeros_like(x[0])
        return cls(scaling, *jax.lax.scan(next_degree, start, length=degree)[1])

    def __call__(self, regressors: Float[Array, " regressors"]) -> Float[Array, " columns"]:
        x = self.scaling(regressors)
        degree = len(self.shifts)
        rows = [jnp.zeros_like(x), jnp.ones_like(x)]
        for k in range(degree):
            rows.append(
                ((x - self.shifts[k]) * rows[-1] - self.norms[k - 1] * rows[-2])
                * safe_divide(1, self.norms[k])
            )
        table = jnp.stack(rows[1:])
        terms = (
            term
            for total in range(degree + 1)
            for term in itertools.combinations_with_replacement(range(len(x)), total)
        )
        powers = np.array([np.bincount(np.array(term, int), minlength=len(x)) for term in terms])
        return math.prod(table[powers[:, k], k] for k in range(len(x)))  # type: ignore[return-value]


def _degree_key(default: int) -> int:
    return key("integer", default=default, minimum=0, maximum=20)


class Polynomial(Basis):
    """Forsythe's orthogonal polynomials in the min-max scaled regressors, up to a total degree."""

    type: ClassVar[str] = "polynomial"

    degree: int = _degree_key(3)

    def features(self, sample: Sample) -> Features:
        return ForsytheFeatures.of(sample, self.degree)


class DummyFeatures(eqx.Module):
    level: Scalar
    below: ForsytheFeatures
    above: ForsytheFeatures

    def __call__(self, regressors: Float[Array, " regressors"]) -> Float[Array, " columns"]:
        dummy = regressors[0] >= self.level
        return jnp.concatenate(
            [jnp.where(dummy, 0, self.below(regressors)), jnp.where(dummy, self.above(regressors), 0)]
        )


class StrikeDummy(Basis):
    """The paper's hockey stick: one polynomial where the first regressor is below `strike`, one above."""

    type: ClassVar[str] = "strike_dummy"

    strike: Scalar = key("number")
    degree: int = _degree_key(3)

    def features(self, sample: Sample) -> Features:
        dummy = sample.regressors[:, 0] >= self.strike
        below, above = (
            ForsytheFeatures.of(sample._replace(weights=sample.weights * side), self.degree)
            for side in (~dummy, dummy)
        )
        return DummyFeatures(jnp.asarray(self.strike), below, above)


class SplineFeatures(eqx.Module):
    knots: Float[Array, " knots"]
    pieces: Float[Array, "pieces 4 splines"]
    others: ForsytheFeatures | None

    def __call__(self, regressors: Float[Array, " regressors"]) -> Float[Array, " columns"]:
        row = spline_row(self.knots, self.pieces, regressors[0])
        return row if self.others is None else jnp.outer(self.others(regressors[1:]), row).ravel()


class Spline(Basis):
    """Cubic splines in the first regressor, times polynomials of `degree` in the others.

    The knots cut the sample into `intervals` of equal count, and the fit is linear beyond its range.
    """

    type: ClassVar[str] = "spline"

    intervals: int = key("integer", default=12, minimum=1, maximum=200)
    degree: int = _degree_key(1)

    def features(self, sample: Sample) -> Features:
        counted = (sample.weights > 0) | (sample.weights.sum() == 0)
        first = jnp.where(counted, sample.regressors[:, 0], jnp.nan)
        knots = increasing(jnp.nanquantile(first, jnp.linspace(0, 1, self.intervals + 1)))
        rest = sample._replace(regressors=sample.regressors[:, 1:])
        return SplineFeatures(
            knots,
            bspline_pieces(knots),
            ForsytheFeatures.of(rest, self.degree) if rest.regressors.shape[1] else None,
        )


class Differential(Basis):
    """Fits `basis` to the payoffs' pathwise derivatives as well as to their values.

    See Huge and Savine, "Differential machine learning" (2020). At a `weight` of 1 the two kinds of
    residual count alike, each relative to its own variance.
    """

    type: ClassVar[str] = "differential"

    basis: Basis = eqx.field(default_factory=Polynomial)
    weight: Scalar = key("number", default=1.0, minimum=0)

    def _finish(self) -> None:
        checked_part("basis", self.basis, Basis)

    def features(self, sample: Sample) -> Features:
        return self.basis.features(sample)
