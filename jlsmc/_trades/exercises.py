"""What became of an option's past exercise dates."""

from typing import Any

import numpy as np

from .._errors import JobError
from .._time import MINUTE, Clock, Time, Times
from .base import time_key

# Holidays move a date by up to a week. The half day covers every day count.
HOLIDAY_ROLL = 7.5 / 365


def exercised_key() -> Any:
    return time_key(default=None, kw_only=True, words=("false",))


def taken_exercise(clock: Clock, exercised: Time | None, exercises: Times) -> int | None:
    """The place among `exercises` of the one that the key `exercised` names, if it names one."""
    if exercised is None or exercised == "false":
        return None
    try:
        time = clock.time(exercised)
    except ValueError as error:
        raise JobError(f"exercised: {error}") from None
    if time > MINUTE:
        raise JobError(f"exercised: {exercised} has not come yet")
    nearest = int(np.abs(exercises - time).argmin())
    if abs(exercises[nearest] - time) > HOLIDAY_ROLL:
        raise JobError(
            f"exercised: {exercised} is not among the exercises; the nearest is "
            f"{clock._label(exercises[nearest])}"
        )
    return nearest


def remaining(exercises: Times) -> Times:
    """Those from today on; or of an option that has expired, its last."""
    return exercises[exercises >= min(exercises[-1], 0)]


def settled(exercise: float) -> Times:
    """The events of an option that has been exercised for cash, which is paid even if that was today."""
    return np.array([min(exercise, -2 * MINUTE)])
