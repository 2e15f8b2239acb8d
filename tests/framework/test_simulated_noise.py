"""The simulator's noise, against closed forms and against simulated voltages."""

import numpy as np
import pytest

import bench
import haloscope as hs
import instruments as lab


def moments(power):
    """Return the fractional RMS, and the correlation of bins 1, 2 and 3 apart."""
    noise = power / power.mean() - 1
    return noise.std(), [np.mean(noise[:, k:] * noise[:, :-k]) / noise.var() for k in (1, 2, 3)]


def simulated(table, time):
    scan = {"name": "scan", "bin_width": "1 kHz", "integration_time": f"{time} s", "curvature": 0}
    run = hs.simulate(bench.spec(spectrometer=table, simulator=scan), spectra=16)
    return run.read(np.arange(16)).power.astype(float)


def test_a_hann_window_gives_the_closed_form():
    rms, correlation = moments(simulated({"name": "fft", "window": "hann"}, 1000))
    assert rms == pytest.approx(1e-3, rel=0.015)
    assert correlation == pytest.approx([4 / 9, 1 / 36, 0], abs=0.02)


@pytest.mark.parametrize("case", ["flat-top", "emulated sweep, RBW of 3 points"])
def test_the_noise_is_that_of_the_instrument(case):
    instrument, table, _ = lab.CASES[case]
    rms, correlation = moments(simulated(table, 0.03))
    true_rms, true_correlation = moments(lab.record_run(instrument, time=0.03, spectra=16).power)
    assert rms == pytest.approx(true_rms, rel=0.03)
    assert correlation == pytest.approx(true_correlation, abs=0.04)
