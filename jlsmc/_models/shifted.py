"""The curves of a user's model of rates, shifted to fit the market's."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Module, Scalar, Sealed, materialised, safe_divide
from .._market.curves import DiscountCurve
from .gaussian import GaussianModel, GaussianRates
from .model import Model, Scalars

# The bank account's trapezoid rule is exact to the third power of a step, which is enough for a quarter.
_LONGEST_STEP = 0.25


class ShiftedRates(Module):
    """A user's short rate plus the function of time that fits a curve at an origin. With P the model's bonds,

        bond(t, T) = P(t, T, state) curve(T) P(origin, t, first) / (curve(t) P(origin, T, first))

    (Brigo and Mercurio, "A deterministic-shift extension of analytically tractable and time-homogeneous
    short-rate models", 2001). `first` is the model's initial state.
    """

    sealed: Sealed[Model]
    risk_premium: Scalar

    @property
    def size(self) -> int:
        return len(self.initial())

    @property
    def max_step(self) -> float:
        return min(self.sealed.value.max_step, _LONGEST_STEP)

    def initial(self) -> Scalars:
        return tuple(self.sealed.value.initial_factors())

    def volatility(self, time: Scalar, factors: Scalars) -> Scalar:
        return self.sealed.value.volatility_at(time, factors)

    def short_rate(self, time: Scalar, factors: Scalars) -> Array:
        """The model's own, without the shift."""
        return -_slope(
            lambda maturity: self.sealed.value.log_bond(time, maturity, factors), _just_after(time)
        )

    def curve(self, base: DiscountCurve, origin: Scalar, time: Scalar, factors: Scalars) -> DiscountCurve:
        """The curve at `time`, for a model fitted to `base` at `origin`."""
        return _ShiftedCurve(self.sealed, base, origin, time, factors)

    def step(self, factors: Scalars, start: Scalar, end: Scalar, normals: Scalars) -> tuple[Scalars, Array]:
        """The factors at `end`, and the bank account's log growth beyond the step's bond yield.

        That is the trapezoid rule on the short rate less its forward, which is 0 at the step's start.
        """
        model = self.sealed.value
        moved = self.moved(factors, start, end - start, normals)
        forward = -_slope(lambda maturity: model.log_bond(start, maturity, factors), _just_after(end))
        return moved, (self.short_rate(end, moved) - forward) * (end - start) / 2

    def moved(self, factors: Scalars, start: Scalar, dt: Scalar, normals: Scalars) -> Scalars:
        return tuple(jnp.asarray(x, float) for x in self.sealed.value.step(start, dt, factors, normals))

    def shaken(self, factors: Scalars, time: Scalar, dt: Scalar, increments: Scalars) -> Scalars:
        """The factors after some Brownian increments of variance `dt`, without their drift."""
        normals = tuple(safe_divide(increment, jnp.sqrt(dt)) for increment in increments)
        moved, still = (self.moved(factors, time, dt, tuple(k * z for z in normals)) for k in (1, 0))
        return tuple(x + a - b for x, a, b in zip(factors, moved, still, strict=True))


Rates: TypeAlias = GaussianRates | ShiftedRates


def rates_of(model: Model) -> Rates:
    """A model of rates, once it is `on_clock`, as the engine steps it. Hull-White's bank account is exact."""
    if isinstance(model, GaussianModel) and model._as_built_in:
        return model._gaussian()
    return ShiftedRates(Sealed.of(model), 0.0 if model.risk_premium is None else model.risk_premium)


def _just_after(time: Scalar) -> Scalar:
    """An instant ahead, where a bond formula's `where` for a zero tenor no longer hides its slope."""
    return time + 1e-5 * (1 + time)


def _slope(function: Callable[[Scalar], Scalar], at: Scalar) -> Array:
    at = jnp.asarray(at, float)
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


class _ShiftedCurve(DiscountCurve):
    sealed: Sealed[Model]
    base: DiscountCurve
    origin: Scalar
    time: Scalar
    factors: Scalars

    def log_discount(self, maturity: Scalar) -> Array:
        model = self.sealed.value
        first = tuple(jnp.asarray(x, float) for x in model.initial_factors())

        def shift(time: Scalar) -> Array:
            return self.base.log_discount(time) - model.log_bond(self.origin, time, first)

        def bond(maturity: Scalar) -> Array:
            known = materialised(shift(maturity) - shift(self.time))
            return known + model.log_bond(self.time, maturity, self.factors)

        return jnp.vectorize(bond)(jnp.maximum(maturity, self.time))
