"""A few spectra kept from a run, to show and to test each stage."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.framework.evaluation import signal_and_noise
from haloscope.pipeline.spectra.baseline_removal import remove_baselines
from haloscope.pipeline.spectra.if_survey.first_pass import Survey
from haloscope.pipeline.spectra.rescaling import sensitivity
from haloscope.pipeline.spectra.selection import Selection

HISTOGRAM_EDGES = np.linspace(-7, 7, 113)


@attrs.frozen(kw_only=True, eq=False)
class ExampleSpectrum:
    """One spectrum through each stage, and statistics of its neighbours in time.

    Attributes
    ----------
    row, first, start, buffer
        The spectrum, its first bin here and that bin's RF centre, and the bins in each buffer.
    normalised, baseline, excess, unused
        As in `Processed`.
    sensitivity
        R^s in each bin of the band.
    temperature
        The system noise in each bin of the band; None in a result of an earlier release.
    histogram
        Counts of δ^p/σ^p in the neighbours, in 112 bins from −7 to 7.
    integration_time, noise
        The RMS of δ^p when more and more of the neighbours are averaged in IF (appendix G).
    """

    row: int
    first: int
    start: Quantity
    buffer: int
    normalised: Array
    baseline: Array
    excess: Array
    unused: Array
    sensitivity: Array
    histogram: Array
    integration_time: Quantity
    noise: Array
    temperature: Quantity | None = None


def take_example(selection: Selection, survey: Survey, used: Array) -> ExampleSpectrum:
    """Process up to 64 spectra from the middle of those `used`."""
    layout = selection.layout
    count = int(np.clip(2**20 // layout.width, 1, 64))
    rows = used[max(0, (len(used) - count) // 2) :][:count]
    processed = remove_baselines(selection, survey, rows)
    spectra, good = processed.spectra, ~processed.unused[:, layout.inside]
    excess = processed.excess[:, layout.inside]
    residual = excess * spectra.sigma[:, None]
    time, noise = noise_against_time(residual, good, spectra.log["integration_time"])
    i = int(good.sum(axis=1).argmax())
    one = spectra.take(slice(i, i + 1)).crop(layout.buffer, layout.band)
    return ExampleSpectrum(
        row=int(rows[i]),
        first=int(layout.first[rows[i]]),
        start=spectra.start[i],
        buffer=layout.buffer,
        normalised=spectra.power[i].copy(),
        baseline=processed.baseline.level[i].copy(),
        excess=processed.excess[i].copy(),
        unused=processed.unused[i].copy(),
        sensitivity=sensitivity(one, selection.spec)[0].astype(float)
        / selection.spec.theory.model_coupling**2,
        histogram=np.histogram(excess[good].clip(-7, 7), len(HISTOGRAM_EDGES) - 1, (-7, 7))[0],
        integration_time=time,
        noise=noise,
        temperature=signal_and_noise(one, selection.spec)[1][0].astype(float) << u.K,
    )


def noise_against_time(excess: Array, good: Array, time: Quantity) -> tuple[Quantity, Array]:
    """Return τ and σ(τ): the RMS of processed spectra δ^p averaged in ones, twos, fours…

    The radiometer equation gives σ = 1/√(Δν τ). Structure that is fixed in IF makes σ level off.
    """
    seconds = time.to_value(u.s)
    total = np.where(good, excess, 0) * seconds[:, None]
    times, noise = [], []
    while len(total) and good.any():
        squares = ((total / seconds[:, None])[good] ** 2).mean()
        times.append(1 / np.average(1 / seconds, weights=good.sum(axis=1)))
        noise.append(np.sqrt(squares))
        even, odd = slice(0, len(total) // 2 * 2, 2), slice(1, None, 2)
        total, seconds = total[even] + total[odd], seconds[even] + seconds[odd]
        good = good[even] & good[odd]
    return np.array(times) * u.s, np.array(noise)
