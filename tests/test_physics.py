"""Published and closed-form values."""

import astropy.units as u
import numpy as np
import pytest

import bench
import haloscope as hs


@pytest.fixture(scope="module")
def run():
    return bench.make_run(spectra=4, fixed_lo=True, step=0.0)


def test_conversion_energy_and_ksvz_power(run):
    spec = hs.load_spec("haystac")
    assert hs.physics.conversion_energy(spec).to_value(u.J) * 1e37 == pytest.approx(2.635, abs=2e-3)
    power = hs.physics.cavity_power(run.read(np.arange(1)), spec).to_value(u.W).max()
    assert power * 1e24 == pytest.approx(5.81, abs=0.005)
    assert power / bench.ksvz_power(5.75e9) == pytest.approx(1, abs=1e-5)


def test_the_lattice_qcd_scale_gives_eleven_percent_more_power():
    specs = [hs.load_spec("haystac", {"theory.qcd_scale": f"{x} MeV"}) for x in (75.6, 77.6)]
    lattice, paper = map(hs.physics.conversion_energy, specs)
    assert float(lattice / paper) == pytest.approx(1.11, abs=0.001)


def test_ksvz_coupling():
    coupling = hs.physics.ksvz_coupling(5.75 * u.GHz, 77.6 * u.MeV)
    assert coupling.to_value(u.GeV**-1) * 1e15 == pytest.approx(8.90, abs=0.005)


@pytest.mark.parametrize("name", ["maxwell-rest", "maxwell-lab"])
def test_lineshapes_integrate_the_published_densities(name):
    offset = np.linspace(0, 30e3, 200)
    ours = bench.spec(lineshape__name=name).lineshape.cdf(offset * u.Hz, 5.75 * u.GHz)
    np.testing.assert_allclose(ours, bench.line_cdf(5.75e9, name)(offset), atol=2e-5)


def test_mean_weights_and_the_default_window_are_the_papers(run):
    grand = hs.analyse(bench.spec(), run).grand
    assert (grand.window.rebin, grand.window.length, grand.window.misalignment) == (10, 5, 0.7)
    assert grand.reach == 4
    np.testing.assert_allclose(grand.weights, [0.994, 1.404, 1.012, 0.643, 0.388], atol=1e-3)


@pytest.mark.parametrize(
    ("half_width", "degree", "xi", "eta"), [(500, 4, 0.922, 0.902), (300, 6, 0.814, 0.778)]
)
def test_xi_and_eta_of_the_papers_filters(run, half_width, degree, xi, eta):
    spec = bench.paper_spec(baseline__half_width=half_width, baseline__degree=degree)
    result = hs.analyse(spec, run)
    summary = hs.summarise(result)
    # The reference counts ξ from the processed bins' own spread; ours, from the radiometer's.
    processed = np.sqrt(result.scan.combined.response.covariance.max())
    assert summary["xi"] / processed == pytest.approx(xi, abs=0.001)
    assert summary["eta"] == pytest.approx(eta, abs=0.001)
