"""Reverse mode, one compiled step at a time.

The gradient of a whole run is one program of some ten thousand kernels, which takes minutes and
gigabytes to compile, and again for each other mix of trades. Here the host walks a run's steps
backwards instead. Each kind of trade has a transposed fit and a transposed valuation, which serve all
its trades and netting sets, and the trades share the threads as they do on the way forward.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import flatten, is_traced, take
from .._job import Job
from .._market.jumps import Jumps
from .._measures.exposure import ESTIMATE
from .._measures.netting import Values
from .._measures.xva import scalars
from .._scenarios.generator import Generator
from .._scenarios.paths import Paths
from .._valuation.estimate import integrates
from .._valuation.fit import Fit
from .blocks import Blocking
from .compiled import compiled
from .driver import Driver, pick
from .fitting import design, design_arguments, design_pool, fit_arguments, fit_trade, needs_fit, refitted
from .numbers import as_function
from .plan import Index, Plan, plan
from .sweep import Deflators, Options, measure_book, simulate, trade_values

# A scalar's errors take this many further passes, each on a sum of some of its deviations.
_PROBES = 8
# The parts of a fit that carry a derivative. The rest are choices of the estimator.
_COEFFICIENTS = ("cubics", "constants", "_coefficients", "offsets")


def _probes(errors: bool) -> Float[np.ndarray, "passes estimate"]:
    """Cotangents of an estimate: its value, then sums whose squares add up to its variance on average."""
    # Replicates g and g + 8 hold the same draw of the noise and opposite biases, so pair neighbours.
    passes = np.append(0, 1 + np.arange(ESTIMATE - 1) // 2 % _PROBES)
    return (passes == np.arange(1 + errors * _PROBES)[:, None]) * 1.0


def _is_none(x: Any) -> bool:
    return x is None


def _plus(total: Any, part: Any) -> Any:
    """The sum of two trees, in which None is zero."""
    if total is None or part is None:
        return part if total is None else total
    if eqx.is_array(total):
        return total + part
    (ours, structure), (theirs, _) = map(eqx.tree_flatten_one_level, (total, part))
    return structure.unflatten(map(_plus, ours, theirs))


def _transposed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Takes cotangents of `function`'s outputs to those of the arguments for which `wanted` is not None.

    A step that is itself compiled is traced afresh, or its own trace would keep the transposed one alive.
    """

    def pull(arguments: tuple[Any, ...], wanted: Any, cotangents: Any) -> Any:
        numbers, rest = eqx.partition(arguments, wanted)

        def paired(numbers: Any) -> Array:
            products = jax.tree.map(
                lambda a, b: None if a is None or b is None else jnp.sum(a * b),
                cotangents,
                inspect.unwrap(function)(*eqx.combine(numbers, rest)),
                is_leaf=_is_none,
            )
            return sum(jax.tree.leaves(products), jnp.zeros(()))

        return jax.grad(paired)(numbers)

    pull.__name__ = pull.__qualname__ = f"{function.__name__}_transposed"
    step = compiled(pull, large=True)

    def call(arguments: tuple[Any, ...], wanted: tuple[Any, ...], cotangents: Any) -> Any:
        wanted += (None,) * (len(arguments) - len(wanted))
        return step(arguments, jax.tree.map(lambda x: x is not None, wanted, is_leaf=_is_none), cotangents)

    return call


def _netted(
    shared: Any, source: Generator | Paths, inside: Bool[Array, " trades"], dates: int, blocking: Blocking
) -> Values:
    """What a trade, or the swaps of a block that are `inside`, add to their netting set."""
    own = inspect.unwrap(trade_values)(shared, source, dates, blocking, Jumps.RAMP)[0]._replace(survival=None)
    return jax.tree.map(lambda x: jnp.where(inside[:, None], x, 0).sum(1, keepdims=True), own)


def _scalars(
    total: Values,
    deflators: Deflators,
    terms: Any,
    times: Array,
    maturity: Array,
    names: tuple[str, ...],
    blocking: Blocking,
) -> Float[Array, "scalars estimate"]:
    agreement, *credit = terms
    profiles = take(measure_book(total, agreement, deflators, Options((), blocking, jumps=Jumps.RAMP))[0], 0)
    every = profiles | scalars(profiles, times, maturity, *credit)
    return jnp.stack([every[name] for name in names])


_net = compiled(_netted, large=True)
_pull_scalars, _pull_values, _pull_fit = _transposed(_scalars), _transposed(_netted), _transposed(fit_trade)
_pull_design, _pull_scenarios = _transposed(design), _transposed(simulate)


class _Inputs(NamedTuple):
    """All that a job's numbers reach."""

    plan: Plan
    counterparties: Any
    own_credit: Any
    funding: Any

    def terms(self, name: str, book: int, place: int) -> Any:
        agreement = take(self.plan.books[book], slice(place, place + 1))
        return agreement, self.counterparties.get(name), self.own_credit, self.funding


def _linearised(job: Job, places: tuple[int, ...]) -> tuple[_Inputs, _Inputs, int, Callable[..., Any]]:
    """The inputs; the slot of each number that moves with the job's leaves at `places`, with None for the
    rest; the count of slots; and the map from their cotangents to those of the job's numbers."""
    build, point = as_function(job, places)
    kept: list[Any] = []

    def moving(point: Array) -> list[Array]:
        planned, index = plan(build(point), by_netting_set=True)
        leaves, structure = flatten(_Inputs(planned, index.counterparties, index.own_credit, index.funding))
        kept.extend([structure, [None if is_traced(leaf) else leaf for leaf in leaves]])
        return [leaf for leaf in leaves if is_traced(leaf)]

    values, pull = jax.vjp(moving, point)
    ends = np.cumsum([0, *(value.size for value in values)])
    slots = [
        np.arange(value.size).reshape(value.shape) + end for value, end in zip(values, ends, strict=False)
    ]
    structure, fixed = kept

    def tree(moved: list[Any], others: bool) -> _Inputs:
        rest = iter(moved)
        return structure.unflatten([next(rest) if x is None else x if others else None for x in fixed])

    def to_job(rows: Float[np.ndarray, "passes slots"]) -> Float[np.ndarray, "passes numbers"]:
        if not values:
            return np.zeros((len(rows), len(point)))
        parts = [rows[:, slot].astype(value.dtype) for slot, value in zip(slots, values, strict=True)]
        return np.asarray(jax.vmap(pull)(parts)[0])

    return jax.device_get(tree(values, True)), tree(slots, False), int(ends[-1]), to_job


@dataclasses.dataclass(frozen=True)
class _Run:
    """The ramped run's fits and scenarios, from which each netting set is walked backwards."""

    inputs: _Inputs
    slots: _Inputs
    size: int
    index: Index
    level: int
    blocking: Blocking
    driver: Driver
    fits: tuple[Fit, ...]
    pool: Paths | None
    paths: Paths | None
    deflators: Deflators

    def gradients(
        self, name: str, measures: tuple[str, ...], errors: bool
    ) -> list[Float[np.ndarray, " slots"]]:
        """For each of a netting set's `measures`, the gradient of each probe."""
        book = next(k for k, listed in enumerate(self.index.sets) if name in listed)
        place, found = self.index.sets[book].index(name), []
        members = self._members(book, place)
        passes = [np.outer(scalar, probe) for scalar in np.eye(len(measures)) for probe in _probes(errors)]
        self.driver.expect((1 + len(passes)) * sum(map(len, members.values())))
        total = self._summed(members, lambda g, k: _net(*self._valuing(g, k, place)))
        terms, slots = (tree.terms(name, book, place) for tree in (self.inputs, self.slots))
        maturity = np.asarray(self.index.maturities[name])
        arguments = total, self.deflators, terms, self.index.times, maturity, measures, self.blocking
        for cotangent in passes:
            of_total, of_deflators, of_terms, *_ = _pull_scalars(arguments, (True, True, slots), cotangent)
            pulled = self._summed(members, functools.partial(self._through_trade, place, of_total))
            found.append(self._placed(slots, of_terms) + self._through_scenarios(of_deflators, *pulled))
        return found

    def _members(self, book: int, place: int) -> dict[int, Any]:
        """By group, the trades or blocks of swaps that reach a netting set."""
        members = {}
        for g, group in enumerate(self.inputs.plan.groups):
            inside = group.positions.holder == place
            if self.index.book_of[g] == book and inside.any():
                members[g] = np.flatnonzero(inside.reshape(len(inside), -1).any(1))
        return members

    def _summed(self, members: dict[int, Any], work: Callable[[int, int], Any]) -> Any:
        groups = list(members)
        return self.driver.over(
            "sensitivities",
            lambda j, k: (work(groups[j], k), None),
            [(chosen,) for chosen in members.values()],
            lambda total, _, part: _plus(total, part),
            together=self.blocking.whole,
        )[0]

    def _placed(self, slots: Any, cotangents: Any) -> Float[np.ndarray, " slots"]:
        vector = np.zeros(self.size)
        for slot, part in zip(jax.tree.leaves(slots), jax.tree.leaves(cotangents), strict=True):
            vector[slot] += np.asarray(part)
        return vector

    def _valuing(self, g: int, k: int, place: int) -> tuple[Any, ...]:
        planned, group = self.inputs.plan, self.inputs.plan.groups[g]
        position, fit, maturities = pick((group.positions, self.fits[g], group.maturities), k)
        shared = group.setting, planned.valuation, position, fit, maturities
        inside = (position.holder == place).reshape(-1)
        return shared, self.paths or planned.generator, inside, len(self.index.times), self.blocking

    def _moving(self, paths: Paths | None) -> Any:
        """Which parts of some scenarios move with the job's numbers."""
        generator = self.slots.plan.generator
        if paths is None or not jax.tree.leaves(generator):
            return None
        return Paths(generator.world, None, None, True, True, None, None)  # type: ignore[arg-type]

    def _through_trade(self, place: int, of_total: Values, g: int, k: int) -> tuple[Any, Any, Any]:
        """One trade's cotangents: of the slots, of the scenarios and of the design."""
        planned, slots, arguments = self.inputs.plan, self.slots.plan, self._valuing(g, k, place)
        own = slots.groups[g].setting, take(slots.groups[g].positions, k)
        if not jax.tree.leaves((own, slots.generator)):
            return np.zeros(self.size), None, None
        _, _, position, fit, _ = arguments[0]
        coefficients = jax.tree.map_with_path(
            lambda path, _: getattr(path[-1], "name", None) in _COEFFICIENTS or None, fit
        )
        source = slots.generator if self.paths is None else self._moving(self.paths)
        wanted = (own[0], None, own[1], coefficients, None), source
        (of_setting, _, of_position, of_fit, _), of_paths, *_ = jax.device_get(
            _pull_values(arguments, wanted, of_total)
        )
        vector, of_pool = self._placed(own, (of_setting, of_position)), None
        if self.paths is None:
            vector, of_paths = vector + self._placed(source, of_paths), None
        if needs_fit(planned.groups[g]):
            arguments = fit_arguments(planned, g, position, self.pool, self.level, Jumps.RAMP)
            _, _, _, pool, scenarios, _, _ = arguments
            generator = None if scenarios is None else slots.generator
            *of_own, _, of_pool, of_generator, _, _ = jax.device_get(
                _pull_fit(arguments, (*own, None, self._moving(pool), generator), of_fit)
            )
            vector += self._placed((own, generator), (of_own, of_generator))
        of_paths, of_pool = (part if jax.tree.leaves(part) else None for part in (of_paths, of_pool))
        return vector, of_paths, of_pool

    def _through_scenarios(self, of_deflators: Deflators, vector: Any, of_paths: Any, of_pool: Any) -> Any:
        planned, slots = self.inputs.plan, self.slots.plan.generator
        if jax.tree.leaves(slots):
            arguments = planned.generator, self.blocking, False
            vector += self._placed(
                slots, _pull_scenarios(arguments, (slots,), (of_paths, of_deflators, None))
            )
        if of_pool is not None:
            vector += self._placed(
                slots, _pull_design(design_arguments(planned, self.index), (slots,), of_pool)
            )
        return vector


def reverse(
    job: Job,
    index: Index,
    fits: tuple[Fit, ...],
    places: tuple[int, ...],
    wanted: dict[str, tuple[str, ...]],
    level: int,
    shard: bool,
    driver: Driver,
) -> dict[str, dict[str, Float[np.ndarray, "numbers passes"]]]:
    """The derivatives of each netting set's `wanted` scalars to the numbers in the leaves at `places`."""
    inputs, slots, size, to_job = _linearised(job, places)
    planned, errors = inputs.plan, job.report.sensitivity_errors
    blocking = Blocking.of(planned, shard)
    groups = zip(planned.groups, fits, strict=True)
    shared = [fit for group, fit in groups if integrates(group.positions.trade, planned.valuation)]
    fits = refitted(planned, index, level, driver, shared, Jumps.RAMP)
    pool = design_pool(planned, index)
    paths, deflators, _ = simulate(planned.generator, blocking, False)
    run = _Run(inputs, slots, size, index, level, blocking, driver, fits, pool, paths, deflators)
    rows = to_job(np.array([row for name in wanted for row in run.gradients(name, wanted[name], errors)]))
    found = iter(rows.reshape(-1, len(_probes(errors)), rows.shape[1]))
    return {name: {measure: next(found).T for measure in measures} for name, measures in wanted.items()}
