"""Reading QUAX's workbooks: settings on sheet 1, frequencies on sheet 2, slices on sheet 3."""

from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np

import haloscope as hs

# Each setting, the start of its label on sheet 1, and its unit if the label names none.
_LABELS = {
    "local_oscillator": ("L.O. Frequency", u.Hz),
    "cavity_frequency": ("Cavity Frequency", u.Hz),
    "loaded_q": ("Cavity Q", u.one),
    "coupling": ("Beta", u.one),
    "blocks": ("Number of analyzed files in each slice", u.one),
}


@attrs.frozen(kw_only=True)
class QuaxReader(hs.Reader):
    """A workbook for each run, in which each slice is one spectrum."""

    name = "quax"

    averages_per_block: int = hs.setting(2731, at_least=1)

    def read(self, paths: Sequence[Path]) -> hs.Run:
        files = hs.find_files(paths, (".xlsx",), "QUAX workbooks")
        run = hs.join_runs([self._read_one(path) for path in files])
        return attrs.evolve(run, origin=hs.Origin(files=tuple(files)))

    def _read_one(self, path: Path) -> hs.Run:
        sheets = hs.read_workbook(path)
        if len(sheets) < 3:
            raise hs.InputError(f"{path}: a QUAX workbook has three sheets, not {len(sheets)}")
        settings = {name: _setting(sheets[0], *label) for name, label in _LABELS.items()}
        frequency, power = _slices(sheets[1]), _slices(sheets[2])
        if frequency.shape[1] != power.shape[1]:
            raise hs.InputError(
                f"{path}: sheet 2 has {frequency.shape[1]} frequencies, but sheet 3 has "
                f"{power.shape[1]} rows of power"
            )
        step = hs.even_step(frequency[0] * u.Hz, sheets[1].name)
        time = settings.pop("blocks") * self.averages_per_block / abs(step)
        settings |= {"first_frequency": frequency[0, 0] * u.Hz, "integration_time": time.to(u.s)}
        return hs.Run(
            power=power,
            step=step,
            log={name: np.ones(len(power)) * value for name, value in settings.items()},
            labels=tuple(f"{path}, slice {i + 1}" for i in range(len(power))),
            origin=hs.Origin(name=path.name, files=(path,)),
        )


def _setting(sheet: hs.Sheet, label: str, unit: u.UnitBase) -> u.Quantity:
    wanted = "".join(filter(str.isalnum, label.lower()))
    for row, cells in enumerate(sheet.rows):
        if "".join(filter(str.isalnum, cells[0].lower())).startswith(wanted):
            value = sheet.numbers(1, slice(row, row + 1))[0]
            if not value > 0:
                raise hs.InputError(f"{sheet.place(row)}: {label} must be a positive number")
            return value * (unit if unit == u.one else sheet.unit(row, 0, unit))
    raise hs.InputError(f"{sheet.name}: there is no row {label!r}")


def _slices(sheet: hs.Sheet) -> hs.Array:
    """Return the filled columns after the labels, below the row of slice numbers."""
    labels = [cells[0].replace(" ", "").lower() for cells in sheet.rows]
    if "slicenumber" not in labels:
        raise hs.InputError(f"{sheet.name}: there is no row 'SliceNumber'")
    header = labels.index("slicenumber")
    body = slice(header + 1, None)
    columns = [sheet.numbers(column, body) for column in range(1, len(sheet.rows[header]))]
    filled = [column for column in columns if np.isfinite(column).any()]
    if not filled:
        raise hs.InputError(f"{sheet.name}: there are no numbers below 'SliceNumber'")
    return np.array(filled)
