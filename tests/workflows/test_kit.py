import os
import subprocess
import sys

import attrs
import numpy as np
import pytest

import bench
import haloscope as hs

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

UNFINISHED_READER = """
import haloscope as hs


class Unfinished(hs.Reader):
    name = "unfinished"

    def read(self, paths):
        raise NotImplementedError


haloscope_readers = hs.hookimpl(lambda: [Unfinished])
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["core", "haystac", "quax", "admx"])
def test_bundled_plugins_pass(cli, name):
    printed = cli("check-plugin", name)
    passed = [line for line in printed.splitlines() if line.startswith("pass")]
    for check in ("masking", "batching", "response", "noise", "injection"):
        assert any(f": {check}:" in line for line in passed)
    offers = next(p.offers for p in hs.Registry.installed().plugins if p.name == name)
    for baseline in offers.get("baseline", ()):
        assert any(f" {baseline}: batching:" in line for line in passed)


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
        "unitless": ": normalisation:",
        "false-response": ": response:",
        "ignores-masks": ": masking:",
        "deaf": ": injection:",
    }
    for name, words in expected.items():
        assert any(f"{name}:" in line and words in line for line in failed), (name, failed)
    assert len(failed) == len(expected)


def offering(**hooks):
    """Return a registry with a plugin "mine", whose hooks return these values."""
    methods = {f"haloscope_{k}": hs.hookimpl(lambda _, *, v=v: v) for k, v in hooks.items()}
    return hs.Registry.installed(mine=type("Mine", (), methods)())


def verdicts(checks):
    """Return each check's verdict, by the name of the model or experiment."""
    assert all(check.passed for check in checks if check.skipped)
    return {
        c.name.split(":")[0]: "skipped" if c.skipped else "pass" if c.passed else "FAIL"
        for c in checks
        if c.name != "Loading"
    }


def reader(name, read):
    return type(name, (hs.Reader,), {"name": name, "read": lambda self, paths: read()})


def refuse():
    raise hs.InputError("this is another format")


class Unreadable:
    shape = (2, 64)

    def __getitem__(self, key):
        raise OSError


RUN = bench.make_run(spectra=2, bins=64)
READERS = {
    "good": lambda: RUN,
    "crashes": lambda: 1 / 0,
    "refuses": refuse,
    "no-run": lambda: RUN.power,
    "fails-late": lambda: attrs.evolve(RUN, power=Unreadable()),
    "decibels": lambda: attrs.evolve(RUN, power=10 * np.log10(RUN.power)),
}


@pytest.mark.parametrize("name", READERS)
def test_a_reader_passes_only_by_reading_a_sample(name, tmp_path):
    registry = offering(readers=[reader(name, READERS[name])])
    assert verdicts(hs.check_plugin("mine", registry)) == {name: "skipped"}
    checks = hs.check_plugin("mine", registry, sample=tmp_path)
    assert verdicts(checks) == {name: "pass" if name == "good" else "FAIL"}


def test_a_native_run_file_does_not_vouch_for_a_reader(tmp_path):
    hs.write_run(RUN, tmp_path / "run.h5")
    registry = offering(readers=[reader("crashes", READERS["crashes"])])
    checks = hs.check_plugin("mine", registry, sample=[tmp_path / "run.h5"])
    assert verdicts(checks) == {"crashes": "skipped"}


def test_other_readers_may_refuse_a_sample_but_not_crash(tmp_path):
    expected = {"refuses": "skipped", "good": "pass", "crashes": "FAIL"}
    registry = offering(readers=[reader(name, READERS[name]) for name in expected])
    assert verdicts(hs.check_plugin("mine", registry, sample=tmp_path)) == expected


def test_a_reader_takes_its_settings_from_the_experiment(tmp_path):
    @attrs.frozen
    class Channel(hs.Reader):
        name = "channel"
        channel: int

        def read(self, paths):
            return {2: RUN}[self.channel]

    alone = hs.check_plugin("mine", offering(readers=[Channel]), sample=tmp_path)
    assert verdicts(alone)["channel"] == "skipped"
    registry = offering(readers=[Channel], specs={"lab": 'reader = {name="channel", channel=2}'})
    checks = {c.name: c for c in hs.check_plugin("mine", registry, sample=tmp_path)}
    assert verdicts([checks["lab: reader channel"]]) == {"lab": "pass"}
    assert checks["lab: units and shapes"].skipped  # The experiment has no simulator.


def test_every_offer_that_is_not_tried_is_skipped():
    class Unused(hs.ScanSimulator):
        name = "unused"

    @attrs.frozen
    class NoDefault(hs.NoiseModel):
        name = "no-default"
        kelvin: float

        def temperature(self, spectra):
            raise AssertionError

    class NeedsColumn(hs.NoiseModel):
        name = "needs-column"

        def temperature(self, spectra):
            return spectra.column("thermometer")

    registry = offering(
        simulators=[Unused], noise_models=[NoDefault, NeedsColumn], validations={"paper": list}
    )
    names = ("unused", "no-default", "needs-column", "paper")
    assert verdicts(hs.check_plugin("mine", registry)) == dict.fromkeys(names, "skipped")


def test_the_command_exits_1_on_a_failure_and_not_on_a_skip(cli, install, tmp_path):
    install("unfinished", UNFINISHED_READER)
    assert "skipped  unfinished:" in cli("check-plugin", "unfinished")
    assert "FAIL  unfinished:" in cli("check-plugin", "unfinished", "--sample", tmp_path, status=1)


@pytest.mark.parametrize(
    "leak",
    [
        None,
        lambda s: {"power": s.power * s.power.mean() / s.power.mean(axis=1, keepdims=True)},
        lambda s: {"bad": np.broadcast_to(s.bad.any(axis=0), s.bad.shape)},
        lambda s: {"bad": np.broadcast_to(s.bad[0], s.bad.shape)},
        lambda s: {"start": s.start[np.zeros(len(s.start), int)]},
    ],
    ids=["none", "mean power", "union of masks", "first mask", "first frequency"],
)
def test_a_filter_that_depends_on_its_batch_fails(leak):
    class Filter(hs.BaselineFilter):
        name = "leaky"

        def estimate(self, spectra):
            spectra = attrs.evolve(spectra, **leak(spectra)) if leak else spectra
            x = spectra.detuning.to_value("MHz").astype(float)
            return hs.Baseline(hs.fit_linear(spectra, np.stack([x**0, x, np.cos(9 * x)], -1)).level)

    spec = bench.spec(simulator={"name": "scan", "bins": 2048})
    checks = {check.name: check for check in hs.check_baseline(Filter(), spec)}
    assert checks["leaky: batching"].passed == (leak is None)
    assert checks["leaky: masking"].passed
    assert checks["leaky: response"].skipped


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
