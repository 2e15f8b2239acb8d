"""Touchstone files, known by their content and parsed by scikit-rf."""

import io
import re
import warnings
from pathlib import Path

import astropy.units as u
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError

_OPTIONS = re.compile(r"#(\s*\b([kmg]?hz|[syzhg]|db|ma|ri|r\s+[-+\d.,e]+)\b)*\s*", re.IGNORECASE)
_PORTS = re.compile(r"\.s(\d+)p\b", re.IGNORECASE)
# The number of ports in a version 1 file, by the count of numbers in its first row.
_PORTS_BY_ROW_LENGTH = {3: 1, 9: 2, 7: 3}


def _first_lines(text: str) -> list[tuple[int, str]]:
    """Return the first lines that are not comments, with their numbers."""
    lines = enumerate((line.partition("!")[0].strip() for line in text.split("\n", 2000)[:2000]), 1)
    return [(number, line) for number, line in lines if line]


def is_touchstone(path: Path, text: str) -> bool:
    """Say whether a file is Touchstone, by its option line or version, or else by its name."""
    first = next((line for _, line in _first_lines(text)), "")
    options = _OPTIONS.fullmatch(first) and re.search(r"\b(s|ma|ri)\b", first, re.IGNORECASE)
    named = re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower())
    return bool(options or named or first.lower().startswith("[version]"))


def read_touchstone(path: Path, text: str) -> tuple[Quantity, dict[str, Array]]:
    """Return the frequencies, and each S-parameter by its name."""
    # Not skrf.Network, which first tries to unpickle the file.
    from skrf.io import Touchstone

    lines = _first_lines(text)
    number, line = next((entry for entry in lines if entry[1].startswith("#")), (0, ""))
    if line and not _OPTIONS.fullmatch(line):
        raise InputError(
            f"{path}, line {number}: {line!r} is not a Touchstone option line, such as "
            "'# Hz S RI R 50'"
        )
    row = next((line for _, line in lines if line[0] not in "#["), "")
    named = _PORTS.search(path.name)
    ports = named[1] if named else _PORTS_BY_ROW_LENGTH.get(len(row.split()), 1)
    stream = io.StringIO(_as_parser_expects(re.sub(r"(?<=\d),(?=\d)", ".", text)))
    stream.name = f"sweep.s{ports}p"
    try:
        with warnings.catch_warnings(action="ignore"):
            file = Touchstone(stream)
            hertz, matrix = file.get_sparameter_arrays()
        if file.parameter != "s":
            raise ValueError(f"it holds {file.parameter.upper()} parameters, not S")
    except Exception as error:  # the parser has no error type of its own
        raise InputError(f"{path}: not a readable Touchstone file: {error}") from None
    count = range(matrix.shape[1])
    return hertz * u.Hz, {f"S{i + 1}{j + 1}": matrix[:, i, j] for i in count for j in count}


def _as_parser_expects(text: str) -> str:
    """Return a file's text without the freedoms of the standard that scikit-rf misreads.

    Options may come in any order, or be left out. A triangular matrix is symmetric, so the order of
    a two-port's data means nothing for it.
    """

    def in_order(line: re.Match[str]) -> str:
        usual = {"[kmg]?hz": "GHz", "[syzhg]": "S", "db|ma|ri": "MA", r"r\s+[-+\d.e]+": "R 50"}
        found = {kind: re.search(rf"\b({kind})\b", line[0], re.IGNORECASE) for kind in usual}
        return " ".join(["#", *(match[0] if match else usual[k] for k, match in found.items()), ""])

    if re.search(r"(?i)\[matrix format\]\s*(lower|upper)", text):
        text = re.sub(r"(?i)(\[two-port data order\]\s*)21_12", r"\g<1>12_21", text)
    return re.sub(r"(?m)^[ \t]*#[^!\n]*", in_order, text, count=1)
