"""Rescaling by signal power and noise (section VI A of the paper)."""

import astropy.constants as const
import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.data.folding import without_gap
from haloscope.data.run import Spectra
from haloscope.framework.evaluation import signal_and_noise
from haloscope.framework.spec import Spec
from haloscope.framework.spectral_response import (
    STEPS,
    absorption,
    average_over_bins,
    bin_response_of,
    cavity_bins,
    response_width,
)

# A cavity this many times wider than the spectrometer's response is not broadened by it.
_SMOOTH = 20


def sensitivity(spectra: Spectra, spec: Spec, blur: Array | None = None) -> Array:
    """Return R^s = P/(kT Δν σ^p): each bin's SNR for a KSVZ axion confined to it (eq. 4).

    A processed bin δ^p/σ^p, divided by this, is the rescaled bin δ^s of eq. 3.

    Parameters
    ----------
    spectra
        A batch of spectra.
    spec
        The models and settings.
    blur
        The spectrometer's spectral response, if it has already been computed.
    """
    blur = bin_response_of(spec.spectrometer, spectra.bin_width) if blur is None else blur
    # In folded spectra, the filter's buffer lies beside the LO too.
    return without_gap(signal_over_noise(spectra, spec, blur), spectra, spec.baseline.buffer)


def signal_over_noise(spectra: Spectra, spec: Spec, blur: Array) -> Array:
    """Return R^s in every bin, whether it is searched or not."""
    power, temperature = signal_and_noise(spectra, spec)
    per_kelvin = const.k_B.value * spectra.bin_width.to_value(u.Hz) * spectra.sigma
    dtype = np.result_type(power, temperature, np.float32)
    ratio: Array = power * (1 / per_kelvin).astype(dtype)[:, None]
    ratio /= temperature
    if blur.size and cavity_bins(spectra).min() < _SMOOTH * response_width(blur):
        ratio *= average_over_bins(absorption(spectra, STEPS), blur) / absorption(spectra)
    return ratio
