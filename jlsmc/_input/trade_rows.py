"""What one cell of a trade's row means for another: its index, its amounts' currencies and its direction."""

from collections.abc import Mapping

from .._calendars import is_currency
from .._market.indices import Conventions
from .._market.known_indices import known_indices
from .._trades.base import Trade
from .._trades.legs import Legs
from .._trades.swap import Swaption
from . import parts, spelling
from .builder import FAILED, Builder, Row, join, word_of
from .publishers import name_key
from .tables import is_placeholder

_SIGNS = {"EUR": "€", "GBP": "£", "JPY": "¥", "CNY": "¥", "CNH": "¥", "CHF": "CHF"}
_DIRECTIONS = {"buy": 1, "sell": -1}


def resolve_index(builder: Builder, cells: dict[str, object]) -> object:
    """Spell a row's index as it is defined. Returns the row's currency, or else the index's."""
    currency = cells.get("currency")
    if written := cells.get("index"):
        indices = known_indices(builder.clock._indices)
        if index := indices.get(str(written)) or _only_index(indices, str(written)):
            cells["index"] = index.name
            return index.currency if is_placeholder(currency) else currency
    return currency


def _only_index(indices: Mapping[str, Conventions], written: str) -> Conventions | None:
    spelt = [each for name, each in indices.items() if name_key(name) == name_key(written, each.currency)]
    return spelt[0] if len(spelt) == 1 else None


def check_amounts(builder: Builder, row: Row, cells: Mapping[str, object], currency: object) -> None:
    """Refuse a notional or a quantity that is written in another currency than the one it is read in."""
    code = str(currency).upper()
    sign = spelling.currency_in(str(cells.get("notional")))
    if sign and not is_placeholder(currency) and not _stands_for(sign, code):
        builder.fail(join(row, "notional"), f"is in {sign}, but the trade is in {code}")
    if sign := spelling.currency_in(str(cells.get("quantity"))):
        pair = str(cells.get("underlying")).upper()
        if not (is_currency(pair[:3]) and is_currency(pair[-3:]) and _stands_for(sign, pair[:3])):
            builder.fail(
                join(row, "quantity"),
                f"is in {sign}, but it counts units, such as shares or a pair's first currency",
            )


def _stands_for(sign: str, code: str) -> bool:
    return sign in (code, _SIGNS.get(code, "$"))


def sign_quantity(builder: Builder, row: Row, cells: dict[str, object], kind: type) -> None:
    """Turn Buy or Sell into the sign of the quantity. It may stand under `side`, if the type has none."""
    if "buy_sell" in parts.fields(kind):
        return
    has_side = kind is Legs or "side" in parts.fields(kind)
    written = {"buy_sell": cells.pop("buy_sell", None)}
    if not has_side and word_of(cells.get("side"), _DIRECTIONS):
        written["side"] = cells.pop("side")
    words = {word_of(cell, _DIRECTIONS) for cell in written.values() if not is_placeholder(cell)}
    if not words:
        return
    where = join(row, "buy/sell")
    if has_side and kind is not Swaption:
        # Desks differ on whether the buyer of a swap pays or receives.
        builder.fail(where, f"does not apply to the type {cells['type']}, which has a side; leave it empty")
    elif None in words:
        builder.fail(where, f"expected buy or sell, not {written['buy_sell']!r:.60}")
    elif len(words) > 1:
        builder.fail(where, f"contradicts the side {written['side']!r:.60}")
    else:
        _apply(builder, row, cells, _DIRECTIONS[str(words.pop())])


def _apply(builder: Builder, row: Row, cells: dict[str, object], sign: int) -> None:
    rule = parts.fields(Trade)["quantity"].metadata["key"]
    quantity = builder.keyed(rule, cells.pop("quantity", 1.0), join(row, "quantity"))
    if quantity is FAILED:
        return
    if quantity < 0 < sign:
        builder.fail(join(row, "quantity"), "is below 0, which is sold, but the row says that it is bought")
    cells["quantity"] = sign * abs(quantity)
