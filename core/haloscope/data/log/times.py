"""Times, however they are written, as seconds since 1970 in UTC."""

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from zoneinfo import ZoneInfo

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.numerics.intervals import intervals

# Spreadsheets count days from 30 December 1899; this is their day for 1 January 1970.
_SPREADSHEET_EPOCH = 25569
_DAY = 86400
# About 1990 to 2050, in Unix time. A bare number is read in the first way of counting time that
# puts it in this range.
_EARLIEST, _LATEST = 6.3e8, 2.6e9
# The Modified Julian Date of 1 January 1970. Spreadsheet dates are tried first, so only those from
# April 2011 on are recognised.
_MJD_EPOCH = 40587
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(.*)")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})(.*)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED_MONTH = re.compile(
    rf"(?:(\d{{1,2}})[- ]{_MONTH}|{_MONTH} (\d{{1,2}}),?)[- ](\d{{4}})(.*)", re.IGNORECASE
)
_CLOCK = re.compile(r"[T_, ]+(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?) *([ap]m)? *(.*)", re.IGNORECASE)
_CONVENTIONS: ContextVar[tuple[str | None, str | None]] = ContextVar("times", default=(None, None))


@contextmanager
def time_conventions(order: str | None, zone: str | None) -> Iterator[None]:
    """Read every date in this `order`, and every time that states no zone in this one.

    `order` is ``"day-first"`` or ``"month-first"``. The spectra, their logs and the cuts must all
    follow one rule, or they would be hours apart; so it holds for any reader, a plugin's too.
    """
    token = _CONVENTIONS.set((order, zone))
    try:
        yield
    finally:
        _CONVENTIONS.reset(token)


def as_time(values: Any, place: str = "time") -> Quantity:
    """Return times as seconds since 1970.

    They may be dates, ISO 8601 text, an astropy Time or numbers. A date without a zone is UTC,
    unless `time_conventions` says otherwise. Bare numbers are Unix time or spreadsheet dates where
    they can be, and seconds from any start where they cannot.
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
    times, faults = parse_times(texts, [place] * len(texts))
    if faults:
        raise InputError(faults[0])
    return times.reshape(array.shape)


def parse_times(texts: Sequence[str], places: Sequence[str]) -> tuple[Quantity, list[str]]:
    """Return the times in some cells, or NaN, and a message for each cell that is unreadable."""
    order = _CONVENTIONS.get()[0] or _day_or_month_first(texts)
    moments: list[dt.datetime | None] = [None] * len(texts)
    faults = []
    for i, (text, place) in enumerate(zip(texts, places, strict=True)):
        if text.strip().lower() not in ("", "nan", "nat", "none"):
            try:
                moments[i] = dt.datetime.fromisoformat(_to_iso(text.strip(), order))
            except ValueError as error:
                faults.append(
                    f"{place}: {text!r} is not a time such as 2024-03-01T14:30:00Z: {error}"
                )
    return _unix_times(moments) << u.s, faults


def date_order_is_ambiguous(texts: Sequence[str]) -> bool:
    """Say whether some cells hold dates such as 03/04/2024 whose order nothing settles."""
    order = _CONVENTIONS.get()[0] or _day_or_month_first(texts)
    return not order and any(_YEAR_LAST.fullmatch(text.strip()) for text in texts)


def zone_is_guessed(text: str) -> bool:
    """Say whether a cell holds a time of day that is taken as UTC because no zone is given."""
    try:
        zoneless = dt.datetime.fromisoformat(_to_iso(text.strip(), "day-first")).tzinfo is None
    except ValueError:
        zoneless = False
    return zoneless and ":" in text and _CONVENTIONS.get()[1] is None


def _unix_times(moments: Sequence[dt.datetime | None]) -> Array:
    """Return Unix times, with NaN for a local time that is ambiguous or does not exist.

    When the clocks go back, an hour occurs twice. If the times are in order, the point at which
    they step back shows which of the two each belongs to.
    """
    local = ZoneInfo(zone) if (zone := _CONVENTIONS.get()[1]) else dt.UTC

    def timestamp(moment: dt.datetime, fold: int) -> float:
        return moment.replace(tzinfo=moment.tzinfo or local, fold=fold).timestamp()

    first = np.array([timestamp(moment, 0) if moment else np.nan for moment in moments])
    second = np.array([timestamp(moment, 1) if moment else np.nan for moment in moments])
    seconds = np.where(first == second, first, np.nan)
    if (np.diff(seconds[np.isfinite(seconds)]) < 0).any():
        return seconds
    for start, stop in intervals(first < second):
        steps_back = start + 1 + np.flatnonzero(np.diff(first[start:stop]) <= 0)
        if len(steps_back) == 1:
            seconds[start:stop] = np.append(
                first[start : steps_back[0]], second[steps_back[0] : stop]
            )
    return seconds


def time_text(seconds: float) -> str:
    """Return a time in ISO 8601, or in seconds if it is counted from an unknown start."""
    if not _EARLIEST < seconds < _LATEST:
        return f"{seconds:g} s"
    return dt.datetime.fromtimestamp(seconds, dt.UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def period(times: Quantity) -> str:
    """Return the first and the last of some times; empty if none is known."""
    known = times.to_value(u.s)[np.isfinite(times)]
    ends = (known.min(), known.max()) if known.size else ()
    return " to ".join(dict.fromkeys(map(time_text, ends)))


def _from_numbers(values: Array, default_scale: float) -> Array:
    """Return bare numbers as Unix times, or times `default_scale` if they cannot be dates."""
    known = values[np.isfinite(values)]
    unix_times = [(0, seconds) for seconds in (1, 1e-3, 1e-6, 1e-9)]
    for start, seconds in (*unix_times, (_SPREADSHEET_EPOCH, _DAY), (_MJD_EPOCH, _DAY)):
        if (((known - start) * seconds > _EARLIEST) & ((known - start) * seconds < _LATEST)).all():
            since = np.asarray((values - start) * seconds)
            return _from_wall_clock(since) if start == _SPREADSHEET_EPOCH else since
    return np.asarray(values * default_scale)


def _from_wall_clock(seconds: Array) -> Array:
    """Return Unix times, given the seconds since 1970 that a local clock showed."""
    moments = [
        dt.datetime(1970, 1, 1) + dt.timedelta(seconds=value) if np.isfinite(value) else None
        for value in seconds.ravel().tolist()
    ]
    return _unix_times(moments).reshape(seconds.shape)


def _day_or_month_first(texts: Sequence[str]) -> str:
    """Return which comes first in dates that end with their year, if any of them shows it."""
    for match in filter(None, (_YEAR_LAST.fullmatch(text.strip()) for text in texts)):
        if match[2] == "." or int(match[1]) > 12:
            return "day-first"
        if int(match[3]) > 12:
            return "month-first"
    return ""


def _to_iso(text: str, order: str) -> str:
    if match := _NAMED_MONTH.fullmatch(text):
        name = (match[2] or match[3]).lower()
        text = f"{match[5]}-{_MONTHS.index(name) + 1}-{match[1] or match[4]}{match[6]}"
    if match := _YEAR_LAST.fullmatch(text):
        if not order:
            raise ValueError("its day and its month could be either way round; set log.dates")
        day, month = (match[1], match[3]) if order == "day-first" else (match[3], match[1])
        text = f"{match[4]}-{month}-{day}{match[5]}"
    if not (match := _YEAR_FIRST.fullmatch(text)):
        return text
    date = f"{match[1]}-{int(match[2]):02}-{int(match[3]):02}"
    if not (clock := _CLOCK.fullmatch(match[4])):
        return date + match[4]
    hour = int(clock[1]) % 12 + 12 * (clock[3].lower() == "pm") if clock[3] else int(clock[1])
    return f"{date}T{hour:02}{clock[2]}{re.sub('^(UTC|GMT)', '', clock[4].upper())}"
