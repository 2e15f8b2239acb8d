"""The fast path against a plain float64 loop, and against itself in other batches."""

import attrs
import numpy as np
import pytest
from numpy.polynomial import Legendre
from scipy import constants as si

import bench
import haloscope as hs

HALF_WIDTH, DEGREE = 500, 4


def plain_baseline(power, bad):
    """Fill each bad bin from the nearest of the staggered windows, then convolve."""
    stride = -(-(2 * HALF_WIDTH + 1) // 5)
    length, bins, filled = 5 * stride, np.arange(len(power)), power.copy()
    starts = np.append(np.arange(0, len(power) - length + 1, stride), len(power) - length)
    nearest = np.clip(np.rint((bins - length // 2) / stride), 0, len(starts) - 1)
    for window in np.unique(nearest[bad]).astype(int):
        good = bins[starts[window] :][:length]
        good, wanted = good[~bad[good]], bins[bad & (nearest == window)]
        filled[wanted] = Legendre.fit(good, power[good], DEGREE)(wanted)
    design = np.vander(np.linspace(-1, 1, 2 * HALF_WIDTH + 1), DEGREE + 1, increasing=True)
    return np.pad(np.convolve(filled, np.linalg.pinv(design)[0], "valid"), HALF_WIDTH, "edge")


def plain_grand(run, result):
    """Return the corrected grand spectrum, given only the result's survey, weights and ξ."""
    survey, grid = result.scan.survey, result.scan.combined.grid
    weighted, weight = np.zeros((2, grid.size + 50))
    band = slice(HALF_WIDTH, -HALF_WIDTH)
    for row, power in enumerate(run.power):
        log = {name: column[row].value for name, column in run.log.items()}
        sigma = (100 * log["integration_time"]) ** -0.5
        power, bad = power.astype(float) / survey.average, survey.flagged.copy()
        for threshold in (20, 6, 6):
            excess = (power / plain_baseline(power, bad) - 1) / sigma
            bad[band] |= np.abs(excess[band]) > threshold
        frequency = log["first_frequency"] + 100 * np.arange(len(power))
        detuning = 2 * log["loaded_q"] * (frequency / log["cavity_frequency"] - 1)
        signal = bench.ksvz_power(log["cavity_frequency"]) / (1 + detuning**2)
        gain = (signal / (si.k * bench.TEMPERATURE * 100 * sigma) * ~bad)[band]
        place = np.rint((frequency[band] - grid.start.value) / 100).astype(int)
        weighted[place] += gain * excess[band]
        weight[place] += gain**2
    line = result.grand.weights.repeat(10)
    size = len(result.grand.snr)
    total = np.correlate(np.pad(weighted, (0, 10)), line)[::10][:size]
    variance = np.correlate(np.pad(weight, (0, 10)), line**2)[::10][:size]
    covered = result.grand.covered
    return total[covered] / np.sqrt(variance[covered]) / result.grand.xi[covered]


@pytest.mark.slow
@pytest.mark.parametrize("time", [900.0, 2e5, 4e6], ids=["15 min", "float32's limit", "float64"])
def test_the_fast_path_agrees_with_a_plain_loop(time):
    def interference(row, frequency):
        lines = np.zeros(len(frequency))
        lines[700:7500:97], lines[3000 + 37 * row] = 8, 60 * (row % 3 == 0)
        return lines

    run = bench.make_run(spectra=40, time=time, knee=1 / 2000, extra=interference)
    run = attrs.evolve(run, power=run.power.astype(np.float32))
    result = hs.analyse(bench.paper_spec(), run)
    assert result.scan.survey.flagged.mean() > 0.05
    assert hs.summarise(result)["outlier_bins"] > 10
    assert np.abs(result.grand.excess[result.grand.covered] - plain_grand(run, result)).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "optimal"])
def test_batch_size_and_workers_change_the_result_only_by_rounding(method):
    spec = hs.load_spec("haystac", {"search.method": method})
    run = hs.simulate(spec, spectra=200, axions=[hs.Axion.parse("5.75 GHz:8", spec)])
    first, *others = (
        hs.analyse(spec, run, executor=hs.Executor(workers=workers, batch_size=size))
        for workers, size in [(1, None), (3, 7), (2, 64)]
    )
    for other in others:
        np.testing.assert_allclose(other.grand.excess, first.grand.excess, atol=2e-3)
        np.testing.assert_allclose(other.grand.snr, first.grand.snr, rtol=1e-4)
        assert other.candidates.index.tolist() == first.candidates.index.tolist()
