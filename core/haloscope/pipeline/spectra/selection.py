"""Calibration and the cuts on spectra (section IV A of the paper)."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, PluginError
from haloscope.data.run import Run
from haloscope.framework.evaluation import calibrate
from haloscope.framework.models import BaselineFilter, Findings, Mask, Model
from haloscope.framework.spec import Spec
from haloscope.framework.spec_tables import Band
from haloscope.framework.windows import Window, choose_window, line_width
from haloscope.pipeline.spectra.layout import Grid, Layout, lay_out

# A filter four times as wide takes 2% of a line's SNR, so more would gain nothing. One that is
# under a fifth wider is not worth a second pass.
_MOST_WIDENING, _LEAST_WIDENING = 4, 1.2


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
    """

    run: Run
    spec: Spec
    reasons: tuple[str, ...]
    cuts: Mapping[str, int]
    masks: tuple[Mask, ...]
    layout: Layout
    window: Window
    wide_filter: BaselineFilter | None
    warnings: tuple[str, ...]

    @property
    def rows(self) -> Array:
        """The spectra that passed the cuts."""
        return np.flatnonzero(np.array(self.reasons) == "")

    def batches(self, size: int | None = None) -> list[Array]:
        """Return the rows in batches that are close in frequency."""
        size = size or int(np.clip(1_700_000 // self.layout.width, 1, 1024))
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
        return masked

    @cached_property
    def _mask_table(self) -> Array:
        table = [
            (
                m.start.to_value(u.Hz),
                m.stop.to_value(u.Hz),
                m.first,
                np.inf if m.last is None else m.last,
            )
            for m in self.masks
        ]
        return np.array(table).reshape(-1, 4).T


def select(run: Run, spec: Spec, *, workers: int = 1, grid: Grid | None = None) -> Selection:
    """Calibrate a run, cut its bad spectra and place the rest on an RF grid."""
    run, found = calibrate(run, spec, workers)
    run.check(np.flatnonzero(_reasons(run, found)[0] == ""))
    for cut in spec.cuts.values():
        findings = cut.apply(run)
        run = run.with_columns(findings.columns)
        found.append((cut, findings))
    reasons, cuts = _reasons(run, found)
    rows = np.flatnonzero(reasons == "")
    if not rows.size:
        raise all_cut(run, cuts)

    centre = np.median(run.lowest_frequency[rows]) + run.bins / 2 * run.bin_width
    scale = _filter_scale(run, rows, spec, centre)
    baseline = spec.baseline.resolve(scale)
    band = _band(run, rows, spec.band)
    layout = lay_out(run, rows, band, baseline.buffer, grid)
    window = search_window(spec, layout.grid, layout.smear)
    half_width = spec.interference.half_width or baseline.buffer or scale
    resolved = attrs.evolve(
        with_window(spec, window),
        band=band,
        baseline=baseline,
        interference=attrs.evolve(spec.interference, half_width=half_width),
    )
    return Selection(
        run=run,
        spec=resolved,
        reasons=tuple(reasons),
        cuts=cuts,
        masks=(*spec.masks, *(mask for _, findings in found for mask in findings.masks)),
        layout=layout,
        window=window,
        wide_filter=_wide_filter(baseline, layout) if spec.method.whitens else None,
        warnings=tuple(text for _, findings in found for text in findings.warnings),
    )


def _wide_filter(baseline: BaselineFilter, layout: Layout) -> BaselineFilter | None:
    """Return the widest useful form of a filter whose window still fits well inside a spectrum."""
    factor = min(_MOST_WIDENING, layout.width / max(5 * baseline.buffer, 1))
    return baseline.widened(factor) if factor > _LEAST_WIDENING else None


def search_window(spec: Spec, grid: Grid, smear: tuple[float, ...]) -> Window:
    """Return the paper's window, with open settings chosen for the middle of the grid."""
    return choose_window(
        spec.lineshape,
        grid.middle,
        grid.bin_width,
        rebin=spec.search.rebin,
        length=spec.search.window,
        misalignment=spec.search.misalignment,
        smear=smear,
    )


def with_window(spec: Spec, window: Window) -> Spec:
    """Return the spec with the window written into its search settings, if they are used."""
    if spec.method.full_resolution:
        return spec
    search = attrs.evolve(
        spec.search, rebin=window.rebin, window=window.length, misalignment=window.misalignment
    )
    return attrs.evolve(spec, search=search)


def idle_masks(selection: Selection) -> list[str]:
    """Return a note on each of the spec's masks that misses the scan, as after a slip in units."""
    grid = selection.layout.grid
    return [
        f"The mask from {mask.start} to {mask.stop} lies outside the scan."
        for mask in selection.spec.masks
        if mask.stop < grid.start or mask.start > grid.start + grid.size * grid.bin_width
    ]


def all_cut(run: Run, cuts: Mapping[str, int]) -> InputError:
    """Return the error for a run with no spectrum left."""
    counts = ", ".join(f"{count} by {reason}" for reason, count in cuts.items() if count)
    return InputError(f"{run.origin.name}: every one of the {len(run)} spectra was cut: {counts}")


def _reasons(run: Run, found: Iterable[tuple[Model, Findings]]) -> tuple[Array, dict[str, int]]:
    reasons = np.full(len(run), "", object)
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


def _cavity_bins(run: Run, rows: Array) -> float:
    """Return the cavity's typical linewidth in bins; infinite if the log does not give it."""
    if not {"cavity_frequency", "loaded_q"} <= set(run.log):
        return float("inf")
    linewidth = np.median((run.log["cavity_frequency"] / run.log["loaded_q"])[rows])
    return float(linewidth.to(u.Hz) / run.bin_width)


def _band(run: Run, rows: Array, band: Band) -> Band:
    """Limit an open band to ten linewidths from the cavity, where a signal is 400 times down."""
    reach = max(10 * _cavity_bins(run, rows), 200)
    if band.around_cavity is None and band.if_start is None and 2 * reach < run.bins:
        return attrs.evolve(band, around_cavity=round(reach))
    return band


def _filter_scale(run: Run, rows: Array, spec: Spec, frequency: Quantity) -> int:
    """Return a filter half-width: ten linewidths, unless the cavity or spectrum is narrower."""
    line = float(line_width(spec.lineshape, frequency) / run.bin_width)
    # A halo line is about a millionth of its frequency wide; a colder one needs no finer filter.
    scale = 10 * max(line, float(8.5e-7 * frequency / run.bin_width), 3)
    scale = min(scale, max(_cavity_bins(run, rows) / 3, 2 * line, 10))
    return max(4, round(min(scale, (run.bins - 2 * spec.band.trim) / 8)))
