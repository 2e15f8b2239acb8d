"""What a notebook shows: summaries, tables, and a spectrum at each stage."""

import html
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
import pytest
from astropy.table import QTable
from scipy.stats import norm

import bench
import haloscope as hs

TEXT = "<script>x</script> & " + "long " * 900
AXION = 5.7500123e9


@pytest.fixture(scope="module")
def spec():
    detector = {f"power__{name}": v for name, v in bench.CAVITY.items()}
    return bench.spec(title=TEXT), bench.spec(**detector, noise__system_temperature="1 K")


@pytest.fixture(scope="module")
def run():
    made = bench.make_run(spectra=30, bins=4000, axions=[(AXION, 9)])
    return attrs.evolve(made, origin=hs.Origin(name=TEXT, simulated=True))


@pytest.fixture(scope="module")
def result(spec, run):
    return hs.analyse(spec[0], run)


def test_summaries_are_short_and_keep_text_as_text(spec, run, result):
    many = hs.search_again(result, {"search.threshold": 1})
    old = hs.read_result(Path(__file__).parents[1] / "fixtures" / "version-1")
    forecast = hs.forecast(spec[1], "5.7 GHz", "5.8 GHz", coupling=5)
    parts = [
        part
        for r in (result, many, old)
        for part in (r, r.grand, r.candidates, r.limit, hs.plan_rescan(r), hs.limit_curve(r))
    ]
    for item in (spec[0], hs.load_spec("haystac"), run, result.scan, forecast, *parts):
        assert 20 < len(repr(item)) < 1500
        assert "<script>" not in item._repr_html_()
    for item in (spec[0], run, result):
        assert html.escape(TEXT[:30]) in item._repr_html_()
    for item in (run, *parts):
        assert "SIMULATED DATA" in repr(item)
    assert "7.5 h" in repr(run)


def test_an_untrusted_limit_states_no_confidence_anywhere():
    result = hs.analyse(bench.spec(), bench.make_run(spectra=10, bins=3000, noise=0.5))
    for item in (result, result.limit, hs.limit_curve(result)):
        assert "NOT TRUSTED" in repr(item)
        assert "95%" not in repr(item)
    assert "confidence" not in repr(result.limit)
    assert result.limit.to_table().meta["confidence"] is None


def test_tables_have_units_and_agree_with_the_files(result, run, tmp_path):
    hs.write_result(result, tmp_path, report=False)
    written = QTable.read(tmp_path / "grand.ecsv")
    rows = result.grand.index(written["frequency"])
    np.testing.assert_allclose(
        result.grand.to_table()["excess"][rows], written["excess"], atol=1e-5
    )
    assert u.allclose(result.limit.to_table()["g_agg"][rows], written["g_agg"])
    assert run.to_table()["system_temperature"].unit == u.K
    assert len(result.scan.to_table()) == len(run.log.to_table()) == 30
    assert hs.plan_rescan(result).to_table()["cavity_frequency"].unit.is_equivalent(u.Hz)


def test_a_candidates_coupling_is_the_axions(result):
    best = max(result.candidates.to_table(), key=lambda row: row["excess"])
    assert best["implied_coupling"] == pytest.approx(9, rel=1.7 / best["excess"] + 0.03)


def test_the_global_significance_is_the_chance_in_noise(result):
    """The highest bin of noise with the grand spectrum's correlation, drawn many times."""
    grand, bins = result.grand, result.grand.covered.sum()
    rho = np.zeros(2 * bins)
    rho[: len(grand.correlation)], rho[: -len(grand.correlation) : -1] = (
        grand.correlation,
        grand.correlation[1:],
    )
    white = np.fft.rfft(np.random.default_rng(0).standard_normal((4000, 2 * bins)))
    highest = np.fft.irfft(white * np.sqrt(np.abs(np.fft.rfft(rho))))[:, :bins].max(axis=1)
    one = attrs.evolve(
        result.candidates, excess=np.full(len(result.candidates), 3.8), coupling=np.zeros(0)
    )
    stated = attrs.evolve(result, candidates=one).candidates.global_significance[0]
    assert norm.sf(stated) == pytest.approx(np.mean(highest > 3.8), rel=0.25)


def test_each_stage_follows_from_the_one_before(result, run):
    raw, normalised, processed, rescaled = (
        hs.spectrum(result, stage, data=run, row=3)
        for stage in ("raw", "normalised", "processed", "rescaled")
    )
    np.testing.assert_array_equal(raw["power"], run.power[3])
    band = np.isin(normalised["frequency"].round(), processed["frequency"].round())
    excess = (normalised["power"] / normalised["baseline"] - 1)[band] * np.sqrt(100 * 900)
    np.testing.assert_allclose(processed["excess"], excess, atol=1e-3)
    np.testing.assert_allclose(rescaled["excess"] / rescaled["sigma"], excess, atol=1e-3)
    again = hs.spectrum(result, data=run, row=result.scan.sample.row)
    np.testing.assert_allclose(hs.spectrum(result)["excess"], again["excess"], atol=1e-3)
    for stage in ("combined", "grand"):
        table = hs.spectrum(result, stage)
        assert table["frequency"][np.nanargmax(table["excess"])].value == pytest.approx(
            AXION, abs=4e3
        )
    with pytest.raises(hs.InputError, match="not the one run"):
        hs.spectrum(result, data=bench.make_run(spectra=30, bins=4000, seed=1), row=3)


def test_the_waterfall_shows_where_a_spectrum_is_bad():
    def bump(row, frequency):
        return 2.0 * (row == 7) * (np.abs(np.arange(len(frequency)) - 3000) < 15)

    run = bench.make_run(spectra=12, bins=4000, extra=bump)
    scan = hs.analyse(bench.paper_spec(), run).scan
    row, column = np.unravel_index(np.nanargmax(scan.waterfall), scan.waterfall.shape)
    assert (row, column / scan.waterfall.shape[1]) == pytest.approx((7, 2500 / 3000), abs=0.02)
    assert np.nanstd(scan.waterfall[:7]) == pytest.approx(1, abs=0.1)
