"""Long work, with a progress bar on a terminal and a Ctrl-C or SIGTERM that acts at once."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")


class Terminated(BaseException):
    """SIGTERM, which is handled as Ctrl-C is."""


def interruption(error: KeyboardInterrupt | Terminated) -> tuple[int, str]:
    """The exit status and the message of a signal."""
    if isinstance(error, Terminated):
        return 128 + signal.SIGTERM, "jlsmc: terminated; nothing was written"
    return 128 + signal.SIGINT, "jlsmc: interrupted; nothing was written"


@contextlib.contextmanager
def terminable() -> Iterator[None]:
    """Within this block SIGTERM raises `Terminated`, so that a save that it interrupts is undone."""

    def terminate(*_: object) -> NoReturn:
        raise Terminated

    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


class Watch:
    def __init__(self, bar: Any) -> None:
        self.bar = bar
        # Where a run keeps its finished shares.
        self.shares: Path | None = None
        self.task = None if bar is None else bar.add_task("starting", total=None)

    def report(self, label: str, done: int, total: int) -> None:
        if self.bar is not None:
            self.bar.update(self.task, description=label, completed=done, total=total)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()

    def call(self, work: Callable[[], T]) -> T:
        """Python handles signals only in its main thread, which XLA would block, so `work` gets another."""
        outcome: Future[T] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=attempt, daemon=True).start()
        # An endless wait would miss a signal that is delivered to another thread.
        while not outcome.done():
            wait([outcome], timeout=0.1)
        return outcome.result()


@contextlib.contextmanager
def watched(show: bool) -> Iterator[Watch]:
    """A signal within this block ends the process, so a file is written in it whole or not at all."""
    watch = Watch(None)
    try:
        with _bar() if show and sys.stderr.isatty() else contextlib.nullcontext() as bar:
            watch = Watch(bar)
            yield watch
    except (KeyboardInterrupt, Terminated) as error:
        status, line = interruption(error)
        if watch.shares is not None and watch.shares.exists():
            line += " but the finished shares, from which --resume goes on"
        print(line, file=sys.stderr, flush=True)
        # An ordinary exit would wait for the computation, which XLA cannot cancel.
        os._exit(status)


def _bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
    )
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
