"""Tests on a job's numbers, which refuse it if they are concrete, and give NaN if they are traced."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arrays import Flag, Scalar, is_traced
from .._errors import JobError
from .._planning.layout import PlannedJob
from .._spec import replace

Found = TypeVar("Found")


class Verdict(NamedTuple):
    failed: Flag
    # Called only if `failed` is concrete and true.
    message: Callable[[], str]


def on_numbers(test: Callable[..., Found], *arguments: PyTree) -> Found:
    """`test(*arguments)` with no derivative. Concrete numbers give concrete findings, inside `jit` too."""
    if is_traced(arguments):
        return test(*jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, arguments))
    with jax.core.eval_context():
        return test(*arguments)


def refuse(verdicts: Sequence[Verdict]) -> None:
    """Raises for those that are known to have failed."""
    if problems := [own.message() for own in verdicts if not is_traced(own.failed) and own.failed]:
        raise JobError(*problems)


def enforced(planned: PlannedJob, verdicts: Sequence[Verdict]) -> PlannedJob:
    refuse(verdicts)
    if not (traced := [own.failed for own in verdicts if is_traced(own.failed)]):
        return planned
    return scaled(planned, jnp.where(jnp.any(jnp.stack(traced)), jnp.nan, 1))


def scaled(planned: PlannedJob, factor: Scalar) -> PlannedJob:
    """With every trade's quantity times `factor`, which so reaches all values and derivatives."""
    groups = tuple(
        eqx.tree_at(lambda own: own.items.holding.quantity, group, factor * group.items.holding.quantity)
        for group in planned.groups
    )
    return replace(planned, groups=groups)
