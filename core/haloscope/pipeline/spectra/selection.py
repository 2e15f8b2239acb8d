"""Calibration and the cuts on spectra (section IV A of the paper)."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check, note, untrusted, warning
from haloscope.basics.errors import InputError, PluginError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.folding import FOLDED, Sidebands, bins_below_band
from haloscope.data.log.times import time_conventions
from haloscope.data.run import Run, Spectra
from haloscope.framework.evaluation import calibrate
from haloscope.framework.models import BaselineFilter, Findings, Mask, Model
from haloscope.framework.shared_baselines import (
    CAVITY,
    SharedShape,
    WholeRun,
    divided,
    fit_shared,
    shared_models,
)
from haloscope.framework.spec import Spec
from haloscope.framework.spec_tables import Band
from haloscope.framework.spectral_response import (
    bin_response_of,
    cavity_bins,
    correlation_of,
    response_reach,
    response_width,
)
from haloscope.framework.windows import FINE_BINS, USUAL_BINS, Window, choose_window, line_width
from haloscope.pipeline.spectra.band import Grid, Layout, lay_out
from haloscope.pipeline.spectra.monitors import duplicates, excess_noise
from haloscope.pipeline.spectra.plausibility import implausible
from haloscope.pipeline.spectra.readout import NARROW, Readout

# A filter four times as wide takes 2% of a line's SNR, so more would gain nothing. One that is
# under a fifth wider is not worth a second pass.
_MOST_FACTOR, _LEAST_FACTOR = 4, 1.2


# A line or a cavity is smooth across the spectrometer's response if it is this much wider.
_SMOOTH = 3
# A band is laid out as if the cavity were at least this many bins wide, so that it has a baseline.
_LEAST_LINEWIDTH = 20
# The bins in a batch. Batches small enough for the processor's cache lose as much to Python's
# overhead as they gain.
_BATCH_BINS = 2_100_000
# The least half-width of a filter, in bins, for one spectrum whose noise equals its power.
_BINS_PER_SIGMA = 500
# The half-width at which the baseline of such a spectrum has a noise of 15%, the most that is safe.
_BINS_PER_VARIANCE = 80


@attrs.frozen(kw_only=True)
class Widths:
    """In bins: the recorded `line`, the `cavity`, and a filter half-width that suits both.

    `signal` is the width of what the cavity passes of the line. For a cold flow it is far less than
    `line`, which is counted from the rest frequency.
    """

    line: float
    cavity: float
    scale: int
    signal: float = np.inf


@attrs.frozen(kw_only=True, eq=False)
class Selection:
    """A calibrated run, and what of it is analysed.

    Attributes
    ----------
    run
        The run, with its calibrations in the log.
    spec
        The spec, with every default that depends on the data filled in.
    reasons
        For each spectrum, the first reason to cut it, or an empty string.
    cuts
        How many spectra each reason cut.
    masks
        The RF ranges left out.
    layout, window
        The analysis band, and the bins under a line.
    wide_filter
        For a method that whitens, a wider form of the filter, which takes less of a line.
    readout, widths
        What the instrument does to the bins, and how many of them the line and the cavity span.
    given_band
        The band as the spec gave it, before it was limited to suit the filter.
    shapes
        The shared baselines that follow the cavity.
    checks
        What the calibration and cuts found wrong, and what was chosen.
    filter_reason
        Why the filter was chosen, if it was chosen from the data.
    calibration
        The measurements of the added noise, if its model gives them.
    """

    run: Run
    spec: Spec
    reasons: tuple[str, ...]
    cuts: Mapping[str, int]
    masks: tuple[Mask, ...]
    layout: Layout
    window: Window
    wide_filter: BaselineFilter | None
    checks: tuple[Check, ...] = ()
    readout: Readout = attrs.field(factory=Readout)
    widths: Widths = attrs.field()
    given_band: Band = attrs.field()
    shapes: tuple[SharedShape, ...] = ()
    filter_reason: str = ""
    calibration: Mapping[str, Quantity] = attrs.field(factory=dict)

    @widths.default
    def _own_widths(self) -> Widths:
        return _measure_widths(self.run, self.rows, self.spec, self.readout.blur)

    @given_band.default
    def _own_band(self) -> Band:
        return self.spec.band

    def without_dip(self, spectra: Spectra, first: Array | int = 0) -> Spectra:
        """Return spectra, which begin at their bins `first`, divided by the `shapes`."""
        return divided(spectra, self.shapes, np.broadcast_to(first, len(spectra.power)))

    def whole_run(self, executor: Executor) -> WholeRun:
        """Return what a shared baseline is given, before the spectra are averaged."""
        return WholeRun(
            run=self.run,
            spec=self.spec,
            rows=self.rows,
            line=self.widths.line,
            cavity=self.widths.cavity,
            executor=executor,
        )

    @cached_property
    def rows(self) -> Array:
        """The spectra that no cut removed."""
        return np.flatnonzero(np.array(self.reasons) == "")

    @property
    def signal_samples(self) -> float:
        """About how many independent samples of a signal's power the shortest spectrum holds."""
        hertz = self.widths.signal * self.run.bin_width.to_value(u.Hz)
        return float(self.readout.shortest_time * hertz)

    def batches(self, size: int | None = None) -> list[Array]:
        """Return the rows in batches that are close in frequency."""
        size = size or int(np.clip(_BATCH_BINS // self.layout.width, 1, 1024))
        rows = self.rows
        rows = rows[np.argsort(self.layout.position[rows], kind="stable")]
        gaps = np.flatnonzero(np.diff(self.layout.position[rows]) > 2 * self.layout.band) + 1
        return [
            cluster[i : i + size]
            for cluster in np.split(rows, gaps)
            for i in range(0, len(cluster), size)
        ]

    def masked(self, rows: Array, start: Quantity, bins: int) -> Array | None:
        """Return the bins that touch a mask, in spectra that begin at `start`; None if none do."""
        masked = None
        start, width = start.to_value(u.Hz), self.run.bin_width.to_value(u.Hz)
        lower, upper, first, last = self._mask_table[..., None]
        low, high = (np.rint((end - start) / width).astype(int) for end in (lower, upper))
        for mask, i in np.argwhere((high >= 0) & (low < bins) & (rows >= first) & (rows <= last)):
            masked = np.zeros((len(rows), bins), bool) if masked is None else masked
            masked[i, max(low[mask, i], 0) : high[mask, i] + 1] = True
        sidebands = Sidebands.of(self.run.log)
        if not sidebands.folded:
            return masked
        gap = sidebands.near_oscillator(self.run.outline(rows, start << u.Hz, bins))
        return gap if masked is None else np.asarray(gap | sidebands.to_if(masked))

    @cached_property
    def _mask_table(self) -> Array:
        """The masks as four rows: start and stop in Hz, and first and last spectrum."""
        ends = [(mask.start.to_value(u.Hz), mask.stop.to_value(u.Hz)) for mask in self.masks]
        spectra = [(mask.first, np.inf if mask.last is None else mask.last) for mask in self.masks]
        return np.hstack([ends, spectra]).reshape(-1, 4).T


def select_spectra(run: Run, spec: Spec, workers: int, grid: Grid | None) -> Selection:
    """Calibrate a run, cut its bad spectra, and lay out the rest for the filter's first choice."""
    if run.mixed:
        raise InputError(
            f"{run.origin.name}: its spectra differ in length or bin width. A first scan may, but "
            "a rescan or a single stage takes one kind at a time"
        )
    spec = attrs.evolve(spec, spectrometer=spec.spectrometer.resolve(run))
    run, found = _apply_cuts(run, spec, workers)
    reasons, cuts = _cut_reasons(run, found)
    rows = np.flatnonzero(reasons == "")
    if not rows.size:
        raise all_cut(run, cuts)

    blur = bin_response_of(spec.spectrometer, run.bin_width)
    widths = _measure_widths(run, rows, spec, blur)
    baseline, given_band = spec.baseline.resolve(widths.scale), spec.band
    spec = attrs.evolve(spec, baseline=baseline)
    run = _with_gap(run, spec, widths.line)
    spec, layout = _lay_out_band(run, rows, spec, widths, blur, grid)
    readout = _build_readout(spec, widths, layout, blur, run.log["integration_time"][rows])
    window = search_window(spec, layout.grid, layout.smear, readout)
    half_width = spec.interference.half_width or baseline.buffer or widths.scale
    interference = attrs.evolve(spec.interference, half_width=half_width)
    checks = [check for model, findings in found for check in _checks_of(model, findings)]
    checks += [*implausible(run, rows, spec), *_unresolved_cavity(widths, layout, blur)]
    uncertainty = {k: v for _, findings in found for k, v in findings.uncertainty.items()}
    spec = attrs.evolve(spec, uncertainty={**spec.uncertainty, **uncertainty})
    return Selection(
        run=run,
        calibration={k: v for _, findings in found for k, v in findings.calibration.items()},
        spec=attrs.evolve(with_window(spec, window), interference=interference),
        reasons=tuple(reasons),
        cuts=cuts,
        masks=(*spec.masks, *(mask for _, findings in found for mask in findings.masks)),
        layout=layout,
        window=window,
        wide_filter=_wide_filter(run, spec, layout),
        checks=tuple(checks),
        readout=readout,
        widths=widths,
        given_band=given_band,
    )


def with_filter(
    selection: Selection, baseline: BaselineFilter, grid: Grid | None = None
) -> Selection:
    """Return a selection with another filter, and its spectra laid out afresh."""
    rows, blur = selection.rows, selection.readout.blur
    spec = attrs.evolve(selection.spec, baseline=baseline, band=selection.given_band)
    run = _with_gap(selection.run, spec, selection.widths.line)
    spec, layout = _lay_out_band(run, rows, spec, selection.widths, blur, grid)
    wide_filter = _wide_filter(run, spec, layout)
    return attrs.evolve(selection, run=run, spec=spec, layout=layout, wide_filter=wide_filter)


def with_cavity_shapes(selection: Selection, executor: Executor) -> Selection:
    """Return a selection with the shared baselines that follow the cavity, for its filter."""
    for model in shared_models(selection.spec):
        if model.stage == CAVITY and (shape := fit_shared(model, selection.whole_run(executor))):
            found = [(model, Findings(cuts={k: v for k, v in shape.cuts.items() if np.any(v)}))]
            reasons, cuts = _cut_reasons(selection.run, found, selection.reasons)
            selection = attrs.evolve(
                selection,
                run=selection.run.with_columns(shape.columns),
                reasons=tuple(reasons),
                cuts={**selection.cuts, **cuts},
                shapes=(*selection.shapes, shape),
                checks=(*selection.checks, *(note(model.name, text) for text in shape.notes)),
            )
    return selection


def _checks_of(model: Model, findings: Findings) -> list[Check]:
    """Return what a model has said, as checks under its name."""
    kinds = ((note, findings.notes), (warning, findings.warnings), (untrusted, findings.distrust))
    return [kind(model.name, text) for kind, texts in kinds for text in texts]


def _apply_cuts(run: Run, spec: Spec, workers: int) -> tuple[Run, list[tuple[Model, Findings]]]:
    """Return the calibrated run, and what each calibration and cut found."""
    run, found = calibrate(run, spec, workers)
    cuts = list(spec.cuts.values())
    if duplicates.REPEATED in run.log:
        cuts.append(duplicates.RepeatCut())
    if excess_noise.COLUMN in run.log:
        cuts.append(excess_noise.ExcessNoiseCut())
    for cut in cuts:
        with time_conventions(spec.log.dates, spec.log.time_zone):
            findings = cut.apply(run)
        run = run.with_columns(findings.columns)
        found.append((cut, findings))
    return run, found


def _with_gap(run: Run, spec: Spec, line: float) -> Run:
    """Return a folded run with the bins near its LO that the filter is not to see.

    Those are what the spec's band leaves out, and enough to keep a `line`, in bins, that is
    searched for in one sideband from reaching the filter through the other too.
    """
    buffer, start = spec.baseline.buffer, bins_below_band(run, spec.band.if_start)
    least = max(start - buffer, line - buffer / 2)
    return Sidebands.of(run.log).leaving_out(run, least, spec.band.trim)


def _unresolved_cavity(widths: Widths, layout: Layout, blur: Array) -> list[Check]:
    resolution, shifted = response_width(blur), blur.size or len(layout.smear) > 1
    if not (shifted and widths.cavity < resolution and widths.line < _SMOOTH * resolution):
        return []
    message = (
        "The cavity is narrower than the spectrometer resolves, and the line little wider. The "
        "signal can then be predicted only for ideal bins on one common grid; use finer bins."
    )
    return [untrusted("unresolved-cavity", message, widths.cavity, resolution)]


def _build_readout(
    spec: Spec, widths: Widths, layout: Layout, blur: Array, times: Quantity
) -> Readout:
    return Readout(
        correlation=correlation_of(spec.spectrometer, layout.grid.bin_width),
        blur=blur,
        narrow=widths.cavity < NARROW * widths.line,
        shortest_time=float(times.min().to_value(u.s)),
        cavity_time=1 / (np.pi * widths.cavity * layout.grid.bin_width.to_value(u.Hz)),
    )


def _wide_filter(run: Run, spec: Spec, layout: Layout) -> BaselineFilter | None:
    """Return the widest useful form of a filter whose window still fits well inside a spectrum."""
    if FOLDED in run.log:
        # The bins of most weight lie beside the LO, where a wider window does not fit.
        return None
    factor = min(_MOST_FACTOR, layout.width / max(5 * spec.baseline.buffer, 1))
    return spec.baseline.widened(factor) if spec.method.whitens and factor > _LEAST_FACTOR else None


def search_window(spec: Spec, grid: Grid, smear: tuple[float, ...], readout: Readout) -> Window:
    """Return the paper's window, with open settings chosen for the middle of the grid."""
    return choose_window(
        spec.lineshape,
        grid.middle,
        grid.bin_width,
        rebin=spec.search.rebin,
        length=spec.search.window,
        misalignment=spec.search.misalignment,
        smear=smear,
        blur=readout.blur,
        bins=FINE_BINS if readout.narrow else USUAL_BINS,
    )


def with_window(spec: Spec, window: Window) -> Spec:
    """Return the spec with the window written into its search settings, if they are used."""
    if spec.method.full_resolution:
        return spec
    search = attrs.evolve(
        spec.search, rebin=window.rebin, window=window.length, misalignment=window.misalignment
    )
    return attrs.evolve(spec, search=search)


def masks_outside_scan(selection: Selection) -> list[Check]:
    """Return a note on each of the spec's masks that misses the scan, perhaps by a wrong unit."""
    grid = selection.layout.grid
    return [
        note("mask-outside", f"The mask from {mask.start} to {mask.stop} lies outside the scan.")
        for mask in selection.spec.masks
        if mask.stop < grid.start or mask.start > grid.start + grid.size * grid.bin_width
    ]


class AllCutError(InputError):
    """The cuts left no spectrum."""


def all_cut(run: Run, cuts: Mapping[str, int]) -> AllCutError:
    """Return the error for a run with no spectrum left."""
    counts = ", ".join(f"{count} by {reason}" for reason, count in cuts.items() if count)
    return AllCutError(f"{run.origin.name}: every one of the {len(run)} spectra was cut: {counts}")


def _cut_reasons(
    run: Run, found: Iterable[tuple[Model, Findings]], earlier: tuple[str, ...] = ()
) -> tuple[Array, dict[str, int]]:
    reasons = np.array(earlier or [""] * len(run), object)
    counts: dict[str, int] = {}
    for model, findings in found:
        for reason, given in findings.cuts.items():
            cut = np.asarray(given)
            if cut.shape != (len(run),) or cut.dtype != bool:
                raise PluginError(
                    f"{model.name!r}: the cut {reason!r} must be {len(run)} booleans, one for "
                    f"each spectrum, not {cut.dtype} of shape {cut.shape}"
                )
            fresh = cut & (reasons == "")
            reasons[fresh] = reason
            counts[reason] = counts.get(reason, 0) + int(fresh.sum())
    return reasons, counts


def _lay_out_band(
    run: Run, rows: Array, spec: Spec, widths: Widths, blur: Array, grid: Grid | None
) -> tuple[Spec, Layout]:
    """Return the spec with its band filled in, and the spectra laid out for its filter.

    A band that the spec leaves open is limited to the cavity linewidths that the filter asks for.
    """
    band, baseline = spec.band, spec.baseline
    reach = baseline.linewidths * max(widths.cavity, _LEAST_LINEWIDTH, response_reach(blur))
    if band.around_cavity is None and band.if_start is None and 2 * reach < run.bins:
        band = attrs.evolve(band, around_cavity=round(reach))
    return attrs.evolve(spec, band=band), lay_out(run, rows, band, baseline.buffer, grid)


def _measure_widths(run: Run, rows: Array, spec: Spec, blur: Array) -> Widths:
    """Return the widths. A filter's is ten lines, unless the cavity or the spectrum is narrower."""
    frequency = np.median(run.lowest_frequency[rows]) + run.bins / 2 * run.bin_width
    intrinsic = line_width(spec.lineshape, frequency) / run.bin_width
    line = float(np.hypot(intrinsic, 2 * response_reach(blur)))
    cavity = float(np.median(cavity_bins(run.outline(rows, run.lowest_frequency[rows], 1))))
    # A halo line is about a millionth of its frequency wide; a colder one needs no finer filter.
    scale = 10 * max(line, float(8.5e-7 * frequency / run.bin_width), 3)
    scale = min(scale, max(cavity / 3, 2 * line, 10))
    # A spectrum is divided by its baseline, whose own noise must be small beside 1, and not only
    # beside σ. Where few spectra overlap it must be smaller still, or the noise gets a long tail.
    lowest = (run.lowest_frequency[rows] / run.bin_width).to_value(u.one)
    overlapping = max(np.sum(np.abs(lowest - np.median(lowest)) <= min(cavity, run.bins) / 2), 1)
    sigma = np.median(run.log["bin_noise"].value[rows])
    scale = max(scale, _BINS_PER_SIGMA * sigma * max(overlapping**-0.5, sigma / 2))
    recorded = Sidebands.of(run.log).recorded_bins(run.bins)
    recorded -= 2 * spec.band.trim
    # A filter leaves most of a short spectrum to be searched, unless it would then be too noisy.
    variance = sigma**2 * correlation_of(spec.spectrometer, run.bin_width).sum()
    scale = min(scale, max(recorded / 8, min(_BINS_PER_VARIANCE * variance, recorded / 3)))
    own = float(intrinsic - line_width(spec.lineshape, frequency, 0.1) / run.bin_width)
    return Widths(line=line, cavity=cavity, scale=max(4, round(scale)), signal=min(own, cavity))
