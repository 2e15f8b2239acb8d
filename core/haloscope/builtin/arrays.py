"""The reader of named arrays, in HDF5, npz, MATLAB and ROOT files."""

import re
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError, choices
from haloscope.basics.fields import setting
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.units import parse_unit
from haloscope.data.concatenation import BARE_TIME, join_runs, resolve_axes, with_dated_times
from haloscope.data.formats.arrays.containers import SUFFIXES, numbered_alike, open_container
from haloscope.data.formats.arrays.entry import Entry
from haloscope.data.formats.folders import find_files
from haloscope.data.formats.instruments import headers
from haloscope.data.formats.text.sheets import bracketed
from haloscope.data.frequency_axis import row_axes
from haloscope.data.log import column_names
from haloscope.data.power_sources import Linear, per_spectrum
from haloscope.data.run import Origin, Run
from haloscope.framework.models import Reader, Spectrometer

Entries = Mapping[str, Entry]


@attrs.frozen(kw_only=True)
class ArrayReader(Reader):
    """Files that each hold one spectrum or many.

    A name may end in its unit, as in ``"spectra/freq [MHz]"``, and may hold a ``*``. If the name of
    `power` matches several arrays in a file, each is read, and a ``*`` in any other name then
    stands for the same text.

    Attributes
    ----------
    power, frequency
        The spectra, and their bins' centres. Without `frequency`, the log gives each spectrum's
        ``start_frequency`` and ``stop_frequency``.
    columns
        The dataset or attribute that holds each column of the log.
    spectra_in
        Whether each spectrum is one of the stored ``"rows"`` or ``"columns"``. It is needed
        only if the shapes of the arrays leave that open.
    sideband
        Set it if the frequencies are IF: RF is ``local_oscillator`` plus or minus IF, or both.
    """

    name = "arrays"

    power: str
    frequency: str | None = None
    columns: Mapping[str, str] = attrs.field(factory=dict)
    spectra_in: str | None = setting(None, choices=("rows", "columns"))
    sideband: str | None = setting(None, choices=("upper", "lower", "both"))

    def read(self, paths: Sequence[Path]) -> Run:
        files = find_files(paths, SUFFIXES, "files of arrays")
        return with_dated_times(join_runs(list(map(self._read_alone, files))))

    def by_file(
        self, paths: Sequence[Path], spectrometer: Spectrometer, executor: Executor
    ) -> dict[Path, Callable[[], Run]]:
        files = find_files(paths, SUFFIXES, "files of arrays")
        return {path: partial(self._read_alone, path) for path in files}

    def _read_alone(self, path: Path) -> Run:
        with open_container(path) as entries:
            return self._read_steps(path, entries)

    def _read_steps(self, path: Path, entries: Entries) -> Run:
        """Return the spectra of each array of power that the spec's name matches."""
        name = bracketed(self.power)[0].strip("/")
        pattern = re.compile(re.escape(name).replace(r"\*", "([^/]*)"))
        steps = [m[1] for key in entries if name.count("*") == 1 and (m := pattern.fullmatch(key))]
        if len(steps) < 2:
            run = self._read_file(path, entries)
            origin = attrs.evolve(run.origin, notes=_unread_arrays_note(name, entries))
            return attrs.evolve(run, origin=origin)
        runs: list[Run] = []
        for step in sorted(steps, key=lambda text: re.sub(r"\d+", lambda m: m[0].zfill(20), text)):
            run = attrs.evolve(
                self,
                power=self.power.replace("*", step),
                frequency=self.frequency and self.frequency.replace("*", step),
                columns={key: text.replace("*", step) for key, text in self.columns.items()},
            )._read_file(path, entries)
            label = f"{path.name}, {name.replace('*', step)}"
            origin = attrs.evolve(run.origin, name=label, files=() if runs else run.origin.files)
            runs.append(attrs.evolve(run, origin=origin))
        whole = join_runs(runs)
        return attrs.evolve(whole, origin=attrs.evolve(whole.origin, name=path.name))

    def _read_file(self, path: Path, entries: Entries) -> Run:
        entry, unit = _find_array(entries, self.power, "reader.power")
        if entry.dtype.kind not in "fiu" or sum(size > 1 for size in entry.shape) not in (1, 2):
            raise InputError(
                f"{self.power!r} is {entry.dtype} of shape {entry.shape}, and not real spectra"
            )
        given = {}
        for name, source in self.columns.items():
            found, column_unit = _find_array(entries, source, f"reader.columns.{name}")
            given[f"{name} [{column_unit}]" if column_unit else name] = found.load().squeeze()
        for label in [label for label in given if column_names.meaning(label) == ("time", "")]:
            if given[label].dtype.kind in "fiu":
                given[BARE_TIME] = given.pop(label)
        columns = column_names.from_mapping(given, "reader.columns")
        axis, axis_unit = self._frequency_axis(entries)
        power = self._spectra_as_rows(entry.rows(), axis, columns)
        count, bins = power.shape
        noise = columns.get("system_temperature")
        if (
            noise is not None
            and noise.shape == (count, count)
            and power.transposed != entry.rows().transposed
        ):
            columns["system_temperature"] = noise.T
        log = {
            "first_frequency": np.nan * u.Hz,
            "bin_step": np.nan * u.Hz,
            "bin_count": bins * u.one,
        }
        if axis is not None:
            square_by_columns = count == bins and self.spectra_in == "columns" and axis.shape[0] > 1
            if square_by_columns or axis.shape not in ((1, bins), (count, bins)):
                axis = axis.transpose()
            first, step = row_axes(axis, axis_unit, repr(self.frequency))
            sign = -1 if self.sideband == "lower" else 1
            log |= {
                "first_if" if self.sideband else "first_frequency": sign * first,
                "bin_step": sign * step,
            }
        if "averages" not in columns:
            log["integration_time"] = np.nan * u.s
        linked = [file for file in getattr(power, "files", ()) if not file.samefile(path)]
        log = {
            n: per_spectrum(v, power.shape, n, "reader.columns") for n, v in (log | columns).items()
        }
        return resolve_axes(
            Run(
                power=_as_linear_power(power, unit),
                step=1 * u.Hz,
                log=log,
                sources=(str(path),) * count,
                origin=Origin(name=path.name, files=(path, *linked)),
            )
        )

    def _frequency_axis(self, entries: Entries) -> tuple[Any, u.UnitBase]:
        if self.frequency is None:
            return None, u.Hz
        entry, text = _find_array(entries, self.frequency, "reader.frequency")
        try:
            if (unit := parse_unit(text)).is_equivalent(u.Hz):
                return entry.rows(), unit
        except (ValueError, TypeError):
            pass
        raise InputError(
            f'reader.frequency needs a unit of frequency, as in "{bracketed(self.frequency)[0]} '
            '[Hz]"'
        )

    def _spectra_as_rows(self, power: Any, axis: Any, columns: Mapping[str, Quantity]) -> Any:
        """Return the power with a spectrum in each row, judging by the other arrays' shapes."""
        options = [power, power.transpose()]
        if power.shape[0] == 1 or self.spectra_in == "rows":
            options = [power]
        elif self.spectra_in == "columns":
            options = [power.transpose()]
        if axis is not None:
            options = [
                p for p in options if axis.shape in ((1, p.shape[1]), p.shape, p.shape[::-1])
            ]
            if not options:
                raise InputError(
                    f"{self.power!r} has shape {power.shape}, which does not fit "
                    f"{self.frequency!r}, of shape {axis.shape}"
                )
        lengths = {
            len(values)
            for name, values in columns.items()
            if values.size > 1 and name != "system_temperature"
        }
        options = [p for p in options if lengths <= {p.shape[0]}] or options[:1]
        if axis is None and (noise := columns.get("system_temperature")) is not None:
            options = [p for p in options if noise.shape == p.shape[:1]] or options
        if len(options) > 1 and axis is not None and axis.shape[0] > 1:
            options = [
                p
                for p, a in zip(options, (axis, axis.transpose()), strict=True)
                if _is_frequency_axis(a) and a.shape == p.shape
            ] or options
        if len(options) > 1:
            raise InputError(
                f"{self.power!r} has shape {power.shape}, so a spectrum may be a row or a column; "
                'say which with reader.spectra_in = "rows" or "columns"'
            )
        return options[0]


def _unread_arrays_note(name: str, entries: Entries) -> tuple[str, ...]:
    """Return a warning if the power is one of many numbered arrays, and the rest are not read."""
    pattern, alike = numbered_alike(name, entries)
    if len(alike) < 2:
        return ()
    return (
        f'Only {name!r} is read, of {len(alike)} such arrays; "{pattern}" would read them all.',
    )


def _is_frequency_axis(rows: Any) -> bool:
    try:
        row_axes(rows, u.Hz, "")
    except InputError:
        return False
    return True


def _find_array(entries: Entries, label: str, key: str) -> tuple[Entry, str]:
    """Return the array that a spec names, and its unit: the spec's, or else the file's."""
    name, unit = bracketed(label)
    name = name.strip("/").replace("@", "/").lstrip("/")
    depth = name.count("/")
    if name in entries:
        return entries[name], unit or entries[name].unit
    found = [
        known
        for known in entries
        if known.lower() == name.lower().replace(".", "/")
        or (fnmatchcase(known, name) and known.count("/") == depth)
    ]
    if len(found) != 1:
        cause = f"{len(found)} arrays match" if found else "there is no array"
        raise InputError(f"{key}: {cause} {name!r}. {choices(name, list(found or entries)[:60])}")
    return entries[found[0]], unit or entries[found[0]].unit


def _as_linear_power(power: Any, unit: str) -> Any:
    scale = headers.power_scale(unit)
    if scale in (headers.DECIBELS, headers.AMPLITUDE):
        return Linear(power, decibels=scale == headers.DECIBELS)
    if np.mean(power[np.zeros(1, int), slice(0, power.shape[1])] < 0) > 0.5:
        raise InputError(
            'the power is negative; if it is in decibels, end reader.power with "[dBm]"'
        )
    return power
