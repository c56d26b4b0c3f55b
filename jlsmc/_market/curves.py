"""Discount curves in model time."""

import abc
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Module, Scalar, is_traced, materialised, namespace
from .._time import merge


class DiscountCurve(Module):
    """The prices of zero-coupon bonds, as seen on one date."""

    @abc.abstractmethod
    def log_discount(self, maturity: Scalar) -> Array:
        """The log price of the bond that pays 1 at `maturity`, in years from the valuation date."""

    def discount(self, maturity: Scalar) -> Array:
        return jnp.exp(self.log_discount(maturity))

    def interest(self, maturity: Scalar) -> Array:
        """What 1 earns up to `maturity`."""
        return jnp.expm1(-self.log_discount(maturity))


class FlatCurve(DiscountCurve):
    rate: Scalar

    def log_discount(self, maturity: Scalar) -> Array:
        return -self.rate * jnp.asarray(maturity)


def pillar_weights(
    times: Float[Array, " pillars"], at: Scalar, xp: ModuleType = jnp
) -> Float[Array, "... pillars"]:
    """The weight of each zero rate in minus the log discount factor.

    The log is linear between pillars and keeps its last slope beyond them.
    """
    starts = xp.append(0, times[:-1])
    share = xp.maximum(xp.asarray(at)[..., None] - starts, 0) / (times - starts)
    share = xp.where(times < times[-1], xp.minimum(share, 1), share)
    return -times * xp.diff(share, append=0)


def _extended(times: Array, rates: Array, later: Array) -> Array:
    xp = namespace(rates)
    edges, logs = xp.append(0, times), xp.append(0, times * rates)
    forward = (logs[-1] - logs[-2]) / (edges[-1] - edges[-2])
    return xp.append(rates, (logs[-1] + forward * (later - times[-1])) / later)


# Sensitivities differentiate this on the host, where each operation costs milliseconds.
_extended_at_once = jax.jit(_extended)


class PillarCurve(DiscountCurve):
    times: Float[Array, " pillars"]
    zero_rates: Float[Array, " pillars"]

    @classmethod
    def padded(
        cls, times: Float[np.ndarray, " pillars"], rates: Float[Array, " pillars"], step: int = 16
    ) -> "PillarCurve":
        """The same curve on a multiple of `step` pillars, so that curves of like length share a program."""
        later = times[-1] + np.arange(1, -len(times) % step + 1)
        extend = _extended_at_once if is_traced(rates) else _extended
        return cls(np.append(times, later), extend(times, rates, later))  # type: ignore[arg-type]

    def log_discount(self, maturity: Scalar) -> Array:
        return -(pillar_weights(self.times, maturity) * self.zero_rates).sum(-1)


class RolledCurve(DiscountCurve):
    """An earlier curve's forwards, seen from `time`."""

    earlier: DiscountCurve
    time: Scalar

    def log_discount(self, maturity: Scalar) -> Array:
        return materialised(self.earlier.log_discount(maturity) - self.earlier.log_discount(self.time))


class Ratio(DiscountCurve):
    numerator: DiscountCurve
    denominator: DiscountCurve

    def log_discount(self, maturity: Scalar) -> Array:
        return self.numerator.log_discount(maturity) - self.denominator.log_discount(maturity)


def on_pillars(curve: DiscountCurve) -> PillarCurve:
    """Today's curve, which may be flat, in one form."""
    if isinstance(curve, FlatCurve):
        return PillarCurve.padded(np.ones(1), namespace(curve).reshape(curve.rate, 1))
    assert isinstance(curve, PillarCurve)
    return curve


def for_calibration(curve: PillarCurve) -> PillarCurve:
    """A calibration takes far longer to compile than to run, so its curves have one length."""
    return PillarCurve.padded(np.asarray(curve.times), curve.zero_rates, 64)


def product(factors: Sequence[tuple[DiscountCurve, int]]) -> PillarCurve:
    """On the host: the curve whose bonds are the product of today's curves', each to a power."""
    curves = [on_pillars(curve) for curve, _ in factors]
    times = merge(*(curve.times for curve in curves))
    weights = [
        power * pillar_weights(own.times, times, np)  # type: ignore[arg-type]
        for own, (_, power) in zip(curves, factors, strict=True)
    ]
    rates = namespace(curves).concatenate([curve.zero_rates for curve in curves])
    return PillarCurve.padded(times, (np.hstack(weights) / times[:, None] * rates).sum(1))
