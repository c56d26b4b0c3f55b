"""Models of a spot: what the engine asks of one, the protocol without time, and geometric Brownian motion."""

import abc
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from .._arrays import Scalar
from .._market.curves import DiscountCurve
from .._market.quotes import OptionVolatilities
from .._market.volatility import Piecewise, Term, Volatility, mean_volatility, on_clock, volatility_at
from .._spec import Spec, is_built_in, key, replace, still_holds
from .._time import Clock, Times

Scalars = tuple[Scalar, ...]


def volatility_key(**options: Any) -> Scalar:
    """A volatility above 10 is a percentage that lost its sign, and would overflow."""
    return key("number", minimum=0, maximum=10, **options)


class SpotProcess(Spec):
    """What the engine asks of any model of an equity or an FX pair. Methods see one path.

    The engine adds the growth: `drift` if it is given, and else the risk-neutral one.
    """

    drift: Scalar = key("number", default=None, kw_only=True, minimum=-10, maximum=10)

    # The names of the Brownian drivers after the first, as in `ACME.variance`.
    drivers: ClassVar[tuple[str, ...]] = ()
    # The longest step, in years, that the scheme takes accurately.
    max_step: ClassVar[float] = math.inf

    def initial_factors(self) -> Scalars:
        """Today's values of the state variables other than the spot."""
        return ()

    @abc.abstractmethod
    def _volatility(self, time: Scalar, spot: Scalar, factors: Scalars) -> Scalar:
        """The spot's log-normal volatility, from `time` on."""

    @abc.abstractmethod
    def _step(
        self, start: Scalar, end: Scalar, spot: Scalar, factors: Scalars, normals: Scalars
    ) -> tuple[Scalar, Scalars]:
        """The log return without growth, whose exponential has mean 1, and the new factors."""

    def _foreign_step(
        self, start: Scalar, end: Scalar, spot: Scalar, factors: Scalars, normals: Scalars
    ) -> tuple[Scalar, Scalars]:
        """An FX pair's step under its first currency's measure. The normals have their drift already."""
        return self._step(start, end, spot, factors, normals)

    def _on_market(self, clock: Clock, spot: Scalar, growth: DiscountCurve) -> "SpotProcess":
        """The model in the form that is stepped. Today's forward is `spot` over a bond of `growth`."""
        return on_clock(self, clock)

    def _stops(self) -> Times:
        """On the host: times on which the scheme needs a step to end."""
        return np.zeros(0)

    def _jumped(self, factors: Scalars) -> Scalar:
        """The sum of the log spot's jumps so far, if the factors hold it."""
        return None

    @property
    def _lognormal(self) -> bool:
        return False

    @property
    def _term(self) -> Term | None:
        """The volatility at all times, if the law of the returns does not depend on the state."""
        return None

    @property
    def _described_by_volatility(self) -> bool:
        """Whether the law of the spot's returns depends on the state through its volatility alone."""
        return self._term is not None

    def _inner_correlation(self) -> Scalar:
        """The correlation of the first two drivers, where it is one of the model's own keys."""
        return None


class SpotModel(SpotProcess):
    """A model of an equity or an FX pair that does not depend on time. `Model` is the general protocol.

    Methods see one path. The engine adds the growth: `drift` if it is given, and else the risk-neutral one.
    """

    @abc.abstractmethod
    def spot_volatility(self, spot: Scalar, factors: Scalars) -> Scalar:
        """The spot's instantaneous log-normal volatility."""

    @abc.abstractmethod
    def step(self, spot: Scalar, factors: Scalars, dt: Scalar, normals: Scalars) -> tuple[Scalar, Scalars]:
        """The log return without growth, whose exponential has mean 1, and the new factors."""

    def _volatility(self, time: Scalar, spot: Scalar, factors: Scalars) -> Scalar:
        return self.spot_volatility(spot, factors)

    def _step(
        self, start: Scalar, end: Scalar, spot: Scalar, factors: Scalars, normals: Scalars
    ) -> tuple[Scalar, Scalars]:
        return self.step(spot, factors, end - start, normals)

    @property
    def _described_by_volatility(self) -> bool:
        kind = type(self)
        known = any(
            is_built_in(base) and "step" in vars(base)
            for base in kind.__mro__[: kind.__mro__.index(SpotModel)]
        )
        return known and still_holds(kind, "_described_by_volatility")


class GBM(SpotModel):
    """dS/S = drift dt + volatility dW, stepped exactly.

    `volatility` is a number, a term structure, or the options to calibrate one to.
    """

    type: ClassVar[str] = "gbm"

    volatility: Scalar | Volatility | OptionVolatilities = volatility_key(
        forms=(Volatility, OptionVolatilities)
    )

    def spot_volatility(self, spot: Scalar, factors: Scalars) -> Scalar:
        return self.volatility

    def step(self, spot: Scalar, factors: Scalars, dt: Scalar, normals: Scalars) -> tuple[Scalar, Scalars]:
        deviation = jnp.sqrt(dt) * jnp.asarray(self.volatility)
        return deviation * (normals[0] - deviation / 2), ()

    # The two methods above, which a subclass may override, see a term structure as one number.
    def _volatility(self, time: Scalar, spot: Scalar, factors: Scalars) -> Scalar:
        return self._flat(volatility_at(self.volatility, time)).spot_volatility(spot, factors)

    def _step(
        self, start: Scalar, end: Scalar, spot: Scalar, factors: Scalars, normals: Scalars
    ) -> tuple[Scalar, Scalars]:
        flat = self._flat(mean_volatility(self.volatility, start, end))
        return flat.step(spot, factors, end - start, normals)

    def _flat(self, volatility: Scalar) -> "GBM":
        return replace(self, volatility=volatility) if isinstance(self.volatility, Piecewise) else self

    @property
    def _lognormal(self) -> bool:
        return still_holds(type(self), "_lognormal")

    @property
    def _term(self) -> Term | None:
        return self.volatility if self._lognormal else None
