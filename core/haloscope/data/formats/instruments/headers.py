"""What an instrument's header says of a spectrum's units, and of how it was taken."""

import re

import astropy.units as u
from astropy.units import Quantity

from haloscope.basics.units import frequency_unit_in, parse_unit

_GAP = r"[\s:=;,\"]*"
_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
_HERTZ = r"([kmg]?hz)"
_RBW = re.compile(
    r"\b(?:rbw|res(?:olution)?[ ._]*(?:bw|bandwidth))"
    rf"(?: *[\[(]{_HERTZ}[\])])?{_GAP}{_NUMBER}{_GAP}{_HERTZ}?",
    re.IGNORECASE,
)
_AVERAGE = r"\b(?:av(?:erage|eraging|g)s?)"
_COUNT = re.compile(
    rf"(?:{_AVERAGE}[ _]*(?:count|number|num)|\baverages|\bsweep[ _]*count){_GAP}(\d+)\b",
    re.IGNORECASE,
)
_TYPE = re.compile(
    rf"{_AVERAGE}[ _]*(?:type|mode)?{_GAP}(log|video|db|power|pwr|rms|lin)", re.IGNORECASE
)
_SWEEP_TIME = re.compile(
    rf"\b(?:sweep[ _]*time|swt){_GAP}{_NUMBER}{_GAP}([mu]?s\b)?", re.IGNORECASE
)


DECIBELS, AMPLITUDE, POWER = "decibels", "amplitude", "power"
_SCALES = {
    DECIBELS: r"(?<![a-z])db(m|w|u|fs|[uµμm]?v|c)?(?![a-z])",
    POWER: r"(^|[\[(_ ])([munpf]?(w|watts?)|[munµμ]?v(\^?2|²|\*\*2))(/hz)?[\])]?$",
    AMPLITUDE: r"(^|[\[(_ ])[munµμ]?(v|volts?)(rms)?(/(√|rt|sqrt)\(?hz\)?)?[\])]?$",
}
_X_UNIT = re.compile(
    rf"\b(?:x|freq(?:uency)?)(?:[ _-]*(?:axis )?units?| (?:is )?in){_GAP}(\w+)", re.IGNORECASE
)
_Y_UNIT = re.compile(
    r"\b(?:y|data|trace|power|level|amplitude)"
    rf"(?:[ _-]*(?:axis )?units?| (?:is )?in){_GAP}([^\s,;]+)",
    re.IGNORECASE,
)


def power_scale(label: str) -> str:
    """Return the scale that a column's label states: DECIBELS, AMPLITUDE, POWER or nothing."""
    text = _without_settings(label).lower()
    return next((scale for scale, pattern in _SCALES.items() if re.search(pattern, text)), "")


def power_unit(preamble: str) -> str:
    """Return the unit of the data in a header, ignoring the units of instrument settings."""
    if match := _Y_UNIT.search(preamble):
        return match[1]
    match = re.search(r"\bdbm\b", _without_settings(preamble), re.IGNORECASE)
    return match[0] if match else ""


def frequency_unit(preamble: str) -> u.UnitBase | None:
    """Return the unit that a header gives the frequencies."""
    return frequency_unit_in(match[1]) if (match := _X_UNIT.search(preamble)) else None


def _without_settings(text: str) -> str:
    """Remove each unit that stands beside a number, as in ``10 dB`` or ``level [dBm]: -10``."""
    return re.sub(
        r"(?i)(?<![a-z\d])\d[\d.]*[ \t;,]*db\w*|db\w*[\])]?[ \t:=;,]+[-+]?\d\S*", "", text
    )


def analyser_settings(preamble: str, points: int) -> dict[str, Quantity]:
    """Return the log columns that a header gives: the RBW, the averaging and its length.

    If the header has a sweep time, the integration time is the dwell on each of the `points`.
    Otherwise the column ``averages`` holds the number of traces that were averaged.
    """
    found = {}
    if match := _RBW.search(preamble):
        found["rbw"] = (_number(match[2]) * parse_unit(match[1] or match[3] or "Hz")).to(u.Hz)
    if match := _TYPE.search(preamble):
        found["log_averaging"] = float(match[1].lower() in ("log", "video", "db")) * u.one
    count = max(int(match[1]), 1) if (match := _COUNT.search(preamble)) else None
    if count and "rbw" in found and (match := _SWEEP_TIME.search(preamble)):
        sweep = _number(match[1]) * parse_unit(match[2] or "s")
        found["integration_time"] = (count * sweep / points).to(u.s)
    elif count:
        found["averages"] = count * u.one
    return found


def _number(text: str) -> float:
    return float(text.replace(",", "."))
