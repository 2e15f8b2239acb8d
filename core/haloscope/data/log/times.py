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
from haloscope.basics.display import LazyTexts
from haloscope.basics.errors import InputError
from haloscope.basics.numerics.intervals import intervals

# Spreadsheets count days from 30 December 1899; this is their day for 1 January 1970.
_SPREADSHEET_EPOCH = 25569
_DAY = 86400
# The times that are taken apart at once, which bounds the memory.
_BLOCK = 2**18
# About 1990 to 2050, in Unix time. A bare number is read in the first way of counting time that
# puts it in this range.
_EARLIEST, _LATEST = 6.3e8, 2.6e9
# The Modified Julian Date of 1 January 1970. Spreadsheet dates are tried first, so only those from
# April 2011 on are recognised.
_MJD_EPOCH = 40587
# MATLAB's datenum of that day, and LabVIEW's seconds from 1904 at its start.
_DATENUM_EPOCH, _LABVIEW_EPOCH = 719529, 2082844800
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[_T -]?(\d\d)(\d\d)(\d\d)(\D.*)?")
_SHORT_YEAR = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d\d)([T_, ].*)?")
# A column's label may state a zone, as UTC and any offset in whole hours.
_ZONE_IN_LABEL = re.compile(
    r"(?<![a-z])(?:utc|gmt)(?: ?([-+])0?(\d{1,2})(?::?00)?)?(?![-+a-z:\d])", re.IGNORECASE
)
_SECONDS = re.compile(rb"\d:\d\d:(\d\d)(?:[.,](\d+))?")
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


@contextmanager
def zone_of_label(label: str) -> Iterator[None]:
    """Read times in the zone that their column's label states, if it states one."""
    order, zone = _CONVENTIONS.get()
    if match := _ZONE_IN_LABEL.search(label):
        # The names of these zones count the hours west of Greenwich.
        zone = f"Etc/GMT{-int(match[1] + match[2]):+d}" if match[1] else "UTC"
    with time_conventions(order, zone):
        yield


def states_zone(label: str) -> bool:
    """Say whether a column's label states the zone of its times."""
    return bool(_ZONE_IN_LABEL.search(label))


def is_date_text(cell: str) -> bool:
    """Say whether a cell is written as a date or a time of day, and not as a number."""
    marks = cell.count(":") or cell[1:].count("-") > 1 or cell.count("/") or cell.count(".") > 1
    return bool(marks or _COMPACT.fullmatch(cell))


def as_time(values: Any, place: str = "time") -> Quantity:
    """Return times as seconds since 1970.

    They may be dates, ISO 8601 text, an astropy Time or numbers. A date without a zone is UTC,
    unless `time_conventions` says otherwise. Bare numbers are Unix time, or the dates of a
    spreadsheet, MATLAB or LabVIEW, where they can be, and seconds from any start where they cannot.
    """
    if hasattr(values, "unix"):
        return np.asarray(values.unix) << u.s
    if isinstance(values, Quantity) and values.unit != u.one:
        if not values.unit.is_equivalent(u.s):
            raise InputError(f"{place}: a time needs a unit such as s, not {values.unit}")
        if values.unit == u.day:
            return _from_numbers(values.value, _DAY) << u.s
        seconds = values.to_value(u.s)
        from_1904 = _all_are_dates(seconds - _LABVIEW_EPOCH)
        return (seconds - _LABVIEW_EPOCH if from_1904 else seconds) << u.s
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
    for i, text in enumerate(texts):
        if text.strip().lower() not in ("", "nan", "nat", "none"):
            try:
                moments[i] = dt.datetime.fromisoformat(_to_iso(text.strip(), order))
            except ValueError as error:
                faults.append(
                    f"{places[i]}: {text!r} is not a time such as 2024-03-01T14:30:00Z: {error}"
                )
    return _unix_times(moments) << u.s, faults


def parse_many_times(texts: Array, places: Sequence[str]) -> tuple[Quantity, list[str]]:
    """Return what `parse_times` does, for an array of bytes that may hold millions of times.

    The times of one minute differ only in their seconds, so the rest is parsed once for them all.
    """
    texts, seconds = np.ascontiguousarray(texts), np.zeros(len(texts))
    match = _SECONDS.search(texts[len(texts) // 2])
    digits = [i for group in (1, 2) for i in range(*match.span(group))] if match else []
    starts, minutes = [], []
    for first in range(0, len(texts), _BLOCK):
        block = texts[first : first + _BLOCK].copy()
        if match:
            letters = block.view(np.uint8).reshape(len(block), -1)
            values, colons = letters[:, digits] - ord("0"), match.start(1) - np.array([1, 4])
            usual = (values < 10).all(axis=1) & (letters[:, colons] == ord(":")).all(axis=1)
            seconds[first : first + _BLOCK] = usual * (
                values @ 10.0 ** (1 - np.arange(len(digits)))
            )
            letters[:, digits] -= values * usual[:, None]
        new = np.flatnonzero(np.append(True, block[1:] != block[:-1]))
        starts += (first + new).tolist()
        minutes += [text.decode(errors="replace") for text in block[new].tolist()]
    times, faults = parse_times(minutes, LazyTexts(len(starts), lambda i: places[starts[i]]))
    seconds += times.value.repeat(np.diff([*starts, len(texts)]))
    return seconds << u.s, faults


def date_order_is_ambiguous(texts: Sequence[str]) -> bool:
    """Say whether some cells hold dates such as 03/04/2024 whose order nothing settles."""
    order = _CONVENTIONS.get()[0] or _day_or_month_first(texts)
    return not order and any(
        pattern.fullmatch(text.strip()) for text in texts for pattern in (_YEAR_LAST, _SHORT_YEAR)
    )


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
        # A log that rounds its times may repeat one, and an hourly log does nothing else.
        steps = np.diff(first[start:stop])
        steps_back = start + 1 + np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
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
    unix_times = [(0, seconds) for seconds in (1, 1e-3, 1e-6, 1e-9)]
    days = [(start, _DAY) for start in (_SPREADSHEET_EPOCH, _MJD_EPOCH, _DATENUM_EPOCH)]
    for start, seconds in (*unix_times, *days, (_LABVIEW_EPOCH, 1)):
        if _all_are_dates(since := np.asarray((values - start) * seconds)):
            return (
                _from_wall_clock(since) if start in (_SPREADSHEET_EPOCH, _DATENUM_EPOCH) else since
            )
    return np.asarray(values * default_scale)


def _all_are_dates(seconds: Array) -> bool:
    return not ((seconds <= _EARLIEST) | (seconds >= _LATEST)).any()


def _from_wall_clock(seconds: Array) -> Array:
    """Return Unix times, given the seconds since 1970 that a local clock showed."""
    if _CONVENTIONS.get()[1] in (None, "UTC"):
        return seconds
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
    if match := _COMPACT.fullmatch(text):
        text = "{}-{}-{}T{}:{}:{}{}".format(*match.groups(""))
    if match := _SHORT_YEAR.fullmatch(text):
        if not order:
            raise ValueError("its year has two digits, so its order is not known; set log.dates")
        text = f"{match[1]}-{match[3]}-20{match[4]}{match[5] or ''}"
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
