"""The second pass: the maximum-likelihood combined spectrum (section VI B of the paper)."""

from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check, at_level, note
from haloscope.basics.parallel.executor import Executor
from haloscope.framework.shared_baselines import absorbed_by
from haloscope.pipeline.spectra import filter_response as responses
from haloscope.pipeline.spectra.accumulators import Accumulator, Batch
from haloscope.pipeline.spectra.baseline_removal import remove_baselines
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.few_averages import InverseTime, ThirdCumulant, noisy_baseline
from haloscope.pipeline.spectra.filter_response import Response
from haloscope.pipeline.spectra.if_survey.first_pass import Survey, flagged_resonance
from haloscope.pipeline.spectra.monitors.orientation import Orientation, OrientationSum
from haloscope.pipeline.spectra.monitors.residuals import ResidualChi2, SpectrumStatistics
from haloscope.pipeline.spectra.monitors.variogram import VariogramSum
from haloscope.pipeline.spectra.monitors.waterfall import Waterfall
from haloscope.pipeline.spectra.narrow_cavity import SubBinWeights, with_overlap
from haloscope.pipeline.spectra.rescaling import sensitivity
from haloscope.pipeline.spectra.selection import Selection, all_cut
from haloscope.pipeline.spectra.weighted_sums import WeightedSums

# What is summed after each baseline filter, and what is summed only after the first.
_SUMS = (WeightedSums, ThirdCumulant, InverseTime, SubBinWeights)
_MONITORS = (SpectrumStatistics, ResidualChi2, VariogramSum, Waterfall, OrientationSum)


@attrs.frozen(kw_only=True, eq=False)
class Combination:
    """The combined spectrum, and what was learnt of each spectrum on the way.

    Attributes
    ----------
    columns
        For each spectrum of the run, NaN if it was not processed: the mean (``mean_excess``) and
        standard deviation (``scatter``) of δ^p/σ^p (eqs. 1 and 2), the σ from neighbouring bins
        (``neighbour_scatter``), which lines do not raise, counts of ``outliers`` and ``dead_bins``,
        its ``band_start``, and the ``signal_power`` and ``noise_temperature`` on resonance.
    residual_chi2
        Σ(δ/σ)² over the RF bins, of the processed spectra combined with radiometer weights alone.
        It tests the baselines and the exposure, whatever the signal model.
    reasons, cuts
        Those of the selection, with the spectra that could not be processed.
    waterfall
        The residuals in groups of spectra and stretches of the band, in σ.
    bearings
        The detector's orientation, if the spec has a site and the log has times.
    combined
        The combined spectrum.
    checks
        What had to be measured, and any reason why a signal's size cannot be predicted.
    """

    combined: Combined
    residual_chi2: float
    columns: Mapping[str, Quantity]
    reasons: tuple[str, ...]
    cuts: Mapping[str, int]
    checks: tuple[Check, ...] = ()
    waterfall: Array = attrs.field(factory=lambda: np.zeros((0, 0)))
    bearings: Orientation | None = None


def combine(selection: Selection, survey: Survey, executor: Executor | None = None) -> Combination:
    """Remove the baselines, rescale, and add every spectrum into the combined spectrum."""
    executor = executor or Executor()
    kinds: list[tuple[type[Accumulator], ...]] = [(*_SUMS, *_MONITORS)]
    if selection.wide_filter:
        kinds.append(_SUMS)
    lists = [[kind(selection) for kind in own if kind.applies(selection)] for own in kinds]
    shared = (selection, survey, [[accumulator.step for accumulator in own] for own in lists])
    reasons, cuts = np.array(selection.reasons, object), dict(selection.cuts)
    batches = selection.batches(executor.batch_size)
    for rows, failed, parts in executor.map("Combining", _process_batch, shared, batches):
        for accumulator, part in zip(chain(*lists), parts, strict=True):
            accumulator.add(part, rows)
        for reason, cut in failed.items():
            if cut.any():
                reasons[rows[cut]] = reason
                cuts[reason] = cuts.get(reason, 0) + int(cut.sum())
    used = np.flatnonzero(reasons == "")
    if not used.size:
        raise all_cut(selection.run, cuts)
    found, *wide = ({k: v for each in own for k, v in each.finish(used).items()} for own in lists)
    checks = []
    if found["response"] is None:
        found["response"] = probe_response(selection, survey, used)
        message = (
            f"The filter {selection.spec.baseline.name!r} states no response, so it was measured "
            "by Monte Carlo, as an average over the band."
        )
        checks.append(note("measured-response", message))
    combined = _combined(found, selection, survey)
    checks += noisy_baseline(selection, combined.response)
    checks += flagged_resonance(selection, survey.flagged)
    combined = attrs.evolve(
        combined,
        readout=with_overlap(selection, used, combined.weight),
        distrust=at_level([*selection.checks, *checks], "untrusted"),
        wide=next((_combined(own, selection, survey) for own in wide if own["response"]), None),
    )
    # The batches were summed for a coupling that float32 can hold, and the result is for 1.
    unit = selection.spec.theory.model_coupling
    return Combination(
        combined=combined.scaled(unit**-2),
        reasons=tuple(reasons),
        cuts=cuts,
        checks=tuple(checks),
        **{name: found[name] for name in found.keys() - attrs.fields_dict(Combined)},
    )


def _combined(found: dict[str, Any], selection: Selection, survey: Survey) -> Combined:
    """Return the combined spectrum, with what the shared baselines absorb in its response."""
    response = found["response"]
    if selection.shapes:
        response = response.after(*absorbed_by(selection.shapes))
    fields = {name: found[name] for name in found.keys() & attrs.fields_dict(Combined)}
    fields["response"] = response.after(survey.absorbed, survey.absorbed_noise)
    return Combined(grid=selection.layout.grid, smear=selection.layout.smear, **fields)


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


def _process_batch(
    shared: tuple[Selection, Survey, list[list[Callable[[Batch], Any]]]], rows: Array
) -> tuple[Array, dict[str, Array], list[Any]]:
    """Return the rows, those that could not be processed by reason, and each accumulator's part."""
    selection, survey, (steps, *after_wide_filter) = shared
    batch = Batch.of(selection, rows, remove_baselines(selection, survey, rows))
    parts = [step(batch) for step in steps]
    if selection.wide_filter:
        wide = batch.filtered_with(selection.wide_filter)
        parts += [step(wide) for step in after_wide_filter[0]]
    masked = ~(batch.dead | batch.unfitted | batch.good.any(axis=1))
    failed = {"dead-bins": batch.dead, "baseline-failed": batch.unfitted, "masked": masked}
    return rows, failed, parts
