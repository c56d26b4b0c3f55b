"""What a spreadsheet's number format adds to the meaning of a cell."""

import decimal
import functools
import re

from .spelling import Unquoted

# Quoted text, an escaped character, a currency, and then what shows nothing: padding, colours, conditions.
_TOKEN = re.compile(r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*\]|[_*].|\[[^]]*\]|(.)', re.DOTALL)
_UNIT = re.compile(r"(%|bps?|b?d|days?|w|weeks?|m|mos?|months?|y|yrs?|years?)(?: ?p\.?a\.?)?")


def shown(value: float, number_format: str) -> float | str:
    """The number, or its text where the format gives it a unit or leading zeros."""
    codes, unit = _parsed(number_format)
    digits = decimal.Decimal(repr(value))
    if "%" in codes:
        return Unquoted(f"{digits.scaleb(2):f}%")
    # Commas after the digits show thousands or millions, which a word then names; the value is whole.
    if unit and not re.search(r"[0#?],+(?![0#?,])", codes):
        return Unquoted(f"{digits.normalize():f}{unit}")
    if isinstance(value, int) and re.fullmatch("00+", number_format):
        return Unquoted(str(value).zfill(len(number_format)))
    return value


@functools.lru_cache(maxsize=1024)
def _parsed(number_format: str) -> tuple[str, str | None]:
    """The codes of a format's first section, and the unit that it writes after the digits."""
    codes, suffix = "", ""
    for quoted, escaped, currency, code in _TOKEN.findall(number_format):
        if code == ";":
            break
        codes += code
        suffix = "" if code and code in "0#?" else suffix + quoted + escaped + currency + code
    unit = _UNIT.fullmatch(suffix.lower().removeprefix("general").strip(" ()"))
    return codes, unit[1] if unit else None
