"""The system noise as the user gives it: for each spectrum, for each bin, or against frequency."""

from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.fields import setting
from haloscope.basics.numerics.intervals import intervals
from haloscope.builtin.detector import spec_columns
from haloscope.data.formats.curves import read_against_frequency
from haloscope.data.log.column_names import label_unit
from haloscope.data.log.columns import COLUMNS
from haloscope.data.run import Run, Spectra
from haloscope.framework.models import Findings, Mask, NoiseModel

_, _COLDEST, _HOTTEST = COLUMNS["system_temperature"]


@attrs.frozen(kw_only=True)
class LoggedNoise(NoiseModel):
    """The column ``system_temperature``, with a value for each spectrum or for each of its bins.

    Attributes
    ----------
    system_temperature
        One value for all spectra, in place of the column.
    file, frequencies, temperatures
        Or a curve: a file with the columns ``frequency`` and ``temperature``, or lists in Hz and K.
        The file is read at once, so that a result holds the curve. Outside it nothing is searched.
    measured
        Whether the temperature holds ``"on-resonance"`` or ``"off-resonance"``.
    sidebands
        For folded spectra, whether it is ``"single"`` or ``"double"`` sideband.
    """

    name = "logged"
    omits_cavity = True

    system_temperature: Quantity | None = setting(None, unit="K", above=0)
    file: Path | None = None
    frequencies: tuple[float, ...] = ()
    temperatures: tuple[float, ...] = ()
    measured: str | None = setting(None, choices=("on-resonance", "off-resonance"))
    sidebands: str | None = setting(None, choices=("single", "double"))

    def __attrs_post_init__(self) -> None:
        source = "temperatures" if self.file is None else f"file: {self.file}"
        if self.file is not None:
            for name, value in {"file": None, **_read_curve(Path(self.file))}.items():
                object.__setattr__(self, name, value)
        if not (self.temperatures or self.frequencies):
            return
        if self.system_temperature is not None:
            raise SpecError("system_temperature: give either this or a curve")
        rising = (np.diff(self.frequencies) > 0).all()
        if not (rising and 2 <= len(self.temperatures) == len(self.frequencies)):
            raise SpecError(f"{source}: give a temperature at two or more distinct frequencies")
        for hertz, kelvin in zip(self.frequencies, self.temperatures, strict=True):
            if not _COLDEST <= kelvin <= _HOTTEST:
                raise SpecError(
                    f"{source}: the temperature at {hertz:.9g} Hz cannot be {kelvin:g} K"
                )

    def calibrate(self, run: Run, *, workers: int) -> Findings:
        if self.temperatures:
            return self._from_curve(run)
        found = spec_columns(run, "noise", {"system_temperature": self.system_temperature})
        by_bin = not found.columns and run.log["system_temperature"].ndim > 1
        return _from_bins(run) if by_bin else found

    def _from_curve(self, run: Run) -> Findings:
        """Return each spectrum's temperature in its middle, and masks outside the curve."""
        if "system_temperature" in run.log:
            raise InputError(
                f"{run.origin.name}: system_temperature is a column, and the spec's [noise] has a "
                "curve too; remove one"
            )
        lowest, width = run.lowest_frequency, run.bin_width
        low, high = np.nanmin(lowest), np.nanmax(lowest) + (run.bins - 1) * width
        start, stop = Quantity([self.frequencies[0], self.frequencies[-1]], u.Hz)
        if stop < low or start > high:
            raise InputError(
                f"{run.origin.name}: the noise is given from {start:.9g} to {stop:.9g}, but the "
                f"spectra span {low:.9g} to {high:.9g}"
            )
        gaps = [(a, b) for a, b in ((low, start - width), (stop + width, high)) if 0 < a < b]
        middle = np.interp(
            (lowest + run.bins / 2 * width).value, self.frequencies, self.temperatures
        )
        return Findings(
            columns={"system_temperature": middle << u.K},
            masks=[Mask(start=a, stop=b) for a, b in gaps],
            notes=[
                f"No noise is given from {a:.9g} to {b:.9g}, so that range is not searched."
                for a, b in gaps
            ],
        )

    def temperature(self, spectra: Spectra) -> Quantity:
        if self.temperatures:
            return np.interp(spectra.frequency.value, self.frequencies, self.temperatures) << u.K
        if "temperature_by_bin" not in spectra.log:
            return spectra.column("system_temperature")
        table = spectra.log["temperature_by_bin"]
        first = ((spectra.start - spectra.log["lowest_frequency"]) / spectra.bin_width).value
        bins = np.rint(first).astype(int)[:, None] + np.arange(spectra.power.shape[1])
        return np.take_along_axis(table, np.clip(bins, 0, table.shape[1] - 1), axis=1)


def _read_curve(path: Path) -> dict[str, tuple[float, ...]]:
    frequency, values, label = read_against_frequency(path, "temperature", "sys", "noise")
    unit = label_unit(label, str(path))
    if unit is None or not unit.is_equivalent(u.K):
        raise SpecError(
            f"file: {path}: name the temperature's unit in the header, as in temperature [K]"
        )
    kelvin = (values * unit).to_value(u.K)
    return {"frequencies": tuple(frequency.tolist()), "temperatures": tuple(kelvin.tolist())}


def _from_bins(run: Run) -> Findings:
    """Return the temperatures of the bins with RF rising, their medians, and masks on bad ones."""
    table = run.log["system_temperature"].to_value(u.K)
    if table.ndim > 2 or table.shape[1] != run.bins:
        raise InputError(
            f"{run.origin.name}: system_temperature has shape {table.shape}; give one value for "
            f"each spectrum, or an array of the power's shape, {run.power.shape}"
        )
    table = table[:, :: int(np.sign(run.step.value))]
    bad = ~((table >= _COLDEST) & (table <= _HOTTEST))
    masks, typical = [], np.median(table, axis=1)
    table = table.copy() if bad.any() else table
    # A spectrum with no possible value at all keeps such a median, and is cut for it.
    for row in np.flatnonzero(
        bad.any(axis=1) & ~bad.all(axis=1) & np.isfinite(run.lowest_frequency)
    ).tolist():
        table[row, bad[row]] = typical[row] = np.median(table[row, ~bad[row]])
        for start, stop in intervals(bad[row]):
            low, high = run.lowest_frequency[row] + [start - 0.25, stop - 0.75] * run.bin_width
            masks.append(Mask(start=low, stop=high, first=row, last=row))
    columns = {
        "system_temperature": typical << u.K,
        "temperature_by_bin": table << u.K,
        "lowest_frequency": run.lowest_frequency,
    }
    warning = f"system_temperature is missing or impossible in {bad.sum()} bins, which are masked."
    return Findings(columns=columns, masks=masks, warnings=[warning] if masks else [])
