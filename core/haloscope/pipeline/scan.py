"""One run after both passes over its spectra."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check
from haloscope.basics.display import Summarised
from haloscope.basics.numerics.distributions import NoiseDistribution
from haloscope.data.folding import FOLDED, Sidebands
from haloscope.data.log.columns import Log
from haloscope.data.run import Spectra
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.provenance import Provenance, as_provenance
from haloscope.pipeline.receiver.cavity_model import CavityModel
from haloscope.pipeline.running import HardwareInjection, Running
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.narrow_lines import NarrowLines
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.filter_response import Response
from haloscope.pipeline.spectra.if_survey.first_pass import Survey
from haloscope.pipeline.spectra.monitors.example_spectrum import ExampleSpectrum, take_example
from haloscope.pipeline.spectra.monitors.orientation import Orientation
from haloscope.pipeline.spectra.passes import Passes
from haloscope.pipeline.spectra.sums import Sums

# A line reaches at most this fraction of its frequency above it: that of the escape speed.
_WIDEST_LINE = 4e-6


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Scan(Summarised):
    """One run after both passes: all that a search needs, without the spectra.

    Attributes
    ----------
    log
        Each spectrum's calibrated values and statistics.
    reasons, cuts
        Why each spectrum was cut (empty if it was used), and the count for each reason.
    survey, combined, sample
        The outputs of the first pass, of the second, and one spectrum's stages.
    residual_chi2
        χ² of the processed spectra, combined with radiometer weights.
    checks
        What the calibration and cuts found wrong, and what the passes chose to do.
    provenance
        Its resolved spec, versions, input hashes, seed and injections.
    labels
        What messages call each spectrum; empty if only by its number.
    waterfall
        The residuals, in σ, of groups of consecutive spectra in segments of their band; empty in
        a result of format version 1.
    narrow_lines
        The lines that were masked as too narrow for the axion, if there were any.
    bearings
        The detector's orientation during the scan, if that is known.
    calibration
        The measurements of the added noise, if its model gives them.
    hardware_injections
        The synthetic axions that were declared on it.
    running
        What `update` needs to add spectra; None for a scan that was analysed at once.
    cavity
        The shape of a narrow cavity against tuning, if the spectra were divided by one.
    registry, resolved
        The plugins that its `spec` is loaded with, and that spec if it is at hand. They are not
        stored.
    """

    log: Mapping[str, Quantity]
    reasons: tuple[str, ...]
    cuts: Mapping[str, int]
    survey: Survey
    combined: Combined
    sample: ExampleSpectrum
    residual_chi2: float
    checks: tuple[Check, ...] = ()
    provenance: Provenance = attrs.field(converter=as_provenance)
    labels: tuple[str, ...] = ()
    waterfall: Array = attrs.field(factory=lambda: np.zeros((0, 0)))
    bearings: Orientation | None = None
    narrow_lines: NarrowLines | None = None
    hardware_injections: tuple[HardwareInjection, ...] = ()
    calibration: Mapping[str, Quantity] = attrs.field(factory=dict)
    running: Running | None = None
    cavity: CavityModel | None = None
    registry: Registry | None = None
    resolved: Spec | None = None

    @classmethod
    def of(cls, passes: Passes, record: Provenance, checks: Iterable[Check] = ()) -> "Scan":
        """Return what the passes over a run have made, with any more `checks`."""
        selection, found = passes.selection, passes.combination
        used = np.flatnonzero(np.array(found.reasons) == "")
        return cls(
            log=passes.log,
            reasons=found.reasons,
            cuts=found.cuts,
            survey=passes.survey,
            combined=found.combined,
            sample=take_example(selection, passes.survey, used),
            residual_chi2=found.residual_chi2,
            checks=(*passes.checks, *checks),
            provenance=record,
            labels=tuple(Path(label).name for label in selection.run.labels),
            waterfall=found.waterfall,
            bearings=found.bearings,
            calibration=selection.calibration,
            cavity=CavityModel.of(selection),
            registry=selection.spec.registry,
            resolved=selection.spec,
        )

    @cached_property
    def spec(self) -> Spec:
        """The spec that it is searched with."""
        return self.resolved or load_spec(self.provenance.spec, registry=self.registry)

    @property
    def sums(self) -> Sums:
        """The sums over its spectra."""
        return self.combined

    @property
    def response(self) -> Response:
        """What baseline removal did to a signal and to the noise."""
        return self.combined.response

    @property
    def sidebands(self) -> Sidebands:
        """Whether its spectra were folded about the LO, and how."""
        return Sidebands.of(self.log)

    @property
    def noise(self) -> NoiseDistribution:
        """The distribution of the noise in a bin of its noisiest spectrum."""
        return NoiseDistribution.of(float(self.sigma[self.used].max()))

    @property
    def total_sensitivity(self) -> float:
        """A number in proportion to the range that it covers, times its SNR²."""
        return float(self.combined.weight.sum() * self.combined.grid.bin_width.value**2)

    def with_provenance(self, record: Provenance) -> "Scan":
        """Return the scan with another record, whose spec it then follows."""
        resolved = self.resolved if record.spec is self.provenance.spec else None
        return attrs.evolve(self, provenance=record, resolved=resolved)

    def scaled(self, factor: float) -> "Scan":
        """Return the scan in units of a signal `factor` times as strong."""
        return attrs.evolve(
            self,
            log={**self.log, "signal_power": self.log["signal_power"] * factor},
            combined=self.combined.scaled(factor),
            sample=attrs.evolve(self.sample, sensitivity=self.sample.sensitivity * factor),
        )

    @property
    def used(self) -> Array:
        """True for each spectrum in the combined spectrum."""
        return np.asarray(np.array(self.reasons) == "")

    @property
    def sigma(self) -> Array:
        """Each spectrum's predicted σ, as a fraction of its power."""
        averages = (self.combined.grid.bin_width * self.log["integration_time"]).to(u.one)
        return np.asarray(self.log.get("bin_noise", averages**-0.5).value)

    @property
    def scatter(self) -> Array:
        """Each used spectrum's measured σ, divided by the σ predicted after the filter."""
        covariance = self.combined.covariance
        predicted = np.sqrt(covariance[len(covariance) // 2])
        return np.asarray(self.log["scatter"].value[self.used] / predicted)

    @property
    def tuning(self) -> Quantity:
        """Each spectrum's cavity frequency, or the middle of its band if none was logged."""
        half = len(self.sample.sensitivity) / 2 * self.combined.grid.bin_width
        return self.log.get("cavity_frequency", self.log["band_start"] + half).to(u.Hz)

    def to_table(self) -> Any:
        """Return the calibrated log as an astropy QTable, with why each spectrum was ``cut``."""
        table = Log(self.log).to_table()
        table["cut"] = self.reasons
        return table

    def covering(self, frequency: Quantity) -> Array:
        """Return true for each spectrum, used or cut, whose band holds `frequency`."""
        width, start = self.combined.grid.bin_width, self.log["band_start"]
        # A spectrum that was cut has no band, so assume that of the example spectrum.
        first = self.log["first_frequency"]
        start = np.where(np.isnan(start), first + (start - first)[self.sample.row], start)
        stop = start + len(self.sample.sensitivity) * width
        return np.asarray((start <= frequency) & (frequency < stop))

    def spans(self, frequency: Quantity) -> Array:
        """Return true at each rest frequency whose line may lie in the band of a spectrum used."""
        hertz, width = frequency.to_value(u.Hz), self.combined.grid.bin_width.to_value(u.Hz)
        starts = np.sort(self.log["band_start"].to_value(u.Hz)[self.used])
        below = np.searchsorted(starts, hertz * (1 + _WIDEST_LINE) + 2 * width)
        band = (len(self.sample.sensitivity) + 2) * width
        return np.asarray((below > 0) & (hertz < starts[below - 1] + band))

    def detuning(self, frequency: Array | float, rows: Array) -> Array:
        """Return 2 Q_L (ν/ν_c − 1) of some spectra at `frequency`, in Hz; 0 without a cavity.

        The cavity passes the fraction 1/(1 + detuning²) of a signal's power.
        """
        loaded_q = self.log["loaded_q"].value[rows] if "loaded_q" in self.log else 0
        return np.asarray(2 * loaded_q * (frequency / self.tuning.value[rows] - 1))

    def smooth_spectra(self, count: int) -> Spectra:
        """Return copies of the sample spectrum's baseline, with its log, to try a filter on."""
        sample = self.sample
        power = np.tile(np.where(sample.baseline > 0, sample.baseline, 1), (count, 1)).astype(float)
        return Spectra(
            power=power,
            bad=np.zeros(power.shape, bool),
            start=np.ones(count) * sample.start,
            bin_width=self.combined.grid.bin_width,
            log=Log(self.log).without(FOLDED).take(np.full(count, sample.row)),
        )

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        return "Scan", {
            "spectra": f"{self.used.sum():,} of {len(self.used):,} used",
            "cuts": ", ".join(f"{count} {reason}" for reason, count in self.cuts.items() if count),
            "columns": ", ".join(self.log),
        }

    def stage(self, name: str, sample: ExampleSpectrum) -> tuple[Quantity, dict[str, Array]]:
        """Return the first frequency and the columns of a spectrum at a stage up to rescaling."""
        mask = np.where(sample.unused, np.nan, 1)
        if name == "raw":
            average = self.survey.average[sample.first :][: len(mask)]
            return sample.start, {"power": sample.normalised * average}
        if name == "normalised":
            return sample.start, {"power": sample.normalised * mask, "baseline": sample.baseline}
        excess = (sample.excess * mask)[sample.buffer :][: len(sample.sensitivity)]
        start = sample.start + sample.buffer * self.combined.grid.bin_width
        if name == "processed":
            return start, {"excess": excess}
        sigma = 1 / np.where(sample.sensitivity > 0, sample.sensitivity, np.nan)
        return start, {"excess": excess * sigma, "sigma": sigma}


def under_narrow_lines(grand: Grand, scans: Iterable[Scan]) -> Array:
    """Return true in the grand bins where any of the scans masked a narrow line."""
    masked = [grand.by_segment(s.narrow_lines.bins, False) for s in scans if s.narrow_lines]
    return np.asarray(np.any([np.zeros(len(grand.snr), bool), *masked], axis=0))


def cut_counts(scans: Sequence[Scan]) -> dict[str, int]:
    """Return how many spectra each reason cut, over several scans."""
    counts: Counter[str] = Counter()
    for scan in scans:
        counts.update(scan.cuts)
    return dict(counts)


def distinct_names(scans: Sequence[Scan]) -> list[str]:
    """Return each scan's name, with the start of its fingerprint if another has the same name."""
    records = [scan.provenance for scan in scans]
    counts = Counter(record.name for record in records)
    return [r.name if counts[r.name] == 1 else f"{r.name} {r.search[:6]}" for r in records]
