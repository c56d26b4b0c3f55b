"""An explanation as plain text, of a bounded length."""

from .._output.tables import ERROR, NAME_WIDTH, Table
from .._output.terminal import laid_out, with_warnings
from .._output.text import counted, number, visible
from .changes import Change, ExplanationData, market_total
from .lines import Line, headline, in_order, largest, lines_of

_MOST = 10


def of_explanation(explanation: ExplanationData) -> str:
    period = "From {} to {}; ".format(*explanation.dates) if explanation.dates else ""
    sets = counted(len(explanation.netting_sets), "netting set")
    heading = f"{period}{sets}; amounts in {visible(explanation.currency)}\n{ERROR} is one standard error"
    blocks = [heading + ", added up over the sets" * (len(explanation.netting_sets) > 1)]
    if measures := headline(explanation.total):
        blocks.append(laid_out(_causes(explanation, measures)))
    if len(explanation.netting_sets) > 1:
        blocks.append(laid_out(_by_set(explanation, "cva" if "cva" in measures else next(iter(measures)))))
    return with_warnings(blocks, explanation.warnings, "explanation")


def _causes(explanation: ExplanationData, measures: dict[str, Change]) -> Table:
    changes = list(measures.values())
    columns = largest([lines_of(explanation, change) for change in changes], _MOST)
    scales = [
        max(abs(line.value) for line in column.values()) or abs(own.after)
        for column, own in zip(columns, changes, strict=True)
    ]

    def row(part: str, title: str, lines: list[Line | None]) -> list[str]:
        cells = [part, title]
        for line, scale in zip(lines, scales, strict=True):
            cells += ["" if x is None else number(x, scale) for x in line or (None, None)]
        return cells

    body = [row("Before", "", [Line(own.before, own.before_error) for own in changes])]
    shown = set()
    for key in in_order(columns):
        part = "" if key.part in shown else key.part.capitalize()
        shown.add(key.part)
        body.append(row(part, key.title(2 * NAME_WIDTH), [column.get(key) for column in columns]))
    body.append(row("Change", "", [Line(own.change) for own in changes]))
    body.append(row("After", "", [Line(own.after, own.after_error) for own in changes]))
    header = ["", "", *(text for name in measures for text in (name.upper(), ERROR))]
    return Table("Changes", header, body, 2)


def _by_set(explanation: ExplanationData, measure: str) -> Table:
    found = {
        name: own for name, changes in explanation.netting_sets.items() if (own := getattr(changes, measure))
    }
    shown = sorted(found, key=lambda name: -abs(found[name].change))[:_MOST]
    amounts = {
        name: (own.before, own.time, market_total(own), own.trades, own.unexplained, own.after)
        for name, own in found.items()
    }
    scale = max(abs(x) for name in shown for x in amounts[name][1:-1]) or abs(found[shown[0]].after)
    body = [[visible(name, NAME_WIDTH), *(number(x, scale) for x in amounts[name])] for name in shown]
    header = ["Netting set", "Before", "Time", "Market", "Trades", "Unexplained", "After"]
    note = f"the {len(shown)} of {len(found):,} that changed most" if len(shown) < len(found) else ""
    return Table(f"{measure.upper()} by netting set", header, body, 1, note)
