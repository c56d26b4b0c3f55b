"""The one place where a jump is smoothed.

A step has no derivative for autodiff to see. Derivatives therefore come from a second evaluation in
which every step is a narrow ramp: the state then moves continuously from one side to the other, and
whatever depends on it, however non-linearly, picks up the whole jump.
"""

import enum
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Scalar, Tree
from .._execution.custom_derivatives import with_derivatives_of

Output = TypeVar("Output")


class Smoothing(enum.Enum):
    """How a step is evaluated. The value is half the width, in standard deviations of one move."""

    SHARP = 0.0
    # Monotone, so that a survival weight stays between 0 and 1.
    RAMP = 0.3
    # A fourth-order kernel. It overshoots, so it suits only payoffs that are linear in each step; for
    # those it integrates over the jump, with a bias proportional to the fourth power of its width.
    INTEGRATED = 0.4


def kernel_stretch(replicate: Scalar, smoothing: Smoothing, among: int = 4) -> Array:
    """What multiplies a replicate's width: one of every `among` replicates has a wider kernel, or ramp.

    The others have a quarter of the bias b of the usual width, and the wide one brings their mean back to b.
    That mean over `among` replicates has a standard error of 3b/4, so their spread measures the bias on the
    trade in hand.
    """
    bias = jnp.where(replicate % among == among - 1, 0.25 + 0.75 * among, 0.25)
    return bias ** (1 / 4 if smoothing is Smoothing.INTEGRATED else 1 / 2)


def step(distance: Scalar, move: Scalar, smoothing: Smoothing) -> Array:
    """1 where `distance` >= 0 and 0 elsewhere; `move` is the standard deviation of one move in it."""
    sharp = jnp.where(distance >= 0, 1.0, 0.0)
    if smoothing is Smoothing.SHARP:
        return sharp
    width = jax.lax.stop_gradient(smoothing.value * move)
    u = jnp.clip(distance * (1 / jnp.where(width > 0, width, 1)), -1, 1)
    square = u * u
    odd = 0.75 - square / 4 if smoothing is Smoothing.RAMP else (45 - square * (50 - 21 * square)) / 32
    return jnp.where(width > 0, 0.5 + u * odd, sharp)


def with_ramp_derivative(function: Callable[[Tree, Smoothing], Output], argument: Tree) -> Output:
    """`function(argument, SHARP)`, with the derivative of `function(argument, RAMP)`."""

    def sharp(argument: Tree) -> Output:
        return function(argument, Smoothing.SHARP)

    def ramped(argument: Tree) -> Output:
        return function(argument, Smoothing.RAMP)

    return with_derivatives_of(sharp, ramped, ramped, argument)
