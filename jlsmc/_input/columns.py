"""What a table's headers mean. Every table has this one list of synonyms."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from . import spelling

# Columns that say which rows are meant, or where on a curve or a surface a number lies.
_LABELS = {
    "name": "name, curve, index, series, key, rate type, benchmark, d0, pair, currency pair, ccy pair, "
    "issuer, entity, reference entity",
    "index": "floating index, float index, floating rate index",
    "underlying": "underlying, ticker, symbol",
    "counterparty": "counterparty, cpty, netting set",
    "currency": "currency, currencies, ccy",
    "recovery": "recovery, recovery rate",
    "variant": "tier, seniority, doc clause, scenario",
    "tenor": "tenor, tenors, term, time, times, years, pillar, swaption",
    "maturity": "maturity, maturity date, end, end date, pillar date, termination date",
    "expiry": "expiry, expiries, expiration, expiry date, expiration date, option tenor",
    "start": "start, start date, effective date, spot date, settlement date",
    "date": "date, dates, day, as of, cob, time period, timestamp, datetime, datum",
    "strike": "strike, strikes, strike price",
    "option": "option, option type, call/put, put/call, c/p, right",
}
_NUMBERS = {
    "zero_rate": "zero rate, zero rates, zero, spot rate",
    "discount_factor": "discount factor, discount factors, discount, df",
    "par_rate": "par rate, par yield, swap rate, yield",
    "quote": "quote, quotes, mid, mid rate, mid quote, market quote, market rate",
    "rate": "rate, rates, value, obs value",
    "spread": "spread, par spread, mid spread, cds spread, cds",
    "fixing": "fixing, fixings, fixing rate, close, closing price, close price, close/last",
    "price": "price, spot, last, last price, px last",
    "implied": "implied, implied volatility, implied vol, iv, mid iv, mid vol",
    "normal_vol": "normal vol, normal volatility, bp vol",
    "black_vol": "black vol, black volatility, lognormal vol, lognormal volatility",
    "volatility": "volatility, vol, atm, atm vol, atm volatility",
}
_OTHERS = {
    "id": "trade id, deal id",
    "type": "type, trade type, product",
    "side": "direction, pay/receive, pay/rec",
    "buy_sell": "buy/sell, b/s, long/short",
    "notional": "nominal, notional amount",
    "quantity": "qty",
    "unit": "unit, units",
    "option_detail": "forward, last trade, last trade date, last trade time",
    "note": "comment, comments, description, note, notes, remark, remarks, source, trader, contract symbol",
}
_ROLES = {
    spelling.squeeze(title): role
    for role, titles in (_LABELS | _NUMBERS | _OTHERS).items()
    for title in titles.split(", ")
}
LABELS = frozenset(_LABELS)
NUMBERS = frozenset(_NUMBERS)
NAMES = ("name", "index", "underlying", "counterparty")
TIMES = ("tenor", "maturity", "expiry", "start", "date")
# These make a label of any short title: `Discount Curve`, `Date of Quote`, `Swap Tenor`. The last one counts.
_LABEL_WORD = re.compile("curve|currency|ccy|ticker|symbol|counterparty|tenor|maturity|expiry|strike|date")
_UNIT = re.compile(
    r"[\s_]*[(\[]?(?:in )?(%|percent|(?<![^\s(\[_])(?:pct|bps?))(?: p\.?a\.?)?[)\]]?$"
    r"|\s*[(\[](?:in )?(year|month|day)s[)\]]$",
    re.IGNORECASE,
)
_UNITS = {"percent": "%", "pct": "%", "bps": "bp", "year": "Y", "month": "M", "day": "D"}


class Column(NamedTuple):
    """A header: its `title` without its `unit`, and its `role` among the synonyms, or "" if it has none."""

    position: int
    title: str
    role: str = ""
    unit: str = ""

    @property
    def listed(self) -> bool:
        """Whether the title is itself a synonym, and not of a quote, as `Value` is."""
        return spelling.squeeze(self.title) in _ROLES and self.role not in _NUMBERS


def columns_of(header: Sequence[object]) -> list[Column]:
    """Those that have a title. Some programs put a # before a header, and pandas numbers a repeated title."""
    found = []
    for position, cell in enumerate(header):
        text = "" if cell is None else str(spelling.text(cell))[:300]
        written = " ".join(unicodedata.normalize("NFKC", text).split())
        if written and not re.fullmatch(r"Unnamed: 0|#", written):
            title = _UNIT.sub("", written).lstrip("# ")
            unit = "D" if title.lower().startswith("days to ") else unit_in(written)
            found.append(Column(position, title, role_of(re.sub(r"(?<=\D)\.1$", "", title)), unit))
    return found


def unit_in(text: str) -> str:
    """The symbol of the unit that ends a text."""
    found = _UNIT.search(text[-40:])
    word = (found[1] or found[2]).lower() if found else ""
    return _UNITS.get(word, word)


def role_of(title: str) -> str:
    # The corner of a matrix names its rows first: `Expiry \ Strike`.
    for part in (title, re.split(r"[\\/]", title)[0]):
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", part).lower())
        is_short = len(words) <= 3 and not re.search(r"[\\/]", part)
        unqualified = "".join(words[:-1]) if words[-1:] in (["name"], ["id"], ["code"]) else ""
        labels = [word for word in reversed(words) if is_short and _LABEL_WORD.fullmatch(word)]
        for synonym in (spelling.squeeze(part), unqualified, *labels):
            if synonym in _ROLES:
                return _ROLES[synonym]
    return ""
