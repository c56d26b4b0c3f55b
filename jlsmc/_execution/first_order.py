"""Refuses a second derivative.

On one path a payoff, or an exposure, is made of straight pieces. All of its curvature lies at the kinks
between them, which no path hits, so a second pass of autodiff finds a wrong number, and often exactly 0.
"""

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._arrays import Tree, is_traced
from .._errors import JobError


def differentiable_once(tree: Tree) -> Tree:
    """The tree itself. A derivative of a derivative through it raises a `JobError`."""
    traced, rest = eqx.partition(tree, lambda x: is_traced(x) and eqx.is_inexact_array(x))
    leaves, structure = jax.tree.flatten(traced)
    return eqx.combine(jax.tree.unflatten(structure, _first(leaves)), rest) if leaves else tree


@jax.custom_jvp
def _first(leaves: list[Array]) -> list[Array]:
    return leaves


@jax.custom_jvp
def _second(leaves: list[Array]) -> list[Array]:
    return leaves


def _pass_on(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
    return _second(*primals), tangents[0]


def _refuse(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
    if not all(isinstance(move, SymbolicZero) for move in tangents[0]):
        raise JobError(
            "job: autodiff cannot take a second derivative through paths, since it finds no curvature at a "
            "kink; ask for it in report.gamma"
        )
    return _second(*primals), tangents[0]


_first.defjvp(_pass_on, symbolic_zeros=True)
_second.defjvp(_refuse, symbolic_zeros=True)
