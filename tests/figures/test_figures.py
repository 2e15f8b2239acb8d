import astropy.units as u
import numpy as np
import pytest
from matplotlib.figure import Figure

import haloscope as hs
from haloscope.figures.style import thin


@pytest.fixture(scope="module")
def result():
    spec = hs.load_spec("haystac")
    axions = [hs.Axion.parse("5.7503 GHz:4", spec)]
    return hs.analyse(spec, hs.simulate(spec, spectra=300, axions=axions))


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


@pytest.mark.parametrize("name", sorted(set(hs.figures.__all__) - {"veto", "depth", "calibration"}))
def test_each_figure_draws_on_the_axes_given_and_says_simulated(result, name):
    ax = Figure().add_subplot()
    assert getattr(hs.figures, name)(result, ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()
    if box := ax.get_legend():
        assert box.get_window_extent().y1 < ax.get_window_extent().y0
    marks = box.get_title().get_text().lower() if name == "exclusion" else ax.get_title("right")
    assert marks == "simulated data, injected signals"


def test_the_limit_plot_has_the_published_ksvz_line_and_marks_open_candidates(result):
    ax = hs.figures.limit(result)
    assert np.interp(5.75, *line(ax, "KSVZ")) == pytest.approx(8.90e-15, rel=2e-3, abs=0)
    assert np.interp(5.75, *line(ax, "DFSZ")) == pytest.approx(3.30e-15, rel=2e-3, abs=0)
    marked = line(ax, "open candidates")[0]
    np.testing.assert_allclose(marked, result.candidates.frequency.to_value(u.GHz))


def test_published_limits_are_overlaid_where_they_belong(result, measured):
    ax = hs.figures.limit(result, overlay=sorted(measured("limits").glob("*.txt")))
    gigahertz, coupling = line(ax, "HAYSTAC_highres")
    assert np.nanmedian(coupling[gigahertz > 5.695]) == pytest.approx(2.1e-14, rel=0.15, abs=0)
    gigahertz, coupling = line(ax, "QUAX4")
    assert np.median(gigahertz) == pytest.approx(10.3534, abs=1e-3)
    assert np.nanmax(coupling) < 1e-10
    assert ax.get_xlim()[0] < 0.68 < 10.353 < ax.get_xlim()[1]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# m_a [eV]  g [GeV^-1]\n2.3e-5 1\n2.3e-5 2e-14\n2.4e-5 3e-14\n", "utf-8"),
        ("Mass [µeV];g [1/GeV]\r\n23;1\r\n23;2,0e-14\r\n24;3,0e-14\r\n", "utf-16"),
    ],
)
def test_an_overlay_reads_however_it_was_saved(result, tmp_path, text, encoding):
    (tmp_path / "$ours$.txt").write_text(text, encoding=encoding)
    gigahertz, coupling = line(hs.figures.limit(result, overlay=tmp_path / "$ours$.txt"), "$ours$")
    np.testing.assert_allclose(gigahertz, [5.56138, 5.56138, 5.80317], rtol=1e-5)
    np.testing.assert_allclose(coupling, [np.nan, 2e-14, 3e-14])


@pytest.mark.parametrize("options", [{"kind": "dark-photon"}, {"relative_to": "KSVZ"}])
def test_another_kind_of_limit_is_not_overlaid(result, tmp_path, options):
    hs.limit_curve(result, **options).write(tmp_path / "other.txt")
    with pytest.raises(hs.InputError, match="g_aγγ"):
        hs.figures.limit(result, overlay=[tmp_path / "other.txt"])


def test_thinning_keeps_peaks_and_gaps():
    values = np.random.default_rng(0).standard_normal(10**6)
    values[[12345, 700001]], values[400000], values[900000:900100] = (9, -8), np.nan, np.inf
    x, y = thin(np.arange(len(values)), values)
    assert len(x) < 6000
    assert {12345, 700001, 399999, 400000, 400001, 899999, 900100} <= set(x)
    np.testing.assert_array_equal(y, values[x])


def test_a_wrong_choice_lists_the_right_ones(result):
    with pytest.raises(hs.SpecError, match="Did you mean 'loaded_q'"):
        hs.figures.parameter(result, name="loaded")
    with pytest.raises(hs.SpecError, match="none is number 99"):
        hs.figures.candidate(result, number=99)
