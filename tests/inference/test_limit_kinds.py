"""A plugin can offer a kind of limit, and cannot exclude an open candidate with it."""

import json
import pickle

import astropy.units as u
import attrs
import numpy as np
import pytest
from astropy.table import Table

import bench
import haloscope as hs

PLUGIN = """
import numpy as np
import haloscope as hs

class Flat(hs.LimitKind):
    name = "flat"
    default_confidence = 0.68

    def bounds(self, result, limit, confidence):
        return hs.Bounds(np.full(len(limit.sensitivity), 10 * confidence), remarks=["my remark"])

class Short(hs.LimitKind):
    name = "short"

    def bounds(self, result, limit, confidence):
        return hs.Bounds(np.ones(3))

class WithUnit(hs.LimitKind):
    name = "with-unit"

    def bounds(self, result, limit, confidence):
        return hs.Bounds(limit.physical(limit.sensitivity))

@hs.hookimpl
def haloscope_limits():
    return [Flat, Short, WithUnit]
"""


@pytest.fixture(scope="module")
def result():
    return hs.analyse(bench.spec(), bench.make_run(spectra=10, bins=3000, axions=[(5.75e9, 8)]))


@pytest.fixture
def folder(result, install, tmp_path):
    install("more_limits", PLUGIN)
    hs.write_result(result, tmp_path / "result", report=False)
    return tmp_path / "result"


def test_a_plugins_kind_runs_from_the_command_line_and_is_guarded(cli, folder, tmp_path):
    out = tmp_path / "flat.ecsv"
    printed = cli("limit", folder, "--kind", "FLAT", "--relative-to", "KSVZ", "--out", out)
    assert "confidence: 68%" in printed
    assert "my remark" in printed
    table = Table.read(out)
    excluded = table["frequency"][np.isfinite(table["ksvz"])]
    assert 2e3 < np.abs(excluded - 5.75e9).min() < 1e5
    assert np.median(table["ksvz"]) == pytest.approx(6.8)


def test_bounds_of_the_wrong_shape_or_with_a_unit_are_refused(folder):
    for kind in ("short", "with-unit"):
        with pytest.raises(hs.PluginError, match=kind):
            hs.limit_curve(folder, kind)
    with pytest.raises(hs.SpecError, match="Did you mean 'flat'"):
        hs.limit_curve(folder, "flot")


def test_the_cores_kinds_arrive_through_the_same_hook():
    kinds = ["bayesian", "cls", "dark-photon", "power-constrained", "threshold"]
    assert hs.Registry.installed().names("limit") == kinds


def test_a_curve_states_its_kind_and_confidence(result):
    curve = hs.limit_curve(result, "bayesian", density=0.3 * u.GeV / u.cm**3)
    assert (curve.kind, curve.confidence) == ("bayesian", 0.9)


def test_a_provenance_is_still_a_dict_that_keeps_a_users_own_keys(result, tmp_path):
    assert json.loads(json.dumps(result.provenance))["name"] == result.provenance.name == "run"
    assert pickle.loads(pickle.dumps(result.provenance)).spec == result.provenance["spec"]
    noted = attrs.evolve(result, provenance=result.provenance | {"operator": "night shift"})
    hs.write_result(noted, tmp_path, report=False)
    assert hs.read_result(tmp_path).provenance["operator"] == "night shift"


@pytest.mark.slow
def test_check_plugin_tries_each_kind_of_limit(install):
    install("more_limits", PLUGIN)
    failed = [check.name for check in hs.check_plugin("more_limits") if not check.passed]
    assert [name.partition(":")[0] for name in failed] == ["short", "with-unit"]
