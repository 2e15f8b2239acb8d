"""Logged averages, windowed readout of a narrow cavity, and masks on spectra of mixed binning."""

import astropy.units as u
import attrs
import numpy as np
import pytest
from scipy import linalg, signal

import bench
import haloscope as hs
import instruments as lab

HANN = {"name": "fft", "window": "hann"}


@pytest.mark.parametrize(
    ("instrument", "table", "averages"),
    [
        (lab.filter_bank(1), {}, 100),
        # 0.1 s holds 100 segments of 1 ms end to end, and 199 that overlap by half.
        (lab.fft_analyser("hann", 0.5), HANN | {"overlap": 0.5}, 199),
        # A Gaussian filter gives √(π / (2 ln 2)) × RBW independent samples a second.
        (lab.swept_analyser(3e3), {"name": "swept", "rbw": "3 kHz"}, 451.6),
    ],
    ids=["ideal", "fft", "swept"],
)
def test_averages_stand_for_the_integration_time(instrument, table, averages):
    timed = lab.record_run(instrument, time=0.1, bins=1024, spectra=4)
    log = {name: column for name, column in timed.log.items() if name != "integration_time"}
    counted = attrs.evolve(timed, log=log | {"averages": np.full(4, averages)})
    result, same = (hs.analyse(bench.spec(spectrometer=table), run) for run in (counted, timed))
    assert u.allclose(result.scan.log["integration_time"], 0.1 * u.s, rtol=1e-3)
    np.testing.assert_allclose(result.grand.snr, same.grand.snr, rtol=1e-3)
    assert result.scan.log["bin_noise"][0].value == pytest.approx(
        timed.power.std() / timed.power.mean(), rel=0.06
    )


def windowed(window, parts=8):
    """Return a noiseless FFT analyser: the spectral density, convolved with the window's |FT|²."""
    response = np.abs(np.fft.fft(signal.get_window(window, 256), 256 * parts)) ** 2
    response = np.roll(response, 8 * parts)[: 16 * parts + 1]

    def record(random, density, bins, width, time):
        fine = density(np.arange(bins * parts) * width / parts)
        return 1 + np.convolve(fine - 1, response / response.sum(), "same")[::parts]

    return record


@pytest.mark.slow
@pytest.mark.parametrize(("loaded_q", "step"), [(1e7, 413.0), (1e8, 213.0)])
def test_a_narrow_cavity_through_a_window_has_the_predicted_snr(loaded_q, step):
    """The cavity is 5.75 or 0.575 bins wide, and the line about 30."""
    spec = bench.spec(spectrometer=HANN)
    run = {"loaded_q": loaded_q, "step": step, "width": 100.0, "bins": 512, "spectra": 300}
    run |= {"time": 1e4}
    clean = lab.record_run(windowed("hann"), **run)
    # Under a Hann window, the powers in bins 1 and 2 apart have correlations of 4/9 and 1/36.
    covariance = linalg.toeplitz(np.pad([1, 4 / 9, 1 / 36], (0, 509))) / (100 * 1e4)
    noise = np.random.default_rng(0).standard_normal((300, 512)) @ linalg.cholesky(covariance)
    quiet = hs.analyse(spec, attrs.evolve(clean, power=clean.power + noise))
    assert quiet.trusted
    place = lab.CENTRE + 130.3 * step
    index = quiet.grand.index(place * u.Hz)
    axions = [(place, np.sqrt(3 / quiet.grand.snr[index]))]
    loud = lab.record_run(windowed("hann", 32), axions=axions, **run)
    loud = hs.analyse(spec, attrs.evolve(loud, power=loud.power + noise))
    assert (loud.grand.excess - quiet.grand.excess)[index] == pytest.approx(3, rel=0.08)


@pytest.mark.parametrize(
    ("window", "loaded_q", "trusted"),
    [("hann", 1e8, False), (None, 1e8, True), ("hann", 1e5, True)],
)
def test_an_unresolved_cavity_and_line_are_not_trusted_through_a_window(window, loaded_q, trusted):
    instrument = lab.fft_analyser(window) if window else lab.filter_bank(1)
    run = lab.record_run(
        instrument, loaded_q=loaded_q, width=5e3, bins=256, time=0.04, step=1013.0, spectra=30
    )
    result = hs.analyse(bench.spec(spectrometer=HANN if window else {}), run)
    assert result.trusted == trusted


@pytest.mark.parametrize(("first", "last"), [(0, None), (0, 1), (2, 4), (4, None)])
def test_a_mask_counts_spectra_through_the_whole_of_a_mixed_run(first, last):
    """Each spectrum has its own RF range, and the two kinds of binning alternate in pairs."""
    kinds = [{"bins": 2000}, {"bins": 1000, "width": 200.0}]
    centres = 5.75e9 + 1e6 * np.arange(4)
    pairs = [
        bench.make_run(spectra=2, step=5e5, centre=centre, seed=i, **kinds[i % 2])
        for i, centre in enumerate(centres)
    ]
    run = hs.join_runs(pairs)
    cavity = run.log["cavity_frequency"]
    masks = [
        {"start": f - 15 * u.kHz, "stop": f + 15 * u.kHz, "first": first}
        | ({} if last is None else {"last": last})
        for f in cavity
    ]
    grand = hs.analyse(bench.spec(masks=masks), run).grand
    masked = [first <= row <= (7 if last is None else last) for row in range(8)]
    assert (grand.snr[grand.index(cavity)] == 0).tolist() == masked
    assert (grand.snr[grand.index(cavity + 30 * u.kHz)] > 0).all()
