"""The cavity's own dip or bump, where it is too narrow for the average baseline to follow.

A cavity at another temperature than the receiver multiplies the spectrum by 1 + aL + bxL, L being
its Lorentzian. In one spectrum that looks like an axion. But the dip follows the cavity and an
axion does not, so the median over many tunings gives a and b and leaves the axion. If they change
along the scan, as a reflection through a cable makes them, a smooth trend replaces the median.
"""

from typing import NamedTuple

import astropy.units as u
import attrs
import numpy as np
from scipy import ndimage

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.robust import mad_std
from haloscope.data.folding import FOLDED, GAP, without_gap
from haloscope.data.run import Run, Spectra
from haloscope.framework.receiver import broadband
from haloscope.framework.receiver.cavity_shape import TREND
from haloscope.framework.shared_baselines import CAVITY, SharedBaseline, SharedShape, WholeRun
from haloscope.framework.spectral_response import (
    IDEAL_BIN,
    bin_response_of,
    recorded_poles,
)
from haloscope.pipeline.spectra.shared.trend_smoothing import HALF_WIDTHS, group_means, smooth

# A cavity under this many of the smoothing's half-widths is too narrow for the average baseline.
_UNFOLLOWED = 2.5
# The fit spans this many linewidths on each side, and at least this many bins.
_LINEWIDTHS, _FEWEST_BINS = 2.5, 16
# Over that span, a polynomial of this degree follows an amplifier that is a few linewidths wide.
# The dip multiplies the gain, so the fit is repeated with the gain that it found.
_DEGREE, _ROUNDS, _LEAST_GAIN = 6, 2, 0.01
# With more noise than this in a bin, a spectrum's own gain would bias its dip. It takes the
# others'.
_NOISIEST_GAIN = 0.02
# Smaller dips, in σ of their own measurement, are left: they may be noise.
_SIGNIFICANT = 5
# With fewer tunings a line apart, one axion would move the median.
_FEWEST_TUNINGS = 8
# Tunings this many σ from the median may hold an axion, and are left out of it.
_CLIP = 2.5
# A trend replaces the median if it leaves this fraction of the σ between tunings, or less.
_WORTHWHILE = 0.85
# A spectrum is cut where the trend adds this much more than usual to the variance of its dip.
_MORE_LEVERAGE = 0.15
# Interference is tried at up to 1.5 times what the levels show, against the dips of 15 neighbours.
_STRENGTHS, _NEIGHBOURS = np.linspace(0, 1.5, 151), 15
_BATCH = 256
# The column of the log that holds each spectrum's a and b.
DIP = "cavity_dip"


@attrs.frozen
class CavityDip:
    """A dip's typical `amplitude`, a − ib. `share` is the fraction of a line removed with it."""

    amplitude: complex
    share: float
    bin_response: Array = attrs.field(default=IDEAL_BIN, eq=False, repr=False)

    def __call__(self, spectra: Spectra, first: Array) -> Array:
        return self.shape(spectra, self.bin_response)

    def shape(self, spectra: Spectra, bin_response: Array) -> Array:
        """Return the factor by which the dip multiplies each bin."""
        pole, _ = recorded_poles(spectra, bin_response)
        own = spectra.log[DIP].value @ [[1], [-1j]] if DIP in spectra.log else self.amplitude
        return np.asarray(1 + (own * pole).real)


@attrs.frozen
class DipBaseline(SharedBaseline):
    """The dip of a narrow cavity, for a filter that does not fit the cavity about a trend."""

    name = "cavity-dip"
    stage = CAVITY

    def fit(self, whole: WholeRun) -> SharedShape | None:
        run, settings = whole.run, whole.spec.interference
        blur = bin_response_of(whole.spec.spectrometer, run.bin_width)
        if DIP in run.log:  # from an earlier scan
            return SharedShape(varying=CavityDip(0, 0, blur))
        narrow = whole.cavity < _UNFOLLOWED * settings.smoothing[0]
        if not (settings.average_baseline and narrow) or TREND in run.log:
            return None
        rows, tuning = whole.rows, (run.log["cavity_frequency"] / run.bin_width).to_value(u.one)
        tuning = tuning[rows] - tuning[rows].min()
        if len(np.unique(tuning // (whole.line + whole.cavity))) < _FEWEST_TUNINGS:
            return None
        fits = _fit_each(run, rows, whole.cavity, blur)
        dilution = _dilution(run, rows, fits)
        fits = fits / dilution[:, None]
        found = _along_scan(whole, tuning, fits, dilution) or _constant(whole, tuning, fits)
        if found is None:
            return None
        values, absorbed, absorbed_noise, uncertain = found
        a, b = np.median(values, axis=0)
        column = np.tile([a, b], (len(run), 1))
        column[rows] = values * dilution[:, None]
        ends = dict.fromkeys(f"{end:+.2%}" for end in np.quantile(values[~uncertain, 0], [0, 1]))
        return SharedShape(
            varying=CavityDip(complex(a, -b), float(absorbed[len(absorbed) // 2]), blur),
            columns={DIP: column << u.one},
            cuts={"dip-extrapolated": np.isin(np.arange(len(run)), rows[uncertain])},
            absorbed=absorbed,
            absorbed_noise=absorbed_noise,
            notes=[
                f"The cavity changes the noise by {' to '.join(ends)} on resonance. That was "
                "measured over all tunings, and divided out of every spectrum."
            ],
        )


class _Dips(NamedTuple):
    """Each spectrum's a and b, and the kernels of what they take of a signal and of the noise.

    `uncertain` is true where they had to be extrapolated, at an end of the scan or beside a gap.
    """

    values: Array
    absorbed: Array
    absorbed_noise: Array
    uncertain: Array


def _groups(tuning: Array, width: float) -> Array:
    return np.unique(tuning // width, return_inverse=True)[1]


def _constant(whole: WholeRun, tuning: Array, fits: Array) -> _Dips | None:
    """Return the dip common to the spectra, if it is clear."""
    group = _groups(tuning, whole.line + whole.cavity)
    means = group_means(group, np.ones(len(group)), fits)
    (a, a_clear), (b, b_clear) = map(_clipped_median, means.T)
    # An axion reaches two groups, and moves the median of n by 1.25 σ/n for each, out of its 5σ.
    taken = np.full(1, 0.5 / len(means))
    values, uncertain = np.tile([a, b], (len(fits), 1)), np.zeros(len(fits), bool)
    return _Dips(values, taken, taken, uncertain) if a_clear or b_clear else None


def _along_scan(whole: WholeRun, tuning: Array, fits: Array, dilution: Array) -> _Dips | None:
    """Return the trend of the dip against tuning, if it predicts better than a constant does."""
    # A group spans at least a bin, because the tunings within one are searched together.
    width = max(whole.line + whole.cavity, 1)
    group = _groups(tuning, width)
    if group.max() < 2 * HALF_WIDTHS[0]:
        return None
    weight = (dilution / whole.run.log["bin_noise"].value[whole.rows]) ** 2
    trend = smooth(tuning, group, tuning, fits, weight, blind=True)
    means, left = (group_means(group, weight, v).T for v in (fits, fits - trend.values))
    steady = means - np.median(means, axis=1, keepdims=True)
    if not (mad_std(left) < _WORTHWHILE * mad_std(steady)).any():
        return None
    taken = trend.absorbed(whole.cavity, int(np.ceil(np.abs(trend.lags).max())))
    noise = kernels.add(2 * taken, -kernels.convolve(taken, taken))
    # The cut must not depend on outliers, or it would remove the spectra that hold an axion.
    uncertain = trend.full_leverage > _MORE_LEVERAGE + np.median(trend.full_leverage)
    return _Dips(trend.values, taken, noise, uncertain)


def _dilution(run: Run, rows: Array, fits: Array) -> Array:
    """Return the factor by which broadband interference makes each spectrum's dip shallower.

    A rise in gain raises the level too, but leaves the dip as it was. So the dips themselves say
    how much of the rise was interference.
    """
    added = run.log[broadband.COLUMN].value[rows] if broadband.COLUMN in run.log else 0 * rows
    hit, clean = np.flatnonzero(added > 0), np.flatnonzero(added == 0)
    if not (hit.size and clean.size):
        return np.ones(len(rows))
    nearby = ndimage.median_filter(fits[clean], (_NEIGHBOURS, 1), mode="mirror")
    usual = np.transpose([np.interp(hit, clean, term) for term in nearby.T])
    misfit = [np.abs(fits[hit] - usual / (1 + s * added[hit, None])).sum() for s in _STRENGTHS]
    return np.asarray(1 / (1 + _STRENGTHS[np.argmin(misfit)] * added))


def _fit_each(run: Run, rows: Array, linewidth: float, bin_response: Array) -> Array:
    """Return each spectrum's own a and b. `linewidth` is the cavity's, in bins."""
    count = min(2 * max(round(_LINEWIDTHS * linewidth), _FEWEST_BINS), run.bins)
    centre = ((run.log["cavity_frequency"] - run.lowest_frequency) / run.bin_width).to_value(u.one)
    centre = centre[rows]
    if FOLDED in run.log:
        # Both sidebands are fitted, so that the data are symmetric as the model is.
        offset = np.median(np.abs(centre - run.bins / 2)) + run.log[GAP].value[0]
        count = run.bins - 2 * max(int((run.bins - count) / 2 - offset), 0)
        centre = np.full(len(rows), run.bins // 2)
    first = np.clip(np.rint(centre) - count // 2, 0, run.bins - count).astype(int)
    parts = [slice(i, i + _BATCH) for i in range(0, len(rows), _BATCH)]
    batches = (run.read(rows[part], first[part], count) for part in parts)
    fits = np.concatenate([_fit_dips(spectra, bin_response) for spectra in batches])
    return np.asarray(fits * [1, FOLDED not in run.log])


def _fit_dips(spectra: Spectra, bin_response: Array) -> Array:
    """Return each spectrum's a and b, fitted together with a polynomial for the gain."""
    terms, _ = recorded_poles(spectra, bin_response)
    x, good = (
        np.linspace(-1, 1, spectra.power.shape[1]),
        without_gap(~spectra.bad, spectra)[..., None],
    )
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
        noisy = spectra.sigma > _NOISIEST_GAIN
        gain[noisy] = np.median(gain, axis=0)
    return np.asarray(found[:, :2, 0])


def _clipped_median(values: Array) -> tuple[float, bool]:
    """Return a clipped median, and whether it is clearly not zero."""
    sigma = float(mad_std(values - np.median(values)))
    median = float(np.median(values[np.abs(values - np.median(values)) <= _CLIP * sigma]))
    return median, abs(median) > _SIGNIFICANT * sigma * np.sqrt(np.pi / 2 / len(values))
