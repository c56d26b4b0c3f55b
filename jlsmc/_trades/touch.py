"""One-touch and no-touch options, with one level or two."""

from typing import ClassVar

from .._arrays import Scalar
from .._errors import JobError
from .._spec import choice, key, positive
from .._time import Schedule, Time
from .base import schedule_key, time_key
from .watched import Level, Watched, check_corridor, corridor


class Touch(Watched):
    """A `"one_touch"` pays `amount` if the spot touches `lower` or `upper`, and a `"no_touch"` if not.

    Give one of the levels or both. It is `paid` at expiry, or a one-touch may be at the hit. `observations`
    and the window are as in `Barrier`.
    """

    type: ClassVar[str] = "touch"

    underlying: str = key("text")
    kind: str = choice("one_touch", "no_touch")
    expiry: Time = time_key()
    lower: Scalar = positive(default=None, kw_only=True)
    upper: Scalar = positive(default=None, kw_only=True)
    amount: Scalar = positive(default=1.0, kw_only=True)
    paid: str = choice("at_expiry", "at_hit", default="at_expiry", kw_only=True)
    observations: Schedule | str = schedule_key(words=("continuous",), default="continuous", kw_only=True)
    window_start: Time | None = time_key(default=None, kw_only=True)
    window_end: Time | None = time_key(default=None, kw_only=True)

    def _finish(self) -> None:
        super()._finish()
        if self.lower is None and self.upper is None:
            raise JobError("upper: is required, or lower, or both")
        check_corridor(self.lower, self.upper)
        if (self.kind, self.paid) == ("no_touch", "at_hit"):
            raise JobError("paid: a no_touch is paid at_expiry")

    def _payoff(self, spot: Scalar) -> Scalar:
        return 0.0 if self.paid == "at_hit" else self.amount

    @property
    def _rebate(self) -> Scalar:
        return self.amount if self.paid == "at_hit" else 0.0

    @property
    def _levels(self) -> tuple[Level, ...]:
        return corridor(self.lower, self.upper)

    @property
    def _knocks_in(self) -> Scalar:
        return float((self.kind, self.paid) == ("one_touch", "at_expiry"))
