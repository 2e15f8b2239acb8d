"""Tables that list a file for each row, and the sweeps that they may list beside it."""

import re
from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor, in_threads
from haloscope.data.cavity_fit import fit_cavity
from haloscope.data.formats.folders import find_files
from haloscope.data.formats.instruments.sweeps import read_sweep
from haloscope.data.formats.text.log_table import read_table

# A fit is bad if its residual exceeds both this multiple of the sweep's noise and this fraction
# of the resonance circle.
_MISFIT, _RESIDUAL = 3, 0.05
_TEXT_SUFFIXES, _HEAD = (".csv", ".tsv", ".txt", ".ecsv"), 8192
_FITTED = {"cavity_frequency": u.Hz, "loaded_q": u.one, "coupling": u.one}
# Transmission comes last, because it gives the frequency and Q with the least background.
_SWEEP_KINDS = ("reflection", "transmission")

# A sweep's frequency in Hz, loaded Q and β, and why they are NaN if they are.
SweepFit = tuple[list[float], str]
NO_SWEEP: SweepFit = ([np.nan] * 3, "no file is named")


@attrs.frozen(kw_only=True, eq=False)
class Listing:
    """A table's rows: their `files` (None where the cell is empty) and their `log`.

    `places` name each row in messages. `sweeps` has each row's sweep of each kind, and `notes` say
    which values are missing.
    """

    path: Path
    places: list[str]
    files: list[Path | None]
    log: dict[str, Quantity]
    sweeps: dict[str, list[Path | None]] = attrs.field(factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def inputs(self) -> tuple[Path, ...]:
        """All the files behind the rows."""
        sweeps = (file for files in self.sweeps.values() for file in files)
        return tuple(dict.fromkeys(filter(None, [self.path, *self.files, *sweeps])))

    def take(self, rows: list[int]) -> "Listing":
        """Return some of the rows."""
        return attrs.evolve(
            self,
            places=[self.places[row] for row in rows],
            files=[self.files[row] for row in rows],
            log={name: column[rows] for name, column in self.log.items()},
            sweeps={kind: [files[row] for row in rows] for kind, files in self.sweeps.items()},
        )


def read_listings(paths: Sequence[Path], executor: Executor) -> list[Listing]:
    """Read each table, or the one table in each folder, and refuse a file that is listed twice."""
    listings = [completed(read_listing(table_at(path)), executor) for path in paths]
    seen: dict[Path, str] = {}
    for listing in listings:
        for file, place in zip(listing.files, listing.places, strict=True):
            if file is not None and (first := seen.setdefault(file.resolve(), place)) != place:
                raise InputError(f"{place}: {file.name} is listed twice; see {first}")
    return listings


def read_listing(path: Path) -> Listing:
    """Read a table's own cells. The files that it names need not exist."""
    table = read_table(path, ("file",))
    log, notes = table.columns()
    places, by_lower_case = list(table.places), cache(_by_lower_case)

    def located(name: str) -> Path | None:
        """Find a listed file, allowing for a table that was written on Windows."""
        file = path.parent / name.replace("\\", "/")
        if not name or file.is_file():
            return file if name else None
        alike = by_lower_case(file.parent).get(file.name.lower(), [])
        return alike[0] if len(alike) == 1 else file

    files = list(map(located, table.texts("file")))
    notes += [f"{p}: no file is named" for file, p in zip(files, places, strict=True) if not file]
    return Listing(
        path=path,
        places=places,
        files=files,
        # These two come from the spectra themselves.
        log={n: v for n, v in log.items() if n not in ("first_frequency", "bin_count")},
        sweeps={
            kind: list(map(located, table.texts(f"{kind}_file")))
            for kind in _SWEEP_KINDS
            if f"{kind}_file" in table.names
        },
        notes=tuple(notes),
    )


def _by_lower_case(folder: Path) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for path in folder.iterdir() if folder.is_dir() else ():
        found.setdefault(path.name.lower(), []).append(path)
    return found


def completed(listing: Listing, executor: Executor) -> Listing:
    """Return a listing with the fits to its sweeps, unless one of its files is missing."""
    if not any(listing.files):
        raise InputError(f"{listing.places[0]}: no file is named")
    for files in (listing.files, *listing.sweeps.values()):
        for file, place in zip(files, listing.places, strict=True):
            if file and not file.is_file():
                raise InputError(f"{place}: there is no file {file}")
    fits = {}
    for kind, files in listing.sweeps.items():
        distinct = list(dict.fromkeys(filter(None, files)))
        fitted = in_threads(executor, partial(fit_sweep, kind=kind), distinct)
        by_file = dict(zip(distinct, fitted, strict=True))
        fits[kind] = [by_file[file] if file else NO_SWEEP for file in files]
    return with_fits(listing, fits)


def fit_sweep(file: Path, kind: str) -> SweepFit:
    """Fit the resonance in a file."""
    found = fit_cavity(*read_sweep(file, kind), kind)
    poor = found.misfit[0] > _MISFIT and found.residual[0] > _RESIDUAL
    if failure := found.failure[0] or ("one resonance does not describe it" if poor else ""):
        return [np.nan] * 3, f"{file.name}: {failure}"
    values = (found.frequency[0].to_value(u.Hz), found.loaded_q[0], found.coupling[0])
    return list(map(float, values)), ""


def with_fits(listing: Listing, fits: Mapping[str, Sequence[SweepFit]]) -> Listing:
    """Return a listing whose log has each row's fits, in place of any columns that it had."""
    log, notes = dict(listing.log), list(listing.notes)
    for kind in (kind for kind in _SWEEP_KINDS if kind in fits):
        values = np.array([numbers for numbers, _ in fits[kind]]).T
        fitted = {name: v * unit for (name, unit), v in zip(_FITTED.items(), values, strict=True)}
        if kind == "transmission" or (np.isnan(values[2]).all() and np.isfinite(values[0]).any()):
            # Neither transmission nor a reflection without its phase gives β.
            del fitted["coupling"]
        notes += [
            f"{place}: the {kind} sweep cannot be used: {failure}"
            for (_, failure), place in zip(fits[kind], listing.places, strict=True)
            if failure
        ]
        notes += [
            f"{listing.path.name}: its column {name!r} gives way to the fits to the {kind} sweeps."
            for name in fitted
            if name in listing.log
        ]
        log |= fitted
    return attrs.evolve(listing, log=log, notes=tuple(notes))


def table_at(folder: Path) -> Path:
    """Return the one file in a folder that has the look of a table of spectra, or else the file."""
    if not folder.is_dir():
        return folder

    def has_header(path: Path) -> bool:
        with path.open("rb") as file:
            head = file.read(_HEAD).replace(b"\0", b"").lower()
        return path.suffix.lower() == ".xlsx" or bool(
            re.search(rb"(?m)(^\W*|[,;\t|] *)\"?file(_?name)?\"?(\s*[,;\t|]|\s*$| +\w+_)", head)
        )

    files = find_files([folder], (*_TEXT_SUFFIXES, ".xlsx"), "table")
    tables = [path for path in files if has_header(path)]
    if len(tables) != 1:
        found = ", ".join(path.name for path in tables[:5]) or "none"
        raise InputError(f"{folder}: name the table of spectra; the likely ones here are: {found}")
    return tables[0]
