"""The detectors behind a search, and which of them took some later data."""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.errors import HaloscopeError, InputError, SpecError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.run import Run
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.grand import ScanResponse
from haloscope.workflows.analysis import Data, as_run

# The tables of a spec that turn a spectrum into a coupling. Scans that agree in them, and in their
# bins, have one detector.
_CALIBRATION = ("experiment", "detector", "power", "noise", "spectrometer", "site")
# A scan's depth at a frequency is summed over this fraction of it, which holds a halo's line.
_LINE = 2e-6
# A free fit of the cavity spans 3 linewidths on each side, or the bins in which it is exact.
_FREE_FIT, _EXACT_BINS = 3, 127
# The LO's steps may leave this much of the cavity's dip, in σ of one of the scan's bins. That is
# about a third of a σ in a line.
_MOST_DIP_LEFT = 0.1


@attrs.frozen(eq=False, slots=False)
class Detector:
    """One scan of a search, as the model for more data from the same instrument.

    `settings` are the values of ``rescan.*`` keys that override the scan's own.
    """

    result: Result
    number: int
    name: str
    scan: Scan
    settings: Mapping[str, object]

    @property
    def response(self) -> ScanResponse:
        """Its response to a line."""
        return self.result.stacked_grand.response(self.number)

    @property
    def has_trend(self) -> bool:
        """Whether its scan gives later fits of the cavity a prior."""
        return bool(self.scan.cavity and self.scan.cavity.variance.size)

    @cached_property
    def spec(self) -> Spec:
        """The scan's spec, with the filter, cuts and masks of its rescans in place."""
        spec = load_spec(self.scan.provenance.spec, self.settings, registry=self.result.registry)
        baseline = (spec.rescan.baseline or spec.baseline).resolve(
            spec.interference.half_width or 1
        )
        cuts = {name: cut for name, cut in spec.cuts.items() if cut.applies_to_rescans}
        # A mask on some of the scan's spectra says nothing about other spectra.
        last = len(self.scan.used) - 1
        whole = [m for m in spec.masks if m.first == 0 and (m.last is None or m.last >= last)]
        masks = tuple(attrs.evolve(mask, last=None) for mask in whole)
        cuts, band = cuts | dict(spec.rescan.cuts), spec.band
        if baseline.uses_trend and band.around_cavity and not self.has_trend:
            # Without a trend the fit is free. It takes most of a line, and only in a short band is
            # the response tabulated finely enough to say what is left.
            bins = self.scan.tuning / self.scan.log["loaded_q"] / self.scan.combined.grid.bin_width
            reach = max(round(_FREE_FIT * float(np.nanmedian(bins))), _EXACT_BINS)
            band = attrs.evolve(band, around_cavity=min(band.around_cavity, reach))
        rescan, window = spec.rescan, self.response.window
        searched = len(self.scan.sample.sensitivity) * self.scan.combined.grid.bin_width
        if rescan.lo_step * rescan.spectra > searched:
            # The LO's steps must not take the candidate out of the band.
            rescan = attrs.evolve(rescan, lo_step=searched / 2 / rescan.spectra)
        if self.scan.cavity is None and "loaded_q" in self.scan.log:
            step = min(rescan.lo_step, _widest_lo_span(self.scan) / rescan.spectra)
            rescan = attrs.evolve(rescan, lo_step=step)
        if self.scan.sidebands.folded:
            # Each step of the LO moves a line's image clear of where it was, and a measurement that
            # two candidates shared would lay one on the other.
            step = max(rescan.lo_step, window.length * window.step * u.Hz)
            rescan = attrs.evolve(rescan, lo_step=step, share_within=0 * u.Hz)
        return attrs.evolve(
            spec, baseline=baseline, cuts=cuts, masks=masks, band=band, rescan=rescan
        )

    @cached_property
    def calibration(self) -> str:
        """As `calibration_of` its scan."""
        return calibration_of(self.scan)

    def has_binning_of(self, run: Run) -> bool:
        """Say whether a run's spectra have the length and bin width of the scan's."""
        width, bins = self.scan.combined.grid.bin_width, len(self.scan.survey.average)
        return run.bins == bins and bool(u.isclose(run.bin_width, width, rtol=0.1 / bins))

    def depth(self, frequency: Quantity) -> float:
        """Return a number in proportion to the scan's SNR² at a rest frequency."""
        grid, sums = self.scan.combined.grid, self.scan.combined.sums
        ends = ((frequency * [1, 1 + _LINE] - grid.start) / grid.bin_width).to_value(u.one)
        first, stop = np.clip(np.rint(ends) + np.array([0, 1]), 0, grid.size).astype(int)
        weight = sums[1, :, first:stop].sum() / max(stop - first, 1)
        return float(weight * grid.bin_width.value / self.response.widening**2)


def if_position(scan: Scan, detuning: Quantity) -> Array:
    """Return the IF bins, with their fractions, at these detunings from the scan's cavity."""
    cavity = np.median((scan.tuning - scan.log["band_start"])[scan.used])
    offset = ((cavity + detuning) / scan.combined.grid.bin_width).to_value(u.one)
    return np.asarray(scan.sample.first + scan.sample.buffer + offset)


def _widest_lo_span(scan: Scan) -> Quantity:
    """Return the span of LO steps over which the cavity's dip in the IF average still cancels.

    Steps that span s linewidths leave s²/3 of a Lorentzian's depth.
    """
    average = scan.survey.average
    linewidth = np.nanmedian(scan.tuning / scan.log["loaded_q"])
    bins = if_position(scan, np.array([-1, 0, 1]) * linewidth)
    below, middle, above = np.interp(bins, np.arange(len(average)), average)
    depth = max(abs(2 * middle / (below + above) - 1), TINY)
    return linewidth * np.sqrt(3 * _MOST_DIP_LEFT * np.median(scan.sigma[scan.used]) / depth)


def calibration_of(part: Scan) -> str:
    """Return a text that is equal for scans whose spectra are calibrated alike."""
    spec = part.provenance.spec
    tables = [*(spec.get(name) for name in _CALIBRATION), spec.get("log", {}).get("constants")]
    return json.dumps(tables, sort_keys=True)


def detectors(result: Result, settings: Mapping[str, object] | None = None) -> list[Detector]:
    """Return the detector of each scan of a search."""
    for key in settings or {}:
        if not key.lower().startswith("rescan."):
            raise SpecError(f"{key}: only rescan.* may differ from the first scan's settings")
    named = enumerate(zip(result.scan_names, result.parts, strict=True))
    return [Detector(result, i, name, part, dict(settings or {})) for i, (name, part) in named]


def deepest(choices: Sequence[Detector], frequency: Quantity) -> Detector:
    """Return the detector whose scan is most sensitive at some frequencies."""
    return max(choices, key=lambda own: sum(own.depth(at) for at in frequency.reshape(-1)))


def detector_of(
    choices: Sequence[Detector], data: Data, scan: str | int | None, executor: Executor | None
) -> tuple[Detector, Run]:
    """Return the detector that took some data, and the run as its spec reads it.

    `scan` names it. Otherwise the data must be such that only one detector can have taken them.
    """
    if scan is not None:
        choices = [_named(choices, scan)]
    reader, run = _read_by_any(choices, data, executor)
    possible = [
        own
        for own in choices
        if run.origin.experiment in ("", own.scan.provenance.spec["experiment"])
    ]
    possible = [own for own in possible if own.has_binning_of(run)] or possible
    if len({own.calibration for own in possible}) > 1:
        raise InputError(
            f"{run.origin.name} could be from more than one of this search's detectors. Say with "
            f"--scan whose detector took the data: {_listing(possible)}"
        )
    candidates = reader.result.stacked_candidates.frequency
    offset = candidates[:, None] - run.lowest_frequency
    chosen = deepest(
        possible, candidates[((offset > 0) & (offset < run.bins * run.bin_width)).any(axis=1)]
    )
    return chosen, run if chosen is reader else as_run(chosen.spec, data, executor)


def _read_by_any(
    choices: Sequence[Detector], data: Data, executor: Executor | None
) -> tuple[Detector, Run]:
    errors = []
    for detector in choices:
        try:
            return detector, as_run(detector.spec, data, executor)
        except HaloscopeError as error:
            errors.append(error)
    raise errors[0]


def _named(choices: Sequence[Detector], scan: str | int) -> Detector:
    wanted = str(scan).strip().lower()
    for own in choices:
        if wanted in (own.name.lower(), str(own.number + 1)):
            return own
    raise SpecError(
        f"scan: this search has none called {scan!r}. Give a name or a number: {_listing(choices)}"
    )


def _listing(choices: Sequence[Detector]) -> str:
    def describe(own: Detector) -> str:
        table, low = own.scan.provenance.spec["detector"], own.scan.combined.grid.start.to(u.GHz)
        sizes = [str(table[key]) for key in ("magnetic_field", "volume") if key in table]
        return f'{own.number + 1} or "{own.name}" ({", ".join([*sizes, f"from {low:.6g}"])})'

    return "; ".join(map(describe, choices))
