"""Joining runs into one, and splitting a run whose spectra differ in length or bin width."""

from collections.abc import Callable, Sequence
from functools import cached_property

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.frequency_axis import same_step
from haloscope.data.log.columns import AXIS_COLUMNS, OPTIONAL_COLUMNS
from haloscope.data.log.times import as_time
from haloscope.data.run import PowerSource, Run

# Spectra whose lengths differ by less than this fraction are cropped to the shortest, and grouped.
_LENGTH_TOLERANCE = 0.01
# Times that are bare numbers wait in this column, so that their meaning is decided once for a run.
BARE_TIME = "bare_time"


@attrs.frozen(eq=False)
class _JoinedPower:
    parts: tuple[PowerSource, ...]
    starts: Array

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return int(self.starts[-1]), max(part.shape[1] for part in self.parts)

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        rows, bins = key
        part = np.searchsorted(self.starts, rows, side="right") - 1
        read = [self.parts[i][rows[part == i] - self.starts[i], bins] for i in np.unique(part)]
        width = len(range(*bins.indices(self.shape[1])))
        for i, block in enumerate(read):
            if missing := width - block.shape[1]:
                padding = ((0, 0), (0, missing))
                read[i] = np.pad(block.astype(float), padding, constant_values=np.nan)
        if len(read) == 1:
            return np.asarray(read[0])
        return np.asarray(np.concatenate(read)[np.argsort(np.argsort(part, kind="stable"))])


def join_runs(runs: Sequence[Run]) -> Run:
    """Return runs of one experiment as a single run, in the order given.

    Raw arrays are joined along their first axis; those whose names end in ``spectrum`` hold
    spectrum numbers, and are shifted to match.

    Parameters
    ----------
    runs
        Runs with the same columns, and no spectra in common.
    """
    first = runs[0]
    if len(runs) == 1:
        return first
    seen: dict[str, Run] = {}
    for run in runs:
        _check_compatible(first, run)
        if run.fingerprint in seen:
            raise InputError(
                f"{run.origin.name} holds the same data as {seen[run.fingerprint].origin.name}"
            )
        seen[run.fingerprint] = run
    runs = [with_own_axes(run) for run in runs]
    units = {name: column.unit for run in runs for name, column in run.log.items()}
    starts = np.cumsum([0, *map(len, runs)])

    def raw(name: str) -> Array:
        shifts = starts[:-1] if name.endswith("spectrum") else [None] * len(runs)
        parts = zip(runs, shifts, strict=True)
        return np.concatenate([r.raw[name] + s if s else r.raw[name] for r, s in parts])

    origins = [run.origin for run in runs]
    records = [record for origin in origins for record in origin.injections]
    joined = Run(
        power=stacked([run.power for run in runs]),
        step=first.step,
        log={
            name: np.concatenate(
                [run.log.get(name, np.full(len(run), np.nan) << unit) for run in runs]
            )
            for name, unit in units.items()
        },
        sources=tuple(s for run in runs for s in run.sources or (run.origin.name,) * len(run)),
        raw={name: raw(name) for name in first.raw},
        labels=tuple(run.label(row) for run in runs for row in range(len(run))),
        origin=attrs.evolve(
            first.origin,
            name=f"{first.origin.name} and {len(runs) - 1} more",
            files=tuple(file for origin in origins for file in origin.files),
            inputs={name: digest for origin in origins for name, digest in origin.inputs.items()},
            states={path: state for origin in origins for path, state in origin.states.items()},
            stamps={path: stamp for origin in origins for path, stamp in origin.stamps.items()},
            source={"joined": [dict(origin.source) for origin in origins]},
            injections=tuple(r for i, r in enumerate(records) if r not in records[:i]),
            search=max(origin.search for origin in origins),
            notes=tuple(note for origin in origins for note in origin.notes),
        ),
    )
    return resolve_axes(joined)


def _check_compatible(first: Run, other: Run) -> None:
    def traits(run: Run) -> dict[str, object]:
        origin = run.origin
        return {
            "experiment": origin.experiment,
            "being simulated": origin.simulated,
            "blind injections": origin.blind,
            "the FFT that made them from samples": origin.transform,
            "columns": {
                name: column.shape[1:]
                for name, column in run.log.items()
                if name not in OPTIONAL_COLUMNS
            },
            "raw data": {name: values.shape[1:] for name, values in run.raw.items()},
            "search": origin.search or max(first.origin.search, other.origin.search),
        }

    for (trait, ours), theirs in zip(traits(first).items(), traits(other).values(), strict=True):
        if ours != theirs:
            raise InputError(
                f"{first.origin.name} and {other.origin.name} cannot be joined: they differ in "
                f"{trait}, {ours} against {theirs}"
            )


def stacked(parts: Sequence[PowerSource]) -> PowerSource:
    """Return blocks of spectra as one source, with the shorter ones padded."""
    return _JoinedPower(tuple(parts), np.cumsum([0, *(part.shape[0] for part in parts)]))


def with_dated_times(run: Run) -> Run:
    """Return a run with any times that are bare numbers read as dates."""
    if BARE_TIME not in run.log:
        return run
    return attrs.evolve(
        run, log={**run.log.without(BARE_TIME), "time": as_time(run.log[BARE_TIME])}
    )


def with_own_axes(run: Run) -> Run:
    """Return the run with each spectrum's length and step in its log."""
    every = np.ones(len(run))
    own = {"bin_count": every * run.bins << u.one, "bin_step": every * run.step}
    return run.with_columns({name: values for name, values in own.items() if name not in run.log})


def resolve_axes(run: Run) -> Run:
    """Work out the axes that a log gives, and drop their columns if all spectra are alike.

    A run whose axes are still unknown is returned as it is.
    """
    if not run.mixed:
        return run
    log = dict(run.log)
    unknown = np.full(len(run), np.nan) * u.Hz
    start, stop, step, offset = (log.get(name, unknown) for name in AXIS_COLUMNS)
    step = np.where(np.isnan(step), (stop - start) / log["bin_count"], step)
    first = log["first_frequency"]
    for fallback in (log.get("local_oscillator", unknown) + offset, start + step / 2):
        first = np.where(np.isnan(first), fallback, first)
    if not np.isfinite(first + step).any():
        return run
    log = {name: v for name, v in log.items() if name not in AXIS_COLUMNS}
    run = attrs.evolve(
        run,
        log=log | {"bin_step": step, "first_frequency": np.where(np.isnan(step), unknown, first)},
    )
    groups = _group_by_binning(run)
    return run if len(groups) > 1 else _select_rows(run, groups[0])


def split_by_binning(run: Run) -> list[tuple[Array, Run]]:
    """Return, for each bin step and length in a run, its rows and a run made of them."""
    if not run.mixed:
        return [(np.arange(len(run)), run)]
    if run.raw:
        raise InputError(f"{run.origin.name}: spectra with raw calibration data must all be alike")
    return [(rows, _select_rows(run, rows)) for rows in _group_by_binning(run)]


def map_by_binning(run: Run, change: Callable[[Run], Run]) -> Run:
    """Return the run with its power replaced, by applying `change` to each binning in turn."""
    if not run.mixed:
        return attrs.evolve(run, power=change(run).power)
    rows, parts = zip(*split_by_binning(run), strict=True)
    power = stacked([change(part).power for part in parts])
    return attrs.evolve(
        run, power=_PowerSubset(power, np.argsort(np.concatenate(rows)), power.shape[1])
    )


@attrs.frozen(eq=False)
class _PowerSubset:
    source: PowerSource
    rows: Array
    bins: int

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), self.bins

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        return self.source[self.rows[key[0]], slice(*key[1].indices(self.bins))]


def _group_by_binning(run: Run) -> list[Array]:
    """Group the rows by bin step and length.

    Rows with no frequency axis join the first group, where the cut on bad values removes them.
    """
    step, count = run.log["bin_step"].to_value(u.Hz), run.log["bin_count"].value
    ungrouped = np.isfinite(step)
    groups: list[Array] = []
    while ungrouped.any():
        row = ungrouped.argmax()
        alike = (
            ungrouped
            & same_step(step[row], step, count[row])
            & (np.abs(count / count[row] - 1) < _LENGTH_TOLERANCE)
        )
        groups.append(alike if groups else alike | ~np.isfinite(step))
        ungrouped = ungrouped & ~alike
    return [np.flatnonzero(group) for group in groups]


def some_rows(run: Run, rows: Array) -> Run:
    """Return some spectra of a run that has no raw data."""
    return attrs.evolve(
        run,
        power=_PowerSubset(run.power, rows, run.bins),
        log={name: values[rows] for name, values in run.log.items()},
        labels=tuple(map(run.label, rows.tolist())),
        sources=tuple(run.sources[row] for row in rows) if run.sources else (),
    )


def _select_rows(run: Run, rows: Array) -> Run:
    """Return rows of the same binning as a run with one step and one length."""
    step, count = run.log["bin_step"][rows], run.log["bin_count"].value[rows]
    known = step[np.isfinite(step)]
    bins = int(count[np.isfinite(step)].min())
    whole = len(rows) == len(run)
    log = {name: v[rows] for name, v in run.log.items() if name not in ("bin_step", "bin_count")}
    if np.ndim(log.get("system_temperature", 0)) == 2:
        log["system_temperature"] = log["system_temperature"][:, :bins]
    return attrs.evolve(
        run,
        power=run.power if whole and bins == run.bins else _PowerSubset(run.power, rows, bins),
        step=known.mean() if np.ptp(known.value) else known[0],
        log=log,
        labels=run.labels if whole else tuple(map(run.label, rows)),
        sources=tuple(run.sources[row] for row in rows) if run.sources else (),
    )
