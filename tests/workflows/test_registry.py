"""A model defined in a notebook works in every workflow."""

import astropy.units as u
import numpy as np
import pytest

import haloscope as hs


class Box(hs.Lineshape):
    name = "box"

    def cdf(self, offset, rest_frequency):
        return np.minimum((offset / (3 * u.kHz)).to_value(u.one), 1)


class Notebook:
    @hs.hookimpl
    def haloscope_lineshapes(self):
        return [Box]


REGISTRY = hs.Registry.installed(notebook=Notebook())
SETTINGS = {
    "detector": {"magnetic_field": "8 T", "volume": "1.2 L"},
    "blind": {"fewest": 1, "most": 1, "weakest": 9, "strongest": 10},
    "simulator.spectra": 30,
}


@pytest.fixture(scope="module")
def result():
    spec = hs.load_spec("generic", SETTINGS, lineshape="box", registry=REGISTRY)
    return hs.analyse(spec, hs.blind(hs.simulate(spec), spec, "secret"))


@pytest.mark.slow
def test_the_result_carries_it(result):
    assert hs.search_again(result, {"search.method": "gls"}).limit.lineshape == "box"
    assert hs.diagnostics.figures_of_merit(result).contained > 0.9
    assert hs.diagnostics.lineshape_mismatch(result, Box()).zeta == pytest.approx(1)
    assert 0.8 < hs.diagnostics.standard_against_ideal(result, trials=50).xi < 1.1
    assert hs.rescan_snr(result, 28) == pytest.approx(5.03, abs=0.1)
    assert hs.rescan_time(result, 4.2 * u.GHz, 3, 1) > 0 * u.s
    assert [type(axion.lineshape) for axion in hs.reveal(result, "secret")] == [Box]
    run = hs.simulate(result.load_spec(), plan=hs.plan_rescan(result))
    final = hs.analyse_rescan(result, run, secret="secret")
    assert final.verdicts[result.candidates.excess.argmax()].status == "persistent"
    assert len(hs.plan_rescan(final)) >= 1


def test_a_stored_result_is_given_it_again(result, tmp_path):
    hs.write_result(result, tmp_path, report=False)
    with pytest.raises(hs.SpecError, match="unknown lineshape 'box'"):
        hs.plan_rescan(tmp_path)
    run = hs.simulate(result.load_spec(), plan=hs.plan_rescan(tmp_path, registry=REGISTRY))
    assert hs.analyse_rescan(tmp_path, run, secret="secret", registry=REGISTRY).rescans
    assert len(hs.reveal(tmp_path, "secret", registry=REGISTRY)) == 1
    assert hs.read_result(tmp_path, registry=REGISTRY).load_spec().lineshape.name == "box"
