"""Models of a spot: what the engine asks of one, the protocol without time, and geometric Brownian motion."""

import abc
import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Scalar, Sealed, Structure, flatten, safe_divide
from .._errors import JobError
from .._market.curves import DiscountCurve
from .._market.quotes import OptionVolatilities
from .._market.volatility import Piecewise, Term, Volatility, mean_volatility, on_clock, volatility_at
from .._spec import Spec, is_built_in, key, replace, still_holds
from .._time import Clock, Times

Scalars = tuple[Scalar, ...]
# A model states its other factors' volatilities only by its step, which is taken over this time.
_INSTANT = 1 / 365
# The name under which `jump_return` shows in a traced step.
JUMP_RETURN = "jump_return_value"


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
        if self._has_own_jumps:
            raise JobError(
                f"{type(self).__name__}.step: its jumps have another law under the FX pair's first currency, "
                "which the engine cannot derive; model the inverse pair instead, or use merton"
            )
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

    def _variance_slope(self, time: Scalar, spot: Scalar, factors: Scalars, correlations: Scalars) -> Scalar:
        """The change in the squared volatility that comes with a change of 1 in the log spot.

        `correlations` are those of the model's drivers with its first one.
        """
        deviation = self._volatility(time, spot, factors) * _INSTANT**0.5

        def variance(shock: Scalar) -> Scalar:
            normals = tuple(shock * correlation for correlation in correlations)
            moved = self._step(time, time + _INSTANT, spot, factors, normals)[1] if factors else ()
            return jnp.square(self._volatility(time, spot * (1 + deviation * shock), moved)).astype(float)

        return safe_divide(jax.jvp(variance, (jnp.zeros(()),), (jnp.ones(()),))[1], deviation)

    def _typical_volatility(self, time: Scalar, todays_spot: Scalar) -> Scalar:
        """The size of the volatility at `time`, whatever it is on one path."""
        return self._volatility(
            time, todays_spot, tuple(jnp.asarray(x, float) for x in self.initial_factors())
        )

    def _without_derivative(self) -> dict[str, str]:
        """On the host: the keys to which paths have no derivative at these numbers, with the reasons."""
        return {}

    @property
    def _has_own_jumps(self) -> bool:
        """Whether a user's step calls `jump_return`."""
        return not is_built_in(type(self)) and _calls_jump_return(flatten(Sealed.of(self))[1], _types(self))

    @property
    def _exact(self) -> bool:
        """Whether a step of any length up to `max_step` has the model's own law."""
        return self._lognormal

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


def _types(model: SpotProcess) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in Sealed.of(model).numbers)


@functools.lru_cache(maxsize=256)
def _calls_jump_return(structure: Structure, types: tuple[jax.ShapeDtypeStruct, ...]) -> bool:
    def step(numbers: tuple[Scalar, ...], x: Scalar) -> tuple[Scalar, Scalars]:
        model = structure.unflatten(numbers).value
        factors = tuple(x + first for first in model.initial_factors())
        return model._step(x, 2 * x, x, factors, (x,) * (1 + len(model.drivers)))

    return JUMP_RETURN in str(jax.make_jaxpr(step)(types, 1.0))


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
