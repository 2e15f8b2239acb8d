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
from haloscope.basics.errors import SpecError
from haloscope.basics.progress import working
from haloscope.basics.units import as_quantity
from haloscope.framework.coupling import COUPLINGS, MOST_MIXING
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.search.candidates import find_candidates, rescan_trials
from haloscope.pipeline.search.exposure import instant_exposure
from haloscope.pipeline.search.polarisation import polarisation_factor
from haloscope.pipeline.search.threshold_limit import set_limit
from haloscope.workflows.forecast.scan_rate import ScanRate, best_coupling, scan_rates_at
from haloscope.workflows.rescan.depth import target_snr

# The rate is worked out at this many frequencies across the range, and more across a wide one.
_NODES, _NODES_PER_OCTAVE = 7, 8
# Steps of this fraction of a linewidth make the SNR uniform to a part in a thousand.
_STEP = 0.25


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
        times faster that is; None without a cavity. A noise model that predicts the cavity's
        part follows the change in β.
    squeezing_gain
        How many times faster the receiver scans than with its squeezer off, each at its best β;
        None without a squeezer.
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
    squeezing_gain: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return plain values, with each one's unit at the end of its key."""
        endings = {u.Hz: "_hz", u.s: "_s", u.Hz / u.s: "_hz_per_s"}
        found = {}
        for name, value in attrs.asdict(self, recurse=False).items():
            if isinstance(value, Quantity):
                name, value = name + endings[value.unit], float(value.value)
            found[name] = value
        return found

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        goal = COUPLINGS[self.particle].text(self.coupling)
        rows = {
            "range": span(Quantity([self.start, self.stop]), u.GHz),
            "live time": f"{duration(self.live_time)}, at {self.scan_rate:.3g}",
            "rescans": f"{self.rescans:.3g} from noise, taking {duration(self.rescan_time)} more",
        }
        if self.tuning_step is not None:
            step, gain = self.tuning_step.to(u.kHz), self.best_gain
            rows["steps"] = f"{step:.3g}, for {duration(self.time_per_step)} each"
            rows["best β"] = f"{self.best_coupling:g}, which scans {gain:.2f} times as fast"
        if self.squeezing_gain is not None:
            rows["squeezing"] = f"scans {self.squeezing_gain:.2f} times as fast, each at its best β"
        rows |= {f"note {number}": text for number, text in enumerate(self.notes, 1)}
        return f"Forecast: {goal}, at {100 * self.confidence:g}% confidence", rows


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

    Examples
    --------
    The time for an imagined detector to exclude 10 times the KSVZ coupling over 10 MHz. Its one
    spectrum is simulated.

    >>> import haloscope as hs
    >>> detector = {"detector.magnetic_field": "8 T", "detector.volume": "1.2 L"}
    >>> cavity = {"power.loaded_q": 12000, "power.coupling": 2, "power.form_factor": 0.5}
    >>> spec = hs.load_spec("generic", detector | cavity | {"noise.system_temperature": "1 K"})
    >>> plan = hs.forecast(spec, "4.2 GHz", "4.21 GHz", coupling=10)
    >>> print(f"{plan.live_time.to('h'):.1f}, in steps of {plan.tuning_step.to('kHz'):.0f}")
    2.5 h, in steps of 88 kHz
    """
    spec = load_spec(spec)
    start = as_quantity(start, "Hz", "start").to(u.Hz)
    stop = as_quantity(stop, "Hz", "stop").to(u.Hz)
    seconds = None if time is None else float(as_quantity(time, "s", "time").to_value(u.s))
    if not 0 < start < stop < np.inf * u.Hz:
        raise SpecError(f"stop: {stop} must lie above the start, {start}, and both above zero")
    if (coupling is None) == (seconds is None) or not 0 < (coupling or seconds or 0) < np.inf:
        raise SpecError("coupling, time: give one of them, and make it positive")
    if coupling is not None and spec.theory.dark_photon == (coupling > MOST_MIXING):
        kind = "χ, as in 1e-14" if spec.theory.dark_photon else "in units of KSVZ, and not 1/GeV"
        raise SpecError(f"coupling: {coupling:g} cannot be meant; for this particle it is {kind}")
    width, nodes = float((stop - start).value), _sample_frequencies(spec, start, stop)
    rates = scan_rates_at(spec, nodes)
    middle = rates[len(rates) // 2]
    target, rescans, notes = _target_and_candidates(middle, width)
    # A cavity is tuned across the range, and any other detector takes all of it at once.
    if spec.power.resonant:
        slowness = np.broadcast_to([1 / rate.area for rate in rates], nodes.shape)
        edge_factor = _edge_factor(width / middle.linewidth)
        unit_time = target**2 * np.trapezoid(slowness, nodes.value) / edge_factor
    else:
        edge_factor, unit_time = 1.0, target**2 / min(rate.peak for rate in rates)
    coupling = coupling or float(unit_time / (seconds or 1)) ** 0.25
    live = float(unit_time / coupling**4)
    rescan_snr = target_snr(middle.spec, round(rescans), rescan_trials(middle.grand))
    depth = rescan_snr * target / middle.spec.search.target_snr
    each = depth**2 / (coupling**4 * middle.peak) / (1 - spec.rescan.lost_share)
    step, tuned = _STEP * middle.linewidth, spec.power.resonant
    beta, best, present = best_coupling(middle, middle.spec) if tuned else (None, 1, 1)
    plain = middle.spec.noise.unsqueezed()
    without = plain and best_coupling(middle, attrs.evolve(middle.spec, noise=plain))[1]
    return Forecast(
        start=start,
        stop=stop,
        coupling=coupling,
        particle=spec.theory.particle,
        confidence=spec.search.confidence,
        live_time=live * u.s,
        scan_rate=width / (live * edge_factor) * u.Hz / u.s,
        tuning_step=step * u.Hz if tuned else None,
        time_per_step=live * min(step / width, 1) * u.s if tuned else None,
        best_coupling=beta,
        best_gain=best / present if tuned else None,
        squeezing_gain=best / without if isinstance(without, float) else None,
        rescans=rescans,
        rescan_time=float(each * (rescans if tuned else -np.expm1(-rescans))) * u.s,
        notes=(middle.note, *notes),
    )


def _sample_frequencies(spec: Spec, start: Quantity, stop: Quantity) -> Quantity:
    """Return where to work out the rate: across the range, and at the lowest point of any boost."""
    nodes = np.geomspace(
        start, stop, _NODES + int(_NODES_PER_OCTAVE * np.log2(float(stop / start)))
    )
    boosts, frequencies = getattr(spec.power, "boosts", ()), getattr(spec.power, "frequencies", ())
    curve = zip(boosts, frequencies, strict=True)
    inside = [point for point in curve if start.value < point[1] < stop.value]
    return np.sort(np.append(nodes, min(inside)[1] * u.Hz)) if inside else nodes


def _edge_factor(linewidths: float) -> float:
    """Return the median SNR² in a scan that is `linewidths` wide, relative to an infinite one."""
    ends = np.array([0.5, 1.5]) * linewidths
    return float(np.sum(np.arctan(ends) + ends / (1 + ends**2)) / np.pi)


def _target_and_candidates(rate: ScanRate, span: float) -> tuple[float, float, list[str]]:
    """Return the SNR that the limit needs, the candidates in `span` Hz, and any notes."""
    grand, spec = rate.grand, rate.spec
    trials_factor = span / (grand.covered.sum() * grand.window.step)
    grand = attrs.evolve(grand, crowding=np.full_like(grand.crowding, trials_factor))
    candidates = find_candidates(attrs.evolve(grand, excess=0 * grand.excess), spec)
    target = set_limit(grand, candidates, spec).target
    if not spec.theory.fixed_polarisation:
        return target, candidates.expected, []
    instant = instant_exposure(spec.power.senses_plane)[None]
    factor = polarisation_factor(instant, candidates.threshold, spec.search.confidence)[0]
    note = "The polarisation is fixed, with the safe factor of a short exposure."
    return target / factor, candidates.expected, [note]
