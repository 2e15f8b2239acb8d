"""The cavity's own dip or bump, where it is too narrow for the average baseline to follow.

A cavity at another temperature than the receiver multiplies the spectrum by 1 + aL + bxL, L being
its Lorentzian. In one spectrum that looks like an axion. But the dip follows the cavity and an
axion does not, so the median over many tunings gives a and b and leaves the axion.
"""

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.robust import mad_std
from haloscope.data.folding import FOLDED, GAP, near_oscillator
from haloscope.data.run import Run, Spectra
from haloscope.framework.receiver.cavity_shape import TREND
from haloscope.framework.shared_baselines import CAVITY, SharedBaseline, SharedShape, WholeRun
from haloscope.framework.spectral_response import (
    IDEAL_BIN,
    bin_response_of,
    cavity_bins,
    recorded_poles,
)

# A cavity under this many of the smoothing's half-widths is too narrow for the average baseline.
_UNFOLLOWED = 2.5
# The fit spans this many linewidths on each side, and at least this many bins.
_LINEWIDTHS, _FEWEST_BINS = 2.5, 16
# Over that span, a polynomial of this degree follows an amplifier that is a few linewidths wide.
# The dip multiplies the gain, so the fit is repeated with the gain that it found.
_DEGREE, _ROUNDS, _LEAST_GAIN = 6, 2, 0.01
# Smaller dips, in σ of their own measurement, are left: they may be noise.
_SIGNIFICANT = 5
# With fewer tunings a line apart, one axion would move the median.
_FEWEST_TUNINGS = 8
# Tunings this many σ from the median may hold an axion, and are left out of it.
_CLIP = 2.5
_BATCH = 256


@attrs.frozen
class CavityDip:
    """A dip's `amplitude`, a − ib. `share` is the fraction of a line that is removed with it."""

    amplitude: complex
    share: float
    bin_response: Array = attrs.field(default=IDEAL_BIN, eq=False, repr=False)

    def __call__(self, spectra: Spectra, first: Array) -> Array:
        return self.shape(spectra, self.bin_response)

    def shape(self, spectra: Spectra, bin_response: Array) -> Array:
        """Return the factor by which the dip multiplies each bin."""
        pole, _ = recorded_poles(spectra, bin_response)
        return np.asarray(1 + (self.amplitude * pole).real)


@attrs.frozen
class DipBaseline(SharedBaseline):
    """One dip for the whole run, if the cavity is narrow and its trend is not being followed."""

    name = "cavity-dip"
    stage = CAVITY

    def fit(self, whole: WholeRun) -> SharedShape | None:
        run, settings = whole.run, whole.spec.interference
        narrow = whole.cavity < _UNFOLLOWED * settings.smoothing[0]
        if not (settings.average_baseline and narrow) or TREND in run.log:
            return None
        blur = bin_response_of(whole.spec.spectrometer, run.bin_width)
        if (dip := _measure_dip(run, whole.rows, blur, whole.line)) is None:
            return None
        note = (
            f"The cavity changes the noise by {dip.amplitude.real:+.2%} on resonance. That was "
            "measured over all tunings, and divided out of every spectrum."
        )
        taken = np.full(1, dip.share)
        return SharedShape(varying=dip, absorbed=taken, absorbed_noise=taken, notes=[note])


def _measure_dip(run: Run, rows: Array, bin_response: Array, line: float) -> CavityDip | None:
    """Return the dip common to the spectra, if it is clear. `line` is the linewidth in bins."""
    tuning = (run.log["cavity_frequency"] / run.bin_width).to_value(u.one)[rows]
    linewidth = float(np.median(cavity_bins(run.outline(rows, run.lowest_frequency[rows], 1))))
    group = np.unique((tuning - tuning.min()) // (line + linewidth), return_inverse=True)[1]
    if group.max() + 1 < _FEWEST_TUNINGS:
        return None
    count = min(2 * max(round(_LINEWIDTHS * linewidth), _FEWEST_BINS), run.bins)
    centre = tuning - (run.lowest_frequency / run.bin_width).to_value(u.one)[rows]
    if FOLDED in run.log:
        # Both sidebands are fitted, so that the data are symmetric as the model is.
        offset = np.median(np.abs(centre - run.bins / 2)) + run.log[GAP].value[0]
        count = run.bins - 2 * max(int((run.bins - count) / 2 - offset), 0)
        centre = np.full(len(rows), run.bins // 2)
    first = np.clip(np.rint(centre) - count // 2, 0, run.bins - count).astype(int)
    parts = [slice(i, i + _BATCH) for i in range(0, len(rows), _BATCH)]
    batches = (run.read(rows[part], first[part], count) for part in parts)
    fits = np.concatenate([_fit_dips(spectra, bin_response) for spectra in batches])
    by_group = [np.bincount(group, values) / np.bincount(group) for values in fits.T]
    (a, a_clear), (b, b_clear) = map(_clipped_median, by_group)
    if FOLDED in run.log:
        b, b_clear = 0, False
    if not (a_clear or b_clear):
        return None
    # An axion reaches two groups, and moves the median of n by 1.25 σ/n for each, out of its 5σ.
    return CavityDip(complex(a, -b), 0.5 / (group.max() + 1), bin_response)


def _fit_dips(spectra: Spectra, bin_response: Array) -> Array:
    """Return each spectrum's a and b, fitted together with a polynomial for the gain."""
    terms, _ = recorded_poles(spectra, bin_response)
    x, good = np.linspace(-1, 1, spectra.power.shape[1]), ~spectra.bad[..., None]
    if FOLDED in spectra.log:
        good = good & ~near_oscillator(spectra)[..., None]
    power = spectra.power / np.median(spectra.power, axis=1, keepdims=True)
    gain = np.ones(power.shape)
    for _ in range(_ROUNDS):
        smooth = np.broadcast_to(
            np.polynomial.legendre.legvander(x, _DEGREE), (*power.shape, _DEGREE + 1)
        )
        design = (
            np.concatenate(
                [np.stack([terms.real * gain, terms.imag * gain], axis=-1), smooth], axis=-1
            )
            * good
        )
        normal = design.swapaxes(1, 2) @ design
        found = np.linalg.pinv(normal, hermitian=True) @ (design.swapaxes(1, 2) @ power[..., None])
        gain = np.maximum((smooth @ found[:, 2:])[..., 0], _LEAST_GAIN)
    return np.asarray(found[:, :2, 0])


def _clipped_median(values: Array) -> tuple[float, bool]:
    """Return a clipped median, and whether it is clearly not zero."""
    sigma = float(mad_std(values - np.median(values)))
    median = float(np.median(values[np.abs(values - np.median(values)) <= _CLIP * sigma]))
    return median, abs(median) > _SIGNIFICANT * sigma * np.sqrt(np.pi / 2 / len(values))
