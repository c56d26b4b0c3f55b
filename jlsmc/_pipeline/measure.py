"""The last stage: exposure profiles from values, for trades and netting sets alike."""

from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import take
from .._execution.programs import compiled, under_trace
from .._measures.netting import Values, profiles
from .options import RunOptions
from .simulate import Deflators

# Measures by name, each with the axis of its estimate and deviations last.
Estimates: TypeAlias = dict[str, PyTree[Array]]


_profiles = compiled(profiles)


def measured(
    today: Values, net: Values, deflators: Deflators, options: RunOptions, real: int | None = None
) -> Estimates:
    """Of several holders. On the host they go one at a time, so that one program serves trades and sets."""
    arguments = deflators, options.blocking.scenarios, options.quantiles
    today = take(Values(today.values, today.errors), slice(1))
    if under_trace((net, deflators)):
        return options.blocking.gathered(_profiles(today, net, *arguments))
    count = net.values.shape[1]
    holders = [np.s_[:, k : k + 1] for k in range(real or count)]
    found = [_profiles(take(today, own), take(net, own), *arguments) for own in holders]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found, *found[-1:] * (count - len(found)))
