"""The paper's recipe: independent inner paths on the scenarios themselves, and one polynomial a date.

    V = X (X'X)^-1 X' Y

Y is each scenario's mean payoff, and X holds Forsythe's polynomials in its regressors (Krepkiy, Lakhany and
Zhang, section 2).
"""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .. import _methods
from .._arrays import Scalar, matmul, recomputing_map, take, unless_skipped
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._models.world import Factors
from .._regression.bases import Polynomial
from .._regression.projection import Projection, fit_basis
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.hashing import Stream, fold, normal
from .._scenarios.design import HELD_OUT
from .._scenarios.observe import observe
from .._scenarios.steps import Steps
from .._spec import replace
from .._time import MINUTE
from . import audit
from .backward import Backward
from .base import FitSources, Regression, design_paths
from .fit import Fit, assess, with_draws
from .forward import with_rule
from .history import replay, touches_of
from .inner import payoffs
from .priced_trade import PricedTrade, Start, Timeline
from .regressors import scenario_inputs

_DRAWS = 8
_BATCH = 2**17


class Plain(Regression):
    method: ClassVar[str] = "plain"
    fits_on_scenarios: ClassVar[bool] = True

    recipe: _methods.Plain
    # The recipe has no replicates of its own, so each number stands for another set of its inner paths.
    path_set: Int[Array, ""] | None = None

    def one_replicate(self, number: Int[Array, ""]) -> "Plain":
        return replace(self, path_set=number)

    @property
    def regressors(self) -> tuple[str, ...]:
        return self.recipe.regressors

    def fit(self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        assert sources.scenarios is not None and timeline.lookup is not None
        first = Backward().rule(priced, timeline, sources, smoothing) if priced.traits.exercisable else None
        scenarios = observe(sources.scenarios, priced.market, timeline.lookup, sources.seed, True)
        held_out = design_paths(priced, timeline, sources, timeline.time_places, 0)
        arguments = timeline.to_maturity, None if first is None else first.rule, timeline.times, timeline.real
        fit = _fit(
            self,
            priced,
            *arguments,
            scenarios,
            held_out,
            sources.scenarios.indices,
            sources.seed,
            smoothing,
        )
        return fit if first is None else with_rule(fit, first)


def independent_payoffs(
    priced: PricedTrade,
    steps: Steps,
    rule: Surface | None,
    seed: UInt32[Array, ""],
    starts: Start,
    time: Scalar,
    labels: tuple[Int[Array, " paths"], Int[Array, " scenarios"]],
    smoothing: Smoothing,
) -> Float[Array, "paths scenarios"]:
    """The payoffs of some pseudo-random inner paths, fresh for each scenario and date."""
    numbers, indices = labels
    width = len(priced.mixing(starts[0]))
    key = fold(0, seed, Stream.SCENARIOS, Stream.PLAIN, jnp.round(time / MINUTE))

    def normals(k: Scalar) -> Array:
        return normal(fold(fold(key, k, np.arange(width)[:, None], numbers)[..., None], indices))

    return payoffs(priced, steps, rule, starts, time, normals, (len(numbers), len(indices)), smoothing)


@functools.partial(compiled, speed="hot")
def _fit(
    estimator: Plain,
    priced: PricedTrade,
    steps: Steps,
    rule: Surface | None,
    times: Array,
    real: Array,
    scenarios: Factors,
    held_out: list[Factors],
    indices: Int[Array, " scenarios"],
    seed: UInt32[Array, ""],
    smoothing: Smoothing,
) -> Fit:
    paths = estimator.recipe.inner_paths
    count = len(indices)
    events = len(priced.real)
    basis = Polynomial(estimator.recipe.degree)
    indices = jnp.append(indices, count + np.arange(HELD_OUT))
    at_events, at_times = (
        jax.tree.map(lambda own, other, part=part: jnp.concatenate([own[part], other], 1), scenarios, others)
        for part, others in zip((slice(events), slice(events, None)), held_out, strict=True)
    )
    touches = touches_of(priced, seed, indices)
    past = replay(priced, take(at_times, 0), at_events, touches, times[-1], Smoothing.SHARP, rule)
    batches = min(math.ceil(paths * count / _BATCH), paths)
    numbers = jnp.arange(batches * math.ceil(paths / batches)).reshape(batches, -1)
    first = 0 if estimator.path_set is None else estimator.path_set * numbers.size

    def on_date(time: Scalar, factors: Factors) -> PyTree:
        states, alive, *_ = past.at(priced, time)
        x = scenario_inputs(priced, (factors, states), time, len(indices), estimator.regressors)
        weights = frozen(alive[:count])
        columns = jnp.append(np.arange(count), count + audit.choose(x.values[0][count:], alive[count:]))
        starts = take((factors, states), columns)
        x, others = (take(x, columns[:count]), take(x, columns[count :: audit.COPIES]))

        def add(total: Array, numbers: Array) -> tuple[Array, None]:
            batch = independent_payoffs(
                priced, steps, rule, seed, starts, time, (first + numbers, indices), smoothing
            )
            return total + jnp.where(numbers[:, None] < paths, batch, 0).sum(0), None

        sums = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros(len(indices)), numbers)[0]
        means, fresh = jnp.split(sums / paths, [count])
        estimate = fit_basis(basis, x.matrix, means[None], weights)
        # The wild bootstrap: residuals with random signs are draws of the noise.
        keys = fold(0, seed, Stream.SCENARIOS, Stream.RESIDUAL, Stream.PLAIN, np.arange(_DRAWS))
        signs = jnp.sign(normal(fold(keys[:, None], indices[:count])))
        targets = jnp.concatenate([means[None], signs * (means - estimate(x.matrix))])
        draws = fit_basis(basis, x.matrix, targets[1:], weights)
        model = Projection(estimate._features, jnp.concatenate([estimate._coefficients, draws._coefficients]))
        quality = assess(x, targets, matmul(model._coefficients, model.design(x.matrix).T), weights / count)
        fresh = with_draws(fresh.reshape(-1, audit.COPIES).T)
        return model, quality, audit.findings(estimate(others.matrix), fresh, alive[count:].mean()).max()

    live = real & jax.vmap(priced.alive_after)(times)
    model, quality, found = recomputing_map(
        lambda date: unless_skipped(date[0], on_date, *date[1:]), (live, times, at_times)
    )
    return Fit("plain", model, quality, jnp.maximum(quality.misfit, found), audit=found)
