"""The steps of a path through a trade's life."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._time import Times, locate

# In place of a step's event: not even a barrier that is always watched sees its end.
UNSEEN = -2


class Steps(NamedTuple):
    """Each step ends on one of the `events`, or on -1. Padding repeats the last, and is not `real`."""

    starts: Float[Array, " steps"]
    ends: Float[Array, " steps"]
    events: Int[Array, " steps"]
    real: Bool[Array, " steps"]

    @classmethod
    def through(cls, nodes: Times, events: Times, size: int) -> "Steps":
        """From each of `nodes`, which begin with 0, to the next."""
        count = len(nodes) - 1
        nodes = nodes if len(nodes) > 1 else np.array([0.0, 1.0])
        k = np.minimum(np.arange(size), len(nodes) - 2)
        return cls(nodes[k], nodes[k + 1], locate(nodes[k + 1], events), np.arange(size) < count)  # type: ignore[arg-type]
