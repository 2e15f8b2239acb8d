"""Reading ADMX's spectra, an HDF5 file each, and the log that describes them."""

from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import attrs
import h5py
import numpy as np

import haloscope as hs

# The log has no header. These are its columns' indices, with the names and units that we give them.
_TAG = 4
_COLUMNS = {
    "start": (0, u.MHz),
    "stop": (1, u.MHz),
    "integration_time": (3, u.s),
    "loaded_q": (5, u.one),
    "cavity_frequency": (6, u.MHz),
    "snri_db": (7, u.one),
    "hfet_temperature": (8, u.K),
    "transmission_db": (9, u.one),
    "reflection_db": (10, u.one),
}


@attrs.frozen(kw_only=True)
class AdmxReader(hs.Reader):
    """A folder with the log and ``spectra/``, or the log and the spectra named one by one."""

    name = "admx"

    def read(self, paths: Sequence[Path]) -> hs.Run:
        folders = [path / "spectra" for path in paths if (path / "spectra").is_dir()]
        files = hs.find_files([*paths, *folders], (".h5", ".txt", ".tsv"), "ADMX log or spectra")
        spectra = [file for file in files if file.suffix.lower() == ".h5"]
        logs = [file for file in files if file not in spectra]
        if not (logs and spectra):
            raise hs.InputError(f"{paths[0]}: ADMX data is a log (.txt) and its spectra (.h5)")

        # A log row's file tag is part of its spectrum's name. Most rows have no spectrum here.
        rows = [
            (cells[_TAG].lower().removesuffix(".dat"), sheet, row)
            for sheet in map(hs.read_sheet, logs)
            for row, cells in enumerate(sheet.rows)
            if len(cells) > _TAG and cells[_TAG] and not cells[0].startswith("#")
        ]
        runs = []
        for file in spectra:
            found = [entry[1:] for entry in rows if f"{entry[0]}_" in f"{file.stem.lower()}_"]
            if len(found) != 1:
                raise hs.InputError(f"{file}: {len(found)} rows of {logs[0]} have its tag, not one")
            runs.append(_one_spectrum(file, *found[0]))
        return attrs.evolve(hs.join_runs(runs), origin=hs.Origin(files=tuple(files)))


def _one_spectrum(file: Path, sheet: hs.Sheet, row: int) -> hs.Run:
    # `Sheet.numbers` reads decimal commas, and names the file and row of anything else.
    log = {
        name: sheet.numbers(column, slice(row, row + 1), name) * unit
        for name, (column, unit) in _COLUMNS.items()
    }
    for name, value in log.items():
        if not np.isfinite(value).all():
            raise hs.InputError(f"{sheet.place(row)}: there is no value for {name}")
    try:
        with h5py.File(file, locking=False) as contents:
            (dataset,) = contents.values()
            if dataset.ndim != 1 or not 16 <= dataset.size <= 2**20:
                raise ValueError(f"its shape is {dataset.shape}")
            power = np.array(dataset, dtype=float)
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise hs.InputError(f"{file}: not one ADMX spectrum, or truncated: {error}") from None

    # The log gives the outer edges of the spectrum; a run wants the centre of its first bin.
    start, stop = log.pop("start"), log.pop("stop")
    step = (stop - start)[0] / len(power)
    return hs.Run(
        power=power[None],
        step=step.to(u.Hz).round(6),
        log={"first_frequency": start + step / 2, **log},
        labels=(sheet.place(row),),
        origin=hs.Origin(name=file.name),
    )
