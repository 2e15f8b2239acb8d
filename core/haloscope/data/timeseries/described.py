"""Files that describe their own samples: WAV, SigMF, TDMS, MATLAB and text."""

import json
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.display import counted
from haloscope.basics.errors import InputError
from haloscope.data.formats.arrays.containers import open_container
from haloscope.data.formats.signatures import TDMS, WAV, format_name
from haloscope.data.formats.text.delimited import read_columns
from haloscope.data.formats.text.encoding import read_text
from haloscope.data.log.column_names import label_unit

_SIGMF_TYPE = re.compile(r"([rc])([fiu])(8|16|32|64)(?:_([lb])e)?")
# An array with no more numbers than this is a file's settings, and not its samples.
TOO_SHORT = 64
# A column of times in a text file is even to this fraction of its step, which allows for rounding.
_EVEN = 0.25
# `inspect` takes a table for samples, and not for a log, if its rows are under a millisecond apart.
_SLOWEST_RATE = 1e3
# Or if it has no times, and its first column changes sign in this fraction of the rows.
_SIGN_CHANGES = 0.1
_HEAD_BYTES = 4096


class Recording(NamedTuple):
    """An array of shape (samples, channels) or (samples, channels, 2) for I and Q.

    It is mapped from byte `offset` of the file if it can be. `rate` and `centre` are in Hz.
    """

    values: Array
    offset: int | None = None
    rate: float | None = None
    centre: float | None = None


def is_sigmf(path: Path) -> bool:
    """Say whether a file is one of the pair that make a SigMF recording."""
    return path.suffix.lower() in (".sigmf-data", ".sigmf-meta")


def sigmf_data(path: Path) -> Path:
    """Return the file that holds a SigMF recording's samples."""
    return path.with_suffix(".sigmf-data") if path.suffix.lower() == ".sigmf-meta" else path


def read_sigmf(path: Path) -> Recording:
    """Map a SigMF recording."""
    meta = path.with_suffix(".sigmf-meta")
    try:
        described: dict[str, Any] = json.loads(read_text(meta))
        stated, captures = described["global"], described.get("captures") or [{}]
        if not (kind := _SIGMF_TYPE.fullmatch(stated["core:datatype"])):
            raise ValueError(f"the datatype {stated['core:datatype']!r} is not known")
        centres = {float(own["core:frequency"]) for own in captures if "core:frequency" in own}
        if len(centres) > 1 or any(own.get("core:header_bytes") for own in captures[1:]):
            raise ValueError("its captures differ; save each as a recording of its own")
        dtype = np.dtype(f"{'>' if kind[4] == 'b' else '<'}{kind[2]}{int(kind[3]) // 8}")
        shape = (int(stated.get("core:num_channels", 1)), *([2] if kind[1] == "c" else []))
        offset = int(captures[0].get("core:header_bytes", 0))
        size = sigmf_data(path).stat().st_size - offset - int(stated.get("core:trailing_bytes", 0))
        count, rest = divmod(size, dtype.itemsize * int(np.prod(shape)))
        if rest:
            raise ValueError("its data are not a whole number of samples, so they are truncated")
        values = np.memmap(sigmf_data(path), dtype, "r", offset, (count, *shape))
        rate = float(stated["core:sample_rate"]) if "core:sample_rate" in stated else None
        if rate is not None and not 0 < rate < np.inf:
            raise ValueError(f"its sample rate is {rate}")
        return Recording(values, offset, rate, next(iter(centres), None))
    except (ValueError, KeyError, TypeError, AttributeError, ZeroDivisionError, OSError) as error:
        raise InputError(f"{meta}: not a SigMF recording that can be read: {error}") from None


def read_wav(path: Path) -> Recording:
    """Map a WAV file, or read it whole if its samples have 24 bits."""
    from scipy.io import wavfile

    with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
        for mapped in (True, False):
            try:
                rate, values = wavfile.read(path, mmap=mapped)
                return Recording(
                    values.reshape(len(values), -1), values.offset if mapped else None, rate
                )
            except Exception as error:  # the parser has no error type of its own
                cause = error
    raise InputError(f"{path}: not a WAV file that can be read: {cause}")


def read_tdms(path: Path, name: str | None) -> Recording:
    """Read a TDMS file's long channels, or the one that has a `name` such as group/channel."""
    try:
        from nptdms import TdmsFile
    except ImportError:
        raise InputError(f'{path}: a TDMS file needs npTDMS; pip install ".[tdms]"') from None
    try:
        groups = TdmsFile.read(path).groups()
        long = {f"{g.name}/{c.name}": c for g in groups for c in g.channels() if len(c) > TOO_SHORT}
        chosen = [c for key, c in long.items() if name in (None, key, c.name)]
        values = np.column_stack([channel[:] for channel in chosen]) if chosen else None
    except Exception as error:  # the parser has no error type of its own
        raise InputError(f"{path}: not a TDMS file that can be read: {error}") from None
    if values is None:
        names = ", ".join(long) or "none"
        raise InputError(f"{path}: name the samples' channel with reader.dataset; it has: {names}")
    step = chosen[0].properties.get("wf_increment")
    return Recording(_in_pairs(values), rate=1 / step if step and step != 1 else None)


def read_in_memory(path: Path, name: str | None) -> Recording:
    """Read the samples of a MATLAB or npz file."""
    with open_container(path) as entries:
        long = [key for key, entry in entries.items() if np.prod(entry.shape) > TOO_SHORT]
        values = entries[one_dataset(long, name)].load()
    return as_recording(values)


def one_dataset(long: list[str], name: str | None) -> str:
    """Return the one of a file's `long` arrays that holds its samples."""
    chosen = [
        key
        for key in long
        if name is None or key == name.strip("/").replace(".", "/") or key == name.strip("/")
    ]
    if len(chosen) != 1:
        raise InputError(
            "name the dataset that holds the samples with reader.dataset; the likely ones are: "
            f"{', '.join(long[:10]) or 'none'}"
        )
    return chosen[0]


def as_recording(values: Array) -> Recording:
    """Return an array whose longest axis counts the samples."""
    values = np.atleast_2d(values.squeeze())
    return Recording(_in_pairs(values if len(values) > values.shape[1] else values.T))


def read_text_samples(path: Path) -> Recording:
    """Read a column for each channel. A first column of even steps holds the samples' times."""
    table = read_columns(path, least=1)
    first = table.values[:, 0]
    step = (first[-1] - first[0]) / max(len(first) - 1, 1)
    even = step > 0 and np.abs(first - first[0] - step * np.arange(len(first))).max() < _EVEN * step
    if not (even and len(table.labels) > 1):
        return Recording(table.values)
    unit = label_unit(table.labels[0], str(path))
    timed = unit is not None and unit.is_equivalent(u.s)
    return Recording(
        table.values[:, 1:], rate=float(1 / (step * unit).to_value(u.s)) if timed else None
    )


def _in_pairs(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=-1) if values.dtype.kind == "c" else values


def describe_samples(path: Path) -> str:
    """Say what a file of samples holds, or return nothing if it seems to be another kind."""
    kind = "SigMF" if is_sigmf(path) else format_name(path)
    if kind == "SigMF":
        found = read_sigmf(path)
    elif kind in (WAV, TDMS):
        found = read_wav(path) if kind == WAV else read_tdms(path, None)
    elif kind == "MATLAB" and (lone := _lone_complex_vector(path)):
        found = lone
    elif not kind and _is_binary(path):
        return f"raw binary of {path.stat().st_size:,} bytes; if samples, give their reader.format"
    elif not kind and (text := _text_samples(path)):
        kind, found = "text", text
    else:
        return ""
    count, channels, *pairs = found.values.shape
    facts = [
        f"{count:,} {'I/Q ' * len(pairs)}samples of {found.values.dtype.name}",
        f"in {counted(channels, 'channel')}",
    ]
    facts += [f"at {found.rate / 1e6:.6g} MHz"] if found.rate else []
    facts += [f"around {found.centre / 1e9:.9g} GHz"] if found.centre else []
    return f"samples in the format {kind}: {', '.join(facts)}"


def _lone_complex_vector(path: Path) -> Recording | None:
    with open_container(path) as entries:
        long = [entry for entry in entries.values() if np.prod(entry.shape) > TOO_SHORT]
        lone = len(long) == 1 and long[0].dtype.kind == "c"
        return as_recording(long[0].load()) if lone else None


def _is_binary(path: Path) -> bool:
    """Say whether a file's first bytes are text in no usual encoding."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x1f]", head))
    return len(head) == _HEAD_BYTES and (controls > TOO_SHORT or not re.search(rb"[\r\n]", head))


def _text_samples(path: Path) -> Recording | None:
    """Return a text file's samples, if they are timed too closely for a log, or scatter about 0."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if re.search(rb"\d{9}\.?\d*\s*[,;\t ]|\d:\d\d:", head[-200:]):
        return None
    try:
        found = read_text_samples(path)
    except InputError:
        return None
    first = found.values[:, 0]
    scatters = len(first) > TOO_SHORT and np.mean(first[1:] * first[:-1] < 0) > _SIGN_CHANGES
    untimed = found.values.shape[1] <= 2 and scatters and not re.search(rb"(?i)freq|hz", head)
    return found if (found.rate >= _SLOWEST_RATE if found.rate else untimed) else None
