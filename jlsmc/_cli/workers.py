"""The pools that the command's options name: local processes, or a Dask cluster."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import ParamSpec, TypeVar

from .._errors import JobError
from . import runtime

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
_CONNECT_SECONDS = 10


@contextlib.contextmanager
def pool_of(dask: str | None, workers: int | None) -> Iterator[concurrent.futures.Executor | None]:
    if dask is not None and workers is not None:
        raise JobError("--workers: give it or --dask, not both")
    if dask is not None:
        with _dask_pool(dask) as pool:
            yield pool
    elif workers is not None:
        with contextlib.closing(LocalWorkers(workers)) as pool:
            yield pool
    else:
        yield None


@contextlib.contextmanager
def _dask_pool(address: str) -> Iterator[concurrent.futures.Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise JobError("--dask: needs Dask; install it with pip install 'jlsmc[dask]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JobError(f"--dask: no scheduler answers at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


class LocalWorkers(concurrent.futures.ThreadPoolExecutor):
    """Each thread has a process of its own. In one pool of processes, a lost one would fail them all."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._own = threading.local()
        self._processes: list[concurrent.futures.ProcessPoolExecutor] = []

    def submit(
        self,
        function: Callable[Arguments, Output],
        /,
        *arguments: Arguments.args,
        **options: Arguments.kwargs,
    ) -> concurrent.futures.Future[Output]:
        def in_process() -> Output:
            if getattr(self._own, "process", None) is None:
                # JAX's threads do not survive a fork.
                context = multiprocessing.get_context("spawn")
                self._own.process = concurrent.futures.ProcessPoolExecutor(1, context, _start_worker)
                self._processes.append(self._own.process)
            try:
                return self._own.process.submit(function, *arguments, **options).result()
            except BrokenProcessPool:
                self._own.process = None
                raise

        return super().submit(in_process)

    def close(self) -> None:
        self.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.shutdown(wait=False)


def _start_worker() -> None:
    """A worker leaves Ctrl-C to the command, and ends when that does."""

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
    runtime.use_compilation_cache()
