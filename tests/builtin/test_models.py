"""Every lineshape with every filter."""

import astropy.units as u
import numpy as np
import pytest
from scipy.stats import ncx2

import bench
import haloscope as hs


def cold_flow(offset, rest):
    return ncx2.cdf(2 * np.maximum(offset, 0) / rest * (299792.458 / 10) ** 2, 3, 900)


def triangle(offset, rest):
    return 1 - (1 - np.clip(offset / (1e-6 * rest), 0, 1)) ** 2


SHAPES = {
    "maxwell-rest": ("maxwell-rest", {}),
    "maxwell-lab": ("maxwell-lab", {}),
    "n-body": ("n-body", {}),
    "cold-flow": (cold_flow, {}),
    "table": (triangle, {"offsets": [0, 1e-6], "densities": [7, 0]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["savitzky-golay", "pade", "polynomial", "none"])
@pytest.mark.parametrize("lineshape", SHAPES)
def test_unit_normal_noise_and_the_predicted_snr(lineshape, baseline):
    shape, settings = SHAPES[lineshape]
    spec = bench.spec(
        lineshape={"name": lineshape, **settings},
        baseline={"name": baseline},
        interference__average_baseline=False,
    )
    # Short spectra, so that even a fit to the whole band takes a share that a test can see.
    run = {"spectra": 150, "bins": 600, "width": 500.0, "step": 310e3, "shape": shape}
    run["curvature"] = 0.0 if baseline == "none" else 0.1
    grand = hs.analyse(spec, bench.make_run(**run)).grand
    assert np.std(grand.excess[grand.covered]) == pytest.approx(1, abs=3.5 * grand.spread_error)
    assert np.median(grand.eta[grand.covered]) < 0.999
    offsets = np.random.default_rng(0).uniform(-90e3, 90e3, 150)
    axions = [(5.75e9 + (i - 74.5) * 310e3 + offset, 3) for i, offset in enumerate(offsets)]
    assert bench.recovery(spec, axions, **run).mean() == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("baseline", ["pade", "polynomial", "none"])
@pytest.mark.parametrize("coupling", [10, 30, 300])
def test_no_filter_swallows_a_strong_axion(baseline, coupling):
    run = {"spectra": 20, "bins": 2000, "fixed_lo": True, "step": 1e3, "curvature": 0.0}
    data = bench.make_run(axions=[(5.75002e9, coupling)], **run)
    result = hs.analyse(bench.spec(baseline={"name": baseline}), data)
    assert result.limit.open[result.grand.index(5.75002 * u.GHz)]


def test_a_table_is_read_from_a_file_and_kept_in_the_spec(tmp_path):
    (tmp_path / "line.csv").write_text("density;offset [kHz]\n0;5,75\n7;0\n")
    (tmp_path / "spec.toml").write_text(
        'experiment = "haystac"\n[lineshape]\nname = "table"\nfile = "line.csv"\n'
        'frequency = "5.75 GHz"'
    )
    stored = hs.load_spec(tmp_path / "spec.toml").to_dict()
    (tmp_path / "line.csv").write_text("0 7\n5750 0\n")
    offset = np.linspace(0, 9e3, 50)
    ours = hs.load_spec(stored).lineshape.cdf(offset * u.Hz, 7 * u.GHz)
    np.testing.assert_allclose(ours, triangle(offset, 7e9), atol=1e-12)
    with pytest.raises(hs.SpecError, match=r"line\.csv.*name their unit"):
        hs.load_spec(tmp_path / "spec.toml")
