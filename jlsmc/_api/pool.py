"""Runs a job's shares on a pool of workers, and tries a share again if its worker is lost."""

import collections
import concurrent.futures
import dataclasses
import functools
import importlib.metadata
from collections.abc import Callable, Generator, Sequence
from typing import Generic, TypeVar

from .._errors import JobError
from .._execution.cache import source_digest
from .._version import __version__

Output = TypeVar("Output")
# Their code decides a run's numbers.
_LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "optimistix", "QuantLib")
_ATTEMPTS = 3


@functools.cache
def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"jlsmc": f"{__version__} ({source_digest()[:8]})"} | found


@dataclasses.dataclass(frozen=True)
class _OnWorker(Generic[Output]):
    """One object, so that no pool looks into the job for tasks of its own, as Dask does into tuples."""

    work: Callable[[], Output]
    expected: dict[str, str]

    def __call__(self) -> Output:
        found = versions()
        if others := [name for name, version in self.expected.items() if found.get(name) != version]:
            raise JobError(
                *(
                    f"pool: a worker has {name} {found.get(name)}, "
                    f"and this process has {self.expected[name]}; install the same on all"
                    for name in others
                )
            )
        return self.work()


def on_pool(
    pool: concurrent.futures.Executor, works: Sequence[Callable[[], Output]]
) -> Generator[tuple[int, Output], None, None]:
    """Each work's number and output, as it finishes. Whatever ends the loop cancels those that still wait."""
    attempts: collections.Counter[int] = collections.Counter()
    running: dict[concurrent.futures.Future[Output], int] = {}

    def submit(number: int) -> None:
        attempts[number] += 1
        running[pool.submit(_OnWorker(works[number], versions()))] = number

    try:
        for number in range(len(works)):
            submit(number)
        while running:
            done, _ = concurrent.futures.wait(running, return_when=concurrent.futures.FIRST_COMPLETED)
            for future in done:
                number = running.pop(future)
                if _was_lost(future) and attempts[number] < _ATTEMPTS:
                    submit(number)
                else:
                    yield number, future.result()
    finally:
        for future in running:
            future.cancel()


def _was_lost(future: concurrent.futures.Future[Output]) -> bool:
    """A mistake in the job would only be made again."""
    return future.cancelled() or not isinstance(future.exception(), JobError | None)
