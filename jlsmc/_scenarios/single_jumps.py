"""The single jumps within a scenario's step, given their sum, and the derivatives that follow from them.

Their number is drawn from its law given the sum. Each then has a uniform time, and a normal size given the
sum. The draws are hashed from the step, so all times in a step lie on one path.

A step's sum is a quantile of its law, and its derivative does not say which of its jumps moves. So on the
scenarios each jump takes a derivative of its own instead. Let g be the density of a jump, and G(J) its mass
beyond J on the side away from 0. A change d in the log intensity then moves J by d G(J) / g(J), which keeps
the expected number of jumps beyond it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._arrays import Scalar, normal_cdf, recomputing_map, safe_divide
from .._execution.programs import compiled
from .._models.jumps import MOST_JUMPS, JumpLaw, count_chances
from .._models.merton import Merton
from .._regression.solve import frozen
from .._sampling.construction import correlated
from .._sampling.hashing import Stream, fold, normal

ByScenario = Float[Array, " scenarios"]
_COUNTS = tuple(range(1, MOST_JUMPS + 1))


class JumpDraws(NamedTuple):
    """`loadings` make the jumps' driver from the market's independent ones."""

    seed: UInt32[Array, ""]
    loadings: Float[Array, " drivers"]
    indices: Int[Array, " scenarios"]

    def normals(self, step: Scalar, number: Scalar) -> ByScenario:
        key = fold(0, self.seed, Stream.SCENARIOS, Stream.JUMPS, step, number)
        return correlated(
            frozen(self.loadings)[None], lambda driver: normal(fold(key, driver, self.indices))
        )[0]


def _moves(x: Scalar) -> Scalar:
    """0, with the derivative of `x`."""
    return x - jax.lax.stop_gradient(x)


def _densities(law: JumpLaw, total: ByScenario) -> Float[Array, "counts scenarios"]:
    """The log density of each number of jumps together with their sum, given that there is one."""
    counts = np.array(_COUNTS, float)[:, None]
    # Jumps of one size give sums that differ by the cells of their histogram.
    variances = jnp.maximum(counts * law.volatility**2, (law.mean / 10) ** 2 + 1e-12)
    prior = jnp.log(jnp.maximum(count_chances(law.expected_count), 1e-30))[:, None]
    return prior - (jnp.log(2 * np.pi * variances) + (total - counts * law.mean) ** 2 / variances) / 2


def _single_moves(law: JumpLaw, size: ByScenario) -> Float[Array, "3 scenarios"]:
    """A jump's derivatives to the log intensity, the mean and the volatility."""
    score = safe_divide(size - law.mean, law.volatility)
    # Further out, neither a jump nor its derivative is ever sampled.
    outwards = jnp.clip(jnp.sign(size) * score, -6, 6)
    mills_ratio = normal_cdf(-outwards) * jnp.exp(outwards**2 / 2) * np.sqrt(2 * np.pi)
    return jnp.stack([jnp.sign(size) * law.volatility * mills_ratio, jnp.ones_like(size), score])


class _Sums(NamedTuple):
    """Over some of a step's jumps: their share of its number, their sizes, and 0 with their derivative."""

    share: ByScenario
    size: ByScenario
    moves: ByScenario


def _sums(law: JumpLaw, total: ByScenario, share: Scalar, step: Scalar, draws: JumpDraws) -> list[_Sums]:
    """Over the jumps in the first `share` of the step, and over all of them."""
    fixed, total, deadline = frozen((law, total, jax.scipy.special.ndtri(share)))
    chances = jax.nn.softmax(_densities(fixed, total), 0)
    uniform = normal_cdf(draws.normals(step, 0))
    count = jnp.where(total != 0, 1 + jnp.sum(jnp.cumsum(chances, 0)[:-1] < uniform, 0), 0)
    each = 1 / jnp.maximum(count, 1).astype(float)

    def add_score(k: Scalar, scores: ByScenario) -> ByScenario:
        return scores + (k < count) * draws.normals(step, 2 * k + 1)

    mean_score = each * jax.lax.fori_loop(0, count.max(), add_score, jnp.zeros_like(total))

    def add_jump(k: Scalar, sums: Float[Array, "2 5 scenarios"]) -> Float[Array, "2 5 scenarios"]:
        size = each * total + fixed.volatility * (draws.normals(step, 2 * k + 1) - mean_score)
        counted = jnp.stack([(k < count) & (draws.normals(step, 2 * k + 2) < deadline), k < count])
        return sums + counted[:, None] * jnp.vstack([each, size, _single_moves(fixed, size)])

    tables = jax.lax.fori_loop(0, count.max(), add_jump, jnp.zeros((2, 5, len(total))))
    moves = (
        safe_divide(_moves(law.expected_count), fixed.expected_count),
        _moves(law.mean),
        _moves(law.volatility),
    )
    return [_Sums(x[0], x[1], jnp.sum(jnp.stack(moves)[:, None] * x[2:], 0)) for x in tables]


def jumps_so_far(
    law: JumpLaw, total: ByScenario, share: Scalar, step: Scalar, draws: JumpDraws
) -> ByScenario:
    """The sum of the jumps in the first `share` of a step, given their `total` over all of it."""
    early, every = _sums(law, total, share, step, draws)
    # What else moves the total, such as a correlation of its driver, is shared out evenly.
    return early.size + early.moves + early.share * (_moves(total) - every.moves)


def _quantile_moves(law: JumpLaw, total: ByScenario) -> ByScenario:
    """0, with the derivative to the law of its quantile at `total`."""
    counts = np.array(_COUNTS, float)[:, None]
    total = frozen(total)
    any_jump = -jnp.expm1(-law.expected_count)
    deviations = jnp.sqrt(jnp.maximum(counts * law.volatility**2, frozen(law.mean / 10) ** 2 + 1e-12))
    beyond = normal_cdf(jnp.sign(total) * (counts * law.mean - total) / deviations)
    tail = any_jump * jnp.sum(count_chances(law.expected_count)[:, None] * beyond, 0)
    density = frozen(any_jump * jnp.exp(_densities(law, total)).sum(0))
    return jnp.sign(total) * safe_divide(_moves(tail), density)


@compiled
def with_single_derivatives(
    model: Merton,
    foreign: bool,
    factors: Float[Array, "2 grid scenarios"],
    grid: Float[Array, " grid"],
    draws: JumpDraws,
) -> Float[Array, "2 grid scenarios"]:
    """The same spots and sums of jumps, with the single jumps' derivatives in place of their sums'."""
    spots, jumped = factors

    def on_step(work: tuple[Scalar, Scalar, ByScenario]) -> ByScenario:
        step, span, total = work
        law = model._law(span, foreign)
        return _sums(law, total, 1.0, step, draws)[1].moves - _quantile_moves(law, total)

    work = jnp.arange(len(grid) - 1), jnp.diff(grid), jnp.diff(frozen(jumped), axis=0)
    moves = jnp.pad(jnp.cumsum(recomputing_map(on_step, work), 0), ((1, 0), (0, 0)))
    return jnp.stack([spots * (1 + moves), jumped + moves])
