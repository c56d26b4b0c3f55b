"""Models of a spot: the protocol, and geometric Brownian motion."""

import abc
import math
from typing import Any, ClassVar

import jax.numpy as jnp

from .._arrays import Scalar
from .._spec import Spec, is_built_in, key, still_holds

Scalars = tuple[Scalar, ...]


def volatility_key(**options: Any) -> Scalar:
    """A volatility above 10 is a percentage that lost its sign, and would overflow."""
    return key("number", minimum=0, maximum=10, **options)


class SpotModel(Spec):
    """A scenario model for an equity or an FX pair. Subclass it for your own; methods see one path.

    The engine adds the growth: `drift` if it is given, and else the risk-neutral one.
    """

    drift: Scalar = key("number", default=None, kw_only=True, minimum=-10, maximum=10)

    # The names of the Brownian drivers after the spot's own, as in `ACME.variance`.
    drivers: ClassVar[tuple[str, ...]] = ()
    # The longest step, in years, that the scheme takes accurately.
    max_step: ClassVar[float] = math.inf

    def initial_factors(self) -> Scalars:
        """Today's values of the state variables other than the spot."""
        return ()

    @abc.abstractmethod
    def spot_volatility(self, spot: Scalar, factors: Scalars) -> Scalar:
        """The spot's instantaneous log-normal volatility."""

    @abc.abstractmethod
    def step(self, spot: Scalar, factors: Scalars, dt: Scalar, normals: Scalars) -> tuple[Scalar, Scalars]:
        """The log return without growth, whose exponential has mean 1, and the new factors."""

    def _volatility(self, time: Scalar, spot: Scalar, factors: Scalars) -> Scalar:
        """What the engine calls in place of `spot_volatility`."""
        return self.spot_volatility(spot, factors)

    def _step(
        self, start: Scalar, end: Scalar, spot: Scalar, factors: Scalars, normals: Scalars
    ) -> tuple[Scalar, Scalars]:
        """What the engine calls in place of `step`."""
        return self.step(spot, factors, end - start, normals)

    @property
    def _lognormal(self) -> bool:
        return isinstance(self, GBM) and still_holds(type(self), "_lognormal")

    @property
    def _described_by_volatility(self) -> bool:
        """Whether the law of the spot's returns depends on the state through its volatility alone."""
        kind = type(self)
        known = any(
            is_built_in(base) and "step" in vars(base)
            for base in kind.__mro__[: kind.__mro__.index(SpotModel)]
        )
        return known and still_holds(kind, "_described_by_volatility")

    def _inner_correlation(self) -> Scalar:
        """The correlation of the first two drivers, where it is one of the model's own keys."""
        return None


class GBM(SpotModel):
    """dS/S = drift dt + volatility dW, stepped exactly."""

    type: ClassVar[str] = "gbm"

    volatility: Scalar = volatility_key()

    def spot_volatility(self, spot: Scalar, factors: Scalars) -> Scalar:
        return self.volatility

    def step(self, spot: Scalar, factors: Scalars, dt: Scalar, normals: Scalars) -> tuple[Scalar, Scalars]:
        deviation = self.volatility * jnp.sqrt(dt)
        return deviation * (normals[0] - deviation / 2), ()
