"""Random tables come back equal from every dialect and container, and damaged ones are refused."""

import astropy.units as u
import numpy as np
import pytest

import haloscope as hs
from files import COUNT, DETECTOR, NOON, WRITERS, as_text, joined
from haloscope.data.formats.axionlimits import read_curve
from haloscope.data.formats.instruments.spectrum_file import read_spectrum


def side_log(random):
    times = NOON + 60.0 * np.arange(-5, 10 * COUNT + 5)
    columns = {"time [s]": times, "Tsys [mK]": random.uniform(890, 910, len(times))}

    def read(path):
        return joined(path.parent, path).log["system_temperature"].to_value(u.mK)

    return columns, read, columns["Tsys [mK]"][5::10][:COUNT]


def sweep(random):
    real, imaginary = random.uniform(-0.5, 0.5, (2, 40))
    columns = {"frequency [GHz]": np.linspace(4.1, 4.2, 40), "real": real, "imag": imaginary}
    return columns, lambda path: hs.read_sweep(path, "reflection")[1], real + 1j * imaginary


def spectrum(random):
    columns = {"frequency [MHz]": 4200 + np.arange(500) / 8, "power": random.uniform(1, 2, 500)}
    return columns, lambda path: read_spectrum(path).power, columns["power"]


def boost(random):
    columns = {"frequency [GHz]": np.linspace(18, 19, 30), "boost [dB]": random.uniform(0, 30, 30)}

    def read(path):
        model = {"name": "boost", "area": "1 m2", "file": str(path)}
        return hs.load_spec(DETECTOR | {"power": model}).power.boosts

    return columns, read, 10 ** (columns["boost [dB]"] / 10)


def limit(random):
    columns = {"mass [ueV]": np.linspace(20, 21, 30), "g_agg": random.uniform(1e-14, 1e-13, 30)}
    return columns, lambda path: read_curve(path)[1], columns["g_agg"]


KINDS = [side_log, sweep, spectrum, boost, limit]


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_random_table_is_read_back_equal(kind, writer, tmp_path):
    for seed in range(2):
        columns, read, expected = kind(np.random.default_rng(seed))
        found = read(WRITERS[writer](tmp_path / f"table{seed}", columns))
        assert found == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", [side_log, sweep, limit])
def test_a_damaged_file_is_read_or_refused_by_its_name(kind, writer, tmp_path):
    random, refused = np.random.default_rng(0), 0
    columns, read, _ = kind(random)
    path = WRITERS[writer](tmp_path / "table", columns)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    damaged = [whole[:size] for size in (0, 7, *random.integers(len(whole), size=3))]
    for _ in range(5):
        damaged.append(whole.copy())
        damaged[-1][random.integers(len(whole), size=12)] = random.integers(256, size=12)
    for content in damaged:
        path.write_bytes(content.tobytes())
        try:
            read(path)
        except hs.InputError as error:
            assert path.name in str(error)
            refused += 1
    assert refused >= 2


def test_among_several_columns_a_limit_must_be_chosen(tmp_path):
    columns = {"mass [eV]": [1e-5, 2e-5], "low": [1e-14] * 2, "mid": [2e-14] * 2}
    path = as_text(",")(tmp_path / "limit", columns)
    with pytest.raises(hs.InputError, match=r"limit\.csv:2"):
        read_curve(path)
    for choice in "3", "MID":
        assert read_curve(path.with_name(f"limit.csv:{choice}"))[1].tolist() == [2e-14] * 2


@pytest.mark.parametrize("label", ["g_ae", "g_aNN", "axion-electron coupling"])
def test_a_limit_on_another_coupling_is_refused(label, tmp_path):
    path = as_text(",")(tmp_path / "limit", {"mass [eV]": [1e-5, 2e-5], label: [1e-12] * 2})
    with pytest.raises(hs.InputError, match="not a limit on"):
        read_curve(path)


def test_a_curve_with_an_infinite_frequency_is_refused(tmp_path):
    columns, read, _ = boost(np.random.default_rng(0))
    columns["frequency [GHz]"][2] = np.inf
    with pytest.raises(hs.SpecError, match="point 3"):
        read(as_text(",")(tmp_path / "boost", columns))


def test_a_word_among_the_numbers_does_not_become_the_header(tmp_path):
    (tmp_path / "b.csv").write_text("frequency [Hz],boost [dB]\nnear 1.8e10,2\n2e10,3\n3e10,4\n")
    with pytest.raises(hs.HaloscopeError, match="row 2"):
        boost(np.random.default_rng(0))[1](tmp_path / "b.csv")


def test_a_format_that_is_not_read_is_named(tmp_path):
    (tmp_path / "log.dat").write_bytes(b"PAR1" + bytes(range(256)) * 4)
    with pytest.raises(hs.InputError, match="Parquet"):
        joined(tmp_path, tmp_path / "log.dat")


def test_a_spectrum_of_one_column_takes_its_ends_from_the_table(tmp_path):
    np.savetxt(tmp_path / "s.txt", np.linspace(1, 2, 500))
    rows = "file,start_frequency [MHz],stop_frequency [MHz]\ns.txt,4200,4200.1\n"
    (tmp_path / "table.csv").write_text(rows)
    run = hs.read_run(
        hs.load_spec(DETECTOR | {"reader": {"name": "table"}}), tmp_path / "table.csv"
    )
    assert (run.bins, run.bin_width.value) == (500, pytest.approx(200))
    assert run.lowest_frequency[0].value == pytest.approx(4.2e9 + 100, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "beta"), [("transmission", 1), ("reflection", 3), ("reflection", 0.4)]
)
def test_a_sweep_without_a_phase_is_fitted(kind, beta, tmp_path, cli):
    frequency = 7e9 + np.linspace(-9e5, 11e5, 401)
    pole = 1 / (1 + 2j * 25000 * (frequency / 7e9 - 1))
    response = 0.1 * pole if kind == "transmission" else 0.8 * (2 * beta / (1 + beta) * pole - 1)
    decibels = 20 * np.log10(np.abs(response)) + np.random.default_rng(0).normal(0, 0.01, 401)
    path = as_text(",")(tmp_path / "sweep", {"frequency [Hz]": frequency, "S [dB]": decibels})
    side = None if kind == "transmission" else "over" if beta > 1 else "under"
    fit = hs.fit_cavity(*hs.read_sweep(path, kind), kind, coupled=side)
    assert fit.loaded_q[0] == pytest.approx(25000, rel=0.01)
    assert fit.frequency[0].to_value(u.Hz) == pytest.approx(7e9, abs=1500)
    if side:
        assert fit.coupling[0] == pytest.approx(beta, rel=0.01)
        assert "--overcoupled" in cli("fit-cavity", path, "--kind", kind, status=2)


@pytest.mark.parametrize("matrix", ["Lower", "Upper"])
def test_touchstone_options_come_in_any_order_and_a_matrix_may_be_triangular(matrix, tmp_path):
    values = np.linspace(0.1, 0.5, 20)
    rows = "".join(f"{4000 + i} 0.9 0 {v} {-v} 0.8 0\n" for i, v in enumerate(values))
    (tmp_path / "a.ts").write_text(
        "[Version] 2.0\n# RI R 50 MHz S\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
        f"[Number of Frequencies] 20\n[Matrix Format] {matrix}\n[Network Data]\n{rows}[End]\n"
    )
    frequency, response = hs.read_sweep(tmp_path / "a.ts", "transmission")
    assert (frequency[0], response) == (4 * u.GHz, pytest.approx(values * (1 - 1j)))
