"""Sweeps, spectra, tables and limits, as instruments and people save them."""

import json

import astropy.units as u
import numpy as np
import openpyxl
import pytest
from astropy.table import QTable

import bench
import haloscope as hs
from haloscope.basics.units import as_quantity
from haloscope.data.formats.axionlimits import read_curve
from haloscope.data.formats.instruments.spectrum_file import read_spectrum
from haloscope.data.formats.text.log_table import read_table

HERTZ = np.linspace(5.0987e9, 5.1013e9, 121)
LINE = 1 / (1 + 2j * 12000 * (HERTZ / 5.1e9 - 1))
NOISE = np.random.default_rng(0).normal(0, 3e-4, (121, 2)).view(complex)[:, 0]
REFLECTION = 0.6j * (1 - 4 / 3 * LINE) + NOISE  # β = 2
DB, DEGREES = 20 * np.log10(abs(REFLECTION)), np.degrees(np.angle(REFLECTION))


def notch(turn):
    """β = 3, on a line whose mismatch turns the circle and stretches it by 1/cos."""
    return 0.6 * (1 - 0.75 / np.cos(turn) * np.exp(1j * turn) * LINE) + NOISE


def text(*columns, top="", end="", between=","):
    rows = (between.join(f"{value:.12g}" for value in row) for row in zip(*columns, strict=True))
    return top + "\n".join(rows) + "\n" + end


def parts(*traces):
    return [part for trace in traces for part in (trace.real, trace.imag)]


TWO = text(HERTZ, *parts(REFLECTION, notch(0)), top="f,S11_Real,S11_Imag,S21_Real,S21_Imag\n")
VERSION_2 = (
    "[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
    "[Number of Frequencies] 121\n[Network Data]\n"
)
SWEEPS = {
    "negative magnitude": (text(HERTZ, DB, DEGREES, top="freq,mag,phase\n"), [], 2),
    "no header": (text(HERTZ, DB, DEGREES), ["--form", "db-degrees"], 2),
    "closing word": (
        text(HERTZ, DB, DEGREES, top="BEGIN\nFreq(Hz),S11(DB),S11(DEG)\n", end="END\n"),
        [],
        2,
    ),
    "three passes": (text(HERTZ, *parts(REFLECTION)) * 3, [], 2),
    "S22 first": (
        text(HERTZ, *parts(notch(0), REFLECTION), top="f,re:S22,im:S22,re:S11,im:S11\n"),
        [],
        2,
    ),
    "S21 for a notch": (TWO, ["--kind", "notch"], 3),
    "a chosen trace": (TWO.replace("S11", "S22"), ["--trace", "s22"], 2),
    "a turned notch": (text(HERTZ, *parts(notch(0.9))), ["--kind", "notch"], 3),
    "Touchstone": (text(HERTZ, DB, DEGREES, top="! x\n# Hz S DB R 50\n", between=" "), [], 2),
    "Touchstone 2": (
        text(
            HERTZ,
            *parts(REFLECTION, NOISE, notch(0), NOISE),
            top=VERSION_2,
            end="[End]\n",
            between=" ",
        ),
        ["--kind", "notch"],
        3,
    ),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_sweeps(cli, tmp_path, name):
    content, options, beta = SWEEPS[name]
    (tmp_path / "sweep.txt").write_text(content)
    fit = json.loads(
        cli("fit-cavity", tmp_path / "sweep.txt", "--kind", "reflection", "--json", *options)
    )
    assert (fit["loaded_q"], fit["coupling"]) == pytest.approx((12000, beta), rel=0.02)
    assert ("trace" in fit) == (content.split("\n")[-3].replace(" ", ",").count(",") > 2)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", text(HERTZ, DB, DEGREES), "--form"),
        (
            "a.csv",
            text(HERTZ, abs(9 + REFLECTION), np.angle(9 + REFLECTION), top="f,mag,phase\n"),
            "radians",
        ),
        ("a.csv", text(HERTZ, *parts(REFLECTION, notch(0))), "--trace"),
        (
            "a.s1p",
            text(HERTZ, *parts(REFLECTION), top="# HZ S RI Rreal imag\n", between=" "),
            "line 1",
        ),
    ],
)
def test_a_sweep_that_could_be_read_two_ways_is_refused(cli, tmp_path, name, content, words):
    (tmp_path / name).write_text(content)
    assert words in cli("fit-cavity", tmp_path / name, "--kind", "reflection", status=2)


RF = 5.1e9 + 1e3 * np.arange(500)
POWER = np.random.default_rng(1).normal(2e-15, 2e-17, 500)
DBM = 10 * np.log10(POWER)
SPECTRA = {
    "dB in a setting": text(RF, POWER, top="# attenuation 10 dB, ref level -20 dBm\n"),
    "placeholders": text(RF / 1e6, POWER, top="frequency [MHz],power\n-,-\n"),
    "closing word": text(
        RF / 1e3, DBM, top="! FREQ UNIT kHz\n! DATA UNIT dBm\nBEGIN\n", end="END\n"
    ),
    "count of values": text(RF, DBM, top="x-Unit;Hz\ny-Unit;dBm\nValues;500\n", between=";"),
    "FFT order": text(np.fft.ifftshift(RF), np.fft.ifftshift(POWER)),
    "two traces": text(RF, DBM[::-1], DBM, top="Frequency (Hz),Load (dBm),Cavity (dBm)\n"),
    "amplitude": text(RF, np.sqrt(POWER), top="f [Hz],ASD [V/√Hz]\n"),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_spectra(tmp_path, name):
    (tmp_path / "s.txt").write_text(SPECTRA[name], encoding="utf-8")
    spectrum = read_spectrum(tmp_path / "s.txt", column="cavity")
    np.testing.assert_allclose(spectrum.power, POWER, rtol=1e-8)
    assert u.allclose([spectrum.lowest, spectrum.step], [5.1e9, 1e3] * u.Hz)
    if name == "two traces":
        with pytest.raises(hs.InputError, match=r"3 columns.*reader\.column"):
            read_spectrum(tmp_path / "s.txt")


def test_a_spectrum_may_start_at_zero(tmp_path):
    (tmp_path / "s.dat").write_text(text(0.25 * np.arange(500), POWER))
    (tmp_path / "t.csv").write_text("file,f_c [MHz],Q_L,t_int [s]\ns.dat,60,20,0.04\n")
    constants = {"coupling": 1, "form_factor": 0.5, "Tsys": "1 K"}
    spec = bench.spec(reader={"name": "table", "frequency_unit": "MHz"}, log__constants=constants)
    assert hs.analyse(spec, tmp_path / "t.csv").trusted


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    bench.write_table(bench.make_run(spectra=3, bins=600, width=1e3), folder)
    return folder


def rows_of(folder):
    return [line.split(",") for line in (folder / "table.csv").read_text().splitlines()]


def assert_same_log(folder, name):
    clean, run = (hs.read_run(folder / "spec.toml", folder / n) for n in ("table.csv", name))
    for column, values in clean.log.items():
        assert u.allclose(run.log[column], values), column


@pytest.mark.parametrize(
    "changes",
    [
        {
            "cavity_frequency [GHz],loaded_q,coupling": "f_c_GHz,Q_L,beta",
            "system_temperature": "Tsys",
        },
        {"loaded_q": "loaded_q (010)"},
        {" [s]": "", "900.0": "15 min"},
        {",": ";", ".": ",", ",npy": ".npy", "11500,0": "11.500"},
        {"11500.0": '"11,500"'},
        {"11500.0": "11 500"},
    ],
    ids=str,
)
def test_tables(folder, changes):
    content = (folder / "table.csv").read_text()
    for old, new in changes.items():
        content = content.replace(old, new)
    (folder / "other.csv").write_text(content)
    assert_same_log(folder, "other.csv")


def test_an_ecsv_table(folder):
    log = hs.read_run(folder / "spec.toml", folder / "table.csv").log
    QTable({"file": [row[0] for row in rows_of(folder)[1:]], **log}).write(folder / "t.ecsv")
    assert_same_log(folder, "t.ecsv")


def test_a_workbook_with_hidden_sheets_notes_and_an_error_cell(folder):
    book, rows = openpyxl.Workbook(), rows_of(folder)
    hidden, notes, log = book.active, book.create_sheet(), book.create_sheet()
    for row in rows:
        hidden.append([cell.replace("11500", "40000") for cell in row])
        log.append(row)
    notes.append(["Cooled down on Monday"])
    hidden.sheet_state, book.active = "hidden", 2
    book.save(folder / "t.xlsx")
    assert_same_log(folder, "t.xlsx")
    log["A3"] = "#REF!"
    book.save(folder / "t.xlsx")
    scan = hs.analyse(folder / "spec.toml", folder / "t.xlsx").scan
    assert scan.reasons == ("", "bad-log-value", "")
    assert "row 3: no file is named" in scan.warnings[0]


@pytest.mark.parametrize(
    ("cell", "words"), [("", "no value"), ("-5", "cannot be"), ("n.d.", "not a number")]
)
def test_a_bad_value_costs_one_spectrum(folder, cell, words):
    (folder / "bad.csv").write_text((folder / "table.csv").read_text().replace("11500.0", cell, 1))
    summary = hs.summarise(hs.analyse(folder / "spec.toml", folder / "bad.csv"))
    assert summary["cuts"] == {"bad-log-value": 1}
    assert "row 2" in summary["warnings"][0]
    assert words in summary["warnings"][0]


def test_sweeps_in_the_table(folder):
    (folder / "good.csv").write_text(text(HERTZ + 0.65e9, *parts(REFLECTION)))
    (folder / "flat.csv").write_text(text(HERTZ + 0.65e9, *parts(0.6 + NOISE)))
    rows = [
        f"s00{i}.npy,{name}.csv,0.5,0.82,900" for i, name in enumerate(["good", "flat", "good"])
    ]
    (folder / "v.csv").write_text(
        "\n".join(["file,reflection_file,form_factor,Tsys [K],t_int [s]", *rows])
    )
    scan = hs.analyse(folder / "spec.toml", folder / "v.csv").scan
    assert scan.used.tolist() == [True, False, True]
    assert "flat.csv: no resonance" in scan.warnings[0]
    assert scan.log["coupling"][0].value == pytest.approx(2, rel=0.02)
    assert scan.log["cavity_frequency"][0].value == pytest.approx(5.75e9, abs=1e3)
    (folder / "v.csv").write_text((folder / "v.csv").read_text().replace("form_factor", "beta"))
    notes = hs.read_run(folder / "spec.toml", folder / "v.csv").origin.notes
    assert "'coupling' gives way to the fits" in notes[-1]


@pytest.mark.parametrize(
    ("content", "couplings"),
    [
        ("# mass [meV]  g_agg [1/GeV]\n0.02 3e-14\n0.02 4e-14\n", [3e-14, 4e-14]),
        ("2e-5\t1\n2e-5\t3e-14\n2e-5 1\n", [np.inf, 3e-14, np.inf]),
        ("# axion mass [eV]  photon coupling [GeV^-1]\n2e-5 3e-14\n", [3e-14]),
    ],
)
def test_limits_to_overlay(tmp_path, content, couplings):
    (tmp_path / "l.txt").write_text(content)
    mass, coupling = read_curve(tmp_path / "l.txt")
    assert u.allclose(mass, 20 * u.ueV)
    assert coupling.tolist() == couplings


def test_a_dark_photon_limit_is_never_drawn_as_an_axions(tmp_path):
    (tmp_path / "l.txt").write_text("# m_X [eV]\tchi\n2e-5 2e-13\n3e-5 2e-13\n")
    with pytest.raises(hs.InputError, match="dark-photon"):
        read_curve(tmp_path / "l.txt")


def test_units_keep_their_case_where_it_matters():
    for given, wanted in [
        ("1 mHz", "1e-3 Hz"),
        ("1 mhz", "1e6 Hz"),
        ("1 meV", "1e-3 eV"),
        ("1 GeV/cc", "1 GeV/cm3"),
    ]:
        assert as_quantity(given, wanted.split()[1], "x") == u.Quantity(wanted)


def test_a_plan_may_have_tabs(tmp_path):
    plan = hs.plan_rescan(hs.analyse(bench.spec(search__threshold=2.5), bench.make_run(spectra=10)))
    hs.write_plan(plan, tmp_path / "p.ecsv")
    lines = (tmp_path / "p.ecsv").read_text().splitlines()
    (tmp_path / "p.ecsv").write_text("\n".join([*lines[:-1], lines[-1].replace(" ", "\t")]))
    assert hs.read_plan(tmp_path / "p.ecsv").candidates == plan.candidates


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"detector__volume": "1.5 m3"}, "cubic wavelengths"),
        ({"detector__magnetic_field": "9 mT"}, "magnetic field"),
    ],
)
def test_an_absurd_detector_gets_a_warning(setting, words):
    assert (
        words
        in hs.analyse(bench.spec(**setting), bench.make_run(spectra=3, bins=2000)).scan.warnings[0]
    )


@pytest.mark.parametrize(
    "text",
    [
        "file,cavity_frequency,time\n-,GHz,UTC\na,4.2,2024-03-15 10:00\nb,4.3,2024-03-15 11:00\n",
        "file,cavity_frequency [GHz],time\na,4.2,15 Mar 2024 10:00\nb,4.3,15-MAR-2024 11:00\n",
        'file,cavity_frequency [GHz],time\na,4.2,"March 15, 2024 10:00"\nb,4.3,2024-03-15 11:00\n',
        "file,cavity_frequency [GHz],time\na,４．２,2024-03-15 10:00\nb,4.3,2024-03-15 "
        "11:00\nTotal,8.5,",
        "```\nfile,cavity_frequency [GHz],time\na,4.2,2024-03-15 10:00\nb,4.3,2024-03-15 "
        "11:00\n```",
    ],
)
def test_rows_of_units_and_totals_and_named_months(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    columns, faults = read_table(tmp_path / "t.csv", ["file"]).columns()
    assert columns["cavity_frequency"].to_value("GHz") == pytest.approx([4.2, 4.3])
    assert (columns["time"].value.tolist(), faults) == ([1710496800, 1710500400], [])
