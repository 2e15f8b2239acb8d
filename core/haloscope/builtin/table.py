"""The reader of plain tables: a row for each spectrum, which names its file."""

import hashlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.fields import setting
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.parallel.processes import in_processes
from haloscope.basics.progress import working
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.formats.instruments.spectrum_file import SpectrumFile, read_spectrum
from haloscope.data.listings import Listing
from haloscope.data.run import Origin, PowerSource, Run
from haloscope.framework.listed_reader import ListedReader, labelled
from haloscope.framework.models import Spectrometer

# A run with more bins than this is read again from its files for each pass.
_BINS_IN_MEMORY = 2**25
# Each core parses this many bytes of text in a round. If the files total less than the second
# figure, starting processes would cost more time than it saves.
_BYTES_PER_CORE, _PARALLEL_FROM = 2**25, 2**23
_EXPOSURES = {"integration_time", "averages"}


@attrs.frozen(kw_only=True)
class TableReader(ListedReader):
    """A table of spectra, as text, ECSV or xlsx.

    Attributes
    ----------
    frequency_unit, power_unit
        Those of the spectra whose own headers name none.
    column
        The name or number of the power's column, in spectra that have several.
    sideband
        Set it if the spectra's frequencies are IF: RF is ``local_oscillator`` plus or minus IF, or
        both.
    """

    name = "table"

    frequency_unit: str = setting("Hz", choices=("Hz", "kHz", "MHz", "GHz"))
    power_unit: str = setting("linear", choices=("linear", "dBm"))
    column: Any = None
    sideband: str | None = setting(None, choices=("upper", "lower", "both"))

    def spectrum(self, path: Path) -> SpectrumFile:
        """Return one file's spectrum."""
        column = None if self.column is None else str(self.column)
        dbm, baseband = self.power_unit == "dBm", bool(self.sideband)
        return read_spectrum(path, self.frequency_unit, dbm, column, baseband=baseband)

    def _read_listed(self, file: Path | None, place: str) -> SpectrumFile | None:
        try:
            return self.spectrum(file) if file else None
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def _spectra(self, listing: Listing, executor: Executor) -> Iterable[SpectrumFile | None]:
        """Yield each row's spectrum. The files are parsed in rounds, on every core."""
        rows = zip(listing.files, listing.places, strict=True)
        jobs = [partial(self._read_listed, *row) for row in rows]
        largest = max(file.stat().st_size for file in listing.files if file)
        size = executor.workers * (_BYTES_PER_CORE // max(largest, 1) + 1)
        executor = executor if largest * len(jobs) > _PARALLEL_FROM else Executor(workers=1)
        with working("Reading", len(jobs)) as count:
            for first in range(0, len(jobs), size):
                yield from in_processes(executor, jobs[first : first + size])
                count(len(jobs[first : first + size]))

    def read_files(self, listing: Listing, spectrometer: Spectrometer, executor: Executor) -> Run:
        seen: dict[bytes, str] = {}
        axes, kept, held = np.full((len(listing.files), 3), np.nan), {}, 0
        stated: list[dict[str, Quantity]] = []
        for row, spectrum in enumerate(self._spectra(listing, executor)):
            if spectrum is None:
                stated.append({})
                continue
            power, place = spectrum.power, listing.places[row]
            if np.ptp(power) > 0:
                first = seen.setdefault(hashlib.sha256(power.data).digest(), place)
                if first != place:
                    name = Path(str(listing.files[row])).name
                    raise InputError(f"{place}: {name} is a copy; see {first}")
            axes[row] = spectrum.lowest.value, spectrum.step.value, len(power)
            stated.append(spectrum.settings)
            if (held := held + len(power)) <= _BINS_IN_MEMORY:
                kept[row] = power
        side = -1 if self.sideband == "lower" else 1
        log = {
            "first_frequency": np.full(len(axes), np.nan) * u.Hz,
            "first_if" if self.sideband else "first_frequency": side * axes[:, 0] * u.Hz,
            "bin_step": side * axes[:, 1] * u.Hz,
            "bin_count": axes[:, 2],
        }
        headers = _header_columns(stated)
        # The table, a side log or a constant may yet give the exposure.
        unknown = {"integration_time": np.full(len(axes), np.nan) * u.s}
        files = tuple((f.absolute(), file_state(f)) if f else None for f in listing.files)
        return Run(
            power=_array_if_in_memory(_FilePower(self, files, kept, int(np.nanmax(axes[:, 2])))),
            step=next(iter(log["bin_step"][np.isfinite(log["bin_step"])]), 1 * u.Hz),
            log=log | headers | ({} if _EXPOSURES & set(headers) else unknown),
            origin=Origin(name=listing.path.name),
        )

    def with_rows(self, run: Run, listing: Listing) -> Run:
        if "system_temperature" in run.log and "system_temperature" in listing.log:
            raise InputError(
                f"{listing.path.name}: both it and its spectra give system_temperature; remove one"
            )
        # The table's exposure goes before that in the files' headers.
        overruled = _EXPOSURES if _EXPOSURES & set(listing.log) else set()
        log = {name: column for name, column in run.log.items() if name not in overruled}
        return labelled(attrs.evolve(run, log=log | listing.log), listing)


def _header_columns(headers: list[dict[str, Quantity]]) -> dict[str, Quantity]:
    """Return the columns that the spectra's headers give."""
    units = {name: value.unit for header in headers for name, value in header.items()}
    return {
        name: _stacked([header.get(name, np.nan * unit) for header in headers])
        for name, unit in units.items()
    }


def _stacked(values: list[Quantity]) -> Quantity:
    """Return a column from each spectrum's value. Values for every bin are padded with NaN."""
    longest = max(value.size for value in values)
    if longest == 1:
        return Quantity(values)
    return np.stack(
        [np.pad(v.ravel(), (0, longest - v.size), constant_values=np.nan) for v in values]
    )


@attrs.frozen(eq=False)
class _FilePower:
    """Spectra that are `kept`, or else read again from their files."""

    reader: TableReader
    files: tuple[tuple[Path, tuple[int, ...]] | None, ...]
    kept: dict[int, Array]
    bins: int

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.files), self.bins

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        power = np.full((len(key[0]), self.bins), np.nan)
        for into, row in zip(power, key[0].tolist(), strict=True):
            if (file := self.files[row]) is not None:
                if row not in self.kept:
                    check_unchanged(*file)
                values = self.kept[row] if row in self.kept else self.reader.spectrum(file[0]).power
                into[: len(values)] = values
        return power[:, key[1]]


def _array_if_in_memory(source: _FilePower) -> PowerSource:
    """Return a plain array if every spectrum is in memory, and that takes no more room."""
    if sum(map(len, source.kept.values())) == len(source.files) * source.bins:
        return np.array(list(source.kept.values()))
    return source
