import os
import subprocess
import sys

import pytest

BROKEN = """
import astropy.units as u
import attrs
import numpy as np

import haloscope as hs
from haloscope.builtin.baselines import SavitzkyGolay


class WrongUnit(hs.NoiseModel):
    name = "wrong-unit"

    def temperature(self, spectra):
        return 1e-23 * u.J


class WrongShape(hs.PowerModel):
    name = "wrong-shape"

    def power(self, spectra, spec):
        return 1e-28 * u.W * spectra.log["loaded_q"]


class Unnormalised(hs.Lineshape):
    name = "unnormalised"

    def cdf(self, offset, rest_frequency):
        return 2 * np.minimum((offset / (3 * u.kHz)).to_value(""), 1)


class Unitless(hs.Lineshape):
    name = "unitless"

    def cdf(self, offset, rest_frequency):
        return np.minimum(offset.value / 3000, 1)


class FalseResponse(SavitzkyGolay):
    name = "false-response"

    def estimate(self, spectra):
        wider = SavitzkyGolay(half_width=int(1.5 * self.half_width)).estimate(spectra)
        return hs.Baseline(super().estimate(spectra).level, wider.response)


class Blind(SavitzkyGolay):
    name = "ignores-masks"

    def estimate(self, spectra):
        return super().estimate(attrs.evolve(spectra, bad=np.zeros_like(spectra.bad)))


class Deaf(hs.ScanSimulator):
    name = "deaf"

    def simulate(self, request):
        return super().simulate(attrs.evolve(request, axions=()))


haloscope_noise_models = hs.hookimpl(lambda: [WrongUnit])
haloscope_power_models = hs.hookimpl(lambda: [WrongShape])
haloscope_lineshapes = hs.hookimpl(lambda: [Unnormalised, Unitless])
haloscope_baselines = hs.hookimpl(lambda: [FalseResponse, Blind])
haloscope_simulators = hs.hookimpl(lambda: [Deaf])
haloscope_specs = hs.hookimpl(lambda: {"deaf": 'simulator.name = "deaf"'})
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["core", "haystac", "quax", "admx"])
def test_bundled_plugins_pass(cli, name):
    printed = cli("check-plugin", name)
    assert all(f": {check}:" in printed for check in ("response", "noise", "injection"))


@pytest.mark.slow
def test_broken_plugins_fail_with_the_reason(cli, install):
    install("faulty", BROKEN)
    failed = [
        line for line in cli("check-plugin", "faulty", status=1).splitlines() if "FAIL" in line
    ]
    expected = {
        "wrong-unit": "in a unit such as K, not J",
        "wrong-shape": "spectra.column",
        "unnormalised": "ends at 2",
        "unitless": "changes with the units",
        "false-response": "the response is false",
        "ignores-masks": "marked bad move",
        "deaf": "adds the axions",
    }
    for name, words in expected.items():
        assert any(f"{name}:" in line and words in line for line in failed), (name, failed)
    assert len(failed) == len(expected)


@pytest.mark.slow
def test_a_generated_plugin_installs_unedited_and_works(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("new-plugin", "my-cavity")
    assert "already exists" in cli("new-plugin", "my-cavity", status=2)
    assert "already uses" in cli("new-plugin", "quax", status=2)
    assert "letters" in cli("new-plugin", "../up", status=2)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, "-m", *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    python("pip", "install", *offline, "--target", "site", "./my-cavity")
    assert "2 passed" in python("pytest", "-q", "my-cavity/tests")
    python("haloscope", "simulate", "my-cavity", "--out", "run.h5")
    assert "Mean limit" in python(
        "haloscope", "run", "my-cavity", "run.h5", "--out", "o", "--no-report"
    )
