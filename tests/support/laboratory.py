"""Whole laboratories, simulated from the physics with no code from haloscope.

The noise follows input-output theory, the axion field is Gaussian, and the log has errors.
haloscope is given only what such a laboratory would have: its spectra, its log and a spec.
"""

import dataclasses
import math
from functools import cached_property

import astropy.units as u
import numpy as np
from scipy import constants as si
from scipy import ndimage, signal, stats

import haloscope as hs

FORM_FACTOR, EFFICIENCY, AREA = 0.45, 0.8, 0.5
DENSITY = 0.45e15 * si.e
START = 1.7e9  # Unix time
YEAR = 365.25 * 86400
# The dispersion along one axis and the laboratory's speed, in m/s.
FLOWS = {
    "maxwell-rest": (270e3 / 3**0.5, 0),
    "maxwell-lab": (270e3 / 3**0.5, 220e3),
    "cold-flow": (10e3, 300e3),
}


def line_cdf(shape, fractional_offset, extra_speed=0.0):
    """Return the fraction of an axion's power below ν_a (1 + offset)."""
    offset = np.maximum(fractional_offset, 0)
    if shape == "n-body":
        return stats.gamma.cdf((offset / 4.7e-7) ** 1.39, 1.36 / 1.39)
    dispersion, speed = FLOWS[shape]
    centrality = ((speed + extra_speed) / dispersion) ** 2
    return stats.ncx2.cdf(2 * offset * (si.c / dispersion) ** 2, 3, max(centrality, 1e-9))


@dataclasses.dataclass(frozen=True)
class Laboratory:
    """One experiment. Temperatures are noise temperatures in K, and all else is in SI units."""

    frequency: float = 5e9
    loaded_q: float | None = 3e4  # None for a dish
    beta: float = 2.0
    size: float = 1.0  # a factor on the volume or the area
    field: float = 8.0
    lineshape: str = "maxwell-lab"
    particle: str = "axion"
    method: str = "ml"
    # The spectra. `step` is the cavity's, in linewidths.
    bin_width: float = 500.0
    bins: int = 2048
    spectra: int = 200
    averages: float = 1e5
    step: float = 0.3
    lo_step: float = 0.0
    lo_offset: float = 0.0  # from the cavity
    spectrometer: str = "ideal"
    common_grid: bool = True
    grid_offset: float = 0.0  # of the common grid, in bins
    duration: float = 0.0  # if the spectra are spread over more than their own time
    orbital_speed: float = 0.0
    repeats: int = 1  # the spectra at each tuning
    # Later data stay on one tuning, and begin so many seconds after the scan.
    parked: float | None = None
    delay: float = 0.0
    # The receiver.
    t_cavity: float = 0.15
    t_termination: float = 0.15
    t_added: float = 0.32
    t_backward: float = 0.0
    cable_period: float = 0.0  # 1/τ, in linewidths
    t_second_stage: float = 0.0  # over the parametric amplifier's peak gain
    amplifier_width: float = math.inf  # in linewidths
    standing_wave: float = 0.0
    t_cavity_jitter: float = 0.0  # as a fraction, from tuning to tuning
    # A ripple in the gain, with its period in halo lines. Its phase turns, and jumps at a
    # cool-down.
    ripple: float = 0.0
    ripple_period: float = 7.0
    ripple_turns: float = 1.0
    ripple_jump: float = 0.0
    # A homodyne receiver folds its spectra about the LO. A squeezer lowers what the cavity
    # reflects.
    folded: bool = False
    squeezing: float = 1.0
    # The stated fractional error of the efficiency. Each axion meets another true value.
    systematic: float = 0.0
    # What else is in the data.
    interfered: float = 0.0
    interference: float = 1.0
    burst: int = 1
    gain_jitter: float = 0.0
    gain_drift: float = 0.0
    gain_step: float = 0.0
    tones: int = 0
    # A gain that ripples about the cavity, with its period in linewidths.
    gain_bump: float = 0.0
    bump_period: float = 1.0
    decimals: int | None = None  # to which the power is rounded, in dB
    # The height of a broad interferer that is on only in later data, over that of an axion.
    late_interferer: float = 0.0
    # The log: where its temperature holds, whether the spec says so, and its random errors.
    logged: str = "off-resonance"
    declared: bool = True
    centre_error: float = 0.0
    q_error: float = 0.0
    temperature_error: float = 0.0
    # Another experiment, whose result is joined with this one's.
    partner: "Laboratory | None" = None

    def __str__(self):
        fields = dataclasses.fields(self)
        shown = [(f.name, v) for f in fields if (v := getattr(self, f.name)) != f.default]
        return ", ".join(f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in shown)

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    @cached_property
    def line_table(self):
        offsets = np.linspace(0, 1, 6001) ** 2 * 8e-6
        return offsets, line_cdf(self.lineshape, offsets)

    def line_quantile(self, fraction):
        """Return the distance above the rest frequency, in Hz, that holds this much power."""
        return self.frequency * np.interp(fraction, *self.line_table[::-1])

    @cached_property
    def coherence_time(self):
        offsets, cdf = self.line_table
        return np.sum(np.diff(cdf) ** 2 / np.diff(offsets)) / self.frequency

    @property
    def linewidth(self):
        return self.frequency / self.loaded_q

    @property
    def seconds(self):
        return self.averages / self.bin_width

    @cached_property
    def times(self):
        spacing = max(self.seconds, self.duration / self.spectra)
        return START + self.delay + np.arange(self.spectra) * spacing

    @cached_property
    def tunings(self):
        step = self.step * self.linewidth if self.loaded_q else 0
        return (self.parked or self.frequency) + np.arange(self.spectra) // self.repeats * step

    @cached_property
    def first(self):
        """The centre of each spectrum's first bin. The LO follows the cavity."""
        lo = self.tunings + (np.arange(self.spectra) - (self.spectra - 1) / 2) * self.lo_step
        lo = lo + self.lo_offset
        if self.folded:
            return (
                np.round(lo / self.bin_width) * self.bin_width
                - (self.bins - 1) / 2 * self.bin_width
            )
        bins = lo / self.bin_width - self.bins // 2
        return (np.round(bins) + self.grid_offset if self.common_grid else bins) * self.bin_width

    def detuning(self, frequency, tuning):
        return 2 * self.loaded_q * (frequency - tuning) / tuning

    def amplifier_gain(self, frequency, tuning):
        if not self.loaded_q:
            return 1.0
        return 1 / (1 + (self.detuning(frequency, tuning) / self.amplifier_width) ** 2)

    def temperature(self, frequency, tuning, off_resonance=False):
        """Return the noise at the first amplifier's input."""
        if not self.loaded_q:
            phase = 2 * np.pi * 5.3 * (frequency - self.frequency) / (self.bins * self.bin_width)
            return (self.t_termination + self.t_added) * (1 + self.standing_wave * np.sin(phase))
        x = self.detuning(frequency, tuning)
        reflection = -1 + (0 if off_resonance else 2 * self.beta / (1 + self.beta) / (1 + 1j * x))
        reflected = np.abs(reflection) ** 2
        draws = np.random.default_rng([7, int(self.parked or 0)] if self.parked else 7)
        draws = draws.standard_normal(self.spectra // self.repeats + 1).repeat(self.repeats)
        draws = draws[: self.spectra]
        cavity = self.t_cavity * (1 + self.t_cavity_jitter * np.interp(tuning, self.tunings, draws))
        noise = (
            cavity * (1 - reflected)
            + (self.squeezing * self.t_termination + self.t_backward) * reflected
        )
        if self.t_backward:
            turn = np.exp(2j * np.pi * frequency / (self.cable_period * self.linewidth))
            noise = noise + np.sqrt(self.t_added * self.t_backward) * (reflection * turn).real
        return noise + self.t_added + self.t_second_stage / self.amplifier_gain(frequency, tuning)

    @property
    def volume(self):
        return self.size * min((si.c / self.frequency) ** 3, 1.0)

    def signal_power(self, coupling, frequency, tuning):
        """Return the watts from g_aγγ in 1/GeV, or from χ, if all of it were at `frequency`."""
        if self.particle == "axion":
            mixing = (coupling * 1e-9 * 195.35 * self.field / (si.h * self.frequency / si.e)) ** 2
            mixing = mixing * (self.frequency / frequency) ** 2
        else:
            mixing = coupling**2 * (1 / 3 if self.loaded_q else 2 / 3)
        if not self.loaded_q:
            return EFFICIENCY * mixing * DENSITY * AREA * self.size * si.c
        stored = mixing * DENSITY * self.volume * FORM_FACTOR * self.loaded_q
        leaving = 2 * np.pi * frequency * self.beta / (1 + self.beta)
        return EFFICIENCY * stored * leaving / (1 + self.detuning(frequency, tuning) ** 2)

    def spec(self, **settings):
        table = {
            "experiment": "generic",
            "detector.magnetic_field": f"{self.field} T",
            "detector.volume": f"{1e3 * self.volume} L",
            "detector.efficiency": EFFICIENCY,
            "lineshape.name": self.lineshape,
            "theory.particle": self.particle,
            "search.method": self.method,
            "spectrometer": {
                "ideal": {"name": "ideal"},
                "hann": {"name": "fft", "window": "hann"},
                "swept": {"name": "swept", "rbw": f"{3 * self.bin_width} Hz"},
            }[self.spectrometer],
        }
        if not self.loaded_q:
            table["power"] = {"name": "boost", "area": f"{AREA * self.size} m2"}
        if self.systematic:
            table["systematics.efficiency"] = self.systematic
        if self.folded:
            table |= {"reader.sideband": "both", "noise.sidebands": "double"}
        if self.logged == "table":
            nodes = self.first[0] + np.linspace(-1, self.bins, 400) * self.bin_width
            table["noise.frequencies"] = nodes.tolist()
            table["noise.temperatures"] = self.temperature(nodes, nodes).tolist()
        elif self.declared and self.loaded_q and self.logged != "every-bin":
            table["noise.measured"] = self.logged
        return hs.load_spec("generic", table | settings)

    def record(self, random, history=0, axions=(), tones=()):
        """Return a run. `axions` are (rest frequency, coupling), and `tones` (frequency, σ).

        `history` seeds what a limit depends on, such as which spectra have interference and the
        errors in the log. Runs with the same history differ only in their noise.
        """
        events = np.random.default_rng(history)
        tuning = self.tunings[:, None]
        frequency = self.first[:, None] + np.arange(self.bins) * self.bin_width
        quiet = self.recorded_temperature(frequency, tuning)
        hit = events.random(self.spectra // self.burst + 1).repeat(self.burst)[: self.spectra]
        strength = self.interference * events.uniform(0.5, 1.5, self.spectra)
        extra = np.where(hit < self.interfered, strength, 0) * (self.t_termination + self.t_added)
        noise = quiet + extra[:, None]
        power = SPECTROMETERS[self.spectrometer](self, random, noise, () if self.folded else axions)
        if self.folded:
            # Each IF bin adds the mean powers of its two sidebands, and has the fluctuations of
            # one.
            mean = smoothed_mean(self, random, noise, axions)
            power = power / noise * (mean + mean[:, ::-1])
        for at, height in tones:
            near = np.rint((at - self.first[:, None]) / self.bin_width) + np.arange(-6, 7)
            inside = (near >= 0) & (near < self.bins)
            rows, bins = np.nonzero(inside)[0], near[inside].astype(int)
            taken = RESPONSES[self.spectrometer]((frequency[rows, bins] - at) / self.bin_width)
            power[rows, bins] += height * taken * quiet.mean() / np.sqrt(self.averages)
        power *= self.amplifier_gain(frequency, tuning) * self.gain(events)
        if self.gain_bump:
            linewidths = (frequency - frequency.mean(axis=1, keepdims=True)) / self.linewidth
            power *= 1 + self.gain_bump * np.cos(2 * np.pi * linewidths / self.bump_period)
        if self.decimals:
            power = 10 ** (np.round(10 * np.log10(power), self.decimals) / 10)
        log = self.log(events, quiet)
        if self.folded:
            oscillator, upper = frequency.mean(axis=1), slice(self.bins // 2, None)
            frequency, power = frequency[0, upper] - oscillator[0], power[:, upper]
            log["local_oscillator"] = oscillator * u.Hz
            if self.logged == "every-bin":
                # A load heats both sidebands, so a calibration gives their mean temperature.
                by_bin = log["system_temperature"]
                log["system_temperature"] = ((by_bin + by_bin[:, ::-1]) / 2)[:, upper]
        return hs.Run.from_arrays(frequency * u.Hz, power, log)

    def recorded_temperature(self, frequency, tuning):
        """Return the noise through each bin's spectral response, which blurs a narrow cavity."""
        parts = int(np.clip(8 * self.bin_width / self.linewidth, 1, 64)) if self.loaded_q else 1
        total, weight = 0, 0
        for offset in (np.arange(parts) + 0.5) / parts - 0.5:
            noise = self.temperature(frequency + offset * self.bin_width, tuning)
            taken = np.ones(1)
            if self.spectrometer != "ideal":
                taken = RESPONSES[self.spectrometer](np.arange(-6, 7) + offset)
                noise = ndimage.correlate1d(noise, taken, mode="nearest")
            total, weight = total + noise, weight + taken.sum()
        return total / weight

    def gain(self, random):
        across, along = np.linspace(-1, 1, self.bins), np.linspace(0, 1, self.spectra)[:, None]
        level = self.gain_drift * np.sin(7 * along) + self.gain_step * (along > 0.6)
        level = level + self.gain_jitter * random.standard_normal((self.spectra, 1))
        if self.ripple:
            cycles = across * self.bins / 2 * self.bin_width / (1.3e-6 * self.frequency)
            turns = self.ripple_turns * along + self.ripple_jump * (along > 0.45)
            level = level + self.ripple * np.sin(2 * np.pi * (cycles / self.ripple_period + turns))
        return 1e-12 * np.exp(level) * (1 + 0.06 * across - 0.08 * across**2)

    def log(self, random, by_bin):
        def noisy(error):
            # The spectra of one tuning share one measurement of the cavity.
            return (
                error
                * random.standard_normal(self.spectra)[np.arange(self.spectra) // self.repeats]
            )

        log = {"time": self.times * u.s, "integration_time": self.seconds * u.s}
        if self.loaded_q:
            log["cavity_frequency"] = (
                self.tunings + noisy(self.centre_error) * self.linewidth
            ) * u.Hz
            log["loaded_q"] = self.loaded_q * (1 + noisy(self.q_error))
            log |= {"coupling": self.beta, "form_factor": FORM_FACTOR}
        error = 1 + noisy(self.temperature_error)
        if self.logged == "every-bin":
            log["system_temperature"] = by_bin * error[:, None] * u.K
        elif self.logged != "table":
            at = self.temperature(self.tunings, self.tunings, self.logged == "off-resonance")
            log["system_temperature"] = at * error * u.K
        return log

    def line(self, rest, coupling, parts, margin=0):
        """Return the spectra and bins under a line, and its temperature in `parts` of each bin."""
        moved = self.orbital_speed * np.cos(2 * np.pi * (self.times - START) / YEAR)
        shift = rest * 300e3 * moved / si.c**2
        low, high = self.line_quantile(1e-6) + shift.min(), self.line_quantile(0.9999) + shift.max()
        count = int((high - low) / self.bin_width) + 2 + 2 * margin
        start = np.floor((rest + low - self.first) / self.bin_width + 0.5).astype(int) - margin
        rows = np.flatnonzero((start >= 0) & (start + count <= self.bins))
        edges = (start[rows, None] - 0.5 + np.arange(count * parts + 1) / parts) * self.bin_width
        edges = edges + (self.first - rest)[rows, None]
        fraction = np.diff(np.interp((edges - shift[rows, None]) / rest, *self.line_table))
        centres = rest + (edges[:, 1:] + edges[:, :-1]) / 2
        if self.bin_width / parts > self.line_quantile(0.9):
            centres = np.full_like(centres, rest + self.line_quantile(0.5))
        watts = fraction * self.signal_power(coupling, centres, self.tunings[rows, None])
        kelvin = watts * parts / (si.k * self.bin_width)
        return rows[:, None], start[rows, None] + np.arange(count), kelvin

    def field_intensity(self, random, rows):
        """Return the axion field's mean intensity in some spectra, over its expectation."""
        if self.seconds > 5 * self.coherence_time:
            cells = self.seconds / self.coherence_time
            return random.gamma(cells, 1 / cells, rows.shape)
        modes = self.line_quantile(random.random(200))
        amplitude = random.standard_normal((200, 2)) @ [1, 1j] / np.sqrt(400)
        samples = int(4 * self.seconds / self.coherence_time) + 1
        moments = self.times[rows] - START + (np.arange(samples) + 0.5) / samples * self.seconds
        return (np.abs(np.exp(2j * np.pi * moments[..., None] * modes) @ amplitude) ** 2).mean(
            axis=1
        )[:, None]

    def parts_of_a_bin(self):
        finest = min(1 / self.coherence_time, self.linewidth if self.loaded_q else math.inf)
        return int(np.clip(8 * self.bin_width / finest, 1, 256))


def filter_bank(lab, random, noise, axions):
    """Ideal bins. Each adds the power of `averages` Fourier modes, which is exponential in each."""
    n = lab.averages
    power = noise * random.gamma(n, 1 / n, noise.shape)
    for rest, coupling in axions:
        if lab.seconds > 2 * lab.coherence_time or lab.bin_width * lab.coherence_time < 1:
            parts = int(min(lab.parts_of_a_bin(), n))
            rows, bins, line = lab.line(rest, coupling, parts)
            mean = noise[rows, bins, None] + line.reshape(*bins.shape, parts)
            power[rows, bins] = random.gamma(n / parts, mean).sum(axis=-1) / n
        else:
            # The field keeps its amplitude from one spectrum to the next.
            rows, bins, line = lab.line(rest, coupling, 1)
            centrality = 2 * n * line / noise[rows, bins] * lab.field_intensity(random, rows)
            drawn = random.noncentral_chisquare(2 * n, np.maximum(centrality, 0))
            power[rows, bins] = noise[rows, bins] * drawn / (2 * n)
    return power


def hann_response(offset):
    taper = signal.get_window("hann", 256)
    phases = np.exp(2j * np.pi * np.multiply.outer(offset, np.arange(256) / 256))
    return np.abs(phases @ taper) ** 2 / (256 * taper @ taper)


# The fraction of a tone's power that a bin takes, over that of the noise in one bin's width.
RESPONSES = {
    "ideal": lambda offset: (offset >= -0.5) & (offset < 0.5),
    "hann": hann_response,
    "swept": lambda offset: stats.norm.pdf(offset, 0, 3 / np.sqrt(8 * np.log(2))),
}


def smoothed_mean(lab, random, noise, axions):
    """Return the mean power through a spectral response, with the signal's own fluctuations."""
    parts = lab.parts_of_a_bin() // 2 * 2 + 5
    response = RESPONSES[lab.spectrometer](np.arange(-6 * parts, 6 * parts + 1) / parts) / parts
    mean = noise.copy()
    for rest, coupling in axions:
        rows, bins, line = lab.line(rest, coupling, parts, margin=6)
        seen = signal.fftconvolve(line, response[None], "same", axes=1) if len(rows) else line
        if lab.bin_width * lab.coherence_time > 1:
            seen = seen * lab.field_intensity(random, rows)
        mean[rows, bins] += seen[:, parts // 2 :: parts]
    return mean


def hann_fft(lab, random, noise, axions):
    if lab.averages <= 20:
        shape = (int(lab.averages), *noise.shape)
        voltage = random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        taper = signal.get_window("hann", lab.bins).astype(np.float32)
        ratio = (np.abs(np.fft.fft(voltage * taper)) ** 2).mean(axis=0) / (2 * taper @ taper)
    else:
        # Powers are correlated by the square of the amplitudes' correlation, 1 : −2/3 : 1/6.
        spectrum = np.fft.rfft(np.pad([1, 4 / 9, 1 / 36], (0, lab.bins - 3)))
        white = np.fft.rfft(random.standard_normal(noise.shape))
        normal = np.fft.irfft(white * np.sqrt(2 * spectrum.real - 1), lab.bins)
        ratio = 1 + normal / np.sqrt(lab.averages)
    return smoothed_mean(lab, random, noise, axions) * ratio


def swept_analyser(lab, random, noise, axions):
    """A true sweep with an RBW of three points, which measures each point at another time."""
    n = 1.505 * 3 * lab.averages
    return smoothed_mean(lab, random, noise, axions) * random.gamma(n, 1 / n, noise.shape)


SPECTROMETERS = {"ideal": filter_bank, "hann": hann_fft, "swept": swept_analyser}
