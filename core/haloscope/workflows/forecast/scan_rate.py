"""How fast a detector gathers SNR at one frequency, from its spec alone."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError, SpecError
from haloscope.data.run import Origin, Run, Spectra
from haloscope.framework.evaluation import signal_and_noise
from haloscope.framework.simulation import ScanSimulator
from haloscope.framework.spec import Spec
from haloscope.framework.windows import line_width
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.filter_response import single_response
from haloscope.pipeline.spectra.rescaling import sensitivity
from haloscope.pipeline.spectra.selection import select_spectra
from haloscope.workflows.analysis import analyse, simulate
from haloscope.workflows.reading import attach_side_logs

# Unless the spec's simulator says otherwise, a line spans this many bins, and a spectrum this many
# linewidths, or lines, on each side, within these numbers of bins.
_BINS_PER_LINE, _REACH, _FEWEST_BINS, _MOST_BINS = 50, 12, 8192, 2**19
# A sweep visits its points in turn, so it spans only this many linewidths on each side.
_SWEPT_REACH = 1.5
# The exposure of that spectrum: long enough for Gaussian noise.
_EXPOSURE = 1e4 * u.s
# If the models need raw data, this many spectra are simulated. Their scan rate is used within
# this fraction of their frequency.
_SIMULATED, _VALID_RANGE = 600, 0.05
BEST_COUPLING = 2.0
# The values of β that are tried, and the points over 3 linewidths at which each one's SNR is
# summed.
_BETAS, _POINTS, _WHOLE_CAVITY = (0.5, 60, 600), 4000, 3


@attrs.frozen(kw_only=True)
class ScanRate:
    """A scan at one frequency, for a unit coupling.

    `area` is ∫SNR² dν and `peak` the greatest SNR², each for a second of live time. `tuned`
    is one spectrum's calibrated log, as flat spectra of one bin.
    """

    grand: Grand
    spec: Spec
    area: float
    peak: float
    linewidth: float
    beta: float
    note: str
    tuned: Spectra


def scan_rates_at(spec: Spec, frequencies: Quantity) -> list[ScanRate]:
    try:
        return [_from_constants(spec, frequency) for frequency in frequencies]
    except InputError as error:
        # The plain simulator's values are examples, and say nothing of this detector.
        if spec.simulator is None or type(spec.simulator) is ScanSimulator:
            raise SpecError(
                f"a forecast needs the detector's values in the spec: {error}"
            ) from None
    return [_from_simulator(spec, frequencies)]


def best_coupling(rate: ScanRate, spec: Spec) -> tuple[float, float, float]:
    """Return the β that scans fastest at the same unloaded Q, and ∫SNR² there and at the present β.

    A noise that does not follow from β is held as it is, and then the best β is 2.
    """
    if not spec.noise.predicts_cavity:
        best, present = (beta**2 / (1 + beta) ** 3 for beta in (BEST_COUPLING, rate.beta))
        return BEST_COUPLING, best, present
    betas = np.append(np.geomspace(*_BETAS), rate.beta)
    log = dict(rate.tuned.log.take(np.zeros(len(betas), int)))
    log |= {"coupling": betas * u.one, "loaded_q": log["loaded_q"] * (1 + rate.beta) / (1 + betas)}
    ends = [spec.band.if_start, spec.band.if_stop] if spec.folded else [None, None]
    widest = _WHOLE_CAVITY * rate.linewidth * (1 + betas.max()) / (1 + rate.beta)
    low, high = (
        usual if end is None else end.to_value(u.Hz)
        for usual, end in zip((0, widest), ends, strict=True)
    )
    step, shape = (high - low) / _POINTS * u.Hz, (len(betas), _POINTS)
    start = log["cavity_frequency"] + low * u.Hz + step / 2
    spectra = Spectra(
        power=np.ones(shape), bad=np.zeros(shape, bool), start=start, bin_width=step, log=log
    )
    ratio = np.divide(*signal_and_noise(spectra, spec), dtype=float)
    areas = (ratio**2).sum(axis=1)
    return float(f"{betas[areas.argmax()]:.3g}"), float(areas.max()), float(areas[-1])


def _flat_spectrum(spec: Spec, frequency: Quantity) -> tuple[Run, Spec, float]:
    """Return one noiseless spectrum tuned to `frequency`, the spec to search it with, and Q_L."""
    line = line_width(spec.lineshape, frequency)
    constants = spec.log.constant_columns()
    loaded_q = getattr(spec.power, "loaded_q", None) or float(constants.get("loaded_q", np.inf))
    linewidth = frequency / loaded_q
    width, reach = line / _BINS_PER_LINE, _REACH * max(linewidth, line)
    width = max(min(width, linewidth if loaded_q < np.inf else width), 2 * reach / _MOST_BINS)
    own, usual = spec.simulator, ScanSimulator()
    stated = {
        key: getattr(own, key)
        for key in ("bin_width", "bins")
        if isinstance(own, ScanSimulator) and getattr(own, key) != getattr(usual, key)
    }
    if spec.reader and spec.reader.bin_width is not None:
        stated["bin_width"] = spec.reader.bin_width
    width = stated.get("bin_width", width).to(u.Hz)
    bins = stated.get("bins", int(np.clip(float(2 * reach / width), _FEWEST_BINS, _MOST_BINS)))
    log = {
        "first_frequency": frequency - (not spec.folded) * bins / 2 * width,
        **({"local_oscillator": frequency} if spec.folded else {}),
        "cavity_frequency": frequency,
        "integration_time": _EXPOSURE,
    }
    run = Run(
        power=np.ones((1, bins)),
        step=width,
        log={name: v[None] for name, v in log.items()},
        origin=Origin(name="the spec", simulated=True),
    )
    whole_band = spec.band.around_cavity is None and spec.band.if_start is None
    if spec.spectrometer.sequential and whole_band and loaded_q < np.inf:
        around = int(np.clip(float(_SWEPT_REACH * frequency / loaded_q / width), 50, bins))
        spec = attrs.evolve(spec, band=attrs.evolve(spec.band, around_cavity=around))
    return run, spec, loaded_q


def _from_constants(spec: Spec, frequency: Quantity) -> ScanRate:
    run, spec, loaded_q = _flat_spectrum(spec, frequency)
    width = run.bin_width
    uncut = attrs.evolve(spec, cuts={}, masks=())
    selection = select_spectra(attach_side_logs(run, spec), uncut, 1, None)
    layout, spec = selection.layout, selection.spec
    smooth = selection.run.read(np.zeros(1, int), layout.first[0], layout.width)
    band = smooth.crop(layout.buffer, layout.band)
    snr = sensitivity(band, spec)[0].astype(float) / spec.theory.model_coupling**2
    if not snr.any():
        raise SpecError(f"the detector has no sensitivity at {frequency.to(u.GHz):.7g}")
    response = single_response(spec.baseline, smooth, snr, layout.buffer)
    combined = Combined.noiseless(band.start[0], width, snr, response, selection.readout)
    grand, log = grand_spectrum(combined, spec), selection.run.log
    peak = grand.snr.max() if spec.power.resonant else np.median(grand.snr[grand.covered])
    seconds = _EXPOSURE.value * (layout.width if spec.spectrometer.sequential else 1)
    return ScanRate(
        grand=grand,
        spec=spec,
        area=float(grand.snr @ grand.snr) * grand.window.step / seconds,
        peak=float(peak) ** 2 / seconds,
        linewidth=float(frequency.value / loaded_q),
        beta=float(log["coupling"][0]) if "coupling" in log else BEST_COUPLING,
        tuned=band.crop(0, 1),
        note=f"It assumes {layout.width} bins of {width:.3g}, and no dead time, cuts or "
        "interference.",
    )


def _from_simulator(spec: Spec, frequencies: Quantity) -> ScanRate:
    count = None if isinstance(spec.simulator, ScanSimulator) else _SIMULATED
    result = analyse(spec, simulate(spec, spectra=count))
    scan, grand, used = result.scan, result.grand, result.scan.used
    middle = np.median(scan.tuning[used])
    if not u.allclose(frequencies, middle, rtol=_VALID_RANGE):
        raise SpecError(
            f"start, stop: this spec's models are known only near {middle.to(u.GHz):.4g}, where "
            "its simulator runs"
        )
    seconds = scan.log["integration_time"].to_value(u.s).sum()
    area = float(grand.snr @ grand.snr) * grand.window.step / seconds
    linewidth = float(np.median((scan.tuning / scan.log["loaded_q"]).value[used]))
    return ScanRate(
        grand=grand,
        spec=result.load_spec(),
        area=area,
        # The square of a Lorentzian has π/4 of its linewidth under it.
        peak=area / (np.pi / 4 * linewidth),
        linewidth=linewidth,
        beta=float(np.median(scan.log["coupling"].value[used])),
        tuned=scan.smooth_spectra(1).crop(0, 1),
        note=f"The detector's values, cuts and interference are those of {len(used)} simulated "
        "spectra.",
    )
