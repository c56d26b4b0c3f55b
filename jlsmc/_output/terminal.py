"""Results as plain text. Everything but the user's own names is ASCII, which any console can print."""

from collections.abc import Mapping, Sequence

from .._arrays import is_traced
from .._result import Measures, ResultData, ValidationData
from . import capital_tables, tables, totals, walk
from .text import counted, visible

_WARNINGS = 10


def of_result(result: ResultData) -> str:
    if not walk.is_plain(result):
        return _outline(result)
    blocks = [f"{tables.heading(result)}\n{tables.ERROR} is one standard error"]
    blocks += map(laid_out, tables.summary(result))
    blocks += map(laid_out, totals.of_the_job(result))
    return with_warnings(blocks, result.warnings, "result")


def with_warnings(blocks: Sequence[str], warnings: Sequence[str], holder: str) -> str:
    """The blocks of text, and below them the first few warnings of a result or an explanation."""
    lines = [f"Warning: {visible(warning)}" for warning in warnings[:_WARNINGS]]
    if (rest := len(warnings) - _WARNINGS) > 0:
        lines.append(f"... and {rest:,} more in the {holder}'s `warnings`")
    return "\n\n".join([*blocks, "\n".join(lines)] if lines else blocks)


def of_increments(result: ResultData, changes: Mapping[str, Measures], warnings: Sequence[str]) -> str:
    blocks = [f"Amounts in {visible(result.currency)}; {tables.ERROR} is one standard error of the change"]
    blocks += map(laid_out, totals.increments(result, changes))
    blocks += (laid_out(table) for item in changes.items() for table in capital_tables.changes(*item))
    return "\n\n".join([*blocks, *(f"Warning: {visible(warning)}" for warning in warnings)])


def of_validation(validation: ValidationData) -> str:
    if is_traced(validation) or not walk.is_plain(validation):
        return _outline(validation)
    return (
        f"{counted(len(validation.trades), 'trade')} against nested Monte Carlo with "
        f"{counted(validation.inner_paths, 'inner path')}; amounts in {visible(validation.currency)}\n"
        "Dates are in years, and percentages are of the trade's peak mean absolute value\n\n"
        + laid_out(tables.worst_gaps(validation, 40))
    )


def _outline(result: ResultData | ValidationData) -> str:
    trades = counted(len(result.trades), "trade")
    return f"{type(result).__name__}({trades} in {visible(result.currency)}, traced or batched)"


def laid_out(table: tables.Table) -> str:
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    lines = [table.title + (f" ({table.note})" if table.note else "")]
    for row in (table.header, *table.rows):
        cells = (
            cell.ljust(width) if k < table.labels else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        lines.append(("  " + "  ".join(cells)).rstrip())
    return "\n".join(lines)
