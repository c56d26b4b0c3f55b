"""Numbers, dates and words as people write them. What has two readings is refused, never guessed."""

import calendar
import contextlib
import dataclasses
import datetime
import functools
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .. import _calendars, _tenors
from .._spec import Key

OPTIONS = {
    "date_order": Key("choice", words=("dmy", "mdy", "ymd")),
    "decimal_mark": Key("choice", words=("point", "comma")),
}


class Unquoted(str):
    """A bare scalar of YAML, JSON or TOML, kept as text until its key says what it is: 007 may be an id."""

    __slots__ = ()


class Cell(str):
    """The text of a table's cell."""

    __slots__ = ()


class WithUnit(float):
    """A number that was written with its unit, as 300% or 90.0Y are, and so is meant however large it is."""

    __slots__ = ()


_CURRENCY = re.compile(r"[€$£¥]|^[A-Z]{3}(?= [-0-9])|(?<= )[A-Z]{3}$")
# The power of ten of each unit. A single m is left out: it may be thousands, millions or months.
_POWERS = {"%": -2, "pct": -2, "bp": -4, "bps": -4, "k": 3, "mm": 6, "mn": 6, "mio": 6, "mln": 6, "bn": 9}
_NATIVE = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,4})?")
_NUMBER = re.compile(rf"([-+]?) ?([0-9.,' _]*[0-9][.,]?)(?:e([-+]?[0-9]{{1,4}}))? ?({'|'.join(_POWERS)})?")
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_DIGITS = {
    # Groups of three after the first, or India's groups of two before the last.
    name: re.compile(
        rf"([0-9]*|[1-9][0-9]{{0,2}}([{group}' _])(?:[0-9]{{2,3}}\2)*[0-9]{{3}})(?:[{mark}]([0-9]*))?"
    )
    for name, (mark, group) in _MARKS.items()
}
_SYMBOLS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_TENOR = re.compile(
    r"(-?[0-9]{1,6}) ?(?:(d)(?:ays?)?|(w)(?:eeks?|ks?)?|(m)(?:onths?|os?)?|(y)(?:ears?|rs?)?)"
)
_YEARS = re.compile(r"(-?[0-9]{1,6})[.,]([0-9]{1,30}) ?y(?:ears?|rs?)?")
_BUSINESS_DAYS = re.compile(r"(?<=[0-9]) ?(business|working|bus\.?) ?days?$")
_CLOCK = re.compile(r"(.+?)[t ,]+([0-9]{1,2}:[0-9:.]+(?: ?[ap]m)?) ?([a-z]{1,4}|[-+][0-9:]{2,5})?")
_MIDNIGHT = re.compile(r"[0:.]+|12[0:.]+ ?am")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")
_FLAGS = {
    "true": True,
    "yes": True,
    "y": True,
    "1": True,
    "false": False,
    "no": False,
    "n": False,
    "0": False,
}


@functools.lru_cache(maxsize=4096)
def squeeze(word: str) -> str:
    """What is left of a key or an option without case and separators: `Fixed Rate` is `fixed_rate`."""
    return re.sub(r"[\s_\-\u200b\ufeff]", "", word).casefold()


def _tidy(text: str) -> str:
    # NFKC turns the no-break spaces between thousands into plain ones, but would also flatten 10² to 102.
    if not text.isascii() and not any(unicodedata.category(c) == "No" for c in text):
        text = unicodedata.normalize("NFKC", text).translate(_SYMBOLS)
    # A line break stays, so that 100 above 200 is never read as 100 200.
    return "\n".join(" ".join(line.split()) for line in text.lower().strip().splitlines())


def currency_in(text: str) -> str:
    """The sign or the code of a currency beside a number, or "" if there is none."""
    signs = _CURRENCY.findall(text)
    return next((sign for sign in signs if len(sign) == 1 or _calendars.is_currency(sign)), "")


def number_readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that makes it a number."""
    text = _tidy(text.replace(currency_in(text), "", 1) if isinstance(text, Cell) else text)
    if text[:1] + text[-1:] == "()":
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not (found := _NUMBER.fullmatch(text[:400])) or len(text) > 400:
        return {}
    sign, digits, exponent, unit = found.groups()
    # Shifting the exponent, where dividing would round twice, makes 7% the same float as 0.07.
    shift = _POWERS.get(unit, 0)
    power = int(exponent or 0) + shift
    kind = WithUnit if shift < 0 else float
    readings = {
        mark: kind(f"{sign}0{re.sub('[^0-9]', '', split[1])}.{split[3] or 0}e{power}")
        for mark, pattern in _DIGITS.items()
        if (split := pattern.fullmatch(digits))
    }
    if shift == _POWERS["%"] and len(set(readings.values())) > 1:
        # Nobody writes a thousand percent, so the one mark in 1,925% is a decimal one.
        del readings["point" if "," in digits else "comma"]
    return readings


def without_time_of_day(value: object) -> object:
    """The day of a close such as 2026-01-14 16:00."""
    timed = _CLOCK.fullmatch(_tidy(str(value)[:80]))
    if not timed:
        return value
    if timed[3] in ("z", "utc", "gmt", "+00", "+0000", "+00:00") and timed[2].startswith(("22", "23")):
        raise ValueError(f"{str(value)!r:.60} may be the next day's midnight in Europe; give the date alone")
    return Cell(timed[1])


def date_readings(text: str) -> dict[str, str]:
    """The ISO date that `text` is under each order of day, month and year that makes it one."""
    text = _WEEKDAY.sub("", _tidy(text[:80]).replace("\n", " "))
    if (timed := _CLOCK.fullmatch(text)) and _MIDNIGHT.fullmatch(timed[2]):
        text = timed[1]
    if re.fullmatch(r"(19|20|21)[0-9]{6}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    text = re.sub(r"(?<=[0-9])(st|nd|rd|th)\b( of)?", "", text)
    words = re.findall(r"[0-9]+|[a-z]+", text)
    if len(words) != 3 or re.search(r"[^0-9a-z ,./-]", text) or not text[0].isalnum():
        return {}
    named = [word.isalpha() for word in words]
    if not any(named) and not re.fullmatch(r"[0-9]+([-/.]) ?[0-9]+\1 ?[0-9]+\.?", text):
        return {}
    if any(named) or len(words[0]) == 4:
        date = _date(words, "ymd" if len(words[0]) == 4 and not named[0] else "mdy" if named[0] else "dmy")
        # Where years come first, 27-Jan-15 is not in 2015.
        orders = OPTIONS["date_order"].words if re.search("[0-9]{4}", text) else ("dmy", "mdy")
        return dict.fromkeys(orders, date) if date else {}
    return {order: date for order in OPTIONS["date_order"].words if (date := _date(words, order))}


def _date(words: list[str], order: str) -> str | None:
    year, month, day = (words[order.index(letter)] for letter in "ymd")
    if len(month) >= 3:
        month = next((str(k) for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)), "")
    if not (year + day).isdigit() or not month.isdigit() or len(year) not in (2, 4) or len(day) > 2:
        return None
    full = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 90 else 1900)
    if not (full and 1 <= int(month) <= 12 and 1 <= int(day) <= calendar.monthrange(full, int(month))[1]):
        return None
    return datetime.date(full, int(month), int(day)).isoformat()


@dataclasses.dataclass(frozen=True)
class Style:
    """How a file writes dates and numbers, where it is known.

    `usual_point` reads 1.234 as a little over one, which is safe unless the file may be continental.
    """

    date_order: str | None = None
    decimal_mark: str | None = None
    usual_point: bool = True

    def learn(self, amounts: Iterable[str], times: Iterable[str]) -> "Style":
        """Settle what is still open, if a table's numbers, or its dates, together allow only one choice."""
        marks, orders = set(_MARKS), set(OPTIONS["date_order"].words)
        for amount in amounts:
            marks &= number_readings(amount).keys() or marks
        for time in times:
            orders &= date_readings(time).keys() or orders
        return Style(
            self.date_order or (orders.pop() if len(orders) == 1 else None),
            self.decimal_mark or (min(marks) if len(marks) == 1 else None),
            self.usual_point and bool(marks),
        )

    def number(self, value: Any) -> Any:
        """Text as a float. Anything else is left for the field's own check."""
        if not isinstance(value, str):
            return value
        if isinstance(value, Unquoted) and _NATIVE.fullmatch(value):
            return float(value)
        readings = number_readings(value)
        if not readings:
            if re.fullmatch(r"[-+]?\.?(inf|infinity|nan)", value.lower()):
                return float(value.replace(".", ""))
            if re.search(r"[0-9] ?m$", value, re.IGNORECASE):
                raise ValueError(f"expected a number, not {value!r:.60}; for millions write mm, as in 25mm")
            broken = ", which has a line break" if "\n" in _tidy(value[:400]) else ""
            raise ValueError(f"expected a number, not {value!r:.60}{broken}")
        # A job's own bare 2.5% has a point, whatever its tables have.
        in_job = isinstance(value, Unquoted) or (value.endswith("%") and not isinstance(value, Cell))
        bare = in_job and "," not in value
        if mark := "point" if bare and "point" in readings else self.decimal_mark:
            if mark not in readings:
                raise ValueError(f"{value!r} is not a number when the decimal_mark is a {mark}")
            return readings[mark]
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if self.usual_point and "," not in value:
            return readings["point"]
        raise ValueError(
            f"{value!r} is ambiguous: {readings['point']:.12g} or {readings['comma']:.12g}; "
            "set decimal_mark to point or comma"
        )

    def time(self, value: Any) -> Any:
        """Years, a tenor or an ISO date."""
        if isinstance(value, datetime.date | np.datetime64):
            value = str(value)
        if isinstance(value, numbers.Integral) and not isinstance(value, bool) and 10**4 < int(value) < 10**8:
            value = str(value)
        if not isinstance(value, str):
            return value
        if len(value) < 5 and value.isascii() and value.isdigit():
            return float(value)
        text = _tidy(value)
        if tenor := _TENOR.fullmatch(text):
            return tenor[1] + tenor[tenor.lastindex or 0].upper()
        if years := _YEARS.fullmatch(text):
            return WithUnit(f"{years[1]}.{years[2]}")
        if short := _tenors.standard(
            "ON" if text in ("o/n", "overnight") else _BUSINESS_DAYS.sub("BD", text)
        ):
            return short
        if dates := date_readings(value):
            return self._one_date(value, dates)
        if _CLOCK.fullmatch(text[:80]):
            raise ValueError(f"{value!r:.60} has a time of day; give the date alone")
        if not number_readings(value) or text.endswith(tuple(_POWERS)):
            raise ValueError(
                f"expected years, a tenor such as 3M or a date such as 2026-01-15, not {value!r:.60}"
            )
        number = self.number(value)
        if 20_000 < number < 110_000:
            raise ValueError(f"{value} looks like a spreadsheet's day number; format the cell as a date")
        return number

    def bare_numbers(self, value: object) -> Iterator[float]:
        """The numbers anywhere in a key's value that were written without a unit."""
        if isinstance(value, str):
            for entry in items(value):
                with contextlib.suppress(ValueError):
                    yield from self.bare_numbers(self.number(entry))
        elif isinstance(value, Mapping) or is_list(value):
            for entry in value.values() if isinstance(value, Mapping) else items(value):
                yield from self.bare_numbers(entry)
        elif isinstance(value, numbers.Real) and not isinstance(value, WithUnit):
            yield float(value)

    def listed(self, value: Any) -> list[Any]:
        """The entries of a list of times or numbers, which may be text, or one entry alone."""
        found = items(value)
        if isinstance(value, str) and self.decimal_mark != "comma":
            for entry in found:
                if re.search("[0-9],[0-9]", entry) and not date_readings(entry):
                    raise ValueError(
                        f"{entry!r:.60} is ambiguous; put semicolons between the entries of a list, "
                        "or set decimal_mark to comma"
                    )
        return found

    def _one_date(self, value: str, dates: dict[str, str]) -> str:
        if self.date_order is not None:
            if self.date_order not in dates:
                raise ValueError(f"{value!r} is not a date when the date_order is {self.date_order}")
            return dates[self.date_order]
        if len(set(dates.values())) > 1:
            raise ValueError(
                f"{value!r} is ambiguous: {' or '.join(dict.fromkeys(dates.values()))}; "
                f"write it in that form, or set date_order to {' or '.join(dates)}"
            )
        return next(iter(dates.values()))


def flag(value: Any) -> Any:
    return _FLAGS.get(text(value).strip().lower(), value) if isinstance(value, str | int | float) else value


def text(value: Any) -> Any:
    """A name that arrived as a number or a date, as text again."""
    if isinstance(value, str | numbers.Integral | datetime.date):
        return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.date) else str(value)
    return str(value).removesuffix(".0") if isinstance(value, float) and value == value else value


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def items(value: Any) -> list[Any]:
    """The entries of a list, also of one in text. A bare comma may be a decimal one, so it never splits."""
    if not isinstance(value, str):
        return list(value) if is_list(value) else [value]
    if re.search(r"[;|\n]", value):
        found = re.split(r"[;|\n]", value)
    else:
        found = [value] if date_readings(value) else re.split(r",\s", value)
    return [type(value)(entry.strip()) for entry in found if entry.strip()]
