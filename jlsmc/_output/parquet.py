"""The tables of a large result, as Parquet."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from jaxtyping import PyTree

from .._errors import JobError
from . import rows

_BATCH = 1024


def write_profiles(blocks: list[rows.Block], path: Path) -> None:
    """The rows and columns of `exposure.csv`."""
    names = rows.header(blocks)
    schema = pa.schema(
        [*((label, pa.string()) for label in blocks[0].labels), *((x, pa.float64()) for x in names)]
    )
    with pq.ParquetWriter(path, schema) as writer:
        for start in range(0, len(blocks), _BATCH):
            batch = blocks[start : start + _BATCH]
            matrices = [rows.matrix(block, names) for block in batch]
            owners = np.repeat(np.arange(len(batch)), [len(matrix) for matrix in matrices])
            labels = [
                pa.array([block.labels[label] for block in batch]).take(owners) for label in batch[0].labels
            ]
            numbers = [pa.array(column, from_pandas=True) for column in np.concatenate(matrices).T]
            writer.write_table(pa.table([*labels, *numbers], schema=schema))


def write_trades(trades: Mapping[str, dict[str, PyTree]], path: Path) -> None:
    """A row for each trade: its `id`, and a column for each key that `result.json` would give it."""
    records = pa.array([{"id": name} | _for_arrow(measures) for name, measures in trades.items()])
    pq.write_table(pa.Table.from_struct_array(records), path, row_group_size=_BATCH)


def _for_arrow(value: PyTree) -> PyTree:
    """Arrow takes a matrix as a list of rows, and Parquet has no empty mapping."""
    if isinstance(value, dict):
        return {name: _for_arrow(part) for name, part in value.items()} or None
    return list(value) if isinstance(value, np.ndarray) and value.ndim > 1 else value


def read_trades(path: Path) -> Iterator[tuple[str, dict[str, PyTree]]]:
    """The inverse of `write_trades`, a few rows at a time."""
    try:
        for batch in pq.ParquetFile(path).iter_batches(_BATCH):
            for row in batch.to_pylist():
                yield row.pop("id"), _without_nulls(row)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise JobError(f"{path.name}: is missing or damaged: {error}") from None


def _without_nulls(value: PyTree) -> PyTree:
    if not isinstance(value, dict):
        return value
    return {name: _without_nulls(part) for name, part in value.items() if part is not None}
