"""Trades from a file of their own, for a job that exists."""

from collections.abc import Mapping
from pathlib import Path

from .._errors import JobError
from .._job import Job
from .._trades.base import Trade
from . import spelling
from .builder import match
from .documents import read_document
from .encoding import encode
from .jobs import names_table, read_job


def read_new_trades(path: Path, job: Job) -> tuple[tuple[Trade, ...], tuple[str, ...]]:
    """The trades in a table, in a list, or under the key `trades`; and the warnings that concern them."""
    given = str(path) if names_table(str(path)) else read_document(path)
    given = given if isinstance(given, Mapping) else {"trades": given}
    if unknown := [key for key in given if not match(key, ("trades", *spelling.OPTIONS))]:
        raise JobError(f"{path}: expected a list of trades, or only the key trades, not {unknown[0]!r:.60}")
    document = {key: part for key, part in encode(job).items() if key not in ("trades", "report")}
    if job.scenarios.external is not None:
        document["scenarios"]["external"] = job.scenarios.external
    reading = read_job(document | dict(given), folder=Path() if names_table(str(path)) else path.parent)
    own = [line for line in reading.job_warnings if line.startswith("trade")]
    return reading.job.trades, (*reading.file_warnings, *own)
