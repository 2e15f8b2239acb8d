"""The precision in which spectra are processed, and the height at which a bin is an outlier."""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.distributions import NoiseDistribution
from haloscope.data.run import Spectra
from haloscope.framework.spec import Spec

# Below this fractional noise, float32 rounding would reach a thousandth of σ.
_FLOAT32_SIGMA = 2e-4


def relative(spectra: Spectra) -> Array:
    """Return a copy of the power, scaled to about 1, in float32 unless its noise is too small."""
    dtype = np.float32 if spectra.sigma.min() > _FLOAT32_SIGMA else np.float64
    some = spectra.power[:, :: max(1, spectra.power.shape[1] // 33)]
    level = np.sort(some, axis=1)[:, some.shape[1] // 2, None]
    out = np.empty(spectra.power.shape, dtype)
    return np.asarray(np.multiply(spectra.power, 1 / level, out=out, casting="same_kind"))


def outlier_threshold(spectra: Spectra, spec: Spec) -> Array:
    """Return each spectrum's outlier threshold, raised for skew to keep its tail probability."""
    return NoiseDistribution.of(spectra.sigma).excess_at(spec.interference.outlier_threshold)
