"""A payoff's kinks and jumps, read from the program that it traces to.

A kink is a `maximum`, a `minimum`, a `clip`, an `abs` or a comparison of something that moves. A jump is a
call of `above` or `below`, which marks its score and its weight by name.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Array, Float, PyTree

from .._arrays import Scalar, flatten, safe_divide
from .._market.curves import DiscountCurve
from .._market.observation import JUMP, SCORE, Observation
from .._spec import replace

_EXTREMES = {"max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}
_COMPARISONS = ("ge", "gt", "le", "lt")
# Of many candidates for an extreme, this many of the nearest are kept.
_NEAREST = 4


class Kinks(NamedTuple):
    """A kink lies where its distance is 0. A jump's score is its distance, in deviations of one move."""

    distances: list[Float[Array, ""]]
    # For each maximum, and each minimum, of several moving quantities: that one, and the next ones in order.
    best: list[list[Scalar]]
    worst: list[list[Scalar]]
    scores: list[Scalar]

    @property
    def extremes(self) -> list["Extreme"]:
        return [*(Extreme(1, own) for own in self.best), *(Extreme(-1, own) for own in self.worst)]


class Extreme(NamedTuple):
    """A maximum, whose `side` is 1, or a minimum, whose `side` is -1. `ranked` starts with its value."""

    side: int
    ranked: list[Scalar]

    def softened(self, width: Scalar) -> Array:
        """The extreme that is to be expected once close rivals have moved apart by about `width`."""
        first, *others = self.ranked
        rivals = sum(jnp.exp(-self.side * (first - x) * safe_divide(1, width)) for x in others)
        return first + self.side * width * jnp.log1p(rivals)


class ShiftedCurve(DiscountCurve):
    """A curve at `time`, with `shift` added to all its rates."""

    curve: DiscountCurve
    time: Scalar
    shift: Scalar

    def log_discount(self, maturity: Scalar) -> Array:
        return self.curve.log_discount(maturity) - self.shift * (maturity - self.time)


def flat_program(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """The program with its inner `jit`s written out, and the shapes of its outputs."""
    with jax.disable_jit():
        return jax.make_jaxpr(function, return_shape=True)(*arguments)


def mark_of(equation: JaxprEqn) -> str | None:
    return equation.params["name"] if equation.primitive.name == "name" else None


def inside_jump(equation: JaxprEqn) -> bool:
    return JUMP in str(equation.source_info.name_stack)


def _type(variable: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, variable.aval)


def _moving(program: ClosedJaxpr) -> Iterator[tuple[JaxprEqn, list[bool]]]:
    """The equations that depend on the arguments, with which of their operands do."""
    moving = set(program.jaxpr.invars)
    for equation in program.jaxpr.eqns:
        flags = [not isinstance(x, Literal) and x in moving for x in equation.invars]
        if any(flags):
            moving.update(equation.outvars)
            yield equation, flags


def market_kinks(
    function: Callable[[PyTree, Observation], PyTree], state: PyTree, market: Observation
) -> tuple[PyTree, Kinks]:
    """`function(state, market)`, with its kinks in the state, and in the spots or else in the curve."""

    def moved(state: PyTree, numbers: list[Scalar]) -> PyTree:
        if not market._quotes:
            return function(state, replace(market, _curve=ShiftedCurve(market._curve, market.time, *numbers)))
        quotes = tuple(replace(quote, spot=x) for quote, x in zip(market._quotes, numbers, strict=True))
        return function(state, replace(market, _quotes=quotes))

    return _with_kinks(moved, state, [quote.spot for quote in market._quotes] or [jnp.zeros(())])


def _with_kinks(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, Kinks]:
    """`function(*arguments)`, and its kinks in those arguments. What it closes over counts as constant."""
    program, shapes = flat_program(function, *arguments)
    kinks: list[list[Var | Literal]] = []
    scores: list[list[Var | Literal]] = []
    extremes: dict[Var, tuple[int, list[Var | Literal]]] = {}
    for equation, flags in _moving(program):
        name = equation.primitive.name
        operands = list(equation.invars)
        if mark_of(equation) == SCORE:
            scores.append(operands)
        elif inside_jump(equation) or not jnp.issubdtype(_type(operands[0]).dtype, jnp.floating):
            continue
        elif name in _EXTREMES and all(flags) and not _type(equation.outvars[0]).shape:
            # A chain of maxima is one maximum of all its operands.
            side = _EXTREMES[name]
            members = []
            for x in operands:
                members += extremes.pop(x)[1] if x in extremes and extremes[x][0] == side else [x]
            extremes[equation.outvars[0]] = side, members
        elif any(_type(x).shape for x in operands):
            continue
        elif name in ("max", "min", "abs", "clamp", *_COMPARISONS):
            kinks += map(list, itertools.pairwise(operands)) if len(operands) > 1 else [operands]
        elif name == "custom_jvp_call" and "max" in str(equation.params["call_jaxpr"]):
            kinks.append(operands[:1])
    groups = [*kinks, *(members for _, members in extremes.values()), *scores]
    count = len(program.out_avals)
    outputs = [*program.jaxpr.outvars, *itertools.chain(*groups)]
    extended = program.jaxpr.replace(
        outvars=outputs, debug_info=program.jaxpr.debug_info._replace(result_paths=("",) * len(outputs))
    )
    values = jaxpr_as_fun(ClosedJaxpr(extended, program.consts))(*jax.tree.leaves(arguments))
    rest = (jnp.asarray(x, float) for x in values[count:])
    gaps = [functools.reduce(jnp.subtract, itertools.islice(rest, len(pair))) for pair in kinks]
    ranked = [(side, _ranked(side, [*itertools.islice(rest, len(own))])) for side, own in extremes.values()]
    best, worst = ([own for side, own in ranked if side == wanted] for wanted in (1, -1))
    found = Kinks(gaps, best, worst, [x for x in rest if not x.shape])
    return flatten(shapes)[1].unflatten(values[:count]), found


def _ranked(side: int, members: list[Array]) -> list[Scalar]:
    """By insertion, which vectorises over paths where a sort does not."""
    best: list[Scalar] = []
    for x in (side * x for member in members for x in (member.ravel() if member.ndim else [member])):
        for k, other in enumerate(best):
            best[k] = jnp.maximum(other, x)
            x = jnp.minimum(other, x)
        best = [*best, x][:_NEAREST]
    return [side * x for x in best]
