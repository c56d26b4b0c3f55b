"""Whether a payoff is linear in each of its jumps, so that inner paths may integrate over them.

Every variable of the traced `step` gets the set of jumps that it is linear in. A sum joins two sets, a
product joins two that have no jump in common, and anything else on a jump's weight is not linear. The weights
of earlier events reach the state, and count as one further jump. The kernel's default width suits a spot, so
a jump must also compare a multiple, a sum or an extreme of spots with a level that does not move with them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .._estimators.kinks import inside_jump, mark_of
from .._market.observation import JUMP

_PAST = frozenset({-1})
_COPIES = {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "concatenate", "stack", "slice"}
_SUMS = _COPIES | {"add", "sub", "neg", "reduce_sum", "name"}
_OF_SPOTS = _COPIES | {"add", "neg", "max", "min", "reduce_sum", "reduce_max", "reduce_min"}


class Linearity(NamedTuple):
    """`crossed`: two jumps of one event multiply each other, so their kernels must not overlap."""

    linear: bool
    crossed: bool = False


def linearity(program: Jaxpr, states: int, spots: int, exercisable: bool) -> Linearity:
    """`program` maps the state's leaves, the spots and the rest to the state's, the flow and the survival."""
    if not any(mark_of(equation) == JUMP for equation in program.eqns):
        # A jump inside a loop or a branch is in a program of its own.
        return Linearity(JUMP not in str(program))
    if str(program).count(f"name={JUMP}") > sum(mark_of(equation) == JUMP for equation in program.eqns):
        return Linearity(False)
    if not _jumps_are_on_spots(program, program.invars[states : states + spots]):
        return Linearity(False)
    remembering: set[int] = set()
    while True:
        found = _propagated(program, dict.fromkeys((program.invars[k] for k in remembering), _PAST))
        if found is None:
            return Linearity(False)
        (*state, _, survival), crossed = found
        if (reached := {k for k, jumps in enumerate(state) if jumps}) <= remembering:
            break
        remembering |= reached
    # What is still to come is survival times a function of the state, and exercise takes a maximum of that.
    if any(survival & jumps for jumps in state) or (remembering and exercisable):
        return Linearity(False)
    return Linearity(True, crossed or bool(survival - _PAST and any(jumps - _PAST for jumps in state)))


def _propagated(program: Jaxpr, known: dict[Var, frozenset[int]]) -> tuple[list[frozenset[int]], bool] | None:
    """The outputs' jumps, and whether two were multiplied; None if any use of a jump is not linear."""

    def jumps_of(variables: Sequence[Var | Literal]) -> list[frozenset[int]]:
        return [frozenset() if isinstance(x, Literal) else known.get(x, frozenset()) for x in variables]

    crossed = False
    for number, equation in enumerate(program.eqns):
        name = equation.primitive.name
        operands = jumps_of(equation.invars)
        if mark_of(equation) == JUMP:
            known[equation.outvars[0]] = frozenset({number})
        elif any(operands):
            product = name == "mul" and not operands[0] & operands[1]
            scaled = (name == "div" and not operands[1]) or (name == "select_n" and not operands[0])
            if inside_jump(equation) or not (name in _SUMS or product or scaled):
                return None
            crossed |= product and all(jumps - _PAST for jumps in operands)
            known[equation.outvars[0]] = frozenset().union(*operands)
    return jumps_of(program.outvars), crossed


def _jumps_are_on_spots(program: Jaxpr, spots: Sequence[Var]) -> bool:
    moving, proportional = set(spots), set(spots)

    def count(equation: JaxprEqn, among: set[Var]) -> int:
        return sum(not isinstance(x, Literal) and x in among for x in equation.invars)

    entered = False
    for equation in program.eqns:
        name = equation.primitive.name
        moves = count(equation, moving)
        scales = count(equation, proportional)
        # A jump begins with its value less its level.
        if inside_jump(equation) and not entered and (name != "sub" or (moves, scales) != (1, 1)):
            if name == "convert_element_type":
                for among in (moving, proportional):
                    among.update(equation.outvars if count(equation, among) else ())
                continue
            return False
        entered = inside_jump(equation) and mark_of(equation) != JUMP
        if moves:
            moving.update(equation.outvars)
        first = bool(scales) and not isinstance(equation.invars[0], Literal) and equation.invars[0] in moving
        multiple = (moves, scales) == (1, 1) and (name == "mul" or (name == "div" and first))
        if multiple or (name in _OF_SPOTS and scales == len(equation.invars)):
            proportional.update(equation.outvars)
    return True
