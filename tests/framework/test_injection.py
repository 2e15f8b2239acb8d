import json

import astropy.units as u
import numpy as np
import pytest

import bench
import haloscope as hs


@pytest.mark.parametrize("shape", ["maxwell-rest", "maxwell-lab"])
@pytest.mark.parametrize("falling", [False, True])
def test_a_software_axion_is_the_papers_signal(shape, falling):
    options = {"spectra": 5, "noise": 0.0, "falling": falling, "jitter": 1.0}
    spec, rows = bench.spec(), np.arange(5)
    quiet = bench.make_run(**options)
    ours = hs.inject(quiet, spec, [hs.Axion.parse(f"5750.1234 MHz:20:{shape}", spec)])
    theirs = bench.make_run(axions=[(5750.1234e6, 20)], shape=shape, **options)
    ours, theirs = (run.read(rows).power / quiet.read(rows).power - 1 for run in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * theirs.max())


@pytest.mark.parametrize(
    "text", ["5.75:3", "5.75 GHz", "5.75 GHz:-1", "5 K:3", "5.75 GHz:3:square"]
)
def test_a_malformed_injection_is_refused(text):
    with pytest.raises(hs.SpecError, match="Write it like"):
        hs.Axion.parse(text, bench.spec())


def test_an_injection_outside_the_run_is_refused():
    with pytest.raises(hs.InputError, match="outside"):
        hs.inject(
            bench.make_run(spectra=2), bench.spec(), [hs.Axion(frequency="5.75 MHz", coupling=3)]
        )


@pytest.mark.slow
def test_injections_into_real_quax_spectra_come_back(measured):
    spec = hs.load_spec("quax")
    run = hs.read_run(spec, measured("quax"))
    quiet, ratios = hs.analyse(spec, run), []
    for frequency in np.random.default_rng(0).uniform(10.35334, 10.35354, 25) * u.GHz:
        index = quiet.grand.index(frequency)
        axion = hs.Axion(frequency=frequency, coupling=quiet.limit.sensitivity[index])
        loud = hs.analyse(spec, hs.inject(run, spec, [axion])).grand
        ratios.append(
            np.array([loud.excess[index], (loud.excess - quiet.grand.excess)[index]]) / 5.1
        )
    with_noise, added = np.mean(ratios, axis=0)
    assert with_noise == pytest.approx(1, abs=0.1)
    assert added == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("confidence", [0.9, 0.95])
def test_coverage(confidence):
    run = {"spectra": 400, "step": 300e3, "knee": 1 / 2000, "seed": int(100 * confidence)}
    quiet = hs.analyse(bench.paper_spec(), bench.make_run(**run))
    frequency = np.array(bench.comb(5.692e9, 5.808e9, 137e3, 0))[:, 0]
    index = quiet.grand.index(frequency * u.Hz)
    axions = list(
        zip(frequency, quiet.limit.at_confidence(confidence).sensitivity[index], strict=True)
    )
    flagged = hs.analyse(bench.paper_spec(), bench.make_run(axions=axions, **run)).limit.open[index]
    assert len(flagged) > 800
    error = np.sqrt(confidence * (1 - confidence) / len(flagged))
    assert confidence - 2 * error < flagged.mean() < confidence + 0.05


@pytest.fixture
def run_file(cli, tmp_path):
    cli("simulate", "haystac", "--spectra", 300, "--out", tmp_path / "run.h5")
    return tmp_path / "run.h5"


def rescan(cli, tmp_path, *options, status=0):
    cli("rescan", "plan", tmp_path / "a", "--out", tmp_path / "plan")
    cli("simulate", "haystac", "--plan", tmp_path / "plan", "--out", tmp_path / "again.h5")
    arguments = [tmp_path / "a", tmp_path / "again.h5", "--out", tmp_path / "b", "--no-report"]
    return cli("rescan", "run", *arguments, *options, status=status)


@pytest.mark.slow
def test_an_injection_spares_the_input_is_declared_and_persists(cli, tmp_path, run_file):
    before = run_file.read_bytes()
    options = ["--out", tmp_path / "a", "--no-report", "--inject", "5.751 GHz:4"]
    assert "INJECTED" in cli("run", "haystac", run_file, *options)
    assert run_file.read_bytes() == before
    assert "INJECTED" in (tmp_path / "a" / "limit.txt").read_text()
    assert "5.751000 GHz persistent" in rescan(cli, tmp_path)


@pytest.mark.slow
def test_a_blind_search(cli, tmp_path, run_file):
    secret, wrong = tmp_path / "secret", tmp_path / "wrong"
    secret.write_text("tangerine owl\n")
    wrong.write_text("tangerine")
    printed = cli(
        "run", "haystac", run_file, "--out", tmp_path / "a", "--no-report", "--blind", secret
    )
    assert "BLIND" in printed
    axions = hs.reveal(tmp_path / "a", "tangerine owl")
    assert (
        json.loads((tmp_path / "a" / "summary.json").read_text())["provenance"]["injections"] == []
    )
    for path in (tmp_path / "a").iterdir():
        data = path.read_bytes()
        assert b"tangerine" not in data
        for value in (axions[0].frequency.value, axions[0].coupling):
            assert repr(float(value))[:12].encode() not in data
            assert np.float64(value).tobytes() not in data
    assert "needs the same secret" in rescan(cli, tmp_path, status=2)
    assert "not the secret" in cli("reveal", tmp_path / "a", "--blind", wrong, status=2)
    rescan(cli, tmp_path, "--blind", secret)
    assert cli("reveal", tmp_path / "b", "--blind", secret).count("persistent") == len(axions)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "optimal"])
@pytest.mark.parametrize("jitter", [0.0, 1.0])
def test_coverage_in_bins_wider_than_the_line(method, jitter):
    spec = bench.spec(search__method=method, baseline__half_width=30)
    run = {"spectra": 8000, "step": 400e3, "width": 2e4, "bins": 160, "jitter": jitter}
    quiet = hs.analyse(spec, bench.make_run(**run))
    frequency = np.array(bench.comb(4.2e9, 7.3e9, 1.37e6, 0))[:, 0]
    index = quiet.grand.index(frequency * u.Hz)
    axions = list(zip(frequency, quiet.limit.sensitivity[index], strict=True))
    found = hs.analyse(spec, bench.make_run(axions=axions, **run)).limit.open[index]
    error = np.sqrt(0.95 * 0.05 / len(found))
    assert 0.95 - 2.5 * error < found.mean() < 0.98
