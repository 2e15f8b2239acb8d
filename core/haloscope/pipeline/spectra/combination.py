"""The second pass: the maximum-likelihood combined spectrum (section VI B of the paper)."""

from collections.abc import Mapping

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.parallel.executor import Executor
from haloscope.pipeline.spectra import filter_response as responses
from haloscope.pipeline.spectra.accumulators import Sums, Total, add_overlap, add_residuals, add_up
from haloscope.pipeline.spectra.baseline_removal import filter_again, remove_baselines
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.filter_response import Response
from haloscope.pipeline.spectra.if_survey.average_baseline import Survey
from haloscope.pipeline.spectra.monitors import orientation, variogram
from haloscope.pipeline.spectra.monitors.duplicates import check_distinct
from haloscope.pipeline.spectra.monitors.orientation import Orientation
from haloscope.pipeline.spectra.monitors.waterfall import Waterfall, stretches
from haloscope.pipeline.spectra.readout import Readout, overlap
from haloscope.pipeline.spectra.rescaling import on_resonance, sensitivity
from haloscope.pipeline.spectra.selection import Selection, all_cut

DEAD, UNFITTED, MASKED = "dead-bins", "baseline-failed", "masked"
# Across a line, a cavity this many lines wide changes its response by under 0.3%.
_WIDE_CAVITY = 20
# The spectra whose sensitivity stands for that of all.
_OVERLAP_SPECTRA = 64


@attrs.frozen(kw_only=True, eq=False)
class Combination:
    """The combined spectrum, and what was learnt of each spectrum on the way.

    Attributes
    ----------
    columns
        For each spectrum of the run, NaN if it was not processed: ``mean_excess`` and ``scatter``
        of δ^p/σ^p (eqs. 1 and 2), the ``neighbour_scatter``, which lines do not raise, counts of
        ``outliers`` and ``dead_bins``, its ``band_start``, and the ``signal_power`` and
        ``noise_temperature`` on resonance.
    residual_chi2
        Σ(δ/σ)² over the RF bins, of the processed spectra combined with radiometer weights alone.
        It tests the baselines and the exposure, whatever the signal model.
    reasons, cuts
        Those of the selection, with the spectra that could not be processed.
    waterfall
        The residuals in groups of spectra and stretches of the band, in σ.
    bearings
        Which way the detector pointed, if the spec has a site and the log has times.
    combined
        The combined spectrum.
    notes
        What had to be measured, and was not stated.
    """

    combined: Combined
    residual_chi2: float
    columns: Mapping[str, Quantity]
    reasons: tuple[str, ...]
    cuts: Mapping[str, int]
    notes: tuple[str, ...]
    waterfall: Array = attrs.field(factory=lambda: np.zeros((0, 0)))
    bearings: Orientation | None = None


@attrs.frozen(kw_only=True, eq=False)
class _Partial:
    rows: Array
    sums: Sums
    wide: Sums | None
    residuals: Array
    scatter: Array
    stretches: Array
    bearings: Array
    columns: Mapping[str, Quantity]
    cuts: Mapping[str, Array]


def combine(selection: Selection, survey: Survey, executor: Executor | None = None) -> Combination:
    """Remove the baselines, rescale, and add every spectrum into the combined spectrum.

    Parameters
    ----------
    selection
        The calibrated run, from `select`.
    survey
        What its spectra share, from `survey`.
    executor
        How to share the work; by default, among this machine's cores.
    """
    executor = executor or Executor()
    run, layout = selection.run, selection.layout
    total = Total(selection)
    wide = None if selection.wide_filter is None else Total(selection)
    residuals, steps = np.zeros((2, layout.grid.size)), np.zeros((2, len(variogram.LAGS)))
    columns: dict[str, Quantity] = {}
    waterfall, axes = (
        Waterfall(len(run)),
        np.zeros((6 * orientation.wanted(selection), layout.grid.size)),
    )
    reasons, cuts = np.array(selection.reasons, object), dict(selection.cuts)
    batches = selection.batches(executor.batch_size)
    for partial in executor.map("Combining", _process_batch, (selection, survey), batches):
        total.add(partial.sums)
        if wide is not None and partial.wide is not None:
            wide.add(partial.wide)
        add_overlap(residuals, partial.residuals, partial.sums.first)
        steps += partial.scatter
        waterfall.add(partial.rows, partial.stretches)
        add_overlap(axes, partial.bearings, partial.sums.first)
        _fill_in(columns, partial.columns, partial.rows, len(run))
        for reason, cut in partial.cuts.items():
            if cut.any():
                reasons[partial.rows[cut]] = reason
                cuts[reason] = cuts.get(reason, 0) + int(cut.sum())
    used = np.flatnonzero(reasons == "")
    if not used.size:
        raise all_cut(run, cuts)

    check_distinct(run, columns["content_mark"].value)
    power, noise = on_resonance(run, used, selection.spec)
    _fill_in(columns, {"signal_power": power, "noise_temperature": noise}, used, len(run))
    combined, notes = _finish(total, wide, selection, survey, used)
    # The batches were summed for a coupling that float32 can bear, and the result is for 1.
    unit = selection.spec.theory.model_coupling
    in_coupling = combined if unit == 1 else combined.scaled(unit**-2)
    weighted, weight = residuals
    means = np.divide(weighted, weight, out=np.zeros_like(weight), where=weight > 0)
    return Combination(
        residual_chi2=float(means @ weighted),
        combined=attrs.evolve(in_coupling, scatter=variogram.Variogram.of(steps)),
        columns=columns,
        reasons=tuple(reasons),
        cuts=cuts,
        notes=notes,
        waterfall=waterfall.excess(),
        bearings=Orientation.of(axes, layout.grid.start) if axes.size else None,
    )


def _fill_in(
    columns: dict[str, Quantity], some: Mapping[str, Quantity], rows: Array, count: int
) -> None:
    """Put the values of some rows into columns of `count` rows, which start as NaN."""
    for name, values in some.items():
        if name not in columns:
            columns[name] = np.full(count, np.nan) << values.unit
        columns[name][rows] = values


def _finish(
    total: Total, wide: Total | None, selection: Selection, survey: Survey, used: Array
) -> tuple[Combined, tuple[str, ...]]:
    """Return the combined spectrum with its response, and a note if that had to be measured."""
    notes = []
    response = total.response()
    if response is None:
        response = probe_response(selection, survey, used)
        notes.append(
            f"The filter {selection.spec.baseline.name!r} states no response, so it was measured "
            "by Monte Carlo, as an average over the band."
        )
    combined = total.finish(_after_dip(response, selection), survey, used)
    combined = attrs.evolve(combined, readout=_readout(selection, used, combined.weight))
    if wide is not None and (stated := wide.response()) is not None:
        combined = attrs.evolve(
            combined, wide=wide.finish(_after_dip(stated, selection), survey, used)
        )
    return combined, tuple(notes)


def _after_dip(response: Response, selection: Selection) -> Response:
    if selection.dip is None:
        return response
    share = np.full(1, selection.dip.share)
    return response.after(share, share)


def _readout(selection: Selection, used: Array, weight: Array) -> Readout:
    """Return the selection's readout, with the overlap of the spectra if the cavity is narrow."""
    run, layout, widths = selection.run, selection.layout, selection.widths
    if widths.cavity > _WIDE_CAVITY * widths.line:
        return selection.readout
    rows = used[:: max(1, len(used) // _OVERLAP_SPECTRA)]
    start = run.lowest_frequency[rows] + (layout.first[rows] + layout.buffer) * run.bin_width
    gain = sensitivity(
        run.outline(rows, start, layout.band), selection.spec, selection.readout.blur
    )
    return attrs.evolve(selection.readout, overlap=overlap(gain.astype(float), weight))


def probe_response(selection: Selection, survey: Survey, rows: Array) -> Response:
    """Measure the filter's response by Monte Carlo, on the baselines of some of `rows`."""
    layout = selection.layout
    rows = np.unique(rows[np.linspace(0, len(rows) - 1, 16).astype(int)])
    processed = remove_baselines(selection, survey, rows)
    level = processed.baseline.level
    smooth = attrs.evolve(processed.spectra, power=np.where(level > 0, level, 1))
    weight = sensitivity(smooth.crop(layout.buffer, layout.band), selection.spec).astype(float) ** 2
    weight = np.pad(weight, ((0, 0), (layout.buffer, layout.buffer)))
    return responses.measure_response(selection.spec.baseline, smooth, weight)


def _process_batch(shared: tuple[Selection, Survey], rows: Array) -> _Partial:
    selection, survey = shared
    layout, spec = selection.layout, selection.spec
    processed = remove_baselines(selection, survey, rows)
    band = slice(layout.buffer, layout.buffer + layout.band)
    spectra = processed.spectra.crop(layout.buffer, layout.band)
    gain = sensitivity(spectra, spec, selection.readout.blur)

    dead = processed.dead > layout.width / 2
    unfitted = ~dead & processed.unused.all(axis=1) & ~processed.spectra.bad.all(axis=1)
    gain[dead | unfitted] = 0
    inverse = np.where(dead | unfitted, 0, 1 / spectra.sigma).astype(processed.excess.dtype)
    excess = processed.excess[:, band]
    good = ~processed.unused[:, band]
    counted = good.astype(excess.dtype)
    count = np.bitwise_count(np.packbits(good, axis=1)).sum(axis=1)
    count = np.where(count > 1, count, np.nan)
    mean = excess @ np.ones(layout.band, excess.dtype) / count
    variance = (np.vecdot(excess, excess) - count * mean**2) / (count - 1)
    some = np.isin(rows, variogram.chosen_rows(selection.rows, layout.band)) & (inverse > 0)
    wide = None
    if selection.wide_filter is not None:
        again = filter_again(processed, selection.wide_filter)
        wide = add_up(again, gain.copy(), spectra, selection, rows)
    sums = add_up(processed, gain, spectra, selection, rows)  # which clears the unused bins' gain
    pointed = orientation.wanted(selection)
    return _Partial(
        rows=rows,
        sums=sums,
        bearings=orientation.add_bearings(gain, spectra, selection, rows)
        if pointed
        else np.zeros((0, 0)),
        wide=wide,
        stretches=stretches(excess, counted),
        scatter=variogram.measure(
            excess[some], good[some], spectra.sigma[some], int(np.ceil(selection.widths.line))
        ),
        residuals=add_residuals(excess, counted, inverse, layout.position[rows]),
        cuts={DEAD: dead, UNFITTED: unfitted, MASKED: ~(dead | unfitted | good.any(axis=1))},
        columns={
            "mean_excess": mean << u.one,
            "scatter": np.sqrt(np.maximum(variance, 0)) << u.one,
            "neighbour_scatter": processed.roughness << u.one,
            "outliers": np.bincount(processed.outliers[0], minlength=len(rows)) << u.one,
            "dead_bins": processed.dead << u.one,
            "content_mark": processed.marks << u.one,
            "band_start": spectra.start,
        },
    )
