"""The limit's confidence on simulated instruments, for ``haloscope validate``.

These runs use the package's own simulator and injections, so they test the statistics of the
search. `benchmarks/instruments.py` tests the instruments' physics, from simulated voltages.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from haloscope.diagnostics import candidates_against_threshold
from haloscope.framework.comparison import Comparison
from haloscope.framework.spec_loading import load_spec
from haloscope.workflows.analysis import simulate
from haloscope.workflows.coverage_study import coverage

# The axions in one run see the same noise, so their outcomes are correlated. The error below
# assumes independent trials, so the axions are divided among several runs.
_AXIONS, _RUNS = 1000, 4
# The percentage found must be at least 95 less three binomial standard errors, and at most 99.
_MIN_PERCENT, _MAX_PERCENT = 95 - 300 * np.sqrt(0.95 * 0.05 / _AXIONS), 99
# A threshold at which noise gives enough candidates to count.
_LOW_THRESHOLD = 3.0
_DETECTOR = {
    "detector.magnetic_field": "8 T",
    "detector.volume": "1 L",
    "baseline.name": "savitzky-golay",
}
_SCAN = {
    "bin_width": "1 kHz",
    "bins": 2048,
    "spectra": 400,
    "tuning_step": "400 kHz",
    "loaded_q": 3000,
}
_FINE = {"bin_width": "100 Hz", "bins": 8192, "tuning_step": "200 kHz"}
_NARROW = {"bin_width": "100 Hz", "bins": 512, "spectra": 5000, "tuning_step": "1313 Hz"}
# Each case's [spectrometer] and [simulator] tables.
CASES: Mapping[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Swept, RBW of 3 points": ({"name": "swept", "rbw": "3 kHz"}, {}),
    "Swept, RBW of 10 points": ({"name": "swept", "rbw": "10 kHz"}, {"spectra": 800}),
    "Hann, fine bins": ({"name": "fft", "window": "hann"}, _FINE),
    "Hann, bins like the line": (
        {"name": "fft", "window": "hann"},
        {"bin_width": "4 kHz", "bins": 512, "spectra": 800},
    ),
    "Blackman-Harris": ({"name": "fft", "window": "blackmanharris"}, {}),
    "Flat-top": ({"name": "fft", "window": "flattop"}, {}),
    "Q of 5e7": ({}, _NARROW | {"loaded_q": 5e7}),
    "Q of 1e9": ({}, _NARROW | {"loaded_q": 1e9}),
    "1 average": ({}, _FINE | {"integration_time": "0.01 s"}),
    "10 averages": ({}, _FINE | {"integration_time": "0.1 s"}),
    "100 averages": ({}, _FINE | {"integration_time": "1 s"}),
}


def comparisons() -> Iterator[Comparison]:
    """Yield each case's fraction of axions found, and its count of false candidates."""
    for name, (spectrometer, scan) in CASES.items():
        spec = load_spec(
            "generic", _DETECTOR | {"spectrometer": spectrometer, "simulator": _SCAN | scan}
        )
        runs = [
            coverage(spec, simulate(spec, seed=seed), axions=_AXIONS // _RUNS, seed=seed)
            for seed in range(_RUNS)
        ]
        note = f"simulated; {_MIN_PERCENT:.1f} to {_MAX_PERCENT} passes"
        yield Comparison(
            f"{name}: found, %",
            (_MIN_PERCENT + _MAX_PERCENT) / 2,
            100 * np.concatenate([run.hit for run in runs]).mean(),
            (_MAX_PERCENT - _MIN_PERCENT) / 2,
            note,
        )
        counts = [candidates_against_threshold(r.result, np.array([_LOW_THRESHOLD])) for r in runs]
        expected = float(sum(count.expected[0] for count in counts))
        yield Comparison(
            f"{name}: past 3σ",
            expected,
            sum(count.observed[0] for count in counts),
            3.5 * np.sqrt(expected),
            "simulated noise, against the count predicted",
        )
