"""The noise from hot and cold loads, and from an amplifier's improvement in SNR."""

import astropy.units as u
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import constants as si

import haloscope as hs
from haloscope.framework.receiver.loads import read_loads
from laboratory import EFFICIENCY, Laboratory
from laboratory_trials import matched_snr, trial


def noise_of(kelvin, frequency=5e9):
    return si.h * frequency / (2 * si.k) / np.tanh(si.h * frequency / (2 * si.k * kelvin))


def behind_the_loss(kelvin):
    return EFFICIENCY * noise_of(kelvin) + (1 - EFFICIENCY) * noise_of(0.06)


LAB = Laboratory(t_cavity=behind_the_loss(0.4), t_termination=behind_the_loss(0.06), spectra=400)


def table(path, rows, header="frequency [GHz],load_temperature [K],power"):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def loads(frequencies, added=0.32, temperatures=(0.1, 1.0), error=0.0, gain=3.0, time=()):
    random = np.random.default_rng(0)
    return [
        (f, t, gain * (noise_of(t, f * 1e9) + added) * random.normal(1, error), *time)
        for f in frequencies
        for t in temperatures
    ]


def calibrated(path, **noise):
    """Return a laboratory that logs no noise, and has a table of loads and two thermometers."""

    class Calibrated(Laboratory):
        def log(self, random, by_bin):
            log = super().log(random, by_bin)
            del log["system_temperature"]
            return log | {"termination_temperature": 60 * u.mK}

        def spec(self, **settings):
            model = {"name": "y-factor", "file": str(path), "cavity_temperature": "400 mK"} | noise
            return super().spec(**{"noise": model, "detector.efficiency": "-0.969 dB"}, **settings)

    return Calibrated(**{**vars(LAB.but()), "declared": False})


def test_the_reference_y_factor_and_its_error(tmp_path):
    found, _ = read_loads(table(tmp_path / "a.csv", [(5, 0.1, 1), (5, 1, 2.9392)]))
    assert found.noise == pytest.approx([0.3], abs=1e-4)
    for temperatures in ((0.1, 1), (0.1, 0.4, 1, 2)):
        rows = loads(np.linspace(4, 6, 400), temperatures=temperatures, error=0.01)
        found, _ = read_loads(table(tmp_path / "b.csv", rows))
        assert np.std((found.noise - 0.32) / found.error) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    "header",
    [
        "Frequency (MHz),Load Temperature [mK],Power [dBm]",
        "frequency,load_temperature,power\nMHz,mK,dBm",
    ],
    ids=["in the header", "in a row of their own"],
)
def test_other_units_and_letter_case(tmp_path, header):
    rows = [(1e3 * f, 1e3 * t, 10 * np.log10(p)) for f, t, p in loads([5])]
    found, _ = read_loads(table(tmp_path / "a.csv", rows, header))
    assert (found.frequency, found.noise) == pytest.approx((5e9, 0.32))


def test_bad_loads_are_named_and_left_out(tmp_path):
    stuck = loads([5.1], temperatures=(0.1, 0.5, 1))
    stuck[2] = (5.1, 1, stuck[1][2])
    rows = [*loads([5]), (5.2, 0.1, 1), (5.2, 1, 1), *loads([5.3], added=-0.05), *stuck]
    found, warnings = read_loads(table(tmp_path / "a.csv", rows))
    assert found.noise == pytest.approx([0.32])
    assert [text.split(":")[0].rpartition(" ")[2] for text in warnings] == ["10", "5", "7"]
    assert ["no rise" in warnings[1], "negative" in warnings[2]] == [True, True]


def test_it_is_interpolated_in_frequency_and_time(tmp_path):
    rows = loads([4.9], 0.2, time=[1.7e9]) + loads([5.1], 0.4, time=[1.7e9 + 60])
    rows += loads([4.9, 5, 5.1], 0.5, gain=7, time=[1.7e9 + 1e5])
    found, _ = read_loads(
        table(tmp_path / "a.csv", rows, "frequency [GHz],load_temperature [K],power,time [s]")
    )
    times = 1.7e9 + np.array([-500, 2.5e4, 9e5])
    assert found.at(np.full(3, 5e9), times) == pytest.approx([0.3, 0.35, 0.5], abs=1e-3)


@pytest.mark.slow
def test_a_search_with_no_logged_noise_covers_and_is_nearly_ideal(tmp_path):
    lab = calibrated(table(tmp_path / "loads.csv", loads(np.linspace(4.99, 5.03, 9), error=0.003)))
    outcome = trial(lab, 250)
    result = outcome.quiet
    assert result.trusted
    assert outcome.chance > 3e-4
    at = result.grand.index(lab.tunings[200] * u.Hz)
    g = result.limit.physical(result.limit.sensitivity).value[at]
    assert 1 < np.sqrt(matched_snr(lab, lab.tunings[200], g) / 5.1) < 1.12
    assert 0 < hs.diagnostics.uncertainty_budget(result)["noise_calibration"] < 0.01
    assert "loads.csv" in result.provenance.inputs
    assert hs.summarise(result)["warnings"] == []
    assert hs.figures.calibration(result, Figure().add_subplot()).has_data()


def test_a_wrong_thermometer_is_seen_and_a_far_tuning_is_cut(tmp_path):
    path = table(tmp_path / "loads.csv", loads([4.99, 4.995]))
    right, wrong = (
        calibrated(path, cavity_temperature=t).but(spectra=60, frequency=4.998e9)
        for t in ("400 mK", "60 mK")
    )
    run = right.record(np.random.default_rng(0))
    good, bad = hs.analyse(right.spec(), run), hs.analyse(wrong.spec(), run)
    assert bad.scan.cuts["outside the calibration"] == pytest.approx(20, abs=1)
    assert any("than the noise model predicts" in text for text in bad.scan.warnings)
    assert np.median(bad.limit.sensitivity) == pytest.approx(
        np.median(good.limit.sensitivity), rel=0.02
    )


@pytest.mark.parametrize("improvement", [20 * u.one, 13.0103 * u.dB])
def test_the_snr_improvement_divides_the_amplifier_s_noise(improvement):
    lab = Laboratory(spectra=6, declared=False)
    columns = {"snr_improvement": np.ones(6) * improvement, "amplifier_temperature": [9] * 6 * u.K}
    run = lab.record(np.random.default_rng(0)).with_columns(columns)
    result = hs.analyse(lab.spec(noise={"name": "snr-improvement"}), run)
    assert result.scan.log["noise_temperature"].value == pytest.approx(0.45, rel=1e-4)


@pytest.mark.parametrize(
    ("temperatures", "row", "factor"),
    [((0.1, 0.4, 1, 2), 0, 0.85), ((0.1, 0.5, 1), 1, 1.58), ((0.1, 0.5, 1), 2, 0.35)],
    ids=["cold reads low", "middle reads as hot", "hot reads as cold"],
)
def test_no_bad_load_lowers_the_noise(tmp_path, temperatures, row, factor):
    rows = loads([5], temperatures=temperatures)
    rows[row] = (*rows[row][:2], rows[row][2] * factor)
    found, warnings = read_loads(table(tmp_path / "a.csv", rows))
    assert found.noise == pytest.approx([0.32])
    assert f" {row + 2}: this load is left out" in warnings[0]


def test_a_pair_that_is_far_under_its_neighbours_is_left_out(tmp_path):
    rows = loads(np.linspace(5, 5.1, 9))
    rows[9] = (*rows[9][:2], rows[9][2] * 1.3)
    found, warnings = read_loads(table(tmp_path / "a.csv", rows))
    assert found.noise == pytest.approx([0.32] * 8)
    assert "5.05 GHz" in warnings[0]


def test_a_gap_in_the_table_is_not_covered(tmp_path):
    rows = loads([4.25, 4.251, 4.252, 5.7, 5.71, 5.72])
    ranges = read_loads(table(tmp_path / "a.csv", rows))[0].ranges() / 1e9
    assert ranges.ravel() == pytest.approx([4.24575, 4.25625, 5.69, 5.73], abs=1e-5)


@pytest.mark.parametrize(
    "power", [lambda p: f"{10 * np.log10(p)} dBm", lambda p: f"{p**0.5} uV"], ids=["dBm", "uV"]
)
def test_loads_that_are_read_in_turn_with_units_in_their_cells(tmp_path, power):
    rows = [
        (f"{f} GHz", f"{1e3 * t} mK", power(p), f"2026-03-0{day} 09:{5 * i:02}")
        for day in (1, 2)
        for i, (f, t, p) in enumerate(loads([5], temperatures=(0.1, 0.5, 1), gain=day))
    ]
    path = table(tmp_path / "a.csv", rows, "frequency,load_temperature [K],power,time")
    assert read_loads(path)[0].noise == pytest.approx([0.32, 0.32])
    lab = calibrated(path).but(spectra=6)
    run = lab.record(np.random.default_rng(0)).with_columns({"time": np.arange(6) * u.h})
    with pytest.raises(hs.InputError, match="different clocks"):
        hs.analyse(lab.spec(), run)


def test_dates_that_could_be_either_way_round_ask_for_the_key(tmp_path):
    path = tmp_path / "loads.csv"
    rows = "01/03/2026 08:00,5,0.1,1\n01/03/2026 08:05,5,1,2.9\n"
    path.write_text(f"time,frequency [GHz],load_temperature [K],power\n{rows}")
    with pytest.raises(hs.InputError, match=r"loads\.csv.*log\.dates"):
        read_loads(path)
