"""The simulated detector's true state during each spectrum.

Each number is from the paper, with its section, or is marked as assumed. Frequencies are in Hz.
"""

import astropy.units as u
import attrs
import numpy as np

import haloscope as hs

RUN_SPECTRA = 6936  # II B
WINTER_FRACTION = 2244 / RUN_SPECTRA  # II B
SCAN = (5.7e9, 5.8e9)  # II A
STEP_TIME = 900.0  # II B, in seconds
BIN_WIDTH = 100.0  # II B
BINS = 14020  # IV B: the analysis band, and 500 bins on each side
FIRST_IF = 79e3  # II B and IV B
CAVITY_IF = 780e3  # II B
PUMP_IF = 1.6e6  # II B
JPA_GAIN_DB = 21.0  # II B
JPA_BANDWIDTH = 2.3e6  # II B
COLD, HOT = 0.127, 0.775  # II A, in kelvin
ADDED_NOISE = 1.35  # appendix D: quanta, in the middle of the band
CAVITY_NOISE = 1.0  # appendix D: quanta, on resonance
COUPLING = 2.0  # IX A
UNLOADED_Q = 34500.0  # II B: a 500 kHz linewidth at this coupling
INTRUDER = 5.7046e9  # IV A
FAULTS = {"intruder": 128, "gain": 33, "mode": 9}  # IV A
CALIBRATION_STEPS = 10  # VI A
SECOND_STAGE_NOISE = 20.0  # assumed: quanta added after the JPA, referred to its output

# Assumed: the passes, each as its fraction of the spectra and its start and stop within the range.
# The paper has two whole passes and several shorter ones.
_PASSES = (
    (WINTER_FRACTION, 0, 1),
    (0.49, 0, 1),
    (0.07, 0.1, 0.45),
    (0.0665, 0.5, 0.9),
    (0.05, 0.65, 1),
)

# The IF nodes at which profiles are measured. Assumed.
NODES = 60e3 + 30e3 * np.arange(49)


@attrs.frozen(kw_only=True, eq=False)
class Truth:
    """The detector during each spectrum.

    `drift` is how far the mode moves, `gain_drop` what the JPA loses after its profile was
    measured (in dB), and `phase` the time from 0 to 1 that sets where wandering spurs are.
    """

    time: hs.Array
    local_oscillator: hs.Array
    cavity: hs.Array
    drift: hs.Array
    loaded_q: hs.Array
    coupling: hs.Array
    cavity_noise: hs.Array
    gain: hs.Array
    bandwidth: hs.Array
    gain_drop: hs.Array
    intruder: hs.Array
    phase: hs.Array
    measurement: hs.Array
    rescan: bool

    def __len__(self) -> int:
        return len(self.time)

    @property
    def thermal_noise(self) -> hs.Array:
        """N_T in quanta."""
        return hs.physics.thermal_quanta(self.cavity * u.Hz, COLD * u.K)

    def jpa_gain(self, rows: hs.Array | int, frequency: hs.Array) -> hs.Array:
        """Return the JPA's power gain at IF `frequency`: a Lorentzian about its pump."""
        peak, width = self.gain[rows, None], self.bandwidth[rows, None]
        return np.asarray(peak / (1 + (2 * (frequency - PUMP_IF) / width) ** 2))

    def excess_noise(self, rows: hs.Array | int, frequency: hs.Array) -> hs.Array:
        """Return N_cav at IF `frequency`: the warm rod, seen through the cavity's Lorentzian."""
        centre = (self.local_oscillator[rows] - self.cavity[rows])[..., None]
        half_width = (self.cavity[rows] / self.loaded_q[rows] / 2)[..., None]
        shape = 1 / (1 + ((frequency - centre) / half_width) ** 2)
        return np.asarray(self.cavity_noise[rows, None] * shape)


def added_noise(gain: hs.Array) -> hs.Array:
    """Return N_A where the JPA has `gain`."""
    usual = 10 ** (JPA_GAIN_DB / 10) / (1 + (2 * (CAVITY_IF - PUMP_IF) / JPA_BANDWIDTH) ** 2)
    return np.asarray(ADDED_NOISE + SECOND_STAGE_NOISE * (1 / gain - 1 / usual))


def draw_truth(request: hs.Request) -> Truth:
    """Return the detector's state through run 1, a shortened run, or the request's rescan."""
    random, rescan = request.random("truth"), request.schedule is not None
    schedule = request.schedule or _scan_schedule(request, random)
    count, measurement = len(schedule), schedule.measurement
    planned = schedule.cavity_frequency.to_value(u.Hz)

    def jitter(size: float) -> hs.Array:
        """Return Gaussian values of σ = `size`, clipped at 3σ and constant in a measurement."""
        return np.take(size * random.standard_normal(count).clip(-3, 3), measurement)

    # Assumed: every random and slow variation below. That of N_cav is within appendix D's ±0.17.
    swing = 2 * np.pi * (planned - SCAN[0]) / (SCAN[1] - SCAN[0])
    drift, gain_drop = jitter(35e3 if rescan else 10e3), jitter(0.1)
    cavity = planned + (jitter(15e3) if rescan else drift / 2)
    coupling = COUPLING * (1 + 0.04 * np.sin(5 * swing) + jitter(0.01))
    unloaded_q = UNLOADED_Q * (1 + 0.05 * np.sin(3 * swing) + jitter(0.005))
    gain_change = jitter(0.15)

    intruder = np.zeros(count, bool)
    if not rescan:
        faults = {name: round(number * count / RUN_SPECTRA) for name, number in FAULTS.items()}
        nearest = np.argsort(np.abs(cavity - INTRUDER))[: faults["intruder"]]
        intruder[nearest] = np.abs(cavity[nearest] - INTRUDER) < 1.4e6
        faulty = random.permutation(np.flatnonzero(~intruder))
        drops, drifts = faulty[: faults["gain"]], faulty[faults["gain"] :][: faults["mode"]]
        gain_drop[drops] = random.uniform(2, 5, len(drops))
        drift[drifts] = random.uniform(75e3, 200e3, len(drifts)) * random.choice(
            [-1, 1], len(drifts)
        )

    oscillator = planned + CAVITY_IF + schedule.lo_shift.to_value(u.Hz)
    return Truth(
        time=schedule.integration_time.to_value(u.s),
        local_oscillator=np.round(oscillator / BIN_WIDTH) * BIN_WIDTH,
        cavity=cavity,
        drift=drift,
        loaded_q=unloaded_q / (1 + coupling),
        coupling=coupling,
        cavity_noise=CAVITY_NOISE * (1 + 0.17 * np.sin(7 * swing) + jitter(0.03)),
        gain=10 ** ((JPA_GAIN_DB + gain_change) / 10),
        bandwidth=JPA_BANDWIDTH * 10 ** (-gain_change / 20) * (1 + jitter(0.12)),  # V: 0.5 dB
        gain_drop=gain_drop,
        intruder=intruder,
        phase=np.arange(count) / count,
        measurement=measurement,
        rescan=rescan,
    )


def _scan_schedule(request: hs.Request, random: np.random.Generator) -> hs.Schedule:
    """Return uneven passes. Fewer spectra cover less range, about its middle, at the same depth."""
    count = request.spectra or RUN_SPECTRA
    span = (SCAN[1] - SCAN[0]) * min(1, count / RUN_SPECTRA)
    low = (SCAN[0] + SCAN[1] - span) / 2
    wanted = np.clip([axion.frequency.to_value(u.Hz) for axion in request.axions], *SCAN)
    if wanted.size and not low - 5e5 <= wanted.min() <= wanted.max() <= low + span + 5e5:
        span = min(max(span, 1.2 * np.ptp(wanted)), SCAN[1] - SCAN[0])
        low = np.clip((wanted.min() + wanted.max() - span) / 2, SCAN[0], SCAN[1] - span)
    ends = np.rint(
        count * np.cumsum([fraction for fraction, _, _ in _PASSES]) / sum(p[0] for p in _PASSES)
    )
    positions = []
    for steps, (_, start, stop) in zip(np.diff(ends, prepend=0).astype(int), _PASSES, strict=True):
        # Assumed: steps vary by 30% at random, and by 25% over a few MHz.
        wave = np.sin(2 * np.pi * np.arange(steps) / 260 + random.uniform(0, 2 * np.pi))
        sizes = random.uniform(0.7, 1.3, steps) * (1 + 0.25 * wave)
        positions.append(start + (stop - start) * (np.cumsum(sizes) - sizes / 2) / sizes.sum())
    return hs.Schedule.scan((low + span * np.concatenate(positions)) * u.Hz, STEP_TIME * u.s)
