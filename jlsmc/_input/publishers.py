"""What the files of central banks and of other programs leave unsaid: codes, units and the order of dates."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from .._errors import JobError, folded
from .._market.known_indices import built_in
from .columns import Column
from .grids import Grid

# Other names of a rate or a pair: the publisher's own, and its code at FRED, the ECB and the Bank of England.
_ALIASES = {
    "SOFR": ("Secured Overnight Financing Rate",),
    "ESTR": ("ESTER", "Euro short-term rate", "EST.B.EU000A2X2A25.WT", "ECBESTRVOLWGTTRMDMNRT"),
    "SONIA": ("IUDSOIA",),
    "TONA": ("TONAR",),
    "FEDFUNDS": ("DFF", "EFFR"),
    "EURUSD": ("DEXUSEU",),
    "GBPUSD": ("DEXUSUK",),
    "USDJPY": ("DEXJPUS",),
    "USDCHF": ("DEXSZUS",),
}
_ECB_PAIR = re.compile(r"EXR\.D\.([A-Z]{3})\.EUR\.SP00\.A")
_ECB_CURVE = re.compile(r"YC\.B\.U2\.EUR\.4F\.(\w+)\.SV_C_YM\.(?:SR_((?:[0-9]+[YM]){1,2})\b)?")
_TREASURY = re.compile(r"[12346] mo|1\.5 mo(nth)?|([12357]|[123]0) yr")
_FRACTION_OR_PERCENT = re.compile(r"-?0([.,][01][0-9]*)?|.*%")


class Publisher(NamedTuple):
    """What holds of a whole table: its numbers' `role`, `unit` and `day_count`, and its `date_order`."""

    role: str = ""
    unit: str = ""
    currency: str | None = None
    day_count: str | None = None
    date_order: str | None = None


def publisher_of(grid: Grid, columns: Sequence[Column]) -> Publisher:
    titles = [column.title for column in columns]
    first_row = grid.rows[1][1]
    if any(_ECB_CURVE.search(str(cell)) for cell in (*titles, *first_row)):
        return Publisher("zero_rate", "%", "EUR", day_count="ACT/365F")
    if {"Date", "5 YR", "7 YR"} <= set(titles) and "1 YR" not in titles:
        raise JobError(f"{grid.name}: has the Treasury's real yields; use its nominal par yield curve")
    if _is_the_treasurys(columns, first_row):
        return Publisher("par_rate", "%", "USD", date_order="mdy")
    if titles[:2] == ["Effective Date", "Rate Type"]:
        return Publisher(currency="USD", date_order="mdy")
    if str(grid.rows[0][1][0]) == "#Tenor" and titles[1:2] == ["Date"]:
        return Publisher("discount_factor")
    return Publisher()


def _is_the_treasurys(columns: Sequence[Column], first_row: Sequence[object]) -> bool:
    """It has bills and bonds. A desk's table under the same titles has fractions, or % signs."""
    cells = {column.title.lower(): first_row[column.position : column.position + 1] for column in columns}
    if not {"date", "1 yr", "10 yr"} <= cells.keys() or {"1 mo", "3 mo"}.isdisjoint(cells):
        return False
    has_own_tenors = all(_TREASURY.fullmatch(title) for title in cells if title[:1].isdigit())
    return has_own_tenors and not any(_FRACTION_OR_PERCENT.fullmatch(str(cell)) for cell in cells["10 yr"])


def ecb_series(text: str) -> tuple[str, str | None] | None:
    """The curve of one of the ECB's keys, and its tenor if it is a continuously compounded spot rate."""
    key = _ECB_CURVE.search(text)
    return (key[1], key[2]) if key else None


def tenor_title(title: str) -> str:
    """The label in a header such as `Spread5y` or `K=90`. The Treasury's `1.5 Month` is the six-week bill."""
    label = re.sub(r"^(spread|strike|k ?=) ?(?=[0-9])", "", title, flags=re.IGNORECASE)
    return "6W" if re.fullmatch(r"1[.,]5 mo(nth)?", label.lower()) else label


def markets_in(text: str) -> dict[str, str]:
    """The currencies and the families of built-in indices that a text mentions, each with its currency."""
    words = re.findall(r"[A-Z]+", text.upper().replace("€STR", "ESTR"))
    return {word: _markets()[word] for word in words if word in _markets()}


@functools.cache
def _markets() -> dict[str, str]:
    return {
        word: index.currency
        for name, index in built_in().items()
        for word in (index.currency, name.removesuffix(index.tenor))
    }


@functools.lru_cache(maxsize=4096)
def name_key(name: str, currency: str | None = None) -> str:
    """Equal for the spellings of a name in `currency`: `€STR` and `EUR-ESTER`, or `6M Euribor`."""
    if currency:
        name = re.sub(rf"^{re.escape(currency)}[-_ ](?=.)", "", name, flags=re.IGNORECASE)
    letters = re.sub(r"(?<=[0-9])months?", "m", _letters(_ECB_PAIR.sub(r"EUR\1", name)))
    return _BY_ALIAS.get(letters) or re.sub(r"^([0-9]{1,2}m)(.+)", r"\2\1", letters)


def code_in(title: str) -> str:
    """A publisher's code or a rate's short name at the end of a long title, or else the title."""
    start, _, last = title.rpartition(" ")
    code = last.strip("()")
    is_short_name = last != code and start.lower().endswith(" rate")
    return code if is_short_name or _letters(code) in _BY_ALIAS or _ECB_PAIR.fullmatch(code) else title


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", folded(name).replace("€", "e"))


_BY_ALIAS = {_letters(alias): _letters(name) for name, aliases in _ALIASES.items() for alias in aliases}
