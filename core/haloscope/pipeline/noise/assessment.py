"""Every test of a scan's noise, with its outcome. `checks` puts them into words."""

from typing import NamedTuple

import attrs
import numpy as np

from haloscope.basics.checks import Check, at_level, untrusted
from haloscope.basics.numerics.robust import clipped_std
from haloscope.pipeline.noise.record import SIGNIFICANT, MeasuredNoise, Measurement
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import STRONG

# Beyond three standard errors, σ may differ from its prediction by these fractions: in single
# spectra, in the combined spectrum and in the grand spectrum.
_SPECTRA, _COMBINED, _GRAND = 0.05, 0.03, 0.01
# A σ of 1.3 would turn a 95% limit into a 90% one, so above it 2.1 standard errors suffice to fail.
_DOUBTFUL_STD, _DOUBTFUL = 1.3, 2.1
_MEASURE_AGAIN = "Analyse the spectra again, so that their noise is measured and allowed for."


class Test(NamedTuple):
    """The ratio of a measured σ to the predicted one, and how far from 1 it may be."""

    ratio: float
    tolerance: float

    @property
    def passed(self) -> bool:
        """Whether the ratio is within its tolerance."""
        return bool(abs(self.ratio - 1) <= self.tolerance)


@attrs.frozen(eq=False)
class NoiseAssessment:
    """The tests of a scan's noise. Those on its search need its `grand` spectrum."""

    scan: Scan
    grand: Grand | None = None

    @property
    def measured(self) -> MeasuredNoise:
        """What the search measured. The values are NaN where it measured nothing."""
        return (self.grand and self.grand.noise) or MeasuredNoise()

    @property
    def radiometer(self) -> tuple[Test, dict[int, Test]]:
        """The test of the median spectrum, and the failed tests of single spectra, by row."""
        scan, covariance = self.scan, self.scan.combined.covariance
        known = np.isfinite(ratios := scan.scatter)
        # Correlated bins, and the long tail of few averages, make σ less well measured.
        bins = len(scan.sample.sensitivity) * covariance.max() ** 2 / (covariance @ covariance)
        error = np.sqrt((1 + 3 * np.median(scan.sigma[scan.used]) ** 2) / (2 * bins))
        each = (Test(ratio, 2 * (_SPECTRA + 3 * error)) for ratio in ratios[known].tolist())
        rows = zip(np.flatnonzero(scan.used)[known].tolist(), each, strict=True)
        median = Test(float(np.median(ratios[known])), _SPECTRA + 3 * error / np.sqrt(known.sum()))
        return median, {row: test for row, test in rows if not test.passed}

    @property
    def combined(self) -> Test:
        """The test of the combined spectrum."""
        combined, covariance = self.scan.combined, self.scan.combined.covariance
        excess = combined.excess[combined.weight > 0]
        bins = len(excess) / (covariance @ covariance / covariance.max() ** 2)
        ratio = clipped_std(excess) / np.sqrt(covariance[len(covariance) // 2])
        return Test(ratio, _COMBINED + 3 / np.sqrt(2 * bins))

    @property
    def searched(self) -> Test:
        """The test of the grand spectrum, before its σ was scaled."""
        assert self.grand is not None
        return Test(self.grand.spread * self.grand.widening, _GRAND + 3 * self.grand.spread_error)

    @property
    def baseline_misfit(self) -> bool:
        """Whether σ is too large near the cavity, even if that is not yet certain."""
        near = self.measured.near
        return near.above(1) or (near.value > _DOUBTFUL_STD and near.above(1, _DOUBTFUL))

    @property
    def distrust(self) -> list[Check]:
        """Why the limit cannot be trusted. Format version 1 has only cruder measures for this."""
        scan, grand = self.scan, self.grand
        found = list(at_level([*scan.checks, *self.measured.checks], "untrusted"))
        if not scan.combined.odd.size:
            error = (len(scan.scatter) * len(scan.sample.sensitivity)) ** -0.5
            test = Test(float(np.nanmedian(scan.scatter)), _SPECTRA + SIGNIFICANT * error)
            if not test.passed:
                message = f"The spectra's σ is {test.ratio:.3g} of that predicted. {_MEASURE_AGAIN}"
                found.append(untrusted("unmeasured-noise", message, *test))
        unmeasured = grand and grand.noise is None and grand.excess.max() < STRONG
        if grand and unmeasured and Measurement(grand.spread, grand.spread_error).above(1):
            message = f"The grand spectrum's σ is {grand.spread:.3g}. {_MEASURE_AGAIN}"
            tolerance = SIGNIFICANT * grand.spread_error
            found.append(untrusted("unmeasured-noise", message, grand.spread, tolerance))
        return found
