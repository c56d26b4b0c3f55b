"""Forward and reverse derivatives of a pipeline, one task at a time.

The derivative of a whole run is one program of some ten thousand kernels, which takes minutes and gigabytes
to compile, and again for each other mix of trades. Here `jax.jvp` or `jax.vjp` runs the pipeline on the
host, and the derivative of each `map` is another `map`: of the task's own JVP or VJP, which is compiled once
for each kind of item. No stage knows of it.
"""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arrays import flatten, is_traced
from .batches import Batch, length, on_host
from .executor import Executor, Output, Task, Totals

Mapped = tuple[Totals, list[PyTree]]


@dataclasses.dataclass(frozen=True)
class _Pushforward:
    """The task on pairs of an argument and its tangent, which is None wherever the argument is constant."""

    task: Task

    def __call__(self, *pairs: tuple[PyTree, PyTree]) -> tuple[Totals, PyTree]:
        arguments, tangents = zip(*pairs, strict=True)
        moving, function = _function_of(self.task, arguments, tangents)
        (summands, outputs), (moves, slopes), others = jax.jvp(
            function, (moving,), (jax.tree.leaves(tangents),), has_aux=True
        )
        totals = summands | {f"{name}'": move for name, move in moves.items()}
        return totals, (eqx.combine(outputs, others), slopes)


@dataclasses.dataclass(frozen=True)
class _Pullback:
    """The cotangents of a task's arguments. Those of `shared` are summands, and the rest are outputs."""

    task: Task

    def __call__(self, shared: PyTree, common: PyTree, item: PyTree) -> tuple[Totals, PyTree]:
        *shared, of_totals = shared
        *item, of_output, slots = item
        arguments, marks = zip(shared, common, item, strict=True)
        moving, function = _function_of(self.task, arguments, marks)
        (summands, _), pull, _ = jax.vjp(function, moving, has_aux=True)
        of_summands = {name: of_totals[name].at[slots].get(mode="fill", fill_value=0) for name in summands}
        (cotangents,) = pull((of_summands, of_output))
        count = len(jax.tree.leaves(marks[0]))
        return {str(k): x[None] for k, x in enumerate(cotangents[:count])}, cotangents[count:]


def _function_of(task: Task, arguments: PyTree, marks: PyTree) -> tuple[list[PyTree], Callable[..., PyTree]]:
    """The leaves whose mark is not None, and the task as a function of them, with its integers set apart."""
    leaves, structure = flatten(arguments)
    places = [k for k, mark in enumerate(structure.flatten_up_to(marks)) if mark is not None]

    def function(moving: list[PyTree]) -> PyTree:
        moved = dict(zip(places, moving, strict=True))
        summands, output = task(*structure.unflatten([moved.get(k, x) for k, x in enumerate(leaves)]))
        inexact, others = eqx.partition(jax.tree.map(jnp.asarray, output), eqx.is_inexact_array)
        return (summands, inexact), others

    return [leaves[k] for k in places], function


@dataclasses.dataclass(frozen=True)
class Differentiating(Executor):
    """An executor for a pipeline under one `jax.jvp`, or with `reverse` one `jax.vjp`, and no `jit`."""

    reverse: bool = False

    @classmethod
    def like(cls, executor: Executor, reverse: bool) -> "Differentiating":
        return cls(False, executor.width, executor.whole, executor.threads, executor.progress, reverse)

    def map(self, label: str, task: Task, shared: PyTree, batches: Sequence[Batch], slots: int = 0) -> Mapped:
        moving, fixed = eqx.partition((shared, [batch[:2] for batch in batches]), is_traced)

        def restored(moving: PyTree) -> tuple[PyTree, list[Batch]]:
            shared, parts = eqx.combine(on_host(moving), fixed)
            return shared, [
                batch._replace(common=part[0], items=part[1])
                for part, batch in zip(parts, batches, strict=True)
            ]

        def primal(moving: PyTree) -> Mapped:
            return self._plain(self.whole).map(label, task, *restored(moving), slots)

        if not jax.tree.leaves(moving):
            return primal(moving)
        if self.reverse:
            pulled = jax.custom_vjp(primal)
            pulled.defvjp(
                lambda moving: (primal(moving), moving),
                lambda moving, cotangents: (self._pull(label, task, *restored(moving), moving, cotangents),),
            )
            return pulled(moving)
        pushed = jax.custom_jvp(primal)
        pushed.defjvp(lambda at, moves: self._push(label, task, *restored(at[0]), on_host(moves[0]), slots))
        return pushed(moving)

    def call(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        _, (outputs,) = self.map("simulating", _single, arguments, [Batch(function, np.zeros(1))])
        return jax.tree.map(lambda x: x[0], outputs)

    def _plain(self, whole: bool) -> Executor:
        return Executor(False, self.width, whole, self.threads, self.progress)

    def _push(
        self, label: str, task: Task, shared: PyTree, batches: list[Batch], moves: PyTree, slots: int
    ) -> tuple[Mapped, Mapped]:
        paired = [
            Batch((batch.common, common), (batch.items, items), batch.slots)
            for batch, (common, items) in zip(batches, moves[1], strict=True)
        ]
        totals, outputs = self._plain(True).map(label, _Pushforward(task), (shared, moves[0]), paired, slots)
        names = [name for name in totals if f"{name}'" in totals]
        values = [output for output, _ in outputs]
        nothing = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), values)
        return (
            ({name: totals[name] for name in names}, values),
            ({name: totals[f"{name}'"] for name in names}, eqx.combine([x for _, x in outputs], nothing)),
        )

    def _pull(
        self, label: str, task: Task, shared: PyTree, batches: list[Batch], moving: PyTree, cotangents: Mapped
    ) -> PyTree:
        of_totals, of_outputs = eqx.filter(on_host(cotangents), eqx.is_inexact_array)
        reached = [b for b, own in enumerate(moving[1]) if jax.tree.leaves((moving[0], own))]
        marks = jax.tree.map(lambda _: True, moving)
        paired = []
        for b in reached:
            common, items, slots = batches[b]
            size = length(batches[b].items)
            # Marks are arrays here, since everything in `items` has its leading axis.
            own = jax.tree.map(lambda _, size=size: np.zeros(size, bool), moving[1][b][1])
            paired.append(
                Batch((common, marks[1][b][0]), (items, own, of_outputs[b], slots), np.zeros((size, 1), int))
            )
        totals, outputs = self._plain(True).map(
            label, _Pullback(task), (shared, marks[0], of_totals), paired, 1
        )
        leaves = [on_host(totals[str(k)])[0] for k in range(len(jax.tree.leaves(moving[0])))]
        for b, own in zip(reached, outputs, strict=True):
            count = len(jax.tree.leaves(moving[1][b][0]))
            leaves += [*(x.sum(0) for x in own[:count]), *own[count:]]
        return flatten(moving)[1].unflatten(leaves)


def _single(arguments: PyTree, function: Callable[..., PyTree], _: PyTree) -> tuple[Totals, PyTree]:
    return {}, function(*arguments)
