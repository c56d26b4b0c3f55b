"""The protocol for a user's model of a spot or of rates, and the rate model that the engine makes of one."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Module, Scalar, Sealed, materialised, safe_divide
from .._errors import JobError
from .._market.curves import DiscountCurve
from .._spec import key
from .spot import Scalars, SpotProcess

# The bank account's trapezoid rule is exact to the third power of a step, which is enough for a quarter.
_LONGEST_STEP = 0.25
# A displaced or a CEV spot has a log-normal volatility without bound near 0, which would overflow a bridge.
_MOST_VOLATILITY = 10.0


class Model(SpotProcess):
    """Your own model, for scenarios and for pricing. Methods see one path, and `time` is in years from today.

    The `state` of a spot's model is the spot and then its other factors. The engine adds the spot's growth:
    `drift` if it is given, and else the risk-neutral one. A model that defines `log_bond` is one of rates.
    Its `state` is its factors, and the engine shifts its short rate so as to fit today's curve. There,
    `risk_premium` is added to the drift of each driver.
    """

    risk_premium: Scalar = key("number", default=None, kw_only=True)

    @abc.abstractmethod
    def step(self, time: Scalar, dt: Scalar, state: Scalars, normals: Scalars) -> Scalars:
        """The state at `time + dt`, under the risk-neutral measure. A spot must keep its mean."""

    @abc.abstractmethod
    def volatility_at(self, time: Scalar, state: Scalars) -> Scalar:
        """The instantaneous volatility, without jumps: log-normal for a spot, normal for a short rate."""

    def log_bond(self, time: Scalar, maturity: Scalar, state: Scalars) -> Scalar:
        """For a model of rates: the log price of the bond that pays 1 at `maturity`."""
        return None

    def _finish(self) -> None:
        if self._of_rates and self.drift is not None:
            raise JobError("drift: is for a spot; a model of rates takes a risk_premium")
        if not self._of_rates and self.risk_premium is not None:
            raise JobError("risk_premium: is for rates; a model of a spot takes a drift")

    @property
    def _of_rates(self) -> bool:
        return type(self).log_bond is not Model.log_bond

    def _volatility(self, time: Scalar, spot: Scalar, factors: Scalars) -> Scalar:
        return jnp.minimum(self.volatility_at(time, (spot, *factors)), _MOST_VOLATILITY)

    def _step(
        self, start: Scalar, end: Scalar, spot: Scalar, factors: Scalars, normals: Scalars
    ) -> tuple[Scalar, Scalars]:
        moved, *others = self.step(start, end - start, (spot, *factors), normals)
        # A spot that reaches 0 stays just above it, where logs and their derivatives are finite.
        return jnp.log(jnp.maximum(moved, 1e-12) / spot), tuple(others)

    def _factors(self) -> "ShiftedRates":
        return ShiftedRates(Sealed.of(self), 0.0 if self.risk_premium is None else self.risk_premium)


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
        model, moved = self.sealed.value, self.moved(factors, start, end - start, normals)
        forward = -_slope(lambda maturity: model.log_bond(start, maturity, factors), _just_after(end))
        return moved, (self.short_rate(end, moved) - forward) * (end - start) / 2

    def moved(self, factors: Scalars, start: Scalar, dt: Scalar, normals: Scalars) -> Scalars:
        return tuple(jnp.asarray(x, float) for x in self.sealed.value.step(start, dt, factors, normals))

    def shaken(self, factors: Scalars, time: Scalar, dt: Scalar, increments: Scalars) -> Scalars:
        """The factors after some Brownian increments of variance `dt`, without their drift."""
        normals = tuple(safe_divide(increment, jnp.sqrt(dt)) for increment in increments)
        moved, still = (self.moved(factors, time, dt, tuple(k * z for z in normals)) for k in (1, 0))
        return tuple(x + a - b for x, a, b in zip(factors, moved, still, strict=True))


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
