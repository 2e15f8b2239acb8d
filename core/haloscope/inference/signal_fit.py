"""Fitting a persistent candidate, and testing whether it follows the cavity."""

from collections.abc import Sequence

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.errors import InputError
from haloscope.basics.numerics import kernels
from haloscope.framework.spec import Spec
from haloscope.framework.spec_tables import Search
from haloscope.framework.windows import line_width
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.candidates import global_significance
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import CLEAR
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.verdicts import Signal

# The fraction by which the calibration or the filter may misjudge the wings against the core.
_WING_ERROR = 0.1
# A χ² of one degree of freedom fails at 3σ, and one model is preferred to another at 2σ.
_MISFIT, _PREFERRED = 9, 4
# The filter and the calibration can make one signal this many times as strong in other data.
_MOST_GROWTH = 2
# The fit tries rest frequencies in about this many steps across a line.
_STEPS = 100
# A line under this many bins wide is fitted in the bins themselves, up to 8 from the range tried.
_RESOLVED, _NEAR = 3, 8


def has_grown(result: Result, bins: Array) -> bool:
    """Say whether the last rescan has far more in some bins than a steady signal could give.

    A signal whose power fluctuates, moves or depends on a polarisation's direction is not tested.
    """
    first, later = result.stacked_grand, result.stacked_grands[-1]
    both = bins[first.covered[bins] & later.covered[bins]]
    if (
        not both.size
        or first.fluctuations
        or first.orbital_loss
        or result.stacked_limit.exposure.size
    ):
        return False
    at = both[later.excess[both].argmax()]
    before, after = first.excess[both].max() / first.snr[at], later.excess[at] / later.snr[at]
    error = np.hypot(1 / first.snr[at], 1 / later.snr[at])
    return bool(after - _MOST_GROWTH * max(before, 0) > CLEAR * error)


def fit_signal(result: Result, spec: Spec, bins: Array) -> Signal:
    """Fit the axion that best explains the grand `bins` of a result that has rescans."""
    grands = result.stacked_grands
    weighted = sum(grand.snr[bins] * grand.excess[bins] for grand in grands)
    local = float(np.max(weighted / np.sqrt(sum(grand.snr[bins] ** 2 for grand in grands))))
    if has_grown(result, bins):
        # What the first scan lacks is no evidence for a steady signal.
        local = float(result.stacked_grand.excess[bins].max())

    grand_step = result.stacked_grand.response_at(int(bins[len(bins) // 2])).step * u.Hz
    # The bins near the candidate, with room for the line and for its window.
    window, middle = (
        result.stacked_grand.response_at(int(bins[len(bins) // 2])).window,
        result.stacked_grand.frequency[bins].mean(),
    )
    length = window.length * window.step * u.Hz
    low = (
        result.stacked_grand.frequency[bins[0]]
        - (window.misalignment - 0.5) * window.step * u.Hz
        - 4 * length
    )
    span = np.ptp(result.stacked_grand.frequency[bins]) + grand_step + 8 * length
    scales = [
        result.stacked_grand.response(i).widening * result.stacked_grand.widening
        for i in range(len(result.parts))
    ]
    scales += [rescan.stacked_grand.widening for rescan in result.rescans]
    scans, parts, rescanned = [], [], []
    own_grands = [result.stacked_grand] * len(result.parts) + grands[1:]
    for number, (scan, scale) in enumerate(zip(result.scans, scales, strict=True)):
        grid = scan.combined.grid
        if scan.spans(middle):
            start, size = (round(float(v / grid.bin_width)) for v in (low - grid.start, span))
            kept = (own_grands[number].xi[bins] * own_grands[number].eta[bins]).max()
            part = _as_if_filtered(scan.combined, kept).crop(start, size)
            own = _finely_sampled(spec, length / grid.bin_width)
            scans.append(scan)
            parts.append((attrs.evolve(part, sums=part.sums / scale**2), own))
            rescanned += parts[-1:] if number >= len(result.parts) else []
    ends = result.stacked_grand.frequency[bins[[0, -1]]] + [-0.5, 0.5] * grand_step
    frequency = np.linspace(ends[0], ends[1], 2001)

    weighted, weight = _amplitude_sums(rescanned, frequency)
    chi2 = np.divide(weighted * np.abs(weighted), weight, out=np.zeros(2001), where=weight > 0)
    best = int(chi2.argmax())
    likelihood = np.exp((chi2 - chi2[best]) / 2) * (weight > 0)
    fitted, squared, error = frequency[best], weighted[best] / weight[best], weight[best] ** -0.5
    step = min((own.search.rebin or 1) * part.grid.bin_width for part, own in rescanned)
    if all(_is_unresolved(part, own) for part, own in rescanned):
        # The likelihood is flat over most of a bin, so its mean is given, and not its peak.
        each = weighted / np.maximum(weight, TINY)
        fitted, squared = (np.average(v, weights=likelihood) for v in (frequency, each))
        error = np.hypot(error, np.sqrt(np.average((each - squared) ** 2, weights=likelihood)))
        step = frequency[1] - frequency[0]
    squared = max(squared, 0)
    frequency_std = np.sqrt(np.average((frequency - fitted) ** 2, weights=likelihood))
    follows, axion_chi2, flat_chi2 = _follows_cavity(scans, parts, frequency[best])
    return Signal(
        frequency=fitted,
        frequency_error=np.hypot(frequency_std, step / np.sqrt(12)).to(u.Hz),
        coupling=float(np.sqrt(squared)),
        coupling_error=float(np.sqrt(squared + error / 2) - np.sqrt(max(squared - error / 2, 0))),
        local_significance=local,
        global_significance=float(
            global_significance(result.stacked_grand, np.array(max(local, 0)))
        ),
        follows_cavity=follows,
        axion_chi2=axion_chi2,
        flat_chi2=flat_chi2,
    )


def _as_if_filtered(combined: Combined, kept: float) -> Combined:
    """Return a spectrum whose restored outliers, which the filter never saw, keep only `kept`."""
    bins, restored = combined.restored[0].astype(int), combined.restored[1]
    if not (bins.size and kept):
        return combined
    sums, weight = combined.sums.copy(), combined.sums[1][:, bins]
    sums[0][:, bins] -= (1 - kept) * restored * weight / np.maximum(weight.sum(axis=0), TINY)
    return attrs.evolve(combined, sums=sums)


def _finely_sampled(spec: Spec, bins: Quantity) -> Spec:
    """Return a spec that searches for a line of so many `bins` in steps of a hundredth of it."""
    rebin = max(1, round(float(bins)) // _STEPS)
    search = Search(spread="predicted", rebin=rebin)
    kept = {key: getattr(spec.search, key) for key in ("confidence", "target_snr", "threshold")}
    return attrs.evolve(spec, search=attrs.evolve(search, **kept))


def _amplitude_sums(parts: Sequence[tuple[Combined, Spec]], frequency: Quantity) -> Array:
    """Return Σ μx and Σ μ² over scans; their ratio estimates the squared coupling."""
    sums = np.zeros((2, *frequency.shape))
    for part, spec in parts:
        try:
            grand: Grand = grand_spectrum(part, spec)
        except InputError:  # this scan has no data here
            continue
        if _is_unresolved(part, spec):
            sums += _binned_line_sums(part, grand, spec, frequency)
            continue
        for total, values in zip(sums, (grand.snr * grand.excess, grand.snr**2), strict=True):
            total += np.interp(frequency.to_value(u.Hz), grand.frequency.to_value(u.Hz), values)
    return sums


def _is_unresolved(part: Combined, spec: Spec) -> bool:
    return bool(line_width(spec.lineshape, part.grid.middle) < _RESOLVED * part.grid.bin_width)


def _binned_line_sums(part: Combined, grand: Grand, spec: Spec, frequency: Quantity) -> Array:
    """Return Σ μx and Σ μ² of the line as a scan's bins record it from each rest frequency."""
    width, hertz = part.grid.bin_width.to_value(u.Hz), frequency.to_value(u.Hz)
    edges = (np.arange(part.grid.size + 1) - 0.5) * width
    offsets = hertz - part.grid.start.to_value(u.Hz)
    near = np.flatnonzero(np.abs(edges - offsets.mean()) < np.ptp(offsets) + _NEAR * width)
    if len(near) < 2:
        return np.zeros((2, len(hertz)))
    line = grand.window.shares(spec.lineshape, hertz.mean(), edges[near], offsets)
    root = np.sqrt(part.weight[near[:-1]])
    lags = np.arange(len(root)) - np.arange(len(root))[:, None] + len(root)
    response = part.readout.applied(part.response)
    mean, variance = (
        np.vecdot(line * root @ kernels.resized(kernel, len(root))[lags], line * root)
        for kernel in (response.passed, response.covariance)
    )
    scale = mean / np.maximum(variance, TINY)
    return np.array([scale * (line @ part.weighted[near[:-1]]), scale * mean])


def _follows_cavity(
    scans: Sequence[Scan], parts: Sequence[tuple[Combined, Spec]], frequency: Quantity
) -> tuple[str, float, float]:
    """Compare the coupling seen inside the cavity's half-power points with that seen outside.

    The rescaling has divided by the Lorentzian, so an axion gives the same in both, and a power
    that ignores the cavity gives more outside.
    """
    zones = []
    for only in np.eye(2)[:, :, None]:
        zone = [(attrs.evolve(part, sums=part.sums * only), spec) for part, spec in parts]
        zones.append(_amplitude_sums(zone, frequency[None])[:, 0])
    (core_sum, core_weight), (wing_sum, wing_weight) = zones
    flat = _flat_ratio(scans, frequency)
    if not (core_weight > 0 and wing_weight > 0 and np.isfinite(flat)):
        return "undetermined", float("nan"), float("nan")
    core, wing = core_sum / core_weight, wing_sum / wing_weight
    core_variance = 1 / core_weight + (_WING_ERROR * core) ** 2
    axion_chi2, flat_chi2 = (
        float((wing - ratio * core) ** 2 / (1 / wing_weight + ratio**2 * core_variance))
        for ratio in (1, flat)
    )
    # Both models are approximate, so "no" also needs the other one to fit better.
    # A filter that fits the cavity takes more of an axion inside it, which imitates interference.
    fitted = any(scan.response.local.size for scan in scans)
    if not fitted and axion_chi2 > max(_MISFIT, flat_chi2 + _PREFERRED):
        return "no", axion_chi2, flat_chi2
    follows = axion_chi2 <= _MISFIT and flat_chi2 > axion_chi2 + _PREFERRED
    return "yes" if follows else "undetermined", axion_chi2, flat_chi2


def _flat_ratio(scans: Sequence[Scan], frequency: Quantity) -> float:
    """Return the wings' amplitude over the core's, for a power that ignores the cavity."""
    sums = np.zeros((2, 2))
    for scan in scans:
        if "loaded_q" not in scan.log:
            continue
        log, rows = scan.log, scan.covering(frequency) & scan.used
        detuning = scan.detuning(frequency.to_value(u.Hz), rows)
        power = log["signal_power"].value[rows] / (1 + detuning**2)
        weight = (log["integration_time"].to_value(u.s) / log["noise_temperature"].value ** 2)[rows]
        wing = (np.abs(detuning) > 1).astype(int)
        sums += [np.bincount(wing, weight * power**n, 2) for n in (1, 2)]
    return float(sums[0, 1] / sums[1, 1] * sums[1, 0] / sums[0, 0]) if sums.all() else float("nan")
