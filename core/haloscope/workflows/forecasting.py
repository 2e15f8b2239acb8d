"""Planning a scan before it is taken: the time to reach a coupling, or the reverse.

One spectrum without noise goes through the spec's own filter, spectrometer and search, which gives
its SNR² against frequency. Spectra add in SNR², so the area under that curve is the scan rate.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.display import Summarised, duration, span
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.progress import working
from haloscope.basics.units import as_quantity
from haloscope.data.run import Origin, Run
from haloscope.framework.simulation import ScanSimulator
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.framework.windows import line_width
from haloscope.pipeline import (
    Combined,
    Grand,
    find_candidates,
    grand_spectrum,
    sensitivity,
    set_limit,
)
from haloscope.pipeline.search.unknowns import polarisation_factor
from haloscope.pipeline.spectra.response import single_response
from haloscope.pipeline.spectra.selection import select_spectra
from haloscope.results.limits.polarisation import instant_exposure
from haloscope.workflows.analysis import analyse, simulate
from haloscope.workflows.inputs import completed
from haloscope.workflows.rescan.targets import target_snr

# The rate is worked out at this many frequencies across the range, and more across a wide one.
_NODES, _NODES_AN_OCTAVE = 7, 8
# Steps of this share of a linewidth make the SNR even to a part in a thousand.
_STEP = 0.25
# Unless the spec's simulator says otherwise, a line spans this many bins, and a spectrum this many
# linewidths, or lines, on each side, within these numbers of bins.
_BINS_A_LINE, _REACH, _FEWEST_BINS, _MOST_BINS = 50, 12, 8192, 2**19
# A sweep visits its points in turn, so it spans only this many linewidths on each side.
_SWEPT_REACH = 1.5
# The exposure of that spectrum: long enough for Gaussian noise.
_EXPOSURE = 1e4 * u.s
# The spectra that are simulated where the models need raw data, and how far their rate holds.
_SIMULATED, _HOLDS_WITHIN = 600, 0.05
_BEST_COUPLING = 2.0


@attrs.frozen(kw_only=True, repr=False)
class Forecast(Summarised):
    """What it takes to exclude a `coupling` from `start` to `stop`.

    Attributes
    ----------
    coupling
        Over KSVZ; for a dark photon, χ.
    live_time, scan_rate
        The integration time of the first scan, and how fast a long scan moves. The coupling is
        reached in at least half of the range; within a linewidth of its ends, less is.
    tuning_step, time_per_step
        A quarter of the cavity's linewidth, and the time at each; None without a cavity.
    best_coupling, best_gain
        The antenna coupling β that scans fastest at the same unloaded Q and noise, and how many
        times faster that is; None without a cavity.
    rescans, rescan_time
        The candidates that noise alone will give, and the time to settle them.
    notes
        What was assumed.
    start, stop
        The range, in Hz.
    particle, confidence
        As in the spec.
    """

    start: Quantity
    stop: Quantity
    coupling: float
    particle: str
    confidence: float
    live_time: Quantity
    scan_rate: Quantity
    tuning_step: Quantity | None
    time_per_step: Quantity | None
    best_coupling: float | None
    best_gain: float | None
    rescans: float
    rescan_time: Quantity
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return plain values, with each one's unit at the end of its key."""
        endings = {u.Hz: "_hz", u.s: "_s", u.Hz / u.s: "_hz_per_s"}
        found = {}
        for name, value in attrs.asdict(self, recurse=False).items():
            united = isinstance(value, Quantity)
            found[name + endings[value.unit] if united else name] = (
                float(value.value) if united else value
            )
        return found

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        dark = self.particle == "dark-photon"
        goal = f"χ = {self.coupling:.3g}" if dark else f"{self.coupling:.3g} × KSVZ"
        rows = {
            "range": span(Quantity([self.start, self.stop]), u.GHz),
            "live time": f"{duration(self.live_time)}, at {self.scan_rate:.3g}",
            "rescans": f"{self.rescans:.3g} from noise, taking {duration(self.rescan_time)} more",
        }
        if self.tuning_step is not None:
            rows["steps"] = (
                f"{self.tuning_step.to(u.kHz):.3g}, for {duration(self.time_per_step)} each"
            )
            rows["best β"] = (
                f"{self.best_coupling:g}, which scans {self.best_gain:.2f} times as fast"
            )
        rows |= {f"note {number}": text for number, text in enumerate(self.notes, 1)}
        return f"Forecast: {goal}, at {100 * self.confidence:g}% confidence", rows


@attrs.frozen(kw_only=True)
class _Probe:
    """A scan at one frequency, for a unit coupling.

    `area` is ∫SNR² dν and `peak` the greatest SNR², each for a second of live time.
    """

    grand: Grand
    spec: Spec
    area: float
    peak: float
    linewidth: float
    beta: float
    note: str


@working("Forecasting")
def forecast(
    spec: Spec | str | Path,
    start: Quantity | str,
    stop: Quantity | str,
    *,
    coupling: float | None = None,
    time: Quantity | str | None = None,
) -> Forecast:
    """Return the live time to reach a coupling over a range, or the coupling reached in a time.

    Parameters
    ----------
    spec
        It gives Q_L, β and C under ``[power]`` and the temperature under ``[noise]``. If its models
        need raw data instead, a short run of its simulator is used.
    start, stop
        The range, as in ``"4.2 GHz"``.
    coupling
        The coupling to exclude, over KSVZ; for a dark photon, χ.
    time
        Or the live time, as in ``"30 d"``.
    """
    spec = load_spec(spec)
    start, stop = (
        as_quantity(f, "Hz", name).to(u.Hz) for f, name in ((start, "start"), (stop, "stop"))
    )
    seconds = None if time is None else float(as_quantity(time, "s", "time").to_value(u.s))
    if not 0 < start < stop < np.inf * u.Hz:
        raise SpecError(f"stop: {stop} must lie above the start, {start}, and both above zero")
    if (coupling is None) == (seconds is None) or not 0 < (coupling or seconds or 0) < np.inf:
        raise SpecError("coupling, time: give one of them, and make it positive")
    width, nodes = float((stop - start).value), _nodes(spec, start, stop)
    probes = _probes(spec, nodes)
    middle = probes[len(probes) // 2]
    target, rescans, notes = _search(middle, width)
    # A cavity is tuned across the range, and any other detector takes all of it at once.
    if spec.power.resonant:
        slowness = np.broadcast_to([1 / probe.area for probe in probes], nodes.shape)
        filled = _filled(width / middle.linewidth)
        unit_time = target**2 * np.trapezoid(slowness, nodes.value) / filled
    else:
        filled, unit_time = 1.0, target**2 / min(probe.peak for probe in probes)
    coupling = coupling or float(unit_time / (seconds or 1)) ** 0.25
    live = float(unit_time / coupling**4)
    depth = (
        target_snr(middle.spec, round(rescans), middle.grand)
        * target
        / middle.spec.search.target_snr
    )
    each = depth**2 / (coupling**4 * middle.peak) / (1 - spec.rescan.lost_share)
    step, tuned = _STEP * middle.linewidth, spec.power.resonant
    return Forecast(
        start=start,
        stop=stop,
        coupling=coupling,
        particle=spec.theory.particle,
        confidence=spec.search.confidence,
        live_time=live * u.s,
        scan_rate=width / (live * filled) * u.Hz / u.s,
        tuning_step=step * u.Hz if tuned else None,
        time_per_step=live * min(step / width, 1) * u.s if tuned else None,
        best_coupling=_BEST_COUPLING if tuned else None,
        best_gain=_antenna(_BEST_COUPLING) / _antenna(middle.beta) if tuned else None,
        rescans=rescans,
        rescan_time=float(each * (rescans if tuned else -np.expm1(-rescans))) * u.s,
        notes=(middle.note, *notes),
    )


def _nodes(spec: Spec, start: Quantity, stop: Quantity) -> Quantity:
    """Return where to work out the rate: across the range, and at the lowest point of any boost."""
    nodes = np.geomspace(start, stop, _NODES + int(_NODES_AN_OCTAVE * np.log2(float(stop / start))))
    curve = zip(
        getattr(spec.power, "boosts", ()), getattr(spec.power, "frequencies", ()), strict=True
    )
    inside = [point for point in curve if start.value < point[1] < stop.value]
    return np.sort(np.append(nodes, min(inside)[1] * u.Hz)) if inside else nodes


def _filled(linewidths: float) -> float:
    """Return the median SNR² in a scan so many linewidths wide, over that in an endless one."""
    ends = np.array([0.5, 1.5]) * linewidths
    return float(np.sum(np.arctan(ends) + ends / (1 + ends**2)) / np.pi)


def _antenna(beta: float) -> float:
    """Return how the scan rate goes with β, at a fixed unloaded Q and noise temperature."""
    return beta**2 / (1 + beta) ** 3


def _search(probe: _Probe, span: float) -> tuple[float, float, list[str]]:
    """Return the SNR that the limit needs, the candidates in `span` Hz, and any notes."""
    grand, spec = (
        attrs.evolve(
            probe.grand, crowding=span / (probe.grand.covered.sum() * probe.grand.window.step)
        ),
        probe.spec,
    )
    candidates = find_candidates(attrs.evolve(grand, excess=0 * grand.excess), spec)
    target = set_limit(grand, candidates, spec).target
    if not (spec.theory.dark_photon and spec.theory.polarisation == "fixed"):
        return target, candidates.expected, []
    instant = instant_exposure(spec.power.senses_plane)[None]
    factor = polarisation_factor(instant, candidates.threshold, spec.search.confidence)[0]
    return (
        target / factor,
        candidates.expected,
        ["The polarisation is fixed, with the safe factor of a short exposure."],
    )


def _probes(spec: Spec, frequencies: Quantity) -> list[_Probe]:
    try:
        return [_from_constants(spec, frequency) for frequency in frequencies]
    except InputError as error:
        # The plain simulator's values are examples, and say nothing of this detector.
        if spec.simulator is None or type(spec.simulator) is ScanSimulator:
            raise SpecError(
                f"a forecast needs the detector's values in the spec: {error}"
            ) from None
    return [_from_simulator(spec, frequencies)]


def _from_constants(spec: Spec, frequency: Quantity) -> _Probe:
    line = line_width(spec.lineshape, frequency)
    constants = spec.log.constant_columns()
    loaded_q = getattr(spec.power, "loaded_q", None) or float(constants.get("loaded_q", np.inf))
    width, reach = line / _BINS_A_LINE, _REACH * max(frequency / loaded_q, line)
    width = max(
        min(width, frequency / loaded_q if loaded_q < np.inf else width), 2 * reach / _MOST_BINS
    )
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
        "first_frequency": frequency - bins / 2 * width,
        "cavity_frequency": frequency,
        "integration_time": _EXPOSURE,
    }
    run = Run(
        power=np.ones((1, bins)),
        step=width,
        log={name: v[None] for name, v in log.items()},
        origin=Origin(name="the spec", simulated=True),
    )
    if (
        spec.spectrometer.sequential
        and spec.band.around_cavity is None
        and spec.band.if_start is None
        and loaded_q < np.inf
    ):
        spec = attrs.evolve(
            spec,
            band=attrs.evolve(
                spec.band,
                around_cavity=int(
                    np.clip(float(_SWEPT_REACH * frequency / loaded_q / width), 50, bins)
                ),
            ),
        )
    selection = select_spectra(completed(run, spec), attrs.evolve(spec, cuts={}, masks=()), 1, None)
    layout, spec = selection.layout, selection.spec
    smooth = selection.run.read(np.zeros(1, int), layout.first[0], layout.width)
    band = smooth.crop(layout.buffer, layout.band)
    gain = sensitivity(band, spec)[0].astype(float) / spec.theory.model_coupling**2
    if not gain.any():
        raise SpecError(f"the detector has no sensitivity at {frequency.to(u.GHz):.7g}")
    response = single_response(spec.baseline, smooth, gain, layout.buffer)
    grand = grand_spectrum(
        Combined.noiseless(band.start[0], width, gain, response, selection.readout), spec
    )
    seconds = _EXPOSURE.value * (layout.width if spec.spectrometer.sequential else 1)
    return _Probe(
        grand=grand,
        spec=spec,
        area=float(grand.snr @ grand.snr) * grand.window.step / seconds,
        peak=float(grand.snr.max() if spec.power.resonant else np.median(grand.snr[grand.covered]))
        ** 2
        / seconds,
        linewidth=float(frequency.value / loaded_q),
        beta=float(selection.run.log["coupling"][0])
        if "coupling" in selection.run.log
        else _BEST_COUPLING,
        note=(
            f"It assumes {layout.width} bins of {width:.3g}, and no dead time, cuts or "
            "interference."
        ),
    )


def _from_simulator(spec: Spec, frequencies: Quantity) -> _Probe:
    result = analyse(
        spec,
        simulate(
            spec, spectra=_SIMULATED if not isinstance(spec.simulator, ScanSimulator) else None
        ),
    )
    scan, grand, used = result.scan, result.grand, result.scan.used
    middle = np.median(scan.tuning[used])
    if not u.allclose(frequencies, middle, rtol=_HOLDS_WITHIN):
        raise SpecError(
            f"start, stop: this spec's models are known only near {middle.to(u.GHz):.4g}, where "
            "its simulator runs"
        )
    area = (
        float(grand.snr @ grand.snr)
        * grand.window.step
        / scan.log["integration_time"].to_value(u.s).sum()
    )
    linewidth = float(np.median((scan.tuning / scan.log["loaded_q"]).value[used]))
    return _Probe(
        grand=grand,
        spec=result.load_spec(),
        area=area,
        # The square of a Lorentzian has π/4 of its linewidth under it.
        peak=area / (np.pi / 4 * linewidth),
        linewidth=linewidth,
        beta=float(np.median(scan.log["coupling"].value[used])),
        note=(
            f"The detector's values, cuts and interference are those of {len(used)} simulated "
            "spectra."
        ),
    )
