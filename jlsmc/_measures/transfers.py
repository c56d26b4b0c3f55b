"""The balance under a minimum transfer, and the derivative of its jumps.

A transfer is all or nothing, so the exposure jumps where a call crosses the minimum. A ramp in place of that
jump would give balances that no agreement allows, and every later transfer would be decided on those.

So the balance stays exact, and each scenario also follows a second one, in which one transfer close to the
minimum went the other way. The jump's part of a derivative is the change in that outcome's chance, times the
difference that it makes to the measure (smoothed perturbation analysis: Gong and Ho, 1987). The two balances
meet again at their next common transfer. If another call comes close before then, a draw keeps one of the two
alternatives and scales up its chance (Arya, Schauer, Schäfer and Rackauckas, 2022).
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import safe_divide
from .._market.smoothing import Smoothing, step
from .._sampling.hashing import Stream, fold, uniform
from .exposure import Switch

ByDate: TypeAlias = Float[Array, "dates holders scenarios"]
Balances: TypeAlias = Float[Array, "holders scenarios"]
# The dates on either side from which the size of a call's moves is taken.
_WINDOW = 3


class Minimums(NamedTuple):
    theirs: Float[Array, "holders 1"]
    ours: Float[Array, "holders 1"]

    def excess(self, call: Balances, balance: Balances) -> Balances:
        """By how much the transfer would exceed the minimum of the side that delivers."""
        return jnp.abs(call - balance) - self.of(call, balance)

    def of(self, call: Balances, balance: Balances) -> Balances:
        return jnp.where(call > balance, self.theirs, self.ours)


def variation_margin(
    calls: ByDate, called: Bool[Array, "dates holders 1"], first: Balances, minimums: Minimums
) -> tuple[ByDate, Bool[Array, "dates holders scenarios"]]:
    """The balance after each date, and where that date had a transfer."""

    def on_date(balance: Balances, date: tuple[Array, Array]) -> tuple[Balances, tuple[Array, Array]]:
        call, called = date
        transferred = called & (minimums.excess(call, balance) >= 0)
        balance = jnp.where(transferred, call, balance).astype(balance.dtype)
        return balance, (balance, transferred)

    return jax.lax.scan(on_date, first, (calls, called))[1]


class _Alternative(NamedTuple):
    """A balance for which the decision at an `excess` went the other way, which was to `transfer` or not.

    It stands for so many such `decisions`.
    """

    balance: Balances
    excess: Balances
    transfer: Bool[Array, "holders scenarios"]
    chance: Balances
    decisions: Balances

    def after(self, call: Balances, called: Array, actual: Balances, minimums: Minimums) -> "_Alternative":
        """It ends once it equals the `actual` balance."""
        excess = minimums.excess(call, self.balance)
        transferred = called & jnp.where(excess == self.excess, self.transfer, excess >= 0)
        balance = jnp.where(transferred, call, self.balance)
        return self._replace(balance=balance, decisions=jnp.where(balance == actual, 0, self.decisions))

    def or_else(self, other: "_Alternative", draw: Array) -> "_Alternative":
        """One of the two, in proportion to their counts, standing for both."""
        count = self.decisions + other.decisions
        kept = jax.tree.map(lambda a, b: jnp.where(draw * count < other.decisions, b, a), self, other)
        return kept._replace(chance=kept.chance * safe_divide(count, kept.decisions), decisions=count)


def switched_balances(
    calls: ByDate,
    called: Bool[Array, "dates holders 1"],
    first: Balances,
    minimums: Minimums,
    balances: ByDate,
) -> Switch:
    """`balances` are `variation_margin`'s."""
    fixed = jax.lax.stop_gradient(minimums)
    dates = jnp.arange(len(calls))[:, None, None]
    draws = uniform(fold(0, Stream.TRANSFER, dates, jnp.arange(calls.shape[-1])))

    def on_date(
        carry: tuple[_Alternative, Balances], date: tuple[Array, ...]
    ) -> tuple[tuple[_Alternative, Balances], Switch]:
        kept, last_at_zero = carry
        moving = minimums.excess(*date[:2])
        call, before, after, called, move, draw = jax.lax.stop_gradient(date)
        excess = fixed.excess(call, before)
        # Within a threshold the call is 0 again and again, and a balance from 0 goes back at the excess
        # with which it came. Each of those is a decision that has been counted already.
        is_new = called & (excess != last_at_zero)
        last_at_zero = jnp.where((call == 0) | (before == 0), excess, last_at_zero)
        scale = is_new * jnp.minimum(move, fixed.of(call, before))
        chance = step(moving, scale, Smoothing.INTEGRATED)
        chance -= jax.lax.stop_gradient(chance)
        transfer = excess < 0
        other = _Alternative(
            balance=jnp.where(transfer, call, before),
            excess=excess,
            transfer=transfer,
            chance=jnp.where(transfer, chance, -chance),
            decisions=(jnp.abs(excess) < Smoothing.INTEGRATED.value * scale).astype(call.dtype),
        )
        kept = kept.after(call, called, after, fixed).or_else(other, draw)
        return (kept, last_at_zero), Switch(kept.balance, kept.chance)

    zeros = jnp.zeros_like(first)
    never = zeros + jnp.inf
    none = _Alternative(jax.lax.stop_gradient(first), never, zeros > 0, zeros, zeros)
    before = jnp.concatenate([first[None], balances[:-1]])
    moves = _typical_move(jax.lax.stop_gradient(calls))
    return jax.lax.scan(on_date, (none, never), (calls, before, balances, called, moves, draws))[1]


def _typical_move(calls: ByDate) -> ByDate:
    """The distance over which a call's density is smooth. It is 0 where the call is certain, or repeats."""
    dates = len(calls)
    moves = jnp.diff(calls, axis=0, prepend=calls[:1])
    squares = jnp.pad(moves**2, ((_WINDOW - 1, _WINDOW), (0, 0), (0, 0)))
    past = sum(squares[k : k + dates] for k in range(_WINDOW)) / _WINDOW
    future = sum(squares[k : k + dates] for k in range(_WINDOW, 2 * _WINDOW)) / _WINDOW
    uncertain = (moves != moves[..., :1]).any(-1, keepdims=True) & (moves != 0)
    return uncertain * jnp.sqrt(jnp.where(future > 0, jnp.minimum(past, future), past))
