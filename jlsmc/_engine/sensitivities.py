"""The derivatives that a job's `report` asks for, with their standard errors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import flatten, is_traced, namespace
from .._execution.batches import on_host, stack
from .._execution.derivatives import Differentiating
from .._execution.executor import Executor
from .._job import Job
from .._market.smoothing import Smoothing
from .._measures.exposure import probes
from .._measures.summary import summarise
from .._result import Measures
from .._spec import replace
from . import pipeline
from .assemble import as_measures, scalar_names, set_estimates
from .compute import by_trade, value_and_net
from .numbers import as_function, find_leaves
from .pipeline import Options
from .plan import Layout, plan


class Derivatives(NamedTuple):
    """The fields `sensitivities` and `gamma`, by name."""

    trades: dict[str, dict[str, dict[str, Measures]]]
    sets: dict[str, dict[str, dict[str, Measures]]]
    warnings: list[str]


@dataclasses.dataclass(frozen=True)
class _Run:
    """The run again, with every jump a ramp and each trade's estimator as it was chosen."""

    layout: Layout
    options: Options
    executor: Executor

    def estimates(self, job: Job, executor: Executor) -> dict[str, PyTree]:
        (planned, layout), scalars = plan(job, estimators=self.layout.estimators), job.report.sensitivities_of
        options = Options(
            self.options.blocking, () if scalars else job.report.pfe, Smoothing.RAMP, not scalars
        )
        computed = value_and_net(
            planned, layout, pipeline.fit(planned, executor, Smoothing.RAMP), options, executor
        )
        sets = set_estimates(job, layout, computed.sets)
        if not scalars:
            return {"sets": sets, "trades": [group.measures for group in computed.trades]}
        wanted = {name: [key for key in scalars if key in scalar_names(job, name)] for name in sets}
        return {
            "sets": {name: {key: sets[name][key] for key in keys} for name, keys in wanted.items() if keys}
        }

    def differentiating(self, reverse: bool) -> Executor:
        fields = {
            field.name: getattr(self.executor, field.name) for field in dataclasses.fields(self.executor)
        }
        return self.executor if self.executor.traced else Differentiating(**fields, reverse=reverse)

    def forward(self, build: Callable[[Array], Job], point: Array) -> dict[str, PyTree]:
        """One pass for each number. The numbers are the first axis."""
        executor = self.differentiating(False)

        def along(direction: Array) -> PyTree:
            return on_host(
                jax.jvp(lambda point: self.estimates(build(point), executor), (point,), (direction,))[1]
            )

        directions = np.eye(len(point), dtype=point.dtype)
        return jax.lax.map(along, directions) if executor.traced else stack(list(map(along, directions)))  # type: ignore[arg-type]

    def reverse(
        self, build: Callable[[Array], Job], point: Array, trades: tuple[str, ...], errors: bool
    ) -> PyTree:
        """For the netting set of these trades: a pass for each scalar's value, and eight for its error."""
        executor = self.differentiating(True)

        def scalars(point: Array) -> dict[str, Array]:
            job = build(point)
            found = self.estimates(
                replace(job, trades=tuple(t for t in job.trades if t.id in trades)), executor
            )
            return next(iter(found["sets"].values()))

        values, pull = jax.vjp(scalars, point)
        zeros = jax.tree.map(np.zeros_like, on_host(values))
        return {
            key: np.stack([pull(zeros | {key: probe.astype(zero.dtype)})[0] for probe in probes(errors)], 1)
            for key, zero in zeros.items()
        }


def derivatives(job: Job, layout: Layout, options: Options, executor: Executor) -> Derivatives:
    report, found = job.report, Derivatives({}, {}, [])
    if not (report.sensitivities or report.gamma):
        return found
    # The trades may have been grouped by their attempts, and are now grouped by their estimators alone.
    layout = plan(job, estimators=layout.estimators)[1]
    run = _Run(layout, options, executor)
    leaves, structure = flatten(job)
    members = {
        name: tuple(trade.id for trade in job.trades if trade.netting_set == name)
        for name in layout.slots
        if set(report.sensitivities_of) & set(scalar_names(job, name))
    }

    def jacobian(job: Job, wanted: dict[str, int]) -> dict[str, PyTree]:
        """By path, the estimates' derivatives. A list's entries make an axis just before the estimate's."""
        places = tuple(sorted(set(wanted.values())))
        ends = dict(zip(places, np.cumsum([np.size(leaves[k]) for k in places]).tolist(), strict=True))
        build, point = as_function(job, places)
        # One input, as for gamma, always goes forward. The way back is a loop on the host.
        if 0 < len(report.sensitivities_of) < len(point) and not executor.traced:
            errors = report.sensitivity_errors
            stacked = {
                "sets": {name: run.reverse(build, point, ids, errors) for name, ids in members.items()}
            }
        else:
            stacked = run.forward(build, point)

        def rows(k: int, array: Array) -> Array:
            if not np.ndim(leaves[k]):
                return array[ends[k] - 1]
            return namespace(array).moveaxis(array[ends[k] - np.size(leaves[k]) : ends[k]], 0, -2)

        return {path: jax.tree.map(functools.partial(rows, k), stacked) for path, k in wanted.items()}

    def fields(estimates: PyTree) -> PyTree:
        summary = summarise(estimates, split=False)
        return summary if report.sensitivity_errors else {name: summary[name] for name in estimates}

    lost: dict[str, dict[str, list[str]]] = {"trades": {}, "sets": {}}

    def record(field: str, path: str, derivative: PyTree) -> None:
        trades = by_trade(layout, list(map(fields, derivative["trades"]))) if "trades" in derivative else {}
        sets = {name: fields(estimates) for name, estimates in derivative["sets"].items()}
        for kind, holders in (("trades", trades), ("sets", sets)):
            for name, own in holders.items():
                if is_traced(own) or _is_finite(own):
                    getattr(found, kind).setdefault(name, {}).setdefault(field, {})[path] = as_measures(own)
                else:
                    lost[kind].setdefault(name, []).append(path)

    if report.sensitivities:
        for path, derivative in jacobian(job, find_leaves(job, report.sensitivities)).items():
            record("sensitivities", path, derivative)
    for path, k in find_leaves(job, report.gamma).items():
        # Two deltas on the same random numbers: a second autodiff pass would find no curvature in a kink.
        step = report.gamma_bump * leaves[k]
        up, down = (
            jacobian(structure.unflatten([*leaves[:k], leaves[k] + side * step, *leaves[k + 1 :]]), {path: k})
            for side in (1, -1)
        )
        record(
            "gamma", path, jax.tree.map(lambda a, b, step=step: (a - b) / (2 * step), up[path], down[path])
        )
    for name, paths in lost["sets"].items():
        ids = [trade.id for trade in job.trades if trade.netting_set == name]
        if report.sensitivities_of:
            # No trade has derivatives of its own, so each is tried alone.
            build, point = as_function(job, tuple(sorted(set(find_leaves(job, tuple(paths)).values()))))
            lost["trades"] |= {
                key: paths for key in ids if not _is_finite(run.reverse(build, point, (key,), False))
            }
        blamed = [key for key in ids if key in lost["trades"]]
        cause = f"trade {', '.join(blamed[:5])}" if blamed else "its terms"
        found.warnings.append(
            f"netting set {name}: the derivatives to {', '.join(paths[:5])}"
            f"{' and more' * (len(paths) > 5)} are not finite because of {cause}, and are left out; a payoff "
            "or a model may take a root, a log or a quotient at 0, also on the unused side of a `where`"
        )
    return found


def _is_finite(tree: PyTree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
