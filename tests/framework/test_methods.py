"""Search methods from a plugin."""

import json

import pytest

import bench
import haloscope as hs

PLUGIN = """
import attrs
import numpy as np

import haloscope as hs


@attrs.frozen(kw_only=True)
class Peak(hs.SearchMethod):
    name = "peak"
    sharpness: float = hs.setting(2.0, above=0)

    def weights(self, template, weight):
        return template.share**self.sharpness


class Broken(hs.SearchMethod):
    name = "broken"

    def weights(self, template, weight):
        return np.ones(3)


haloscope_search_methods = hs.hookimpl(lambda: [Peak, Broken])
"""


@pytest.mark.slow
def test_a_method_from_an_installed_package_runs_and_is_checked(cli, install, tmp_path):
    install("methods", PLUGIN)
    assert "peak, broken" in cli("plugins")
    cli("simulate", "haystac", "--spectra", 20, "--out", tmp_path / "run.h5")
    options = ["--set", "search.method=Peak", "--out", tmp_path / "out", "--no-report"]
    cli("run", "haystac", tmp_path / "run.h5", *options)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["method"] == "peak"
    lines = cli("check-plugin", "methods", status=1).splitlines()
    assert [line.split(":")[0] for line in lines[1:]] == ["pass  peak"] * 3 + ["FAIL  broken"]
    assert "must return finite weights of shape" in lines[-1]


def test_its_options_reach_it_and_its_snr_is_right(install):
    install("methods", PLUGIN)
    run = bench.make_run()
    plain = hs.analyse(bench.spec(search__method="peak", search__options__sharpness=1), run)
    paper = hs.search_again(plain, {"search.method": "ml"})
    assert plain.limit.mean == pytest.approx(paper.limit.mean, rel=1e-9)
    sharp = bench.spec(search__method="peak", search__options__sharpness=3)
    axions = bench.comb(5.741e9, 5.759e9, 237e3, 3)
    ratio = bench.recovery(sharp, axions, spectra=100, step=200e3)
    assert ratio.mean() == pytest.approx(1, abs=0.04)
    with pytest.raises(hs.SpecError, match=r"search\.options\.sharp: .*'sharpness'"):
        bench.spec(search__method="peak", search__options__sharp=3)
    with pytest.raises(hs.SpecError, match=r"search\.method: .*'optimal'"):
        bench.spec(search__method="optimum")
