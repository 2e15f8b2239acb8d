"""From the combined to the grand spectrum, corrected by ξ and η (section VII of the paper)."""

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.intervals import dilate
from haloscope.framework.methods import LEAD
from haloscope.framework.spec import Spec
from haloscope.framework.windows import Window, full_window
from haloscope.pipeline.noise.scaling import scale_to_measured_noise
from haloscope.pipeline.noise.single_bins import measure_bins
from haloscope.pipeline.search.fluctuations import signal_variance
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.narrow_cavity import NarrowCavitySums
from haloscope.pipeline.search.optimal.whitening import whiten
from haloscope.pipeline.search.window_response import alignments
from haloscope.pipeline.search.window_sums import SlidingWindow, WindowSums, WindowValues
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.few_averages import skew_factor
from haloscope.pipeline.spectra.filter_response import Response
from haloscope.pipeline.spectra.readout import Readout
from haloscope.pipeline.spectra.selection import search_window, with_window

# An axion that is missed in its own bin is almost never found more than this many bins away.
_NEAREST = 3


def grand_spectrum(combined: Combined, spec: Spec) -> Grand:
    """Search a combined spectrum for the spec's lineshape, and measure its noise.

    A search that repeats the last one is not computed again.
    """
    grid, smear, readout = combined.grid, combined.smear, combined.readout
    if spec.method.full_resolution:
        window = full_window(spec.lineshape, grid.middle, grid.bin_width, smear, readout.blur)
    else:
        window = search_window(spec, grid, smear, readout)
    last, search = combined.last_search, with_window(spec, window).search
    if not (last and last[0] is spec.lineshape and last[1] == search):
        last[:] = [spec.lineshape, search, _search(combined, spec, window)]
    grand: Grand = last[2]
    return grand


def _search(combined: Combined, spec: Spec, window: Window) -> Grand:
    grid, readout = combined.grid, combined.readout
    bins, correlation = measure_bins(combined, window)
    if correlation is not None and spec.search.spread != "predicted":
        line = window.weights(spec.lineshape, grid.middle.value).repeat(window.rebin)
        overlap = kernels.autocorrelation(line, max(len(correlation), len(readout.correlation)))
        before = overlap @ kernels.resized(readout.correlation, len(overlap) // 2)
        after = overlap @ kernels.resized(correlation, len(overlap) // 2)
        bins = attrs.evolve(bins, correlated=float(np.sqrt(after / before)))
        readout = attrs.evolve(readout, correlation=correlation)
    sliding = SlidingWindow.along(grid, window, spec)
    grand, skew = _predicted_grand(_with_readout(combined, readout), sliding)
    variance = signal_variance(grand, combined, spec)
    grand = scale_to_measured_noise(grand, skew, variance, combined, bins, spec.search)
    if not grand.covered.any():
        raise InputError(
            "no frequency can be searched: the spectra have so few averages that an axion at the "
            "limit would exceed the noise and distort its own baseline; use a wider filter"
        )
    return grand


def _with_readout(combined: Combined, readout: Readout) -> Combined:
    """Return a combined spectrum whose response includes its readout."""
    wide = combined.wide and _with_readout(combined.wide, readout)
    response = readout.applied(combined.response)
    return attrs.evolve(combined, response=response, readout=readout, wide=wide)


def _predicted_grand(combined: Combined, sliding: SlidingWindow) -> tuple[Grand, Array]:
    """Return the grand spectrum in units of the predicted noise, and that noise's skewness."""
    spec, window = sliding.spec, sliding.window
    sums = (NarrowCavitySums if combined.readout.narrow else WindowSums)(combined, sliding)
    # Whitening would rest on the side lobes of a hidden signal, which are known only on average.
    if spec.method.whitens and not combined.readout.hides_signal:
        values, response, knee = _whitened_sums(sums)
    else:
        values, response, knee = sums(), combined.response, float("nan")
    if not values.snr.any():
        raise InputError(
            f"no frequency can be searched: the band is narrower than the {spec.lineshape.name!r} "
            "line, or masks or the baseline filter remove all of it"
        )

    middle = sliding.frequency(sliding.size / 2)
    template = sliding.template(sliding.size / 2, response)
    factor = sliding.coefficients(template, np.ones((1, window.length)))[0]
    correlation, reach, profile = sums.shapes(template, factor)
    recurrent = (combined.recurrent - int(template.line[LEAD:].argmax())) // window.rebin
    grand = Grand(
        start=sliding.start * u.Hz,
        excess=values.excess,
        snr=values.snr,
        xi=values.xi,
        eta=values.eta,
        window=window,
        weights=window.weights(spec.lineshape, middle),
        alignments=alignments(window, spec, middle, factor, min(reach, _NEAREST)),
        correlation=correlation,
        reach=reach,
        knee=knee,
        whitened=spec.method.whitens,
        profile=profile,
        recurrent=np.unique(np.clip(recurrent, 0, sliding.size - 1)),
    )
    skewness = np.maximum(values.skewness, 0)
    if skewness.any():
        skewness *= skew_factor(template, factor, combined.readout.correlation)
    return attrs.evolve(grand, crowding=sums.trials_factor(grand, template, factor)), skewness


def _whitened_sums(sums: WindowSums) -> tuple[WindowValues, Response, float]:
    """Return the sums, the response and the knee k₀. Where whitening lacks data, it is left out."""
    sliding, window, middle = sums.sliding, sums.window, sums.combined.grid.middle.to_value(u.Hz)
    line = window.mean_line(sliding.spec.lineshape, middle, 0, window.length)
    whitened, knee, unsure = whiten(sums.combined, line.ravel())
    values, unsure = type(sums)(whitened, sliding)(), unsure[:: window.rebin]
    plain = sums(unsure & dilate(values.snr > 0, window.length))
    return WindowValues(*np.where(unsure, plain, values)), whitened.response, knee
