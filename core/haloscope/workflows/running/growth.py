"""Adding new spectra to a scan, without the earlier ones.

The newest spectra are kept in the result, and are analysed again together with those that arrive.
That gives every spectrum neighbours on both sides, for the averages, the trends and the cuts. Once
it is in the older half of them, its place in the sums is final.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.concatenation import stacked
from haloscope.data.log.columns import MissingColumnError, joined_logs
from haloscope.data.log.times import time_conventions
from haloscope.data.run import Run
from haloscope.framework.evaluation import CALIBRATED, calibrate_models
from haloscope.framework.models import Cut, Findings, Mask
from haloscope.framework.receiver import broadband
from haloscope.framework.receiver.noise_shape import SHAPE_COLUMNS
from haloscope.framework.spec import Spec
from haloscope.pipeline import Combined, Selection, combine
from haloscope.pipeline.search.narrow_lines import NarrowLines
from haloscope.pipeline.spectra.addition import Sums, added
from haloscope.pipeline.spectra.monitors import excess_noise
from haloscope.pipeline.spectra.monitors.duplicates import RepeatedSpectraError, check_distinct
from haloscope.results.running import HardwareInjection, Recent, Running
from haloscope.results.scan import Scan
from haloscope.results.warning_groups import by_kind
from haloscope.workflows.analysis import renumber_masks
from haloscope.workflows.passes import run_passes

# The recent spectra hold this many bins, or 8 for each bin of the scan, so that they take less
# room than its sums. There are enough for an average baseline, and few enough to be quick.
_RECENT_BINS, _BINS_A_GRID_BIN, _FEWEST, _MOST = 2**19, 8, 48, 256
# The columns that are absent where they would be zero.
_ZERO = (*SHAPE_COLUMNS, broadband.COLUMN, excess_noise.COLUMN)
_HAD_RAW = "had_raw_data"
# Noise that is too low by this fraction takes the confidence from 95 to 93%.
_MISSED = 0.1
# The newest warnings of each kind are kept.
_MOST_OF_A_KIND = 100


@attrs.frozen(eq=False)
class _AlreadyFound(Cut):
    """What the calibration of each spectrum found when it arrived."""

    name = "calibration"

    findings: Findings

    def apply(self, run: Run) -> Findings:
        return self.findings


@attrs.frozen(eq=False)
class _UnlessRaw(Cut):
    """A cut that may need the raw data. If it does, it was applied as each spectrum arrived."""

    name = "cut"

    cut: Cut

    def apply(self, run: Run) -> Findings:
        try:
            return self.cut.apply(run)
        except MissingColumnError:
            return Findings()


def grown(
    earlier: Scan | None,
    new: Run,
    spec: Spec,
    injections: Sequence[HardwareInjection],
    executor: Executor,
) -> tuple[Selection, Scan]:
    """Return the selection of the recent spectra, and the whole scan with the `new` ones in it.

    Its `running` state lacks the records of the files. A new spectrum that repeats an earlier one,
    as those of a stalled digitiser do, is cut, since an error would stop every later update too.
    """
    new, reasons, found = _calibrated(new, len(earlier.used) if earlier else 0, spec, executor)
    while True:
        try:
            return _with_calibrated(earlier, new, reasons, found, spec, injections, executor)
        except RepeatedSpectraError as error:
            rows = [row + len(new) for row in error.rows]
            if min(rows) < 0 or any(reasons[rows]):
                raise
            reasons[rows] = "repeated"
            said = [f"{new.label(row)} repeats an earlier spectrum, and is cut." for row in rows]
            found = attrs.evolve(found, warnings=[*found.warnings, *said])


def _with_calibrated(
    earlier: Scan | None,
    new: Run,
    reasons: Array,
    found: Findings,
    spec: Spec,
    injections: Sequence[HardwareInjection],
    executor: Executor,
) -> tuple[Selection, Scan]:
    """Return what `grown` does, given the new spectra's calibration and its cuts."""
    state = earlier and earlier.running
    count, first, final = (
        (len(earlier.used), state.recent.first, state.final) if earlier and state else (0, 0, 0)
    )
    masks = [
        *(state.masks if state else ()),
        *(_as_row(mask, count, len(new)) for mask in found.masks),
    ]
    run, reasons = _after(state.recent, new, reasons) if state else (new, reasons)
    own = _spec_for(run, first, spec, masks, injections, earlier)
    cuts = {
        name: _UnlessRaw(cut) if run.log[_HAD_RAW].value.any() else cut
        for name, cut in spec.cuts.items()
    }
    known = attrs.evolve(
        found, cuts={r: reasons == r for r in dict.fromkeys(reasons) if r}, masks=()
    )
    own = attrs.evolve(own, cuts={"": _AlreadyFound(known), **cuts})
    lattice = attrs.evolve(earlier.combined.grid, size=0) if earlier and final else None
    history = (
        {name: column[:first] for name, column in earlier.log.items()}
        if earlier and first
        else None
    )
    selection, recent = run_passes(run, own, executor, grid=lattice, history=history)
    selection = attrs.evolve(
        selection, spec=attrs.evolve(selection.spec, cuts=spec.cuts, masks=spec.masks)
    )
    recent = attrs.evolve(
        recent, reasons=tuple(np.where(reasons == "", recent.reasons, reasons).tolist())
    )
    scan = _merged(earlier, recent, selection, executor) if earlier and final else recent
    count, bins = len(scan.used), max(_RECENT_BINS, _BINS_A_GRID_BIN * scan.combined.grid.size)
    kept = int(np.clip(bins // run.bins, _FEWEST, _MOST))
    final = max(final, count - kept // 2) if count > kept else final
    rows = np.arange(max(min(count - kept, final) - first, 0), len(run))
    running = Running(
        spec={},
        sources=(),
        files={},
        rounds=[],
        recent=Recent(
            first=first + int(rows[0]),
            power=np.asarray(run.power[rows, slice(0, run.bins)]),
            step=run.step,
            log={name: column[rows] for name, column in run.log.items()},
            labels=tuple(map(run.label, rows.tolist())),
            reasons=tuple(reasons[rows].tolist()),
        ),
        final=final,
        provisional=_sums_from(final - first, selection, recent, executor) if final else None,
        masks=[mask for mask in masks if mask[3] >= first + rows[0]],
        added=len(new),
        pictured=first,
    )
    return selection, attrs.evolve(scan, running=running, hardware_injections=tuple(injections))


def _calibrated(
    run: Run, count: int, spec: Spec, executor: Executor
) -> tuple[Run, Array, Findings]:
    """Return new spectra with their calibration in place of their raw data, and what that found."""
    if run.mixed:
        raise InputError(f"{run.origin.name}: the spectra of an update must have the same bins")
    run = run.with_columns({"number_in_run": (count + np.arange(len(run))) * u.one})
    run, by_model = calibrate_models(run, spec, executor.workers)
    found = [findings for _, findings in by_model]
    for cut in spec.cuts.values() if run.raw else ():
        with time_conventions(spec.log.dates, spec.log.time_zone):
            found.append(cut.apply(run))
        run = run.with_columns(found[-1].columns)
    reasons = np.full(len(run), "", object)
    for reason, where in (item for findings in found for item in findings.cuts.items()):
        reasons[where & (reasons == "")] = reason
    lists = ("masks", "warnings", "notes", "distrust")
    parts: dict[str, Any] = {name: [x for f in found for x in getattr(f, name)] for name in lists}
    for name in ("uncertainty", "calibration"):
        parts[name] = {k: v for findings in found for k, v in getattr(findings, name).items()}
    merged = Findings(**parts)
    run = run.with_columns(
        {CALIBRATED: np.ones(len(run)), _HAD_RAW: np.full(len(run), float(bool(run.raw)))}
    )
    return attrs.evolve(run, raw={}, labels=tuple(map(run.label, range(len(run))))), reasons, merged


def _as_row(mask: Mask, count: int, new: int) -> list[float]:
    """Return a mask on the `new` spectra with their numbers in a run that had `count` before."""
    last = new - 1 if mask.last is None else mask.last
    ends = [float(end.to_value(u.Hz)) for end in (mask.start, mask.stop)]
    return [*ends, count + mask.first, count + last]


def _after(recent: Recent, new: Run, reasons: Array) -> tuple[Run, Array]:
    """Return the recent spectra followed by the new ones, and why their calibration cut any."""
    run = Run(
        power=stacked([recent.power, new.power]),
        step=recent.step,
        log=joined_logs([recent.log, new.log]),
        labels=(*recent.labels, *new.labels),
        origin=new.origin,
    )
    return run, np.array([*recent.reasons, *reasons], object)


def _spec_for(
    run: Run,
    first: int,
    spec: Spec,
    found: Sequence[list[float]],
    injections: Sequence[HardwareInjection],
    earlier: Scan | None,
) -> Spec:
    """Return the spec with every mask that bears on the recent spectra, numbered among them."""
    masks = [
        Mask(start=start * u.Hz, stop=stop * u.Hz, first=int(on), last=int(off))
        for start, stop, on, off in found
    ]
    if earlier and earlier.narrow_lines:
        masks += earlier.narrow_lines.masks(run.bin_width)
    masks += [mask for injection in injections for mask in injection.masks(run.log, first)]
    low = np.nanmin(run.lowest_frequency)
    high = np.nanmax(run.lowest_frequency) + run.bins * run.bin_width
    near = tuple(mask for mask in (*spec.masks, *masks) if mask.stop > low and mask.start < high)
    return renumber_masks(attrs.evolve(spec, masks=near), first + np.arange(len(run)))


def _sums_from(row: int, selection: Selection, recent: Scan, executor: Executor) -> Sums | None:
    """Return the sums of the recent spectra from `row` on; None if all of them were cut."""
    reasons = ("earlier",) * row + recent.reasons[row:]
    if all(reasons):
        return None
    found = combine(attrs.evolve(selection, reasons=reasons), recent.survey, executor)
    return Sums(found.combined, found.bearings)


def _merged(earlier: Scan, recent: Scan, selection: Selection, executor: Executor) -> Scan:
    """Return the spectra of a scan that are final, followed by the recent ones that were not."""
    assert earlier.running is not None
    first, final = earlier.running.recent.first, earlier.running.final
    old = {name: column[:final] for name, column in earlier.log.items()}
    log = joined_logs([old, {n: v[final - first :] for n, v in recent.log.items()}], _ZERO)
    reasons = earlier.reasons[:final] + recent.reasons[final - first :]
    labels = earlier.labels[:final] + recent.labels[final - first :]
    check_distinct(log, labels.__getitem__)
    terms = [
        (1, Sums(earlier.combined, earlier.bearings)),
        (-1, earlier.running.provisional),
        (1, _sums_from(final - first, selection, recent, executor)),
    ]
    starts = log["band_start"][np.array(reasons) == ""]
    total = added([(sign, own) for sign, own in terms if own], starts, selection)
    combined = _doubting_missed_interference(total.combined, log, reasons[:final], selection)
    warnings = dict.fromkeys([*earlier.warnings, *recent.warnings])
    return attrs.evolve(
        recent,
        log=log,
        reasons=reasons,
        cuts=dict.fromkeys(recent.cuts, 0) | Counter(filter(None, reasons)),
        combined=combined,
        bearings=total.bearings,
        sample=attrs.evolve(recent.sample, row=first + recent.sample.row),
        residual_chi2=float(np.sum(total.combined.excess**2)),
        warnings=tuple(text for kind in by_kind(warnings) for text in kind[-_MOST_OF_A_KIND:]),
        labels=labels,
        narrow_lines=_all_lines(earlier.narrow_lines, recent.narrow_lines),
    )


def _doubting_missed_interference(
    combined: Combined, log: Mapping[str, Quantity], final: Sequence[str], selection: Selection
) -> Combined:
    """Return the sums, not to be trusted if interference has shown in spectra that are `final`."""
    if not selection.spec.interference.broadband:
        return combined
    found = broadband.broadband_noise(log, selection.run.bins * selection.run.bin_width)
    allowed = log[broadband.COLUMN].value if broadband.COLUMN in log else 0
    missed = ((1 + found) / (1 + allowed) > 1 + _MISSED)[: len(final)] & (np.array(final) == "")
    if not missed.any():
        return combined
    doubt = (
        f"{missed.sum()} spectra had broadband interference that ended too late for an update to "
        "allow for it. Analyse them with `run`, or update into a new folder."
    )
    text = f"{combined.readout.unmodelled} {doubt}".strip()
    return attrs.evolve(combined, readout=attrs.evolve(combined.readout, unmodelled=text))


def _all_lines(old: NarrowLines | None, new: NarrowLines | None) -> NarrowLines | None:
    if not (old and new):
        return old or new
    order = np.argsort(np.concatenate([old.frequency, new.frequency]))
    pairs = zip(*(attrs.asdict(own, recurse=False).items() for own in (old, new)), strict=True)
    return NarrowLines(**{name: np.concatenate([a, b])[order] for (name, a), (_, b) in pairs})
