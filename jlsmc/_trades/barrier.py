"""Options with one barrier or two."""

from typing import ClassVar

import jax.numpy as jnp

from .._arrays import Scalar
from .._spec import choice, key, non_negative, positive
from .._time import Schedule, Time
from .base import option_key, schedule_key, sign, time_key
from .watched import Level, Watched, check_corridor, corridor


class _BarrierOption(Watched):
    underlying: str = key("text")
    option: str = option_key()
    strike: Scalar = non_negative()
    expiry: Time = time_key()

    def _payoff(self, spot: Scalar) -> Scalar:
        return jnp.maximum(sign(self.option) * (spot - self.strike), 0)

    @property
    def _kinks(self) -> tuple[Scalar, ...]:
        return (self.strike,)


class Barrier(_BarrierOption):
    """A European option that a touch of `barrier` ends (out) or starts (in).

    An out pays its `rebate` at the hit; an in that is never hit pays it at expiry. Continuous
    `observations` last from `window_start` to `window_end`: by default from today to the expiry. A window
    that opened in the past has been hit by any fixing since then.
    """

    type: ClassVar[str] = "barrier"

    kind: str = choice("up_and_out", "up_and_in", "down_and_out", "down_and_in", codes=(1, 2, -1, -2))
    barrier: Scalar = positive()
    observations: Schedule | str = schedule_key(words=("continuous",))
    rebate: Scalar = non_negative(default=0.0)
    window_start: Time | None = time_key(default=None, kw_only=True)
    window_end: Time | None = time_key(default=None, kw_only=True)

    @property
    def _rebate(self) -> Scalar:
        return self.rebate

    @property
    def _levels(self) -> tuple[Level, ...]:
        return (Level(self.barrier, self._side),)

    @property
    def _side(self) -> Scalar:
        """1 for up and -1 for down. In compiled code `kind` is that number, doubled for an in."""
        if not isinstance(self.kind, str):
            return jnp.sign(self.kind)
        return 1 if self.kind.startswith("up") else -1

    @property
    def _knocks_in(self) -> Scalar:
        return float(self.kind.endswith("in")) if isinstance(self.kind, str) else jnp.abs(self.kind) - 1


class DoubleBarrier(_BarrierOption):
    """A European option that a touch of `lower` or of `upper` ends (`"out"`) or starts (`"in"`).

    Its other keys are as in `Barrier`.
    """

    type: ClassVar[str] = "double_barrier"

    kind: str = choice("out", "in")
    lower: Scalar = positive()
    upper: Scalar = positive()
    observations: Schedule | str = schedule_key(words=("continuous",))
    rebate: Scalar = non_negative(default=0.0)
    window_start: Time | None = time_key(default=None, kw_only=True)
    window_end: Time | None = time_key(default=None, kw_only=True)

    def _finish(self) -> None:
        super()._finish()
        check_corridor(self.lower, self.upper)

    @property
    def _rebate(self) -> Scalar:
        return self.rebate

    @property
    def _levels(self) -> tuple[Level, ...]:
        return corridor(self.lower, self.upper)

    @property
    def _knocks_in(self) -> Scalar:
        return float(self.kind == "in")
