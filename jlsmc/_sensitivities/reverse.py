"""A netting set's scalars differentiated to many inputs, with errors from the same pass.

The scenarios form eight independent groups, and each group's values are pulled back to its own copy of the
inputs and of the fits. The fits then pull all eight back together, each through its own share of the inner
paths. That gives eight independent gradients: their mean is the estimate, and their spread its error.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import is_traced, namespace, take
from .._estimators.base import Estimator, FitSources
from .._estimators.fit import Fit, StepBias
from .._estimators.step_bias import relative_bias
from .._execution.batches import Batch, length, on_host, stack
from .._execution.derivatives import Differentiating, pullback
from .._execution.executor import Executor, Totals
from .._job import Job
from .._market.smoothing import Smoothing
from .._pipeline import stages
from .._pipeline.blocks import Blocking
from .._pipeline.by_trade import fits_by_group
from .._pipeline.compute import value_and_net
from .._pipeline.estimates import scalar_names, set_estimates
from .._pipeline.stages import Estimates, RunOptions
from .._planning.plan import Group, Layout, PlannedJob, plan
from .._regression.solve import frozen
from .._spec import replace

GROUPS = 8
_TERMS = ("counterparties", "own_credit", "funding")


class PlainRun(NamedTuple):
    """From the plain run: the estimators, the fits by trade, and the netting sets' profiles."""

    estimators: Mapping[str, Estimator]
    fits: Mapping[str, Fit]
    sets: Mapping[str, Estimates]
    blocking: Blocking


def _learned(group: Group, fit: Fit | None) -> Fit | None:
    """The parts of a fit on which values depend."""
    if fit is None or group.items.position is None:
        return None
    if group.items.position.traits.own_steps:
        fit = replace(fit, step_bias=None)
    return eqx.filter(replace(fit, quality=None, bias=None, audit=None, bounds=None), eqx.is_inexact_array)


def gradients(
    build: Callable[[Array], Job], point: Array, known: PlainRun, executor: Executor, errors: bool
) -> dict[str, Float[np.ndarray, "inputs estimate"]]:
    """By scalar, for a job of one netting set: the gradient, and then the groups' deviations."""
    job, parts = on_host(build(point)), []

    def numbers(point: Array) -> PyTree:
        planned, layout = plan(build(point), estimators=known.estimators)
        moving, fixed = eqx.partition((planned, [getattr(layout, name) for name in _TERMS]), is_traced)
        parts.append(fixed)
        return moving

    (moving, pull_plan), layout = jax.vjp(numbers, point), plan(job, estimators=known.estimators)[1]
    moving, (name,), backwards = on_host(moving), layout.slots, Differentiating.like(executor, reverse=True)
    planned = eqx.combine(moving, parts[0])[0]
    reused = fits_by_group(planned, layout, known.fits)
    fits = stages.fit(planned, executor, Smoothing.RAMP, stages.reusable(planned, reused))
    count = min(GROUPS if errors else 1, planned.generator.count)
    blocking = Blocking.of(planned, known.blocking.mesh is not None, planned.generator.count // count)
    options = RunOptions(blocking, (), Smoothing.RAMP, False)
    keys = [key for key in job.report.sensitivities_of if key in scalar_names(job, name)]

    def scalars(moving: PyTree, learned: PyTree, group: int) -> dict[str, Array]:
        planned, terms = eqx.combine(moving, parts[0])
        own = dataclasses.replace(layout, **dict(zip(_TERMS, terms, strict=True)))
        scenarios = stages.simulate(planned, blocking, backwards, blocking.indices * count + group)
        sets = value_and_net(
            planned, own, eqx.combine(learned, fits), options, backwards, False, scenarios
        ).sets
        found = set_estimates(job, own, sets)[name]
        if "eepe" in keys and name in known.sets:
            # The running maximum follows the whole sample's profile, and not one group's.
            ee = sets[name]["ee"] + (known.sets[name]["ee"] - frozen(sets[name]["ee"]))
            found["eepe"] = set_estimates(job, own, {name: sets[name] | {"ee": ee}})[name]["eepe"]
        return {key: found[key][0] for key in keys}

    pulled: dict[str, list[PyTree]] = {key: [] for key in keys}
    for group in range(count):
        values, pull = jax.vjp(
            functools.partial(scalars, group=group), moving, tuple(map(_learned, planned.groups, fits))
        )
        for key in keys:
            pulled[key].append(on_host(pull({k: np.asarray(k == key, x.dtype) for k, x in values.items()})))
    # Every group has the same time steps, so their spread cannot show the steps' bias. The values' stands in.
    biases = [relative_bias(own.step_bias) for own in fits if own is not None and own.step_bias is not None]
    step_share = max((np.abs(x).max() for x in biases), default=0)
    found = {}
    for key, listed in pulled.items():
        direct, of_fits = stack(listed)
        through = _through_fits(planned, moving[0], fits, of_fits, executor, count)
        totals = [jax.tree.map(np.add, direct[0], through), direct[1]]
        each = np.asarray(jax.vmap(pull_plan)(tuple(totals))[0]).T
        mean = each.mean(1, keepdims=True)
        found[key] = np.hstack([mean, (each - mean) / max(count * (count - 1), 1) ** 0.5, step_share * mean])
    return found


def _through_fits(
    planned: PlannedJob,
    moving: PlannedJob,
    fits: Sequence[Fit | None],
    cotangents: PyTree,
    executor: Executor,
    count: int,
) -> PlannedJob:
    """The cotangents of the plan's `moving` leaves. They, like the fits', have a leading axis of groups."""
    found = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), moving)
    wanted = [g for g, own in enumerate(cotangents) if jax.tree.leaves(own)]
    if not wanted:
        return found
    backwards = Differentiating.like(executor, reverse=True)

    def tables(generator: PyTree) -> PyTree:
        whole = replace(planned, generator=eqx.combine(generator, planned.generator))
        blocks = stages.sources_of(whole, [planned.groups[g] for g in wanted], backwards)
        return eqx.partition(blocks, is_traced)

    of_sources, pull, fixed = jax.vjp(tables, moving.generator, has_aux=True)
    sources: FitSources = eqx.combine(on_host(of_sources), fixed)
    batches = []
    for g in wanted:
        group, own = planned.groups[g], jax.tree.map(lambda x: x.swapaxes(0, 1), cotangents[g])
        marks = jax.tree.map(lambda _: True, (moving.groups[g].items.position, of_sources))
        items = group.items.position, group.items.timeline, getattr(fits[g], "rule", None), own
        batches.append(Batch((group.estimator, marks), items, np.zeros((length(own), 1), int)))
    totals, outputs = executor.map("differentiating", _pull_fit, sources, batches, 1)
    for g, own in zip(wanted, outputs, strict=True):
        for target, part in zip(jax.tree.leaves(found.groups[g].items.position), own, strict=True):
            target += part.swapaxes(0, 1)
    leaves, structure = jax.tree.flatten(of_sources)
    if leaves:
        summed = structure.unflatten([on_host(totals[str(k)])[0] for k in range(len(leaves))])  # type: ignore[attr-defined]
        found = replace(found, generator=stack([on_host(pull(take(summed, g))[0]) for g in range(count)]))
    return found


def _pull_fit(
    sources: FitSources, common: tuple[Estimator, PyTree], work: PyTree
) -> tuple[Totals, list[Array]]:
    (estimator, marks), (position, timeline, rule, cotangents) = common, work
    of_bias, of_fit, parts = cotangents.step_bias, replace(cotangents, step_bias=None), []
    if jax.tree.leaves(of_fit):
        parts.append(estimator.pull(position, timeline, sources, marks, of_fit))
    if of_bias is not None:
        # Values depend on the mean gap alone, so one pass serves every group.
        mean = StepBias(np.full((1, of_bias.gaps.shape[-1]), 1 / of_bias.gaps.shape[-1]), None)  # type: ignore[arg-type]
        arguments = estimator, position, timeline, sources, rule
        slopes = pullback(Estimator.step_bias, arguments, (None, marks[0], None, marks[1], None), mean)
        weights = of_bias.gaps.sum((1, 2))
        parts.append(jax.tree.map(lambda x: namespace(x).tensordot(weights, x[0], 0), (slopes[1], slopes[3])))
    of_position, of_sources = jax.tree.map(lambda *x: sum(x), *parts)
    return {str(k): x[None] for k, x in enumerate(jax.tree.leaves(of_sources))}, jax.tree.leaves(of_position)


def cheaper_in_reverse(layout: Layout, inputs: int, scalars: int, errors: bool) -> bool:
    """A reverse pass costs about two forward ones, or six if each group must go through a regression."""
    shared = any(x.method in ("plain", "backward") for x in layout.estimators.values())
    return inputs > scalars * (6 if errors and shared else 2)
