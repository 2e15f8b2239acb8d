"""Filling a run's log from side tables and constants."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.formats.text.log_table import Style
from haloscope.data.hashes import begins_as, file_stamp
from haloscope.data.log.columns import COLUMNS
from haloscope.data.log.series import Series, read_series
from haloscope.data.log.times import time_text
from haloscope.data.run import Run

# A gap of this many times a log's usual interval means that the logger had stopped.
_LONG_GAP = 5
# A spectrum gets no value if the log's mean during it differs from the value at its start by more
# than these fractions. Each would change the spectrum's SNR by about a fifth.
_MAX_DRIFT = {
    "magnetic_field": 0.1,
    "system_temperature": 0.2,
    "loaded_q": 0.2,
    "form_factor": 0.2,
}


def with_side_logs(
    run: Run,
    files: Sequence[Path],
    style: Style,
    longest_gap: Quantity | None,
    span: Quantity | None,
) -> Run:
    """Return the run with the columns of tables that name its files, or cover its times or tunings.

    `span` is how long each spectrum took, if that is known.
    """
    found: dict[str, Quantity] = {}
    notes: list[str] = []
    states = [(path, file_state(path)) for path in files]
    stamps = {path: file_stamp(path) for path in files}
    # A table that is joined by name may supply the times that another is joined by, and so on.
    for table in read_series(files, style):
        notes += table.faults
        if table.key == "file":
            columns = _join_names(run, table, table.columns)
        elif (at := found.get(table.key, run.log.get(table.key))) is None:
            raise InputError(
                f"{table.name} is joined by {table.key}, but {run.origin.name} has no column "
                f"{table.key!r}. {' '.join(run.origin.notes[:1])}".strip()
            )
        else:
            columns, impossible = _blank_unphysical(table, table.columns)
            if table.key == "time":
                at, duration = run.log.get("time", at), found.get("integration_time", span)
                columns, gaps = _join_times(at, duration, table, columns, longest_gap)
            else:
                columns, gaps = _join_tunings(at, table, columns)
            notes += impossible + gaps
        for name, values in columns.items():
            found[name] = _merge(name, found.get(name, run.log.get(name)), values, table)
    for path, state in states:
        # A logger may add rows at any time.
        if file_state(path) != state and not begins_as(path, stamps[path]):
            check_unchanged(path, state)
    origin = attrs.evolve(
        run.origin,
        files=(*run.origin.files, *files),
        stamps={**run.origin.stamps, **stamps},
        notes=(*run.origin.notes, *notes),
    )
    return attrs.evolve(run.with_columns(found), origin=origin)


def with_constants(run: Run, constants: Mapping[str, Quantity]) -> Run:
    """Return the run with a constant wherever its column is absent or has no value."""
    columns, notes = {}, []
    for name, value in constants.items():
        known = run.log.get(name, np.full(len(run), np.nan) << value.unit)
        if not known.unit.is_equivalent(value.unit):
            raise InputError(
                f"log.constants.{name}: {value} does not suit a column in {known.unit}"
            )
        columns[name] = np.where(np.isnan(known), value, known)
        if np.isfinite(known).all() and not u.allclose(known, value):
            notes.append(f"log.constants.{name} is not used: {run.origin.name} has that column.")
    notes = [note for note in notes if note not in run.origin.notes]
    return attrs.evolve(
        run.with_columns(columns),
        origin=attrs.evolve(run.origin, notes=(*run.origin.notes, *notes)),
    )


def _merge(name: str, earlier: Quantity | None, values: Quantity, table: Series) -> Quantity:
    """Merge a column that two sources give, and refuse it if their values disagree."""
    if earlier is None:
        return values
    if name != "time" and not (
        earlier.unit.is_equivalent(values.unit)
        and (u.isclose(earlier, values) | np.isnan(earlier) | np.isnan(values)).all()
    ):
        raise InputError(
            f"{table.name}: {name!r} is given elsewhere too, with other values; remove one"
        )
    return np.where(np.isnan(earlier), values, earlier)


def _stem(name: str) -> str:
    return re.sub(r"\.[a-z]\w{0,4}$", "", name.replace("\\", "/").lower())


def _join_names(run: Run, table: Series, columns: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """Give each spectrum the row that names its file, or else a row that names part of it."""
    if not run.sources:
        raise InputError(
            f"{table.name} is joined by file name, but {run.origin.name} names no files"
        )
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(table.files):
        rows.setdefault(PurePath(_stem(name)).name, []).append(row)
    rows.pop("", None)
    spectra: dict[str, list[int]] = {}
    for i, source in enumerate(run.sources):
        spectra.setdefault(source, []).append(i)
    index = np.full(len(run), -1)
    for source, indices in spectra.items():
        stem = PurePath(_stem(source)).name
        found = rows.get(stem) or [
            row
            for tag, tagged_rows in rows.items()
            if tag in stem and re.search(rf"(?<![^\W_]){re.escape(tag.strip('_'))}(?![^\W_])", stem)
            for row in tagged_rows
        ]
        if len(found) not in (0, 1, len(indices)):
            raise InputError(
                f"{table.places[found[1]]}: {len(found)} rows name {PurePath(source).name}, which "
                f"holds {len(indices)} spectra; give one row, or one for each"
            )
        index[indices] = found or -1
    if (index < 0).all():
        raise InputError(
            f"{table.name}: no row names any of the files, such as {PurePath(run.sources[0]).name}"
        )
    return {
        name: np.append(values, np.nan * values.unit)[index] for name, values in columns.items()
    }


def _blank_unphysical(
    table: Series, columns: Mapping[str, Quantity]
) -> tuple[dict[str, Quantity], list[str]]:
    """Replace unphysical values, as from a sensor's dropout, by NaN before interpolation."""
    found, faults = dict(columns), []
    for name in sorted(set(columns) & set(COLUMNS)):
        unit, low, high = COLUMNS[name]
        if name == "magnetic_field":
            low = 0  # a magnet that is off is no fault
        wrong = (columns[name].to_value(unit) < low) | (columns[name].to_value(unit) > high)
        if wrong.any() and not wrong.all():
            found[name] = np.where(wrong, np.nan, columns[name])
            faults.append(
                f"{table.places[wrong.argmax()]}: {name} is {columns[name][wrong][0]:g}, which "
                f"cannot be. Such rows ({wrong.sum()}) are passed over."
            )
    return found, faults


def _join_times(
    time: Quantity,
    span: Quantity | None,
    table: Series,
    columns: Mapping[str, Quantity],
    longest_gap: Quantity | None,
) -> tuple[dict[str, Quantity], list[str]]:
    """Interpolate each column to the spectra's times, with a note on each gap or jump."""
    found, notes, starts = {}, [], time.to_value(u.s)
    ends = starts + (0 if span is None else np.nan_to_num(span.to_value(u.s)))
    gaps: dict[str, list[str]] = {}
    for name in (name for name in columns if name != "time"):
        known = np.isfinite(columns[name]) & np.isfinite(columns["time"])
        log_times, logged = _in_order(columns["time"].value[known], columns[name].value[known])
        if len(log_times) < 2:
            raise InputError(f"{table.name}: {name!r} needs values at two times or more")
        longest = (
            _LONG_GAP * np.median(np.diff(log_times))
            if longest_gap is None
            else longest_gap.to_value(u.s)
        )
        covered = _can_interpolate(starts, log_times, longest)
        values = np.where(covered, np.interp(starts, log_times, logged), np.nan)
        change = np.abs(_mean_between(starts, ends, log_times, logged) - values)
        jumped = change > _MAX_DRIFT.get(name, np.nan) * np.abs(values)
        found[name] = np.where(jumped, np.nan, values) << columns[name].unit
        if not covered.all():
            gaps.setdefault(
                f"for {(~covered).sum()} spectra, the first at {time_text(starts[~covered][0])}. "
                f"It runs from {time_text(log_times[0])} to {time_text(log_times[-1])}, and a gap "
                f"of over {longest:g} s (log.max_gap) is not bridged.",
                [],
            ).append(repr(name))
        if jumped.any():
            notes.append(
                f"{table.name}: {name!r} changes by over {_MAX_DRIFT[name]:.0%} during "
                f"{jumped.sum()} spectra, the first at {time_text(starts[jumped][0])}, so they get "
                "no value."
            )
    missing = [f"{table.name} has no {' or '.join(n)} {text}" for text, n in gaps.items()]
    if table.zone_is_guessed:
        notes.append(
            f"The times in {table.name} state no zone, and are taken as UTC. Set "
            'log.time_zone, to "UTC" if that is right.'
        )
    return found, [*missing, *notes]


def _join_tunings(
    tuning: Quantity, table: Series, columns: Mapping[str, Quantity]
) -> tuple[dict[str, Quantity], list[str]]:
    """Interpolate each column to the cavity's frequencies, with a note if any lies outside it."""
    found, notes, hertz = {}, [], columns["cavity_frequency"].to_value(u.Hz)
    for name in (name for name in columns if name != "cavity_frequency"):
        known = np.isfinite(columns[name]) & np.isfinite(hertz)
        nodes, values = _in_order(hertz[known], columns[name].value[known])
        if len(nodes) < max(known.sum(), 2):
            raise InputError(
                f"{table.name}: {name!r} needs one value at each of two or more tunings"
            )
        found[name] = (
            np.interp(tuning.to_value(u.Hz), nodes, values, np.nan, np.nan) << columns[name].unit
        )
        if outside := np.sum(np.isnan(found[name]) & np.isfinite(tuning)):
            notes.append(
                f"{table.name} has no {name!r} for {outside} spectra. It runs from "
                f"{nodes[0] / 1e9:.6g} to {nodes[-1] / 1e9:.6g} GHz."
            )
    return found, notes


def _in_order(keys: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct keys, rising, and the first value of each."""
    if (keys[1:] > keys[:-1]).all():
        return keys, values
    distinct, first = np.unique(keys, return_index=True)
    return distinct, values[first]


def _mean_between(starts: Array, stops: Array, log_times: Array, values: Array) -> Array:
    """Return the mean of the values logged strictly inside each period; NaN if there are none."""
    low, high = np.searchsorted(log_times, starts, "right"), np.searchsorted(log_times, stops)
    total = np.append(0, np.cumsum(values))
    return np.asarray((total[high] - total[low]) / np.where(high > low, high - low, np.nan))


def _can_interpolate(times: Array, log_times: Array, longest: float) -> Array:
    """Return true for each time that is logged, or lies in a gap no longer than `longest`."""
    after = np.clip(np.searchsorted(log_times, times), 1, len(log_times) - 1)
    inside = (times >= log_times[0]) & (times <= log_times[-1])
    return np.asarray(
        inside & (log_times[after] - log_times[after - 1] <= longest) | np.isin(times, log_times)
    )
