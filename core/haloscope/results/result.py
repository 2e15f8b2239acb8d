"""The outcome of an analysis."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.display import Summarised, duration, span, titled
from haloscope.data.log.columns import Log
from haloscope.data.run import Spectra
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline import Candidates, Combined, Grand, Limit, Survey
from haloscope.pipeline.search.candidates import with_significance
from haloscope.pipeline.search.lines import STRONG
from haloscope.pipeline.search.noise.record import SIGNIFICANT, Measurement
from haloscope.pipeline.search.threshold_limit import NOT_TRUSTED
from haloscope.pipeline.spectra.monitors.example_spectrum import ExampleSpectrum
from haloscope.pipeline.spectra.monitors.orientation import Orientation
from haloscope.results.provenance import Provenance, as_provenance
from haloscope.results.verdicts import REJECTED, Verdict

# Where a stored scan has only its spectra's plain scatter, it must be this close to the model's.
_SCATTER_TOLERANCE = 0.05
_MEASURE_AGAIN = "Analyse the spectra again, so that their noise is measured and allowed for."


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
    warnings, notes
        What the calibration and cuts found wrong, and what the passes chose to do.
    labels
        What messages call each spectrum; empty if only by its number.
    waterfall
        The residuals, in σ, of groups of consecutive spectra in stretches of their band; empty in
        a result of format version 1.
    bearings
        Which way the detector pointed, if that is known.
    """

    log: Mapping[str, Quantity]
    reasons: tuple[str, ...]
    cuts: Mapping[str, int]
    survey: Survey
    combined: Combined
    sample: ExampleSpectrum
    residual_chi2: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    labels: tuple[str, ...] = ()
    waterfall: Array = attrs.field(factory=lambda: np.zeros((0, 0)))
    bearings: Orientation | None = None

    @property
    def used(self) -> Array:
        """True for each spectrum in the combined spectrum."""
        return np.asarray(np.array(self.reasons) == "")

    @property
    def sigma(self) -> Array:
        """Each spectrum's predicted noise, as a share of its power."""
        averages = (self.combined.grid.bin_width * self.log["integration_time"]).to(u.one)
        return np.asarray(self.log.get("bin_noise", averages**-0.5).value)

    @property
    def scatter(self) -> Array:
        """Each used spectrum's scatter, over that which its noise should have after the filter."""
        covariance = self.combined.covariance
        return np.asarray(
            self.log["scatter"].value[self.used] / np.sqrt(covariance[len(covariance) // 2])
        )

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
        # A spectrum that was cut has no band, so take it to lie as the sample's does.
        first = self.log["first_frequency"]
        start = np.where(np.isnan(start), first + (start - first)[self.sample.row], start)
        return np.asarray(
            (start <= frequency) & (frequency < start + len(self.sample.sensitivity) * width)
        )

    def smooth_spectra(self, count: int) -> Spectra:
        """Return copies of the sample spectrum's baseline, with its log, to try a filter on."""
        sample = self.sample
        power = np.tile(np.where(sample.baseline > 0, sample.baseline, 1), (count, 1)).astype(float)
        return Spectra(
            power=power,
            bad=np.zeros(power.shape, bool),
            start=np.ones(count) * sample.start,
            bin_width=self.combined.grid.bin_width,
            log=Log(self.log).take(np.full(count, sample.row)),
        )

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        return "Scan", {
            "spectra": f"{self.used.sum():,} of {len(self.used):,} used",
            "cuts": ", ".join(f"{count} {reason}" for reason, count in self.cuts.items() if count),
            "columns": ", ".join(self.log),
        }

    def stage(self, name: str, sample: ExampleSpectrum) -> tuple[Quantity, dict[str, Array]]:
        """Return the first frequency and the columns of a spectrum at a stage up to rescaling."""
        hidden = np.where(sample.unused, np.nan, 1)
        if name == "raw":
            shared = self.survey.average[sample.first :][: len(hidden)]
            return sample.start, {"power": sample.normalised * shared}
        if name == "normalised":
            return sample.start, {"power": sample.normalised * hidden, "baseline": sample.baseline}
        excess = (sample.excess * hidden)[sample.buffer :][: len(sample.sensitivity)]
        start = sample.start + sample.buffer * self.combined.grid.bin_width
        if name == "processed":
            return start, {"excess": excess}
        sigma = 1 / np.where(sample.sensitivity > 0, sample.sensitivity, np.nan)
        return start, {"excess": excess * sigma, "sigma": sigma}


@attrs.frozen(kw_only=True, eq=False)
class Part:
    """One scan of a joint search, and its own provenance."""

    scan: Scan
    provenance: Provenance = attrs.field(converter=as_provenance)


@attrs.frozen(kw_only=True, eq=False)
class Rescan:
    """One round of rescans, on the first scan's grid. `target_snr` is R*_T."""

    scan: Scan
    grand: Grand
    target_snr: float
    provenance: Provenance = attrs.field(converter=as_provenance)

    @property
    def part(self) -> Part:
        """Its scan, with its provenance."""
        return Part(scan=self.scan, provenance=self.provenance)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Result(Summarised):
    """An analysis: every stage's output, and its provenance.

    Attributes
    ----------
    scan, grand, candidates
        The stages of the first scan.
    limit
        The limit, with the candidates that are not rejected left open.
    rescans, verdicts
        Each round of rescans, and the state of each candidate after the last. Empty before any.
    provenance
        The resolved spec, versions, input hashes, seed and injections.
    others
        In a joint search, `scan` is the most sensitive part, and these are the rest.
    registry
        The plugins that further work on it uses; None for those installed. It is not stored.
    """

    scan: Scan
    grand: Grand
    candidates: Candidates
    limit: Limit
    provenance: Provenance = attrs.field(converter=as_provenance)
    rescans: tuple[Rescan, ...] = ()
    verdicts: tuple[Verdict, ...] = ()
    others: tuple[Part, ...] = ()
    registry: Registry | None = attrs.field(default=None, repr=False)

    def __attrs_post_init__(self) -> None:
        """Let each part carry the result's labels, so that no number travels without them."""
        if len(self.candidates.coupling) != len(self.candidates):  # format version 1
            object.__setattr__(self, "candidates", with_significance(self.candidates, self.grand))
        marks = tuple(self.labels)
        for name in ("grand", "candidates", "limit"):
            if getattr(self, name).marks != marks:
                object.__setattr__(self, name, attrs.evolve(getattr(self, name), marks=marks))

    def load_spec(self, settings: Mapping[str, Any] | None = None) -> Spec:
        """Return the resolved spec, with the result's own plugins and any `settings` changed."""
        return load_spec(self.settings, settings, registry=self.registry)

    @property
    def parts(self) -> list[Part]:
        """Every scan behind `grand`: one, unless the search is joint."""
        own = {**self.provenance, **(self.provenance.lead or {})}
        return [Part(scan=self.scan, provenance=own), *self.others]

    @property
    def distrust(self) -> list[str]:
        """The reasons why the limit cannot be trusted; empty if it can."""
        reasons = _distrust(self.scan, self.grand)
        reasons += [text for part in self.others for text in _unmeasured(part.scan)]
        for number, rescan in enumerate(self.rescans, 1):
            reasons += [f"Rescan {number}: {text}" for text in _distrust(rescan.scan, rescan.grand)]
        return reasons

    @property
    def trusted(self) -> bool:
        """Whether the data behave well enough for the limit to have its stated confidence."""
        return not self.distrust

    @property
    def unsettled(self) -> Array:
        """True for each candidate that has not been rejected."""
        rejected = [verdict.status == REJECTED for verdict in self.verdicts]
        return ~np.array(rejected or [False] * len(self.candidates), bool)

    def logged(self, name: str) -> Quantity | None:
        """Return a column of the log for the spectra used in every part; None if one lacks it."""
        scans = [part.scan for part in self.parts]
        if not all(name in scan.log for scan in scans):
            return None
        return np.concatenate([scan.log[name][scan.used] for scan in scans])

    @property
    def live_time(self) -> Quantity:
        """The integration time of the spectra used, without any rescans."""
        return sum(p.scan.log["integration_time"][p.scan.used].sum() for p in self.parts)

    @property
    def grands(self) -> list[Grand]:
        """The grand spectra of the first scan and of each rescan."""
        return [self.grand, *(rescan.grand for rescan in self.rescans)]

    @property
    def settings(self) -> Mapping[str, Any]:
        """The resolved spec as plain values; `load_spec` rebuilds it."""
        return dict(self.provenance.spec)

    @property
    def provenances(self) -> list[Provenance]:
        """The provenance of the first scan and of each rescan."""
        return [self.provenance, *(rescan.provenance for rescan in self.rescans)]

    @property
    def labels(self) -> list[str]:
        """What must be said on every plot and file: simulated data, injections, distrust."""
        records = self.provenances
        labels = {
            "SIMULATED DATA": any(record.simulated for record in records),
            "INJECTED SIGNALS": any(record.injections for record in records),
            "BLIND INJECTIONS": any(record.blind for record in records),
            NOT_TRUSTED: not self.trusted,
        }
        return [label for label, applies in labels.items() if applies]

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        found, scans = self.candidates, [part.scan for part in self.parts]
        used, read = sum(s.used.sum() for s in scans), sum(len(s.used) for s in scans)
        stated = f"{100 * self.limit.confidence:g}%" + (" in each stage" if self.rescans else "")
        return titled(f"Result: {self.settings['title'] or self.provenance.name}", self.labels), {
            "range": span(self.grand.frequency[self.grand.covered], u.GHz),
            "spectra": f"{used:,} of {read:,}, with {duration(self.live_time)} of live time",
            "candidates": (
                f"{len(found)} past {found.threshold:.3f} σ, where noise alone gives "
                f"{found.expected:.3g}; {self.unsettled.sum()} open"
            ),
            **{f"{name} limit": text for name, text in self.limit.figures().items()},
            "confidence": stated if self.trusted else "none",
            "not trusted": " ".join(self.distrust),
        }


def _distrust(scan: Scan, grand: Grand) -> list[str]:
    """Return a scan's faults. One from format version 1 has fewer measurements to show them."""
    reasons = [*(grand.noise.distrust if grand.noise else ()), *_unmeasured(scan)]
    if (
        grand.noise is None
        and grand.excess.max() < STRONG
        and Measurement(grand.spread, grand.spread_error).above(1)
    ):
        reasons.append(f"The grand spectrum's spread is {grand.spread:.3g}. {_MEASURE_AGAIN}")
    return reasons


def _unmeasured(scan: Scan) -> list[str]:
    if scan.combined.odd.size:
        return []
    scatter, bins = (
        float(np.nanmedian(scan.scatter)),
        len(scan.scatter) * len(scan.sample.sensitivity),
    )
    if abs(scatter - 1) <= _SCATTER_TOLERANCE + SIGNIFICANT / np.sqrt(bins):
        return []
    return [f"The spectra scatter {scatter:.3g} times as much as predicted. {_MEASURE_AGAIN}"]
