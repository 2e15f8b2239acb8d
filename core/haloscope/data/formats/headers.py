"""What an instrument's header says of how a spectrum was taken."""

import re

import astropy.units as u
from astropy.units import Quantity

from haloscope.basics.units import parse_unit

_GAP = r"[\s:=;,\"]*"
_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
_HERTZ = r"([kmg]?hz)"
_RBW = re.compile(
    (
        r"\b(?:rbw|res(?:olution)?[ ._]*(?:bw|bandwidth))(?: "
        rf"*[\[(]{_HERTZ}[\])])?{_GAP}{_NUMBER}{_GAP}{_HERTZ}?"
    ),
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


def analyser_settings(preamble: str, points: int) -> dict[str, Quantity]:
    """Return the log columns that a header gives: the RBW, the averaging and the exposure.

    With a sweep time, the exposure is the dwell on each of the `points`. Without one, it is the
    number of traces that were averaged.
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
