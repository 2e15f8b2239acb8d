import astropy.units as u
import pytest

import haloscope as hs


@pytest.mark.parametrize("name", ["haystac", "quax", "admx"])
def test_a_printed_spec_and_a_resolved_spec_load_unchanged(cli, tmp_path, name):
    (tmp_path / "mine.toml").write_text(cli("spec", name))
    spec = hs.load_spec(name)
    assert hs.load_spec(tmp_path / "mine.toml").to_dict() == spec.to_dict()
    assert hs.load_spec(spec.to_dict()).to_dict() == spec.to_dict()


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("serch.rebin", 3, ["serch", "Did you mean 'search'", "baseline"]),
        ("search.rebbin", 3, ["search.rebbin", "Did you mean 'rebin'", "window"]),
        ("lineshape.name", "maxwel", ["lineshape.name", "maxwell-lab", "maxwell-rest"]),
        ("search.method", "best", ["search.method", "ml"]),
        ("detector.volume", 1.5, ["detector.volume", "no unit", "L"]),
        ("detector.volume", "1.5", ["detector.volume", "no unit"]),
        ("detector.volume", "1.5 T", ["detector.volume", "wrong dimension", "volume"]),
        ("detector.volume", "1.5 bathtubs", ["detector.volume", "unknown unit"]),
        ("detector.volume", "-1 L", ["detector.volume", "above 0"]),
        ("detector.volume", "1,545 L", ["detector.volume", "ambiguous"]),
        ("detector.efficiency", 87, ["detector.efficiency", "at most 1"]),
        ("search.rebin", 2.5, ["search.rebin", "whole number"]),
        ("search.confidence", float("nan"), ["search.confidence", "finite"]),
        ("baseline", "none", ["baseline", "table"]),
        ("baseline.half_width", 2, ["baseline.half_width", "no signal"]),
        ("masks", [{"start": "6 GHz", "stop": "5 GHz"}], ["masks[0].stop"]),
    ],
)
def test_errors_name_the_field_and_the_choices(key, value, words):
    with pytest.raises(hs.SpecError) as error:
        hs.load_spec("haystac", {key: value})
    assert all(word in str(error.value) for word in words), error.value


def test_a_file_overrides_its_experiments_defaults(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('experiment = "haystac"\n[detector]\nvolume = "2000 cm3"\n')
    spec = hs.load_spec(path, baseline="quax")
    assert u.isclose(spec.detector.volume, 2 * u.L)
    assert spec.detector.magnetic_field == 9 * u.T
    assert spec.to_dict()["baseline"] == {"name": "quax"}


def test_a_bare_number_in_a_runs_log_is_refused():
    log = {"first_frequency": [5e9], "integration_time": [1] * u.s}
    with pytest.raises(hs.InputError, match="'first_frequency' needs a unit"):
        hs.Run(power=[[1.0] * 10] * u.one, step=1 * u.Hz, log=log)
