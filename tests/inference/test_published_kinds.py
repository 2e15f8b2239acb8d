"""Observed limits, dark photons and dishes, against closed forms and injected signals."""

import astropy.units as u
import attrs
import numpy as np
import pytest
from astropy.table import QTable
from scipy import constants as si

import bench
import haloscope as hs
from haloscope.framework.orientation import exposures
from haloscope.framework.spec_tables import Site
from haloscope.pipeline.search.polarisation import polarisation_factor

WIDE = {"spectra": 160, "step": 400e3, "width": 1e3, "bins": 1200}
DAY = 86164.1
DARK = {"theory__particle": "dark-photon"}


@pytest.fixture(scope="module")
def quiet():
    return hs.analyse(bench.spec(), bench.make_run(**WIDE))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "signals"),
    [
        ("cls", [1.052, 1.412, 1.960, 2.727, 3.656]),
        ("power-constrained", [0.645, 0.645, 1.645, 2.645, 3.645]),
    ],
)
def test_the_bands_have_their_closed_form(cli, tmp_path, kind, signals):
    result = hs.analyse(bench.spec(), bench.make_run(spectra=10))
    hs.write_result(result, tmp_path / "out", report=False)
    cli(
        "limit",
        tmp_path / "out",
        "--kind",
        kind,
        "--out",
        tmp_path / "l.ecsv",
        "--figure",
        tmp_path / "l.png",
    )
    table, grand = QTable.read(tmp_path / "l.ecsv"), result.grand
    row = table[400]
    index = grand.index(row["frequency"])
    ksvz = hs.physics.ksvz_coupling(row["frequency"], 77.6 * u.MeV)
    bands = ["minus_2sigma", "minus_1sigma", "expected", "plus_1sigma", "plus_2sigma"]
    found = [(row[f"g_agg_{band}"] / ksvz).value ** 2 * grand.snr[index] for band in bands]
    assert found == pytest.approx(signals, rel=0.01)
    assert (tmp_path / "l.png").stat().st_size > 1e4


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "most"), [("cls", 0.99), ("power-constrained", 0.975)])
def test_observed_limits_cover(quiet, kind, most):
    places = np.array(bench.comb(5.719e9, 5.781e9, 103e3, 1))[:, 0] * u.Hz
    index = quiet.grand.index(places)
    coupling, covered = np.sqrt(3 / quiet.grand.snr[index]), []
    for seed in (1, 2):
        run = bench.make_run(axions=np.column_stack([places.value, coupling]), seed=seed, **WIDE)
        curve = hs.limit_curve(hs.analyse(bench.spec(), run), kind, relative_to="KSVZ")
        covered += (curve.coupling[index] > coupling).tolist()
    assert 0.95 - 3 * np.sqrt(0.05 / len(covered)) < np.mean(covered) < most


@pytest.mark.parametrize(
    ("hours", "latitude", "plane", "factors"),
    [
        (0, 40, False, (0.0243, 0.0038, 0.0140)),
        (5.14, 37.42, False, (0.0985, 0.0408, 0.0697)),
        (15, 36.35, False, (0.261, 0.167, 0.203)),
        (DAY / 1800, 50, False, (0.286, 0.246, 0.255)),
        (DAY / 3600, 35.264, False, (1 / 3, 1 / 3, 1 / 3)),
        (0, 40, True, (0.378, 0.144, 0.259)),
    ],
)
def test_the_polarisation_factors(hours, latitude, plane, factors):
    log = {"time": [1.7e9] * u.s, "integration_time": [hours] * u.h}
    shares = np.linalg.eigvalsh(exposures(Site(latitude=latitude * u.deg), log, plane=plane))
    found = [
        polarisation_factor(shares, *case)[0] for case in ((0, 0.95), (3.455, 0.95), (3.455, 0.9))
    ]
    assert found == pytest.approx(factors, rel=0.02)


def as_axion(chi, frequency):
    """Return the coupling over KSVZ that gives the bench's cavity the power of an aligned χ."""
    field = bench.FIELD * np.sqrt((si.hbar * si.c) ** 3 / si.mu_0)
    ksvz = 0.97 * si.alpha * si.h * frequency / (np.pi * (77.6e6 * si.e) ** 2)
    return chi * si.h * frequency / field / ksvz


@pytest.mark.slow
@pytest.mark.parametrize("hours", [None, 24])
def test_a_fixed_polarisation_is_found_over_random_directions(hours):
    """Each frequency is covered by twelve spectra, at one instant or through a day."""
    random, found = np.random.default_rng(0), []
    site = {"latitude": "50 deg"} if hours else {}
    spec = bench.spec(
        **DARK, theory__polarisation="fixed", site=site, interference__flag_bins=False
    )
    moments = (hours or 0) * 3600 * np.arange(12) / 12
    scan = {"spectra": 1, "width": 1e3, "bins": 4000, "step": 0.0}

    def analysed(seed, axions=lambda hour: ()):
        runs = [
            bench.make_run(seed=12 * seed + i, axions=axions(t), **scan)
            for i, t in enumerate(moments)
        ]
        return hs.analyse(spec, hs.join_runs(runs).with_columns({"time": 1.7e9 + moments}))

    result = analysed(0)
    assert any(
        ("rotation through" if hours else "safe value") in n for n in hs.summarise(result)["notes"]
    )
    places = 5.75e9 + 161e3 * np.arange(-6, 7)
    index = result.grand.index(places * u.Hz)
    coupling = as_axion(result.limit.sensitivity[index], places)
    for seed in range(1, 16):
        ways = random.standard_normal((len(places), 3))

        def axions(time, ways=ways):
            hour, up = 2 * np.pi * time / DAY, np.radians(50)
            axis = np.array([np.cos(up) * np.cos(hour), np.cos(up) * np.sin(hour), np.sin(up)])
            return np.column_stack(
                [places, coupling * abs(ways @ axis) / np.linalg.norm(ways, axis=1)]
            )

        loud = analysed(seed, axions)
        found += (
            (np.abs(index[:, None] - loud.candidates.index) <= loud.grand.reach)
            .any(axis=1)
            .tolist()
        )
    assert np.mean(found) == pytest.approx(0.95, abs=0.047)


@pytest.mark.slow
def test_a_dark_photon_search_needs_no_field_and_is_in_chi(cli, tmp_path):
    # At about 50σ, the outlier cut leaves the line whole, and the excess is linear in its power.
    chi, frequency = 1e-14, 5.7500123e9
    for name, axions in (
        ("quiet", ()),
        ("loud", [(frequency, as_axion(chi, frequency) / np.sqrt(3))]),
    ):
        spec, table = bench.write_table(
            bench.make_run(spectra=12, bins=3000, axions=axions), tmp_path / name
        )
        spec.write_text(
            spec.read_text().replace('magnetic_field = "9 T"', "")
            + '[theory]\nparticle = "dark-photon"\n'
        )
        assert "χ = " in cli("run", spec, table, "--out", tmp_path / name / "out", "--no-report")
    cli(
        "run",
        spec,
        tmp_path / "quiet",
        "--inject",
        f"{frequency} Hz:{chi}",
        "--out",
        tmp_path / "out",
        "--no-report",
    )
    quiet, loud, injected = (
        QTable.read(tmp_path / n / "out" / "grand.ecsv") for n in ("quiet", "loud", "")
    )
    row = np.abs(quiet["frequency"].value - frequency).argmin()
    for table in (loud, injected):
        assert (table["excess"] - quiet["excess"])[row] == pytest.approx(
            5.1 * (chi / quiet["chi"][row]) ** 2, rel=0.07
        )
    assert "g_agg" not in quiet.colnames


@pytest.mark.parametrize(
    ("settings", "coupling", "watts"),
    [
        ({"detector.magnetic_field": "10 T"}, 1e-11, 8.25e-23),
        ({"theory.particle": "dark-photon"}, 1e-14, 2.16e-23 * 2 / 3),
    ],
)
def test_a_dish_has_the_closed_form_and_finds_its_signal(tmp_path, settings, coupling, watts):
    centre, width = (1 * u.meV).to_value(u.Hz, u.spectral()), 2e4
    (tmp_path / "boost.csv").write_text("frequency [GHz],boost\n200,3\n300,3\n")
    power = {"name": "boost", "area": "10 m2", "file": tmp_path / "boost.csv"}
    spec = hs.load_spec("generic", {"power": power, "noise.system_temperature": "5 K"} | settings)
    hertz = centre + width * np.arange(-2000, 2000)
    noise = 1 + np.random.default_rng(0).standard_normal((4, 4000)) / np.sqrt(width * 1e5)
    cdf = bench.line_cdf(centre, "maxwell-rest")
    line = (
        3
        * watts
        * (cdf(hertz + width / 2 - centre) - cdf(hertz - width / 2 - centre))
        / (si.k * 5 * width)
    )
    quiet, loud = (
        hs.analyse(spec, hs.Run.from_arrays(hertz * u.Hz, noise + s, integration_time=1e5 * u.s))
        for s in (0, line)
    )
    index = quiet.grand.index(centre * u.Hz)
    unit = quiet.limit.physical(np.ones(len(quiet.grand.snr)))[index].value
    assert (loud.grand.excess - quiet.grand.excess)[index] == pytest.approx(
        (coupling / unit) ** 2 * quiet.grand.snr[index], rel=0.05
    )
    peak = (
        quiet.scan.log["signal_power"][0].value
        * (coupling / unit / spec.theory.model_coupling) ** 2
    )
    assert peak == pytest.approx(3 * watts, rel=0.01)
    assert len(hs.plan_rescan(attrs.evolve(hs.search_again(loud, {"search.threshold": 2})))) > 0


def through_a_day(seed=0, spectra=24, hours=24.0, **run):
    made = bench.make_run(spectra=spectra, bins=3000, step=0.0, seed=seed, **run)
    return made.with_columns({"time": 1.7e9 + hours / 24 * DAY * np.arange(spectra) / spectra})


FIXED = DARK | {"theory__polarisation": "fixed", "site": {"latitude": "50 deg"}}


def test_a_frequency_that_is_masked_for_most_of_a_day_has_a_short_exposure():
    mask = {"start": "5.75002 GHz", "stop": "5.75004 GHz", "first": 1, "last": 23}
    spec = bench.spec(**FIXED, masks=[mask], baseline__half_width=400)
    result = hs.analyse(spec, through_a_day())
    factor = result.limit.alignment[result.grand.index([5.74996, 5.750025] * u.GHz)] / 3
    assert factor == pytest.approx([0.246, 0.004], rel=0.1)


@pytest.mark.slow
def test_a_short_deep_rescan_gives_cls_a_short_exposure_and_the_plan_suffices():
    spec = bench.spec(**FIXED, search__threshold=1.5, rescan__spectra=24)
    first = hs.analyse(spec, through_a_day(time=1.0))
    deep = hs.analyse_rescan(first, through_a_day(1, hours=0.01, time=100.0))
    middle = deep.grand.index(5.75 * u.GHz)
    fixed, random = (
        hs.limit_curve(deep, "cls", polarisation=way).expected["expected"][middle].value
        for way in ("fixed", "random")
    )
    assert fixed > 2 * random
    seconds = hs.plan_rescan(first).time_per_spectrum.max().value
    again = through_a_day(2, hours=24 * seconds / 3600, time=seconds)
    assert "not rescanned" not in [v.status for v in hs.analyse_rescan(first, again).verdicts]
