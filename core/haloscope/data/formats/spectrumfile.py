"""Reading one spectrum: two columns, frequency and power, as text or ``.npy``."""

import re
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.units import frequency_unit_in
from haloscope.data.formats.delimited import Columns, read_columns
from haloscope.data.formats.headers import analyser_settings
from haloscope.data.run import check_spectrum_size, even_step

_DECIBELS = re.compile(r"(?<![a-z])db(m|w|fs)?(?![a-z])", re.IGNORECASE)
_WATTS = re.compile(r"[\[(_ ][munpf]?(w|watts?)(/hz)?[\])]?$", re.IGNORECASE)


def read_spectrum(
    path: Path, frequency_unit: str, decibels: bool
) -> tuple[Quantity, Quantity, Array, dict[str, Quantity]]:
    """Return the lowest frequency, the bin width, linear power with RF rising, and settings.

    The file's header, where it has one, overrides `frequency_unit` and may declare decibels.
    """
    table = _read_array(path) if path.suffix.lower() == ".npy" else read_columns(path)
    if table.values.shape[1] != 2:
        raise InputError(
            f"{path}: a spectrum has two columns, frequency and power, not {table.values.shape[1]}"
        )
    is_frequency = [
        bool(re.search(r"freq|(?<!/)\b[kmg]?hz", text.lower())) for text in table.labels
    ]
    first = int(is_frequency == [False, True])
    labels = table.labels if any(table.labels) else [table.preamble] * 2
    unit = frequency_unit_in(table.labels[first]) or u.Unit(frequency_unit)
    frequency, power = (table.values[:, first] * unit).to(u.Hz), table.values[:, 1 - first]
    step = even_step(frequency, path)
    if not frequency.min() > 1 * u.MHz:
        raise InputError(
            f"{path}: its frequencies start at {frequency.min():g}, too low for RF; name their "
            "unit in the header, or with the spec key reader.frequency_unit"
        )

    if decibels and _WATTS.search(table.labels[1 - first]):
        raise InputError(f"{path}: its header says {labels[1 - first]!r}, but the spec says dBm")
    if decibels or _DECIBELS.search(labels[1 - first]):
        with np.errstate(over="ignore"):
            power = 10 ** (power / 10)
    elif np.mean(power < 0) > 0.2:
        raise InputError(
            f"{path}: its power is negative. If it is in dBm, say so in the header, or with the "
            'spec key reader.power_unit = "dBm"'
        )
    power = np.ascontiguousarray(power[:: int(np.sign(step.value))])
    return frequency.min(), abs(step), power, analyser_settings(table.preamble, len(power))


def _read_array(path: Path) -> Columns:
    try:
        # Mapped, so that a huge array is refused before it is read; never unpickled.
        mapped = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError, OverflowError) as error:
        raise InputError(f"{path}: not a .npy array of numbers, or truncated: {error}") from None
    if mapped.ndim != 2 or 2 not in mapped.shape or mapped.dtype.kind not in "fiu":
        raise InputError(
            f"{path}: a spectrum is real numbers of shape (bins, 2), not {mapped.dtype} of shape "
            f"{mapped.shape}"
        )
    check_spectrum_size(max(mapped.shape), path)
    values = np.array(mapped if mapped.shape[1] == 2 else mapped.T, dtype=float)
    return Columns(values=values, labels=["", ""], preamble="")
