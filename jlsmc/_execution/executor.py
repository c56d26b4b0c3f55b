"""Maps a task over batches of items, in a plain call and under any transformation.

A task is a function `task(shared, common, item) -> (summands, output)` that calls compiled stages. The
outputs are stacked. The summands, a dict of arrays, are added into the rows `Batch.slots` of the totals.

| The call is | Items run |
| --- | --- |
| plain, on a CPU | one to a thread, stage by stage |
| plain, on an accelerator or on several devices | in `vmap`ped chunks, each one program |
| under `jit`, `vmap` or `grad` | in a scan over the same chunks |
"""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import flatten, take
from .batches import Batch, length, on_host
from .programs import compiled, cores, in_this_context, on_cpu

Totals: TypeAlias = dict[str, Array]
Task: TypeAlias = Callable[[PyTree, PyTree, PyTree], tuple[Totals, PyTree]]
Work = TypeVar("Work")
Output = TypeVar("Output")
_MOST_THREADS = 8


class Progress:
    """Calls `report(label, done, total)` before each step."""

    def __init__(self, report: Callable[[str, int, int], None] | None = None, total: int = 0) -> None:
        self._report = report
        self._total = total
        self._done = 0

    def expect(self, steps: int) -> None:
        """Add steps whose number was not known at the start."""
        self._total = max(self._total, self._done + steps)

    def count(self, label: str, done: int, total: int) -> None:
        """For work that is counted as it finishes."""
        if self._report is not None:
            self._report(label, done, total)

    def announce(self, label: str) -> None:
        if self._report is not None:
            self._report(label, self._done, max(self._total, self._done + 1))
        self._done += 1


@compiled
def _chunk(task: Task, shared: PyTree, common: PyTree, items: PyTree) -> tuple[Totals, PyTree]:
    if length(items) > 1:
        return jax.vmap(lambda item: task(shared, common, item))(items)
    # Under `vmap` a branch on an item's own data would evaluate both its sides.
    return jax.tree.map(lambda x: jnp.asarray(x)[None], task(shared, common, take(items, 0)))


@compiled
def _added(total: Array | int, slots: Array, summands: Array) -> Array:
    summands = summands.reshape(-1, *summands.shape[2:])
    if isinstance(total, int):
        total = jnp.zeros((total, *summands.shape[1:]), summands.dtype)
    return total.at[slots.ravel()].add(summands, mode="drop")


def _add(totals: Totals, count: int, slots: np.ndarray, summands: Totals) -> None:
    """A slot of `count` or more is padding."""
    for name, part in summands.items():
        if not isinstance(part, np.ndarray):
            totals[name] = _added(totals.get(name, count), slots, part)  # type: ignore[arg-type]
            continue
        total = totals.setdefault(name, np.zeros((count, *part.shape[2:]), part.dtype))
        for place, slot in np.ndenumerate(slots):
            if slot < count:
                total[slot] += part[place]


@dataclasses.dataclass(frozen=True)
class Executor:
    """`width` items run in one chunk. With `whole`, a task is one program and not a series of stages."""

    traced: bool
    width: int = 1
    whole: bool = False
    threads: int = 1
    progress: Progress = dataclasses.field(default_factory=Progress)

    @classmethod
    def of(cls, traced: bool, numbers: int, sharded: bool, progress: Progress) -> "Executor":
        """For tasks that each hold about `numbers` numbers at a time."""
        if on_cpu():
            # One item's kernels are too small for XLA to spread over the cores, so items share them out.
            threads = 1 if sharded else int(np.clip(2**24 // numbers, 1, min(cores(), _MOST_THREADS)))
            return cls(traced, 1, sharded, threads, progress)
        return cls(traced, 1 if sharded else int(np.clip(2**24 // numbers, 1, 16)), True, 1, progress)

    def map(
        self, label: str, task: Task, shared: PyTree, batches: Sequence[Batch], slots: int = 0
    ) -> tuple[Totals, list[PyTree]]:
        """The totals, with `slots` rows, and each batch's outputs."""
        totals: Totals = {}
        if self.traced:
            return totals, [self._scan(task, shared, batch, totals, slots) for batch in batches]

        def work(chunk: tuple[int, slice | np.ndarray]) -> tuple[Totals, PyTree]:
            common, items, _ = batches[chunk[0]]
            if self.whole:
                summands, outputs = _chunk(task, shared, common, take(items, chunk[1]))
                return summands, on_host(outputs)
            return take(task(shared, common, take(take(items, chunk[1]), 0)), None)

        sizes = [length(batch.items) for batch in batches]
        chunks = [(b, k) for b, size in enumerate(sizes) for k in self._chunks(size)]
        clipped = [
            (b, np.minimum(k, sizes[b] - 1) if len(k) > 1 else slice(k[0], k[0] + 1)) for b, k in chunks
        ]
        finished = _in_order(work, clipped, self.threads)
        collected = [None] * len(batches)
        self.progress.expect(len(chunks))
        for b, k in chunks:
            self.progress.announce(label)
            summands, outputs = next(finished)
            if summands:
                _add(totals, slots, _slots(batches[b], k, slots), summands)
            collected[b] = _written(collected[b], sizes[b], k[k < sizes[b]], outputs)
            del summands, outputs
        return totals, collected

    def each(self, label: str, function: Callable[[Work], Output], items: Sequence[Work]) -> list[Output]:
        """A loop on the host over independent pieces of work, which share out the threads."""
        finished = _in_order(function, items, self.threads)
        self.progress.expect(len(items))
        outputs = []
        for _ in items:
            self.progress.announce(label)
            outputs.append(next(finished))
        return outputs

    def call(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        """One task's worth of stages, whose outputs stay on their devices."""
        return _call(function, *arguments) if self.whole else function(*arguments)

    def _chunks(self, size: int) -> np.ndarray:
        width = self.width if size > 1 else 1
        return np.arange(-(-size // width) * width).reshape(-1, width)

    def _scan(self, task: Task, shared: PyTree, batch: Batch, totals: Totals, count: int) -> PyTree:
        size = length(batch.items)
        chunks = self._chunks(size)
        items = take(batch.items, np.minimum(chunks, size - 1))
        slots = None if batch.slots is None else _slots(batch, chunks, count)

        def run(items: PyTree) -> tuple[Totals, PyTree]:
            return _chunk(task, shared, batch.common, items)

        def step(totals: Totals, chunk: PyTree) -> tuple[Totals, PyTree]:
            # A gradient recomputes each chunk, and so keeps only one in memory.
            summands, outputs = (run if len(chunks) == 1 else jax.checkpoint(run, prevent_cse=False))(
                chunk[0]
            )
            return {
                name: _added(totals.get(name, count), chunk[1], x) for name, x in summands.items()
            }, outputs

        if len(chunks) == 1:
            added, outputs = step(totals, take((items, slots), 0))
            outputs = take(outputs, None)
        else:
            shapes, _ = jax.eval_shape(step, {}, take((items, slots), 0))
            start = {name: totals.get(name, jnp.zeros(x.shape, x.dtype)) for name, x in shapes.items()}
            added, outputs = jax.lax.scan(step, start, (items, slots))
        totals.update(added)
        return jax.tree.map(lambda x: x.reshape(chunks.size, *x.shape[2:])[:size], outputs)


@compiled
def _call(function: Callable[..., Output], *arguments: PyTree) -> Output:
    return function(*arguments)


def _slots(batch: Batch, chosen: np.ndarray, padding: int) -> np.ndarray:
    assert batch.slots is not None
    size = len(batch.slots)
    return np.where(chosen[..., None] < size, batch.slots[np.minimum(chosen, size - 1)], padding)


def _written(stacked: PyTree, size: int, places: np.ndarray, outputs: PyTree) -> PyTree:
    """`stacked`, made on the first call, with a chunk's outputs in their places."""
    if size == 1:
        return outputs
    leaves, structure = flatten(outputs)
    if stacked is None:
        stacked = structure.unflatten([np.empty((size, *x.shape[1:]), x.dtype) for x in leaves])
    for target, leaf in zip(jax.tree.leaves(stacked), leaves, strict=True):
        target[places] = leaf[: len(places)]
    return stacked


def _in_order(work: Callable[[Work], Output], items: Sequence[Work], threads: int) -> Iterator[Output]:
    """Progress and Ctrl-C get through between two items."""
    if min(threads, len(items)) <= 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    work = in_this_context(work)

    def start(waiting: Iterable[Work], count: int) -> Iterator[Future[Output]]:
        return (pool.submit(work, item) for item in itertools.islice(waiting, count))

    try:
        running = collections.deque(start(waiting := iter(items), 2 * threads))
        while running:
            yield running.popleft().result()
            running.extend(start(waiting, 1))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
