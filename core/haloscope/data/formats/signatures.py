"""Naming a file's format from its first bytes."""

from pathlib import Path

WAV, TDMS, NPY = "WAV", "TDMS", "npy"
_SIGNATURES = {
    b"RIFF": WAV,
    b"RF64": WAV,
    b"TDSm": TDMS,
    b"\x93NUMPY": NPY,
    b"\x89HDF": "HDF5",
    b"MATLAB": "MATLAB",
    b"root\0": "ROOT",
    b"PAR1": "Parquet",
    b"ARROW1": "Arrow or Feather",
    b"SIMPLE  =": "FITS",
    b"CDF\x01": "NetCDF 3",
    b"CDF\x02": "NetCDF 3",
    b"SQLite format": "SQLite",
    b"\xd0\xcf\x11\xe0": "legacy Excel (xls)",
    b"\x80\x04\x95": "Python pickle",
    b"\x80\x05\x95": "Python pickle",
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"%PDF": "PDF",
    b"\x89PNG": "PNG",
}


def format_name(path: Path) -> str:
    """Return the name of a binary file's format; empty if it is text, unknown or unreadable."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError:
        return ""
    return next((name for magic, name in _SIGNATURES.items() if start.startswith(magic)), "")


def its_format(path: Path) -> str:
    """Return words to end a refusal, which name the file's format if that is known."""
    return f"; its format is {name}" if (name := format_name(path)) else ""
