"""Times, however they are written, as seconds since 1970 in UTC."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any
from zoneinfo import ZoneInfo

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError

# Spreadsheets count days from 30 December 1899; this is their day for 1 January 1970.
_SPREADSHEET_EPOCH = 25569
_DAY = 86400
# The years 1990 to 2050, as bare numbers of each kind. The ranges do not overlap.
_FIRST, _LAST = 6.3e8, 2.6e9
# Modified Julian days since 2008 would pass for spreadsheet dates after 2050.
_MJD_EPOCH = 40587
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(.*)")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})(.*)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED_MONTH = re.compile(
    rf"(?:(\d{{1,2}})[- ]{_MONTH}|{_MONTH} (\d{{1,2}}),?)[- ](\d{{4}})(.*)", re.IGNORECASE
)
_CLOCK = re.compile(r"[T_, ]+(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?) *([ap]m)? *(.*)", re.IGNORECASE)


def as_time(values: Any, place: str = "time") -> Quantity:
    """Return times as seconds since 1970.

    They may be dates, ISO 8601 text, an astropy Time or numbers. A date without a zone is UTC.
    Bare numbers are Unix time or spreadsheet dates where they can be, and seconds from any start
    where they cannot.
    """
    if hasattr(values, "unix"):
        return np.asarray(values.unix) << u.s
    if isinstance(values, Quantity) and values.unit != u.one:
        if not values.unit.is_equivalent(u.s):
            raise InputError(f"{place}: a time needs a unit such as s, not {values.unit}")
        return values.to(u.s) if values.unit != u.day else _from_numbers(values.value, _DAY) << u.s
    array = np.asarray(values)
    if array.dtype.kind == "M":
        return (array - np.datetime64(0, "s")) / np.timedelta64(1, "s") << u.s
    if array.dtype.kind in "fiu":
        return _from_numbers(array.astype(float), 1) << u.s
    texts = [v.decode() if isinstance(v, bytes) else str(v) for v in array.ravel().tolist()]
    return parse_times(texts, [place] * len(texts)).reshape(array.shape)


def parse_times(
    texts: Sequence[str], places: Sequence[str], order: str | None = None, zone: str | None = None
) -> Quantity:
    """Return the times that some cells hold, with NaN for those that are empty.

    `order` is ``"day-first"`` or ``"month-first"``, and `zone` is that of times that state none.
    A local time that comes twice, when the clocks go back, is NaN too.
    """
    seconds, order = np.full(len(texts), np.nan), order or _day_or_month_first(texts)
    local = ZoneInfo(zone) if zone else dt.UTC
    for i, (text, place) in enumerate(zip(texts, places, strict=True)):
        if text.strip().lower() not in ("", "nan", "nat", "none"):
            try:
                moment = dt.datetime.fromisoformat(_iso(text.strip(), order))
            except ValueError as error:
                raise InputError(
                    f"{place}: {text!r} is not a time such as 2024-03-01T14:30:00Z: {error}"
                ) from None
            first, second = (
                moment.replace(tzinfo=moment.tzinfo or local, fold=fold).timestamp()
                for fold in (0, 1)
            )
            seconds[i] = first if first == second else np.nan
    return seconds << u.s


def time_text(seconds: float) -> str:
    """Return a time in ISO 8601, or in seconds if it is counted from an unknown start."""
    if not _FIRST < seconds < _LAST:
        return f"{seconds:g} s"
    return dt.datetime.fromtimestamp(seconds, dt.UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def period(times: Quantity) -> str:
    """Return the first and the last of some times; empty if none is known."""
    known = times.to_value(u.s)[np.isfinite(times)]
    ends = (known.min(), known.max()) if known.size else ()
    return " to ".join(dict.fromkeys(map(time_text, ends)))


def _from_numbers(values: Array, otherwise: float) -> Array:
    known = values[np.isfinite(values)]
    for start, seconds in (
        (0, 1),
        (0, 1e-3),
        (0, 1e-6),
        (0, 1e-9),
        (_SPREADSHEET_EPOCH, _DAY),
        (_MJD_EPOCH, _DAY),
    ):
        if (((known - start) * seconds > _FIRST) & ((known - start) * seconds < _LAST)).all():
            return np.asarray((values - start) * seconds)
    return np.asarray(values * otherwise)


def _day_or_month_first(texts: Sequence[str]) -> str:
    """Return which comes first in dates that end with their year, if any of them shows it."""
    for match in filter(None, (_YEAR_LAST.fullmatch(text.strip()) for text in texts)):
        if match[2] == "." or int(match[1]) > 12:
            return "day-first"
        if int(match[3]) > 12:
            return "month-first"
    return ""


def _iso(text: str, order: str) -> str:
    if match := _NAMED_MONTH.fullmatch(text):
        name = (match[2] or match[3]).lower()
        text = f"{match[5]}-{_MONTHS.index(name) + 1}-{match[1] or match[4]}{match[6]}"
    if match := _YEAR_LAST.fullmatch(text):
        if not order:
            raise ValueError(
                "its day and its month could be either way round; for a side log, log.dates can "
                "say which"
            )
        day, month = (match[1], match[3]) if order == "day-first" else (match[3], match[1])
        text = f"{match[4]}-{month}-{day}{match[5]}"
    if not (match := _YEAR_FIRST.fullmatch(text)):
        return text
    date = f"{match[1]}-{int(match[2]):02}-{int(match[3]):02}"
    if not (clock := _CLOCK.fullmatch(match[4])):
        return date + match[4]
    hour = int(clock[1]) % 12 + 12 * (clock[3].lower() == "pm") if clock[3] else int(clock[1])
    return f"{date}T{hour:02}{clock[2]}{re.sub('^(UTC|GMT)', '', clock[4].upper())}"
