"""A function whose derivatives are those of two others: one in forward mode, and one in reverse.

JAX lets a function have either rule, and not both. So its tangent is a linear primitive, whose evaluation is
one rule and whose transpose is the other. A rule is traced only if it is used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._arrays import Tree, flatten
from .first_order import differentiable_once
from .settings import standard_settings

Output = TypeVar("Output")
Arrays: TypeAlias = Sequence[Array]


class _Rules(NamedTuple):
    """At the first `primals` operands, `push` maps the others to tangents of these `shapes`.

    `pull` is its transpose, and takes None for a cotangent that is 0.
    """

    primals: int
    push: Callable[[Arrays, Arrays], Arrays]
    pull: Callable[[Arrays, Sequence[Array | None]], Arrays]
    shapes: tuple[jax.core.ShapedArray, ...]


def with_derivatives_of(
    function: Callable[[Tree], Output],
    forward: Callable[[Tree], Output],
    reverse: Callable[[Tree], Output],
    argument: Tree,
) -> Output:
    """`function(argument)`. All three have outputs of one structure, and close over nothing traced."""
    numbers, rest = eqx.partition(argument, eqx.is_array)
    leaves, structure = flatten(differentiable_once(numbers))

    def call(function: Callable[[Tree], Output], leaves: Arrays) -> Output:
        return function(eqx.combine(structure.unflatten(leaves), rest))

    @standard_settings()
    def derivative(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Output, Output]:
        outputs, output_structure = flatten(primal(*primals))
        inexact = [k for k, x in enumerate(outputs) if eqx.is_inexact_array(x)]
        # Leaves that do not move stay out of the derivative, which spares their share of the work.
        moving = [k for k, move in enumerate(tangents[0]) if not isinstance(move, SymbolicZero)]

        def of_moving(rule: Callable[[Tree], Output], at: Arrays, wanted: list[int], moved: Arrays) -> Arrays:
            found = jax.tree.leaves(call(rule, _replaced(at, moving, moved)))
            return [found[k] for k in wanted]

        @standard_settings()
        def push(at: Arrays, moves: Arrays) -> Arrays:
            rule = functools.partial(of_moving, forward, at, inexact)
            return jax.jvp(rule, ([at[k] for k in moving],), (list(moves),))[1]

        @standard_settings()
        def pull(at: Arrays, cotangents: Sequence[Array | None]) -> Arrays:
            given = {k: x for k, x in zip(inexact, cotangents, strict=True) if x is not None}
            rule = functools.partial(of_moving, reverse, at, list(given))
            return jax.vjp(rule, [at[k] for k in moving])[1](list(given.values()))[0]

        rules = _Rules(len(leaves), push, pull, tuple(jax.typeof(outputs[k]) for k in inexact))
        moves = _tangent.bind(*primals[0], *(tangents[0][k] for k in moving), rules=rules)
        zeros = [zero_from_primal(x, symbolic_zeros=True) for x in outputs]
        return output_structure.unflatten(outputs), output_structure.unflatten(
            _replaced(zeros, inexact, moves)
        )

    primal = jax.custom_jvp(functools.partial(call, function))
    primal.defjvp(derivative, symbolic_zeros=True)
    return primal(leaves)


def _replaced(arrays: Arrays, places: list[int], others: Arrays) -> list[Array]:
    changes = dict(zip(places, others, strict=True))
    return [changes.get(k, x) for k, x in enumerate(arrays)]


def _evaluate(*operands: Array, rules: _Rules) -> Arrays:
    return rules.push(operands[: rules.primals], operands[rules.primals :])


def _transpose(cotangents: Arrays, *operands: Array, rules: _Rules) -> list[Array | None]:
    given = [None if isinstance(x, ad.Zero) else x for x in cotangents]
    found = zip(rules.pull(operands[: rules.primals], given), operands[rules.primals :], strict=True)
    return [*[None] * rules.primals, *(x if ad.is_undefined_primal(move) else None for x, move in found)]


def _batch(operands: Arrays, axes: Sequence[int | None], *, rules: _Rules) -> tuple[Arrays, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    of_primals, of_moves = list(axes[: rules.primals]), list(axes[rules.primals :])

    def push(at: Arrays, moves: Arrays) -> Arrays:
        return jax.vmap(rules.push, (of_primals, of_moves))(list(at), list(moves))

    def pull(at: Arrays, cotangents: Sequence[Array | None]) -> Arrays:
        found = jax.vmap(rules.pull, (of_primals, 0))(list(at), cotangents)
        pairs = zip(found, of_moves, strict=True)
        return [x.sum(0) if axis is None else jnp.moveaxis(x, 0, axis) for x, axis in pairs]

    shapes = tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in rules.shapes)
    return _tangent.bind(*operands, rules=_Rules(rules.primals, push, pull, shapes)), [0] * len(shapes)


_tangent = Primitive("jlsmc_tangent")
_tangent.multiple_results = True
_tangent.def_impl(_evaluate)
_tangent.def_abstract_eval(lambda *_, rules: rules.shapes)
mlir.register_lowering(_tangent, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_tangent] = _transpose
batching.primitive_batchers[_tangent] = _batch
