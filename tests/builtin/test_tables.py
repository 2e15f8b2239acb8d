"""The generic experiment: plain tables, as people save them."""

import re
import shutil

import astropy.units as u
import numpy as np
import openpyxl
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import bench
import haloscope as hs

SMALL = {"spectra": 4, "bins": 600, "width": 1e3, "step": 30e3}
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return folder, hs.analyse(*bench.write_table(bench.make_run(**SMALL), folder, ".txt"))


@pytest.fixture
def copy(clean, tmp_path):
    return shutil.copytree(clean[0], tmp_path / "data")


def assert_same(folder, expected, table="table.csv"):
    result = hs.analyse(folder / "spec.toml", folder / table)
    np.testing.assert_allclose(result.grand.excess, expected.grand.excess, atol=2e-3)
    np.testing.assert_allclose(result.grand.snr, expected.grand.snr, rtol=1e-4)
    assert u.allclose(result.grand.frequency, expected.grand.frequency, rtol=1e-10)


def rewrite(path, old, new):
    text = path.read_text()
    assert re.search(old, text)
    path.write_text(re.sub(old, new, text, count=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        {"spectra": 200, "step": 150e3, "falling": True},
        {"spectra": 12, "step": 5e6, "width": 1e3, "bins": 4096, "jitter": 1.0},
        {"spectra": 2500, "step": 25e3, "width": 1e3, "bins": 1024, "centre": 4.2e9},
    ],
    ids=["100 Hz, falling", "a dozen at 1 kHz", "thousands"],
)
def test_a_separately_written_table(cli, tmp_path, run):
    centre, half = run.get("centre", 5.75e9), (run["spectra"] - 1) / 2 * run["step"]
    spacing = run["step"] if run["spectra"] == 12 else 517e3
    axions = bench.comb(centre - half - 50e3, centre + half, 517e3, 8)
    if run["spectra"] == 12:
        axions = [(centre - half + i * spacing + 31.1e3 * (i - 6), 6) for i in range(12)]
    elif run["spectra"] == 2500:
        axions = [(frequency, 5) for frequency, _ in axions]
    grands = []
    for name, some in (("quiet", ()), ("loud", axions)):
        files = bench.write_table(bench.make_run(axions=some, **run), tmp_path / name)
        cli("run", *files, "--out", tmp_path / "out", "--no-report")
        grands.append(Table.read(tmp_path / "out" / "grand.ecsv"))
    quiet, loud = grands
    assert np.std(quiet["excess"][quiet["snr"] > 0]) == pytest.approx(1, abs=0.03)
    rows = [np.abs(loud["frequency"] - frequency).argmin() for frequency, _ in axions]
    added = (loud["excess"] - quiet["excess"])[rows].sum()
    assert added / (axions[0][1] ** 2 * loud["snr"][rows].sum()) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@quick
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    separator=st.sampled_from([",", ";", "\t", " , ", "; "]),
    comma=st.booleans(),
    case=st.sampled_from([str, str.upper, str.title, str.lower]),
    preamble=st.sampled_from(["", "Résumé of run 7, café\n\n", "# file, coupling and more\n"]),
    filler=st.sampled_from(["", "\n", "# a remark; with, marks\n", ";;;;;;\n"]),
    order=st.permutations(range(7)),
    unit=st.sampled_from([("GHz", 1), ("MHz", 1e3), ("Hz", 1e9)]),
    flip=st.booleans(),
)
def test_files_as_people_save_them(
    clean,
    tmp_path_factory,
    encoding,
    newline,
    separator,
    comma,
    case,
    preamble,
    filler,
    order,
    unit,
    flip,
):
    folder = tmp_path_factory.mktemp("saved")

    def save(name, header, rows):
        def line(cells):
            cells = [f"{c:.15g}" if isinstance(c, float) else c for c in cells]
            if comma and "," not in separator:
                cells = [
                    cell if cell.endswith(".txt") else cell.replace(".", ",") for cell in cells
                ]
            return separator.join(cells) + "\n"

        gap = filler.replace(";;;;;;", separator * (len(header) - 1))
        text = (
            preamble + line(map(case, header)) + line(rows[0]) + gap + "".join(map(line, rows[1:]))
        )
        (folder / name).write_text(text + gap, encoding=encoding, newline=newline)

    header, *rows = (line.split(",") for line in (clean[0] / "table.csv").read_text().splitlines())
    header[1], header[5:] = (
        f" cavity frequency ({unit[0]})",
        ["system_temperature [mK] ", "integration_time [min]"],
    )
    scales = [unit[1], 1, 1, 1, 1e3, 1 / 60]
    rows = [[row[0], *(float(v) * s for v, s in zip(row[1:], scales, strict=True))] for row in rows]
    save("table.csv", [header[i] for i in order], [[row[i] for i in order] for row in rows])
    for name, *_ in rows:
        data = np.loadtxt(clean[0] / name) * [unit[1] / 1e9, 1]
        step = -1 if flip else 1
        save(name, [f"frequency [{unit[0]}]", "power [W]"][::step], data[::step, ::step].tolist())
    spec = (clean[0] / "spec.toml").read_text().replace("[detector]", case("[ detector ]"))
    spec = spec.replace("volume", case("volume"))
    (folder / "spec.toml").write_text(
        "# café\n" + (spec.replace("0.87", "0,87") if comma else spec),
        encoding=encoding,
        newline=newline,
    )
    assert_same(folder, clean[1])


@pytest.mark.slow
@quick
@given(
    gain=st.integers(-200, 200),
    field=st.sampled_from(["9000 mT", "9e4 G"]),
    volume=st.sampled_from(["1545 cm3", "1.545e-3 m^3", "1,5450 l"]),
)
def test_the_result_depends_on_neither_units_nor_gain(clean, gain, field, volume):
    run = bench.make_run(**SMALL)
    log = {**run.log, "cavity_frequency": run.log["cavity_frequency"].to(u.MHz)}
    log["system_temperature"] = log["system_temperature"].to(u.mK)
    log["integration_time"] = log["integration_time"].to(u.h)
    other = hs.Run(power=run.power * 10.0**gain, step=run.step.to(u.kHz), log=log)
    spec = bench.spec(
        detector__magnetic_field=field, detector__volume=volume, halo__density="450 MeV/cm3"
    )
    grand = hs.analyse(spec, other).grand
    np.testing.assert_allclose(grand.excess, clean[1].grand.excess, atol=2e-3)
    np.testing.assert_allclose(grand.snr, clean[1].grand.snr, rtol=1e-5)


@pytest.mark.slow
@settings(quick, max_examples=150)
@given(
    name=st.sampled_from(["table.csv", "spec.toml", "s001.txt"]),
    place=st.integers(0, 300),
    junk=st.binary(max_size=6),
)
def test_damage_gives_a_result_or_a_clear_error(clean, tmp_path_factory, name, place, junk):
    folder = shutil.copytree(clean[0], tmp_path_factory.mktemp("damaged"), dirs_exist_ok=True)
    data = (folder / name).read_bytes()
    place %= len(data)
    (folder / name).write_bytes(data[:place] + junk + data[place + 3 :])
    try:
        outcome = len(hs.read_run(folder / "spec.toml", folder / "table.csv"))
    except hs.HaloscopeError as error:
        outcome = str(error)
    assert outcome in (3, 4) or re.search(r"table\.csv|spec\.toml", outcome)


def test_grouped_digits_and_a_column_of_remarks(clean, copy):
    rewrite(copy / "table.csv", "11500.0", '"11,500.0"')
    rewrite(copy / "table.csv", "11500.0", '"11.500,0"')
    path = copy / "s000.txt"
    path.write_text("remark frequency power\n" + re.sub(r"(?m)^(?=\d)", "fine ", path.read_text()))
    assert_same(copy, clean[1])


def test_a_workbook_a_folder_and_a_table_too_big_for_memory(clean, copy, monkeypatch):
    assert_same(copy, clean[1], ".")
    book = openpyxl.Workbook()
    book.active.append(["Run 7"])
    for line in (copy / "table.csv").read_text().splitlines():
        book.active.append([None, *(float(c) if c[0].isdigit() else c for c in line.split(","))])
    book.save(copy / "table.xlsx")
    monkeypatch.setattr("haloscope.builtin.table._BINS_IN_MEMORY", 10)
    assert_same(copy, clean[1], "table.xlsx")


@pytest.mark.parametrize("header", ["frequency [Hz]  power [dBm]", "power is in dBm here", ""])
def test_power_in_dbm(clean, copy, header):
    for path in copy.glob("s0*.txt"):
        frequency, power = np.loadtxt(path).T
        np.savetxt(
            path, np.column_stack([frequency, 10 * np.log10(power) + 30]), "%.14g", header=header
        )
    if not header:
        with pytest.raises(hs.InputError, match=r"reader\.power_unit"):
            assert_same(copy, clean[1])
        rewrite(copy / "spec.toml", r"\[detector", 'reader.power_unit = "dbm"\n[detector')
    assert_same(copy, clean[1])


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("table.csv", "loaded_q", "q", ["table.csv", "no column 'loaded_q'"]),
        (
            "table.csv",
            r"integration_time \[s\]",
            "time",
            ["table.csv", "no column 'integration_time'"],
        ),
        ("table.csv", "s002", "s999", ["row 4", "no file", "s999.txt"]),
        ("table.csv", "s002", "s000", ["row 4", "listed twice", "row 2"]),
        ("table.csv", r"(?s)\n.*", "\n", ["table.csv", "empty"]),
        ("table.csv", r"(?s).*", "", ["table.csv", "empty"]),
        ("table.csv", r"\[K\]", "[Hz]", ["row 1", "wrong dimension"]),
        ("table.csv", r" \[K\]", "", ["row 1", "needs a unit"]),
        ("table.csv", r"\[GHz\]", "[MHz]", ["row 2", "far outside"]),
        ("table.csv", "0.82", "0,82", ["row 2", "more cells"]),
        ("s001.txt", r"\n.*\n", "\n", ["row 3", "s001.txt", "uneven"]),
        ("s001.txt", r"\n(\d+) .*", r"\n\1 oops", ["s001.txt, row 2", "not a number"]),
        ("s001.txt", r"^\d+", "f p\nn/a", ["s001.txt", "bin 1 has no frequency"]),
        ("spec.toml", 'volume = "1.545 L"', "", ["spec.toml", "detector.volume", "required"]),
        ("spec.toml", '"9 T"', "__import__('os').getcwd()", ["spec.toml", "line 4"]),
    ],
)
def test_bad_input(cli, copy, name, old, new, words):
    rewrite(copy / name, old, new)
    error = cli("run", copy / "spec.toml", copy / "table.csv", "--out", copy / "out", status=2)
    assert all(word in error for word in words), error
    assert not (copy / "out").exists()


def test_pickles_and_huge_arrays_are_refused_unread(cli, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "unpickled").mkdir, ()

    files = bench.write_table(bench.make_run(**SMALL), tmp_path)
    np.save(tmp_path / "s001.npy", np.array([Trap()]), allow_pickle=True)
    assert "s001.npy: not a .npy array of numbers" in cli("run", *files, "--out", "x", status=2)
    assert not (tmp_path / "unpickled").exists()
    np.lib.format.open_memmap(tmp_path / "s001.npy", "w+", np.uint8, (40_000_000, 2))
    assert "the limit is 33,554,432" in cli("run", *files, "--out", "x", status=2)


def test_a_scan_past_the_size_limit_is_refused():
    with pytest.raises(hs.InputError, match=r"spectrum 0 to .* the limit is 50,000,000"):
        hs.analyse(bench.spec(), bench.make_run(spectra=2, step=8e9))


def test_a_wrong_exposure_is_warned_of(copy):
    rewrite(copy / "table.csv", r"\[s\]", "[min]")
    summary = hs.summarise(hs.analyse(copy / "spec.toml", copy / "table.csv"))
    assert re.search(r"σ is 7\.\d+ times .* integration time", summary["warnings"][0])
