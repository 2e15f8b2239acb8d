"""Plugins, installed as a user's would be: through an entry point."""

import json

import pytest

import haloscope as hs

TOY = '''
import astropy.units as u
import attrs
import numpy as np
from scipy.ndimage import uniform_filter1d

import haloscope as hs


@attrs.frozen
class Power(hs.PowerModel):
    name = "toy"
    peak: u.Quantity = hs.setting("5e-24 W", unit="W")

    def power(self, spectra, spec):
        return self.peak * hs.physics.lorentzian(spectra)


class Noise(hs.NoiseModel):
    name = "toy"

    def temperature(self, spectra):
        return 800 * u.mK


class FirstThree(hs.Cut):
    name = "warm-up"

    def apply(self, run):
        return hs.Findings(cuts={"warm-up": np.arange(len(run)) < 3})


class Box(hs.Lineshape):
    name = "box"

    def cdf(self, offset, rest_frequency):
        return np.minimum((offset / (3 * u.kHz)).to_value(u.one), 1)


class Mean(hs.BaselineFilter):
    """A moving mean that states no response."""

    name = "mean"
    buffer = 150

    def estimate(self, spectra):
        good = (~spectra.bad).astype(float)
        total = uniform_filter1d(spectra.power * good, 301)
        return hs.Baseline(total / uniform_filter1d(good, 301))


class Reader(hs.Reader):
    name = "toy"

    def read(self, paths):
        made = hs.simulate("toy", spectra=int(paths[0].read_text()))
        return attrs.evolve(made, origin=hs.Origin(files=tuple(paths)))


class Simulator(hs.ScanSimulator):
    name = "toy"


SPEC = """
detector = { magnetic_field = "1 T", volume = "1 L" }
power.name = "toy"
noise.name = "toy"
lineshape.name = "box"
baseline.name = "mean"
reader.name = "toy"
simulator = { name = "toy", curvature = 0.01 }
[cuts.warm-up]
"""

haloscope_power_models = hs.hookimpl(lambda: [Power])
haloscope_noise_models = hs.hookimpl(lambda: [Noise])
haloscope_cuts = hs.hookimpl(lambda: [FirstThree])
haloscope_lineshapes = hs.hookimpl(lambda: [Box])
haloscope_baselines = hs.hookimpl(lambda: [Mean])
haloscope_readers = hs.hookimpl(lambda: [Reader])
haloscope_simulators = hs.hookimpl(lambda: [Simulator])
haloscope_specs = hs.hookimpl(lambda: {"toy": SPEC})
'''


@pytest.mark.slow
def test_a_throwaway_plugin_supplies_every_hook(cli, install, tmp_path):
    install("toybox", TOY)
    (tmp_path / "count.txt").write_text("400")
    cli("run", "toy", tmp_path / "count.txt", "--out", tmp_path / "a", "--no-report")
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())
    assert summary["cuts"] == {"warm-up": 3}
    assert summary["provenance"]["plugins"]["toybox"] == "1.0"
    assert "Monte Carlo" in summary["notes"][0]
    assert summary["warnings"] == []
    mean = {"baseline.name": "savitzky-golay", "baseline.half_width": 150, "baseline.degree": 0}
    stated = hs.summarise(hs.analyse(hs.load_spec("toy", mean), tmp_path / "count.txt"))
    assert summary["xi"] == pytest.approx(stated["xi"], abs=0.003)
    assert summary["eta"] == pytest.approx(stated["eta"], abs=0.003)

    cli("simulate", "toy", "--out", tmp_path / "run.h5", "--inject", "4.2 GHz:8")
    cli("run", "toy", tmp_path / "run.h5", "--out", tmp_path / "b", "--no-report")
    assert hs.read_result(tmp_path / "b").candidates.excess.max() > 20


def test_a_misspelt_hook_is_caught():
    class Plugin:
        @hs.hookimpl
        def haloscope_lineshape(self):
            return []

    with pytest.raises(hs.PluginError, match=r"haloscope_lineshape'.*haloscope_lineshapes"):
        hs.Registry.installed(mine=Plugin())


def test_a_broken_plugin_stops_only_the_runs_that_need_it(cli, install, tmp_path):
    install("broken", "import no_such_module")
    assert "No module named 'no_such_module'" in cli("plugins")
    cli("simulate", "haystac", "--spectra", 2, "--out", tmp_path / "run.h5")
    error = cli("simulate", "broken", "--out", tmp_path / "run.h5", status=2)
    assert "no_such_module" in error


def test_two_plugins_that_offer_one_name_are_both_named(cli, install):
    install("first", TOY)
    install("second", TOY)
    for command in (["plugins"], ["spec", "toy"]):
        assert "both first (first) and second (second)" in cli(*command, status=2)
    assert hs.load_spec("haystac").experiment == "haystac"
