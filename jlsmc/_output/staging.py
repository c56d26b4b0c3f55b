"""Replace several files of a folder together, or not at all."""

import contextlib
import itertools
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

_NEW, _OLD = ".jlsmc-new-", ".jlsmc-old-"
# Where folders cannot be locked, a save that has not been touched for this long was killed.
_ABANDONED_SECONDS = 24 * 3600


@contextlib.contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A hidden folder in which to write new files. It is inside `folder`, so they move by a rename."""
    created = list(itertools.takewhile(lambda path: not path.exists(), [folder, *folder.parents]))
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with _clearing_leftovers(folder):
            stage = Path(tempfile.mkdtemp(prefix=_NEW, dir=folder))
            try:
                yield stage
            finally:
                shutil.rmtree(stage, ignore_errors=True)
    finally:
        # Only after a failure are these empty.
        with contextlib.suppress(OSError):
            for path in created:
                path.rmdir()


@contextlib.contextmanager
def _clearing_leftovers(folder: Path) -> Iterator[None]:
    """Remove what killed saves left: their new files now, and those they were replacing if this one succeeds.

    A save holds a shared lock on the folder, so whoever gets it exclusively knows that none is under way.
    """
    with contextlib.ExitStack() as held:
        hidden = [*folder.glob(f"{_NEW}*"), *folder.glob(f"{_OLD}*")]
        leftovers = hidden if _lock(folder, held) else list(filter(_is_abandoned, hidden))
        for path in leftovers:
            if path.name.startswith(_NEW):
                shutil.rmtree(path, ignore_errors=True)
        yield
        for path in leftovers:
            shutil.rmtree(path, ignore_errors=True)


def _is_abandoned(path: Path) -> bool:
    try:
        return time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
    except OSError:
        return False


def _lock(folder: Path, held: contextlib.ExitStack) -> bool:
    """Hold a shared lock until `held` closes, and say whether nobody else had one."""
    alone = False
    if sys.platform != "win32":
        import fcntl

        with contextlib.suppress(OSError):
            held.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                alone = True
            # Another save holds it exclusively only for an instant; `flock DIR jlsmc ...` does so throughout.
            for _ in range(50):
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    break
                time.sleep(0.01)
    return alone


def publish(stage: Path, folder: Path, names: Sequence[str], set_aside: Sequence[str] = ()) -> None:
    """Move the staged `names` into `folder`, and rename what it holds under the names in `set_aside`.

    The first name leaves first and arrives last, so it never stands beside another run's files, even if
    the process is killed. Any exception, Ctrl-C included, undoes the moves.
    """
    present = [name for name in dict.fromkeys([*names, *set_aside]) if os.path.lexists(folder / name)]
    # Apart from the stage, which is always deleted: if undoing fails too, the old files must survive.
    old = Path(tempfile.mkdtemp(prefix=_OLD, dir=folder))
    moves = [(folder / n, _previous(folder / n) if n in set_aside else old / n) for n in present]
    moves += [(stage / name, folder / name) for name in reversed(names)]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                os.replace(target, source)
        old.rmdir()
        raise
    shutil.rmtree(old, ignore_errors=True)


def _previous(path: Path) -> Path:
    """The first free name of `cube.previous-1.npz`, `cube.previous-2.npz` and so on."""
    names = (path.with_suffix(f".previous-{k}{path.suffix}") for k in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))
