"""Simulated instruments that work on voltages, and share no code with haloscope.

The receiver's voltage is Gaussian noise whose spectrum holds the axions. Each instrument then does
to the samples what a real one does. No spectrometer formula is used here.
"""

import astropy.units as u
import numpy as np
from scipy import constants as si
from scipy import fft, signal

import bench
import haloscope as hs

CENTRE = 5.75e9


def amplitudes(random, density):
    """Return the Fourier amplitudes of a noise voltage with this spectral density."""
    normal = random.standard_normal((*density.shape, 2), np.float32).view(np.complex64)[..., 0]
    return normal * np.sqrt(density / 2, dtype=np.float32)


def fft_analyser(window, overlap=0.0):
    def record(random, density, bins, width, time):
        length = round(time * width) * bins
        voltage = fft.ifft(amplitudes(random, density(fft.fftfreq(length) % 1 * bins * width)))
        hop = round(bins * (1 - overlap))
        segments = np.lib.stride_tricks.sliding_window_view(voltage, bins)[::hop]
        taper = signal.get_window(window, bins).astype(np.float32)
        return (np.abs(fft.fft(segments * taper)) ** 2).mean(axis=0)

    return record


def swept_analyser(rbw, log=False, emulated=False):
    def record(random, density, bins, width, time):
        """Each point filters a voltage of its own, unless the sweep is emulated from one."""
        reach, each = round(2 * rbw * time), round(width * time)
        lines = np.arange(-reach, bins * each + reach) / time
        window = np.lib.stride_tricks.sliding_window_view
        if emulated:
            passed = window(amplitudes(random, density(lines)), 2 * reach + 1)[::each]
        else:
            passed = amplitudes(random, window(density(lines), 2 * reach + 1)[::each])
        gain = 2 ** (-2 * (np.arange(-reach, reach + 1) / time / rbw) ** 2)
        power = np.abs(fft.ifft(passed * gain.astype(np.float32))) ** 2
        return np.exp(np.log(power).mean(axis=1)) if log else power.mean(axis=1)

    return record


def filter_bank(parts):
    def record(random, density, bins, width, time):
        """Ideal bins: each adds up the power of the Fourier amplitudes between its edges."""
        mean = density(np.arange(bins) * width)
        # The cavity is in the middle, and there the density is followed in `parts` of a bin.
        near = np.arange(bins // 2 - 6, bins // 2 + 7)
        fine = near[:, None] + (np.arange(parts) + 0.5) / parts - 0.5
        mean[near] = density(fine.ravel() * width).reshape(-1, parts).mean(axis=1)
        # The power of n amplitudes of equal variance has a gamma distribution of shape n.
        return random.gamma(width * time, mean)

    return record


def record_run(
    instrument,
    *,
    axions=(),
    spectra=8,
    bins=4096,
    width=1e3,
    time=0.1,
    step=None,
    loaded_q=300.0,
    dip=0.0,
    seed=0,
):
    """Return a run. The LO follows the cavity, and `axions` are (frequency, coupling)."""
    random, rows = np.random.default_rng(seed), []
    cavity = CENTRE + np.arange(spectra) * (bins * width * 0.37 if step is None else step)
    first = (np.round(cavity / width) - bins // 2) * width
    rest, coupling = np.array(axions).reshape(-1, 2).T
    for low, tuning in zip(first, cavity, strict=True):

        def density(offset, low=low, tuning=tuning):
            signal = np.zeros(len(offset))
            for i in np.flatnonzero((rest > low - 5e4) & (rest < low + offset.max())):
                near = slice(*np.searchsorted(offset, rest[i] - low + np.array([0, 3e4])))
                line = bench.line_density(offset[near] + (low - rest[i]), rest[i], "maxwell-rest")
                signal[near] += coupling[i] ** 2 * line
            lorentzian = 1 / (1 + (2 * loaded_q * (offset + (low - tuning)) / tuning) ** 2)
            watts = bench.ksvz_power(tuning) * loaded_q / bench.CAVITY["loaded_q"]
            return 1 + lorentzian * (signal * watts / (si.k * bench.TEMPERATURE) - dip)

        rows.append(instrument(random, density, bins, width, time))
    columns = {**bench.CAVITY, "loaded_q": loaded_q, "system_temperature": bench.TEMPERATURE * u.K}
    return hs.Run(
        power=np.array(rows),
        step=width * u.Hz,
        log={
            "first_frequency": first * u.Hz,
            "integration_time": np.full(spectra, time) * u.s,
            "cavity_frequency": cavity * u.Hz,
            **{name: np.ones(spectra) * value for name, value in columns.items()},
        },
    )


def gives_candidate(result, index):
    """Return whether the axion in each of these grand bins gave a candidate."""
    return (np.abs(index[:, None] - result.candidates.index) <= result.grand.reach).any(axis=1)


def found_at_the_limit(spec, make, spacing, count, seed=0, score=gives_candidate):
    """Return the `score` of each of `count` axions at the stated limit, and the quiet results.

    `make(axions=…, seed=…)` records a run. Each is recorded twice, with fresh noise the second
    time.
    """
    random, found, quiet = np.random.default_rng(seed), [], []
    while len(found) < count:
        quiet.append(hs.analyse(spec, make(seed=random.integers(2**32))))
        grand = quiet[-1].grand
        reached = grand.frequency[grand.snr > 0.3 * grand.snr.max()].value
        places = np.arange(reached[0], reached[-1] - spacing / 4, spacing)
        places += random.uniform(0, spacing / 4, len(places))
        places = places[grand.snr[grand.index(places * u.Hz)] > 0.1 * grand.snr.max()]
        coupling = quiet[-1].limit.sensitivity[grand.index(places * u.Hz)]
        axions = np.column_stack([places, coupling])
        loud = hs.analyse(spec, make(axions=axions, seed=random.integers(2**32)))
        found += score(loud, loud.grand.index(places * u.Hz)).tolist()
    return np.array(found), quiet


def _fft(window, overlap=0.0, **run):
    declared = {"name": "fft", "window": window, "overlap": overlap}
    return fft_analyser(window, overlap), declared, run


def _swept(rbw, log=False, emulated=False):
    declared = {"name": "swept", "rbw": f"{rbw} Hz", "averaging": "log" if log else "power"}
    run = {"time": round(150 / rbw, 3), "spacing": 25 * max(rbw, 5e3), "bins": 2048}
    return swept_analyser(rbw, log, emulated), declared | {"emulated": emulated}, run


def _narrow(loaded_q, step, **run):
    scan = {"width": 100.0, "bins": 512, "time": 900.0, "spectra": 2000, "spacing": 5e4}
    return filter_bank(400), {}, scan | {"loaded_q": loaded_q, "step": step} | run


def _few(averages):
    return filter_bank(1), {}, {"width": 100.0, "time": averages / 100, "bins": 32768}


# Each case: the instrument, its [spectrometer] table, and how the run differs from the default.
CASES = {
    "swept, RBW of 3 points": _swept(3e3),
    "swept, RBW of 10 points": _swept(1e4),
    "swept, log averaging": _swept(3e3, log=True),
    "emulated sweep, RBW of 3 points": _swept(3e3, emulated=True),
    "Hann, fine bins": _fft("hann", width=100.0, bins=16384, time=0.5),
    "Hann, bins like the line": _fft("hann", width=5e3, bins=1024, time=0.08, spacing=3e5),
    "Hann, half overlap": _fft("hann", 0.5),
    "no window": _fft("boxcar"),
    "Blackman-Harris": _fft("blackmanharris"),
    "flat-top": _fft("flattop"),
    "Q of 3e6": _narrow(3e6, 1013.0, bins=1024),
    "Q of 5e7": _narrow(5e7, 613.0),
    "Q of 1e8": _narrow(1e8, 613.0),
    "Q of 1e9": _narrow(1e9, 613.0),
    "Q of 1e9, 1 Hz bins": _narrow(1e9, 613.0, width=1.0, time=9e4),
    "Q of 1e8, 5 kHz bins": _narrow(1e8, 613.0, width=5e3, bins=256, spacing=1e5, spectra=4000),
    "Q of 1e8, tunings far apart": _narrow(1e8, 9013.0, spectra=300),
    "Q of 3e6, a 3% dip": _narrow(3e6, 1013.0, bins=1024, dip=0.03),
    "1 average": _few(1),
    "10 averages": _few(10),
    "100 averages": _few(100),
}


def try_case(name, count, *, declared=True, seed=0, apart=1, score=gives_candidate, **settings):
    """Return `found_at_the_limit` for one of the cases.

    Axions that lie close together can mimic IF interference in a run of few spectra. `apart`
    spreads them out, at the cost of more runs.
    """
    instrument, table, run = CASES[name]
    run = dict(run)
    spacing = apart * run.pop("spacing", 1.5e5)
    spec = bench.spec(spectrometer=table if declared else {}, **settings)
    return found_at_the_limit(
        spec, lambda **more: record_run(instrument, **run, **more), spacing, count, seed, score
    )
