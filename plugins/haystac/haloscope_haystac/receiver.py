"""The simulated receiver: its IF gain, its interference and the spectra that it records."""

from collections.abc import Callable

import astropy.units as u
import attrs
import numpy as np

import haloscope as hs
from haloscope_haystac import truth as true

# The receiver is the same in every run, whatever the run's seed.
_HARDWARE_SEED = 1706
# The fractional noise of one bin in a 15-minute spectrum. Spur heights are multiples of it.
_SIGMA = (true.BIN_WIDTH * true.STEP_TIME) ** -0.5
# Assumed: each baseline has a random walk with this knee, in cycles per bin. Appendix C gives its
# spectral index, −2.
DRIFT_KNEE = 1 / 2000

FREQUENCY = true.FIRST_IF + true.BIN_WIDTH * np.arange(true.BINS)


def if_gain(frequency: hs.Array) -> hs.Array:
    """Return the gain after the JPA: a filter's roll-off (section V) and ripple, both assumed."""
    ripple = 0.01 * np.sin(2 * np.pi * frequency / 310e3) + 0.002 * np.sin(frequency / 11e3)
    return np.asarray((1 + ripple) / (1 + (frequency / 1.43e6) ** 8))


@attrs.frozen(eq=False)
class Receiver:
    """Makes a run's spectra, with the kinds of spur in section IV B, in assumed amounts."""

    truth: true.Truth
    thermal: hs.Array
    gain: hs.Array
    steady: hs.Array
    wandering: hs.Array
    intermittent: hs.Array
    radiometer: Callable[[int, np.random.Generator, int, float], hs.Array]

    @classmethod
    def of(cls, truth: true.Truth, request: hs.Request) -> "Receiver":
        """Build the receiver, with enough steady and wandering spurs to cost 11% of the band."""
        random = np.random.default_rng(_HARDWARE_SEED)
        steady = np.zeros(true.BINS)
        for index in random.integers(5, true.BINS - 5, 130):
            height = _SIGMA * 10 ** random.uniform(-0.5, 1.7)
            steady[index - 1 : index + 2] += height * np.array([0.03, 1, 0.1])
        # For each spur that wanders over 30 bins: its bin, height, cycles per run and phase.
        wandering = random.uniform([600, 8 * _SIGMA, 9, 0], [13400, 30 * _SIGMA, 40, 1], (12, 4)).T
        intermittent = random.integers(5, true.BINS - 10, 400)
        radiometer = request.radiometer(true.BIN_WIDTH * u.Hz, truth.time * u.s)
        gain = if_gain(FREQUENCY)
        return cls(truth, truth.thermal_noise, gain, steady, wandering, intermittent, radiometer)

    def __call__(self, row: int, random: np.random.Generator) -> hs.Array:
        truth = self.truth
        gain = truth.jpa_gain(row, FREQUENCY) * 10 ** (-truth.gain_drop[row] / 10)
        quanta = self.thermal[row] + truth.excess_noise(row, FREQUENCY) + true.added_noise(gain)
        noise = self.radiometer(row, random, true.BINS, 2 * np.pi * DRIFT_KNEE * _SIGMA)
        noise += self.steady
        centre, height, turns, phase = self.wandering
        offset = 15 * np.sin(2 * np.pi * (turns * truth.phase[row] + phase))
        noise[(centre + offset).astype(int)] += height
        for index in random.choice(self.intermittent, random.poisson(1.5)):
            noise[index : index + random.integers(1, 6)] += _SIGMA * random.uniform(4, 25)
        if truth.intruder[row]:
            detuning = (truth.local_oscillator[row] - FREQUENCY - true.INTRUDER) / 30e3
            quanta = quanta * (1 - 0.05 / (1 + detuning**2))
        return np.asarray(self.gain * gain * quanta * noise)
