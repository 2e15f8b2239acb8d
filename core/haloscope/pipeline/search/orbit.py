"""What the Earth's orbit costs a search whose data at one frequency span months.

The laboratory's speed v through the dark matter changes by up to ±30 km/s in a year, which moves
the line by ν v Δv/c². A stream's direction is not known, so the worst one is assumed.
"""

from collections.abc import Sequence

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.framework.models import Lineshape
from haloscope.framework.windows import line_width
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.grand import Grand

# The Earth's orbital speed over that of light, and its angular frequency in 1/s.
_ORBITAL_SPEED, _TURNING = 29.78e3 / 299792458, 2 * np.pi / (365.25 * 86400)
# A line whose first decile is under a quarter of its last is a halo, and not a stream. It is at
# rest in the galaxy, and only this fraction of the Earth's velocity lies along the Sun's motion.
_HALO, _ALONG_THE_SUN = 0.25, 0.49
# The standard halo loses less than this fraction of its SNR in a year, which is left uncorrected.
_NEGLIGIBLE = 0.03
# The loss is found at up to 200 tunings, for 8 directions of the flow and 96 times of the year.
_TUNINGS, _DIRECTIONS, _SEASONS = 200, 8, 96


def largest_shift(grand: Grand, scans: Sequence[Scan], lineshape: Lineshape) -> float:
    """Return how many grand bins the line can have moved between any two spectra."""
    times = np.concatenate([np.zeros(0), *(_times(scan) for scan in scans)])
    angle = _TURNING * np.ptp(times[np.isfinite(times)]) if np.isfinite(times).any() else 0
    return 2 * _amplitude(grand, lineshape) * float(np.sin(min(angle, np.pi) / 2)) if angle else 0


def allow_for_orbit(grand: Grand, scans: Sequence[Scan], lineshape: Lineshape) -> Grand:
    """Return the grand spectrum with its SNR lowered wherever the line's motion matters."""
    lag = np.arange(len(grand.profile)) - len(grand.profile) // 2
    half = largest_shift(grand, scans, lineshape) / 2
    if np.interp([-half, half], lag, grand.profile).min() > 1 - _NEGLIGIBLE:
        return grand
    tunings = np.unique(np.concatenate([scan.tuning.value[scan.used] for scan in scans]))
    nodes = np.union1d(
        tunings[np.linspace(0, len(tunings) - 1, _TUNINGS).astype(int)],
        grand.frequency.value[grand.covered][
            np.linspace(0, grand.covered.sum() - 1, _TUNINGS // 4).astype(int)
        ],
    )
    exposure = np.zeros((len(nodes), _SEASONS))
    for scan in scans:
        for node in np.flatnonzero(scan.spans(nodes * u.Hz)).tolist():
            exposure[node] += _by_season(scan, nodes[node])
    directions = np.arange(_DIRECTIONS)[:, None] / _DIRECTIONS / 2
    phase = (np.arange(_SEASONS) + 0.5) / _SEASONS + directions
    amplitude = _amplitude(grand, lineshape)
    # The line is found in whichever bin it gives the most, which need not be its mean position.
    distance = np.linspace(-1, 1, 201)[:, None, None] - np.cos(2 * np.pi * phase)
    response = np.interp(amplitude * distance, lag, grand.profile, 0, 0)
    kept = (response @ exposure.T).max(axis=0).min(axis=0)
    total = exposure.sum(axis=1)
    kept = np.divide(kept, total, out=np.ones(len(nodes)), where=total > 0)
    if kept.min() > 1 - _NEGLIGIBLE:
        return grand
    above = np.searchsorted(nodes, grand.frequency.value).clip(1, len(nodes) - 1)
    snr = grand.snr * np.minimum(kept[above - 1], kept[above])
    return attrs.evolve(
        grand, snr=snr, orbital_loss=float(1 - kept.min()), orbital_shift=round(amplitude)
    )


def _amplitude(grand: Grand, lineshape: Lineshape) -> float:
    """Return ν v Δv/c² in grand bins, where v is the speed that gives the line's median."""
    frequency = grand.start + len(grand.snr) * grand.step
    low, median, high = (line_width(lineshape, frequency, part) for part in (0.1, 0.5, 0.9))
    speed = np.sqrt(2 * median / frequency) * (_ALONG_THE_SUN if low < _HALO * high else 1)
    return float((frequency * speed * _ORBITAL_SPEED / grand.step).to_value(u.one))


def _times(scan: Scan) -> Array:
    """Return the start and the end of each spectrum used; nothing if there is no clock."""
    if "time" not in scan.log:
        return np.zeros(0)
    start, length = (
        scan.log[name].to_value(u.s)[scan.used] for name in ("time", "integration_time")
    )
    return np.append(start, start + length)


def _by_season(scan: Scan, frequency: float) -> Array:
    """Return a scan's SNR² at a frequency in Hz, in each of the equal parts of the year."""
    if "time" not in scan.log:
        return np.zeros(_SEASONS)
    rows = np.flatnonzero(
        scan.used & scan.covering(frequency * u.Hz) & np.isfinite(scan.log["time"])
    )
    log = {
        name: scan.log[name][rows]
        for name in ("time", "integration_time", "signal_power", "noise_temperature")
    }
    ratio = (log["signal_power"] / log["noise_temperature"]).value / (
        1 + scan.detuning(frequency, rows) ** 2
    )
    seconds = log["integration_time"].to_value(u.s)
    # A spectrum may itself last for weeks, so its time is taken at eight moments.
    moments = log["time"].to_value(u.s) + np.outer((np.arange(8) + 0.5) / 8, seconds)
    season = (moments * _TURNING / (2 * np.pi) % 1 * _SEASONS).astype(int)
    return np.bincount(season.ravel(), np.tile(ratio**2 * seconds, 8), _SEASONS)
