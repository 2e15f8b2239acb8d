"""Reading one spectrum: its power and any frequencies, from a table or a ``.npy`` file."""

import re
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.units import frequency_unit_in, from_decibels
from haloscope.data.formats.arrays.on_disk import map_npy
from haloscope.data.formats.instruments import headers
from haloscope.data.formats.text.delimited import Columns, read_columns
from haloscope.data.frequency_axis import check_spectrum_size, even_step
from haloscope.data.log.column_names import checked, label_unit, meaning

# Power in any linear unit is almost never negative, and in decibels almost never this small.
_MAX_NEGATIVE_FRACTION, _MIN_DECIBELS = 0.2, 1e-3
# Unlabelled frequencies that all lie under this are not in hertz, or are not RF.
_LOWEST_RF = 1 * u.MHz


@attrs.frozen(kw_only=True, eq=False)
class SpectrumFile:
    """Linear `power` in bins that rise from `lowest` by `step`, and the header's `settings`.

    If the file has only the power, `lowest` and `step` are NaN. If it has a column for the system
    temperature, `settings` holds that of every bin.
    """

    lowest: Quantity
    step: Quantity
    power: Array
    settings: dict[str, Quantity]


def read_spectrum(
    path: Path,
    frequency_unit: str = "Hz",
    decibels: bool = False,
    column: str | None = None,
    *,
    baseband: bool = False,
) -> SpectrumFile:
    """Read a spectrum. Its header, if it has one, overrides `frequency_unit` and may declare dB.

    `column` names or numbers the power's column, where there are several. A `baseband` spectrum
    holds offsets from the local oscillator.
    """
    table = _read_npy(path) if path.suffix.lower() == ".npy" else read_columns(path, least=1)
    if len(table.labels) == 1:
        power = _as_linear(table.values[:, 0], table.labels[0], table.preamble, decibels, path)
        settings = headers.analyser_settings(table.preamble, len(power))
        return SpectrumFile(
            lowest=np.nan * u.Hz, step=np.nan * u.Hz, power=power, settings=settings
        )
    noise = [i for i, text in enumerate(table.labels) if meaning(text)[0] == "system_temperature"]
    first, second = _choose_columns(table, column, noise, path)
    order = np.arange(len(table.values))
    header_unit = frequency_unit_in(table.labels[first]) or headers.frequency_unit(table.preamble)
    frequency = (table.values[:, first] * (header_unit or u.Unit(frequency_unit))).to(u.Hz)
    power = _as_linear(
        table.values[:, second], table.labels[second], table.preamble, decibels, path
    )
    reversals = (np.diff(np.sign(np.diff(frequency.value))) != 0).sum()
    if reversals in (1, 2) and np.isfinite(frequency).all():
        # An FFT puts the upper half of the band first.
        order = np.argsort(frequency)
        frequency = frequency[order]
    step = even_step(frequency, path)
    if not (frequency.max() > _LOWEST_RF or baseband):
        raise InputError(
            f"{path}: its frequencies end at {frequency.max():g}, too low for RF; name their unit "
            "in the header or with reader.frequency_unit, or, if they are IF, set reader.sideband"
        )
    order = order[:: int(np.sign(step.value))]
    power, settings = power[order], headers.analyser_settings(table.preamble, len(power))
    if noise:
        values = table.values[order, noise[0]] * (
            label_unit(table.labels[noise[0]], str(path)) or u.one
        )
        settings["system_temperature"] = checked("system_temperature", values, str(path))
    return SpectrumFile(lowest=frequency.min(), step=abs(step), power=power, settings=settings)


def _choose_columns(
    table: Columns, wanted: str | None, skipped: list[int], path: Path
) -> tuple[int, int]:
    """Return the columns of frequency and of power, which is none of those `skipped`."""
    labels = [label.lower() for label in table.labels]
    named = [
        i
        for i, text in enumerate(labels)
        if re.search(r"freq|(?<![/√a-z])[kmg]?hz", text) and not headers.power_scale(text)
    ]
    first = named[0] if named else 0
    others = [i for i in range(len(labels)) if i not in (first, *skipped)]
    remedy = "name or number the one that holds the power with the spec key reader.column"
    return first, table.pick(others, wanted, path, remedy)


def _as_linear(power: Array, label: str, preamble: str, decibels: bool, path: Path) -> Array:
    scale = headers.power_scale(label) or headers.power_scale(headers.power_unit(preamble))
    if decibels and scale not in ("", headers.DECIBELS):
        raise InputError(f"{path}: its header gives the power a linear unit, but the spec says dBm")
    if decibels or scale == headers.DECIBELS:
        if np.nanmax(np.abs(power), initial=0) < _MIN_DECIBELS:
            raise InputError(f"{path}: its power is said to be in dB, but its values look linear")
        return from_decibels(power)
    if np.mean(power < 0) > _MAX_NEGATIVE_FRACTION:
        raise InputError(
            f"{path}: its power is negative. If it is in dBm, say so in the header, or with the "
            'spec key reader.power_unit = "dBm"'
        )
    return power**2 if scale == headers.AMPLITUDE else power


def _read_npy(path: Path) -> Columns:
    # The file is mapped, so that a huge array is refused before it is read.
    mapped = map_npy(path)
    if (
        not (mapped.ndim == 1 or (mapped.ndim == 2 and 2 in mapped.shape))
        or mapped.dtype.kind not in "fiu"
    ):
        raise InputError(
            f"{path}: a spectrum is real numbers of shape (bins, 2), not {mapped.dtype} of shape "
            f"{mapped.shape}"
        )
    check_spectrum_size(max(mapped.shape), path)
    values = np.array(mapped if mapped.shape[-1] == 2 else np.atleast_2d(mapped).T, dtype=float)
    return Columns(values=values, labels=[""] * values.shape[1], preamble="")
