"""The outcome of an analysis."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.arrays import Array
from haloscope.data import Log, Spectra
from haloscope.pipeline import Candidates, Combined, Grand, Limit, Survey
from haloscope.pipeline.sample import Sample


@attrs.frozen(kw_only=True, eq=False)
class Scan:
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
    """

    log: Mapping[str, Quantity]
    reasons: tuple[str, ...]
    cuts: Mapping[str, int]
    survey: Survey
    combined: Combined
    sample: Sample
    residual_chi2: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def used(self) -> Array:
        """True for each spectrum in the combined spectrum."""
        return np.asarray(np.array(self.reasons) == "")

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


@attrs.frozen(kw_only=True, eq=False)
class Result:
    """An analysis: every stage's output, and its provenance.

    Attributes
    ----------
    scan, grand, candidates, limit
        The stages of the first scan.
    provenance
        The resolved spec, versions, input hashes, seed and injections.
    """

    scan: Scan
    grand: Grand
    candidates: Candidates
    limit: Limit
    provenance: Mapping[str, Any]

    @property
    def settings(self) -> Mapping[str, Any]:
        """The resolved spec as plain values; `load_spec` rebuilds it."""
        return dict(self.provenance["spec"])

    @property
    def labels(self) -> list[str]:
        """What must be said on every plot and file: simulated data, injected signals."""
        said = {
            "SIMULATED DATA": self.provenance["simulated"],
            "INJECTED SIGNALS": self.provenance["injections"],
            "BLIND INJECTIONS": self.provenance["blind"],
        }
        return [label for label, applies in said.items() if applies]
