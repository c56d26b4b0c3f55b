"""A netting set's scalars differentiated to many inputs, with errors from the same pass.

The scenarios form eight independent groups, each with inner draws of its own. That gives eight independent
gradients: their mean is the estimate, and their spread its error.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import is_traced
from .._estimators.base import Estimator
from .._estimators.fit import Fit, StepBias
from .._estimators.step_bias import relative_bias
from .._execution.batches import on_host
from .._execution.derivatives import Differentiating
from .._execution.executor import Executor, Progress
from .._job import Job
from .._pipeline.blocks import Blocking
from .._pipeline.by_trade import fits_by_group
from .._pipeline.estimates import scalar_names, set_estimates
from .._pipeline.evaluate import ramped
from .._pipeline.fit import measure_step_biases, step_biases_of, with_step_biases
from .._pipeline.measure import Estimates
from .._pipeline.options import RunOptions
from .._pipeline.simulate import simulate
from .._planning.plan import PlannedJob, plan
from .._regression.solve import frozen
from .._spec import replace

GROUPS = 8


class PlainRun(NamedTuple):
    """From the plain run: the estimators, the fits by trade, and the netting sets' profiles."""

    estimators: Mapping[str, Estimator]
    fits: Mapping[str, Fit]
    sets: Mapping[str, Estimates]
    blocking: Blocking


class _Cotangents(NamedTuple):
    """One scalar's, on one group of scenarios."""

    numbers: PyTree
    step_biases: list[StepBias | None]


def gradients(
    build: Callable[[Array], Job], point: Array, known: PlainRun, executor: Executor, errors: bool
) -> dict[str, Float[np.ndarray, "inputs estimate"]]:
    """By scalar, for a job of one netting set: the gradient, and then the groups' deviations."""
    job = on_host(build(point))
    planned, layout = plan(job, estimators=known.estimators)
    (name,) = layout.slots
    keys = [key for key in job.report.sensitivities_of if key in scalar_names(job, name)]
    fits = fits_by_group(planned, layout, known.fits)
    groups = min(GROUPS if errors else 1, planned.generator.count)
    blocking = Blocking.of(planned, known.blocking.mesh is not None, planned.generator.count // groups)
    options = RunOptions(blocking, by_trade=False)
    # The groups run on threads of their own, so they report no progress from within.
    backwards = Differentiating.like(dataclasses.replace(executor, progress=Progress()), reverse=True)

    def numbers(point: Array) -> tuple[PyTree, PyTree]:
        """Those that the inputs move, and the others."""
        planned, layout = plan(build(point), estimators=known.estimators)
        terms = {term: getattr(layout, term) for term in ("counterparties", "own_credit", "funding")}
        return eqx.partition((planned, terms), is_traced)

    moving, pull_to_inputs, fixed = jax.vjp(numbers, point, has_aux=True)
    moving = on_host(moving)

    def measured_biases(moving: PyTree) -> list[StepBias | None]:
        return measure_step_biases(eqx.combine(moving, fixed)[0], fits, backwards)

    def scalars(moving: PyTree, biases: list[StepBias | None], group: int) -> dict[str, Array]:
        planned, terms = eqx.combine(moving, fixed)
        own = dataclasses.replace(layout, **terms)
        scenarios = simulate(planned, blocking, backwards, blocking.indices * groups + group)
        if groups > 1:
            planned = _with_one_replicate(planned, group)
        sets = ramped(planned, own, options, backwards, False, scenarios, with_step_biases(fits, biases)).sets
        found = set_estimates(job, own, sets)[name]
        if "eepe" in keys and name in known.sets:
            # The running maximum follows the whole sample's profile, and not one group's.
            ee = sets[name]["ee"] + (known.sets[name]["ee"] - frozen(sets[name]["ee"]))
            found["eepe"] = set_estimates(job, own, {name: sets[name] | {"ee": ee}})[name]["eepe"]
        return {key: found[key][0] for key in keys}

    biases = step_biases_of(fits)

    def cotangents(group: int) -> dict[str, _Cotangents]:
        values, pull = jax.vjp(functools.partial(scalars, group=group), moving, biases)
        return {key: _Cotangents(*on_host(pull(_unit(values, key)))) for key in keys}

    by_group = executor.each("differentiating", cotangents, range(groups))
    # Every group has the same time steps, so their spread cannot show the steps' bias. The values' stands in.
    step_share = max((np.abs(relative_bias(bias)).max() for bias in biases if bias is not None), default=0)
    found = {}
    for key in keys:
        each = np.column_stack([pull_to_inputs(own[key].numbers)[0] for own in by_group])
        if key == "npv" and any(biases):
            # Only today's values are corrected for the steps, and alike in every group: one pass serves all.
            (of_numbers,) = jax.vjp(measured_biases, moving)[1](by_group[0][key].step_biases)
            each = each + np.asarray(pull_to_inputs(of_numbers)[0])[:, None]
        mean = each.mean(1, keepdims=True)
        deviations = (each - mean) / max(groups * (groups - 1), 1) ** 0.5
        found[key] = np.hstack([mean, deviations, step_share * mean])
    return found


def _unit(values: dict[str, Array], key: str) -> dict[str, np.ndarray]:
    """The cotangent that asks for the gradient of one of `values`."""
    return {name: np.asarray(name == key, value.dtype) for name, value in values.items()}


def _with_one_replicate(planned: PlannedJob, number: int) -> PlannedJob:
    """A fit that is differentiated takes other inner draws in each group, so that its noise shows."""
    groups = tuple(
        replace(group, estimator=group.estimator and group.estimator.one_replicate(np.array(number)))  # type: ignore[arg-type]
        for group in planned.groups
    )
    return replace(planned, groups=groups)


def cheaper_in_reverse(inputs: int, scalars: int, errors: bool) -> bool:
    """A reverse pass costs about two forward ones, or four in the groups that give its errors."""
    return inputs > scalars * (4 if errors else 2)
