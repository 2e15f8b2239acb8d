"""The limit on real instruments, against voltages that are simulated apart from the package."""

import astropy.units as u
import numpy as np
import pytest

import bench
import haloscope as hs
import instruments as lab

WIDTH = 1 * u.kHz


def spectrometer(**table):
    return bench.spec(spectrometer=table).spectrometer


@pytest.mark.parametrize(
    ("window", "overlap", "variance", "whole"),
    [
        ("none", 0, 1, 1),
        ("hann", 0, 1, 35 / 18),
        ("Hann", 0.5, 0.528, 19 / 18),
        ("Blackman-Harris", 0, 1, 2.763),
        ("flattop", 0, 1, 4.113),
    ],
)
def test_an_ffts_noise_has_the_closed_form(window, overlap, variance, whole):
    model = spectrometer(name="fft", window=window, overlap=overlap)
    found = model.sigma(WIDTH, [100] * u.s)[0] ** 2 * 1e5
    assert found == pytest.approx(variance, rel=2e-3)
    assert found * (2 * model.correlation(WIDTH).sum() - 1) == pytest.approx(whole, rel=2e-3)


@pytest.mark.parametrize(
    ("instrument", "table"),
    [
        (
            lab.fft_analyser(("kaiser", 9), 0.75),
            {"name": "fft", "window": "kaiser 9", "overlap": 0.75},
        ),
        (lab.swept_analyser(3e3), {"name": "swept", "rbw": "3 kHz"}),
        (
            lab.swept_analyser(3e3, emulated=True),
            {"name": "swept", "rbw": "3 kHz", "emulated": True},
        ),
    ],
)
def test_voltages_give_the_stated_noise(instrument, table):
    power = lab.record_run(instrument, time=0.01).power
    model, noise = spectrometer(**table), power / power.mean() - 1
    assert noise.std() == pytest.approx(model.sigma(WIDTH, [0.01] * u.s)[0], rel=0.03)
    expected = np.append(model.correlation(WIDTH), 0)[1]
    assert np.mean(noise[:, 1:] * noise[:, :-1]) / noise.var() == pytest.approx(expected, abs=0.03)


def test_log_averaging_within_a_dwell_scatters_less_than_the_stated_bound():
    """The factor 1.283 is for separate traces. Within one dwell it is √ζ(5/2) = 1.158."""
    plain, log = (lab.record_run(lab.swept_analyser(3e3, log), time=0.03).power for log in (0, 1))
    assert log.mean() / plain.mean() == pytest.approx(10**-0.2507, rel=0.01)
    assert log.std() / log.mean() / (plain.std() / plain.mean()) == pytest.approx(1.158, abs=0.03)


def found_and_margin(result, index):
    # Dozens of axions in one run can scale σ up, which a single real one would not.
    margin = result.grand.excess[index] * result.grand.widening - result.limit.threshold
    return np.column_stack([lab.gives_candidate(result, index), margin])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "count"),
    [
        ("swept, RBW of 3 points", 100),
        ("Hann, bins like the line", 300),
        ("flat-top", 290),
        ("Q of 1e9, 1 Hz bins", 75),
        ("1 average", 230),
    ],
)
def test_axions_at_the_limit_are_found(case, count):
    """The count tells 95% from 87% with 300 axions, and the mean excess usually does with 100.

    To pass the threshold 95% of the time, the excess must average at least 1.645σ above it. The
    count is needed where the signal fluctuates too, since the mean must then be higher.
    """
    scores, quiet = lab.try_case(case, count, score=found_and_margin)
    found, margin = scores.T
    assert found.mean() > 0.95 - 3.3 * np.sqrt(0.95 * 0.05 / len(found))
    assert margin.mean() > 1.645 - 3.3 * margin.std() / np.sqrt(len(margin))
    assert all(result.trusted and result.grand.widening == 1 for result in quiet)
    counts = [hs.diagnostics.candidates_against_threshold(r, np.array([2.5])) for r in quiet]
    expected = sum(c.expected[0] for c in counts)
    assert sum(c.observed[0] for c in counts) == pytest.approx(expected, abs=4 * expected**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "gls", "optimal"])
@pytest.mark.parametrize("case", ["flat-top", "emulated sweep, RBW of 3 points"])
def test_every_method_knows_the_spectrometer(case, method):
    instrument, table, _ = lab.CASES[case]
    spec = bench.spec(spectrometer=table, search__method=method)
    run = {"time": 0.2, "bins": 2048, "spectra": 4}
    quiet = hs.analyse(spec, lab.record_run(instrument, **run)).grand
    assert quiet.spread == pytest.approx(1, abs=3.5 * quiet.spread_error)
    places = lab.CENTRE + np.arange(12) * 203_333.0
    index = quiet.index(places * u.Hz)
    axions = np.column_stack([places, np.sqrt(2 / quiet.snr[index])])
    loud = hs.analyse(spec, lab.record_run(instrument, axions=axions, **run)).grand
    # With 200 averages the SNR is stated low, by up to a fifth, to allow for the skew.
    assert 0.95 < (loud.excess - quiet.excess)[index].mean() / 2 < 1.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loaded_q", "width", "step"),
    [(3e6, 100, 1013), (1e8, 100, 413), (1e9, 1, 413), (1e8, 5e3, 213)],
)
def test_a_narrow_cavity_has_unit_noise_and_the_predicted_snr(loaded_q, width, step):
    run = {"loaded_q": loaded_q, "width": width, "step": step, "time": 1e7 / width}
    run |= {"bins": 512, "spectra": 700}
    quiet = hs.analyse(bench.spec(), lab.record_run(lab.filter_bank(400), **run)).grand
    assert quiet.spread == pytest.approx(1, abs=3.5 * quiet.spread_error)
    places = lab.CENTRE + step * np.array([150.3, 350.5, 550.9])
    index = quiet.index(places * u.Hz)
    axions = np.column_stack([places, np.sqrt(3 / quiet.snr[index])])
    loud = hs.analyse(
        bench.spec(), lab.record_run(lab.filter_bank(400), axions=axions, **run)
    ).grand
    # In bins as wide as the line, three axions do not average over their places.
    tolerance = 0.3 if width > 1e3 else 0.08
    assert (loud.excess - quiet.excess)[index].mean() / 3 == pytest.approx(1, abs=tolerance)


@pytest.mark.slow
def test_false_candidates_between_far_tunings_of_a_narrow_cavity_are_as_expected():
    instrument, _, run = lab.CASES["Q of 1e8, tunings far apart"]
    run = {key: value for key, value in run.items() if key != "spacing"} | {"spectra": 2400}
    result = hs.analyse(bench.spec(), lab.record_run(instrument, **run))
    counts = hs.diagnostics.candidates_against_threshold(result, np.array([2.0, 2.5]))
    assert (abs(counts.observed - counts.expected) < 4 * counts.expected**0.5).all()
    assert counts.expected[0] > 400


def test_an_injection_is_the_line_times_the_cavity_over_each_bin():
    run = {"loaded_q": 1e8, "width": 5e3, "step": 713.0, "time": 1e9, "bins": 64, "spectra": 12}
    quiet, loud = (
        lab.record_run(lab.filter_bank(4000), axions=a, **run)
        for a in ((), [(lab.CENTRE + 2e3, 1)])
    )
    axion = hs.Axion(frequency=(lab.CENTRE + 2e3) * u.Hz, coupling=1)
    injected = hs.inject(quiet, bench.spec(), [axion]).power[np.arange(12), slice(0, 64)]
    ours, theirs = ((power / quiet.power - 1).sum(axis=1) for power in (injected, loud.power))
    np.testing.assert_allclose(ours, theirs, atol=0.1 * theirs.max())


def test_a_cavitys_dip_is_not_interference():
    run = {
        "loaded_q": 3e6,
        "width": 100.0,
        "step": 1013.0,
        "time": 900.0,
        "bins": 1024,
        "spectra": 400,
    }
    flat, dipped = (
        hs.analyse(bench.spec(), lab.record_run(lab.filter_bank(8), dip=d, **run))
        for d in (0, 0.03)
    )
    assert not dipped.scan.survey.flagged.any()
    assert dipped.trusted
    assert any("-3.0" in note or "-2.9" in note for note in dipped.scan.notes)
    assert np.median(dipped.grand.snr) == pytest.approx(np.median(flat.grand.snr), rel=0.02)
    assert dipped.grand.spread == pytest.approx(1, abs=3.5 * dipped.grand.spread_error)


@pytest.mark.parametrize("height", [8, 14])
def test_the_trough_of_a_line_is_left_open(height):
    quiet = hs.analyse(bench.spec(), bench.make_run()).grand
    coupling = np.sqrt(height / quiet.snr[quiet.index(5.75 * u.GHz)])
    loud = hs.analyse(bench.spec(), bench.make_run(axions=[(5.75e9, coupling)]))
    lowered = loud.grand.excess - quiet.excess < -0.25
    assert lowered[quiet.index(5.75 * u.GHz - 7 * u.kHz)]
    assert loud.limit.open[lowered].all()


def test_a_header_declares_a_swept_analyser(tmp_path):
    run = lab.record_run(lab.swept_analyser(3e3), time=0.05, bins=1000, spectra=2)
    spec, table = bench.write_table(run, tmp_path, ".txt")
    for path in tmp_path.glob("s0*.txt"):
        header = "Res BW;3;kHz\nAvg Type;Power\nAverage Count;25\nSweep Time;2;s\n"
        path.write_text(header + path.read_text())
    table.write_text(
        table.read_text().replace(",integration_time [s]", "").replace(",0.05\n", "\n")
    )
    result = hs.analyse(spec, table)
    assert (result.settings["spectrometer"]["name"], result.trusted) == ("swept", True)
    assert u.allclose(result.scan.log["integration_time"], 0.05 * u.s)
    with pytest.raises(hs.InputError, match="state an RBW of 3000 Hz"):
        hs.analyse(hs.load_spec(spec, {"spectrometer": {"name": "swept", "rbw": "1 kHz"}}), table)
