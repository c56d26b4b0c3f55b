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
from .._estimators.fit import Fit
from .._estimators.step_bias import relative_bias
from .._execution.batches import on_host
from .._execution.derivatives import Differentiating
from .._execution.executor import Executor, Progress
from .._job import Job
from .._pipeline import stages
from .._pipeline.blocks import Blocking
from .._pipeline.by_trade import fits_by_group
from .._pipeline.compute import ramped
from .._pipeline.estimates import scalar_names, set_estimates
from .._pipeline.stages import Estimates, RunOptions
from .._planning.plan import Layout, PlannedJob, plan
from .._regression.solve import frozen
from .._spec import replace

GROUPS = 8


class PlainRun(NamedTuple):
    """From the plain run: the estimators, the fits by trade, and the netting sets' profiles."""

    estimators: Mapping[str, Estimator]
    fits: Mapping[str, Fit]
    sets: Mapping[str, Estimates]
    blocking: Blocking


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

    def scalars(moving: PyTree, group: int) -> dict[str, Array]:
        planned, terms = eqx.combine(moving, fixed)
        own = dataclasses.replace(layout, **terms)
        scenarios = stages.simulate(planned, blocking, backwards, blocking.indices * groups + group)
        if groups > 1:
            planned = _with_one_replicate(planned, group)
        sets = ramped(planned, own, options, backwards, False, scenarios, fits, step_bias="npv" in keys).sets
        found = set_estimates(job, own, sets)[name]
        if "eepe" in keys and name in known.sets:
            # The running maximum follows the whole sample's profile, and not one group's.
            ee = sets[name]["ee"] + (known.sets[name]["ee"] - frozen(sets[name]["ee"]))
            found["eepe"] = set_estimates(job, own, {name: sets[name] | {"ee": ee}})[name]["eepe"]
        return {key: found[key][0] for key in keys}

    def cotangents(group: int) -> dict[str, PyTree]:
        values, pull = jax.vjp(functools.partial(scalars, group=group), moving)
        units = {
            key: {other: np.asarray(other == key, x.dtype) for other, x in values.items()} for key in keys
        }
        return {key: on_host(pull(unit)[0]) for key, unit in units.items()}

    by_group = executor.each("differentiating", cotangents, range(groups))
    # Every group has the same time steps, so their spread cannot show the steps' bias. The values' stands in.
    biases = [relative_bias(own.step_bias) for own in fits if own is not None and own.step_bias is not None]
    step_share = max((np.abs(x).max() for x in biases), default=0)
    found = {}
    for key in keys:
        each = np.column_stack([pull_to_inputs(own[key])[0] for own in by_group])
        mean = each.mean(1, keepdims=True)
        deviations = (each - mean) / max(groups * (groups - 1), 1) ** 0.5
        found[key] = np.hstack([mean, deviations, step_share * mean])
    return found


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
