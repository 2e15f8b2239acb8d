"""A search that grows: `update`, its progress, `plan`, and hardware injections."""

import json
import os
import shutil
import time
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
import pytest

import haloscope as hs
from haloscope.data.concatenation import some_rows
from haloscope.data.formats import atomic
from haloscope.results.warning_groups import by_kind
from haloscope.workflows.destinations import sole_updater
from laboratory import Laboratory
from laboratory_trials import NAMED

LAB = Laboratory(bins=4096, bin_width=400.0, spectra=300)
ONE = hs.Executor(workers=1)


def record(lab=LAB, seed=0, **what):
    return lab.record(np.random.default_rng(seed), **what)


def deliver(run, rows, folder):
    Path(folder).mkdir(exist_ok=True)
    hs.write_run(some_rows(run, np.arange(*rows)), path := Path(folder, f"{rows[0]:05}.h5"))
    return path


def in_pieces(spec, run, size, **options):
    for first in range(0, len(run), size):
        deliver(run, (first, min(first + size, len(run))), "data")
        result = hs.update(spec, "data", "live", report=False, executor=ONE, **options)
    return result


def compare(grown, whole):
    """Return the median ratio of two results' SNRs, and the correlation of their excesses."""
    deep = whole.grand.snr > 0.3 * whole.grand.snr.max()
    snr, excess = (
        np.interp(whole.grand.frequency[deep], grown.grand.frequency, values)
        for values in (grown.grand.snr, grown.grand.excess)
    )
    return np.median(snr / whole.grand.snr[deep]), np.corrcoef(excess, whole.grand.excess[deep])[
        0, 1
    ]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_a_scan_in_pieces_ends_as_one_run_does():
    lab = LAB.but(t_cavity=0.4, interfered=0.05)
    run, spec = record(lab, tones=[(lab.tunings[200], 40)]), lab.spec()
    power = np.array(run.power)
    power[210:216] *= np.random.default_rng(1).normal(1, 0.01, (6, lab.bins))
    run = attrs.evolve(run, power=power)
    grown, whole = in_pieces(spec, run, 30), hs.analyse(spec, run)
    assert compare(grown, whole) == pytest.approx((1, 1), abs=0.02)
    assert grown.scan.reasons == whole.scan.reasons
    assert grown.scan.cuts["excess-noise"] == 6
    assert len(grown.scan.narrow_lines) == 1
    assert 0 < grown.scan.running.final < 300


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lab", "settings"),
    [
        (NAMED["high Q"].but(spectra=600, bins=2048, step=-0.3), {}),
        (LAB.but(common_grid=False, averages=300), {"search.method": "optimal"}),
        (
            LAB.but(spectra=180),
            {
                "theory.particle": "dark-photon",
                "theory.polarisation": "fixed",
                "site.latitude": "45 deg",
            },
        ),
    ],
    ids=["falling with a trend", "few averages", "fixed polarisation"],
)
def test_every_kind_of_sum_adds(lab, settings):
    run, spec = record(lab), lab.spec(**settings)
    grown, whole = in_pieces(spec, run, lab.spectra // 3), hs.analyse(spec, run)
    snr, correlation = compare(grown, whole)
    assert snr == pytest.approx(1, abs=0.04)
    assert correlation > 0.9
    assert np.median(grown.limit.sensitivity) == pytest.approx(
        np.median(whole.limit.sensitivity), rel=0.03
    )


@pytest.mark.slow
def test_spectra_cut_for_an_extrapolated_dip_come_back_once_the_scan_has_gone_on():
    lab = Laboratory(loaded_q=1e5, bin_width=2e4, bins=256, spectra=400, step=0.5, averages=1e4)
    lab = lab.but(logged="on-resonance", t_backward=0.06, cable_period=100)
    run, spec = record(lab), lab.spec(**{"baseline.name": "savitzky-golay"})
    deliver(run, (0, 200), "data")
    assert hs.update(spec, "data", "live", report=False).scan.reasons[199] == "dip-extrapolated"
    deliver(run, (200, 400), "data")
    grown = hs.update(spec, "data", "live", report=False)
    assert grown.scan.used[20:-20].all()
    assert compare(grown, hs.analyse(spec, run)) == pytest.approx((1, 1), abs=0.02)


@pytest.mark.slow
def test_spectra_with_raw_calibrations_are_calibrated_as_they_arrive():
    runs = [hs.simulate("haystac", spectra=40, seed=seed) for seed in (1, 2)]
    for number, run in enumerate(runs):
        hs.write_run(run, f"{number}.h5")
        grown = hs.update("haystac", f"{number}.h5", "live", report=False)
    assert compare(grown, hs.analyse("haystac", hs.join_runs(runs))) == pytest.approx(
        (1, 1), abs=0.04
    )


def test_a_half_written_file_waits_and_a_changed_one_starts_afresh():
    run, spec = record(LAB.but(spectra=30)), LAB.spec()
    first, second, third = (deliver(run, (n, n + 10), "data") for n in (0, 10, 20))
    whole = second.read_bytes()
    second.write_bytes(whole[: len(whole) // 2])
    shutil.copy(first, "data/copy.h5")
    state = hs.update(spec, "data", "live", report=False).scan.running
    assert state.added == 20
    assert [text.split()[:2] for text in state.messages] == [
        ["00010.h5", "waits"],
        ["copy.h5", "is"],
    ]
    second.write_bytes(whole)
    Path("data/copy.h5").unlink()
    third.rename("archived.h5")
    os.utime(first)
    assert hs.update(spec, "data", "live", report=False).scan.running.added == 10
    deliver(record(LAB.but(spectra=30), 1), (0, 10), "data")
    again = hs.update(spec, "data", "live", report=False).scan
    assert len(again.used) == 20
    assert "00000.h5 has changed" in again.running.messages[0]
    other = hs.update(LAB.spec(**{"band.trim": 9}), "data", "live", report=False)
    assert "spec has changed in band" in other.scan.running.messages[0]


def test_a_table_and_a_side_log_that_grow():
    run = record(LAB.but(spectra=8, bins=1024))
    rows, log = ["file,time [s],cavity_frequency [Hz]"], ["time [s],system_temperature [K]"]
    for row, spectrum in enumerate(run.power):
        frequency = run.lowest_frequency[row].value + 400 * np.arange(1024)
        np.savetxt(f"s{row}.txt", np.transpose([frequency, spectrum]))
        rows.append(f"s{row}.txt,{LAB.times[row]},{LAB.tunings[row]}")
        log.append(f"{LAB.times[row] + 1},0.47")
    log.insert(1, f"{LAB.times[0] - 1},0.47")
    constants = {"integration_time": "250 s", "loaded_q": 3e4, "coupling": 2, "form_factor": 0.45}
    spec = LAB.spec(log={"files": [str(Path("log.csv").absolute())], "constants": constants})

    def update(table, logged):
        Path("table.csv").write_text(table)
        Path("log.csv").write_text("\n".join(log[: logged + 2]) + "\n")
        scan = hs.update(spec, "table.csv", "live", report=False).scan
        return len(scan.used), scan.running.added, scan.running.messages

    complete = Path("s6.txt").read_text()
    Path("s6.txt").write_text(complete[: len(complete) // 2 // 50 * 50])
    assert update("\n".join(rows[:5])[:-9], 8)[:2] == (3, 3)
    count, added, messages = update("\n".join(rows) + "\n", 8)
    assert (count, added) == (7, 4)
    assert "s6.txt waits" in messages[0]
    shutil.rmtree("live")
    Path("s6.txt").write_text(complete)
    count, _, messages = update("\n".join(rows) + "\n", 5)
    assert count == 5
    assert "side logs end before it" in messages[0]
    assert update("\n".join(rows) + "\n", 8) == (8, 3, ())


def test_a_reader_that_takes_only_whole_folders(measured):
    shutil.copytree(measured("admx"), "admx", copy_function=shutil.copyfile)
    last = max(Path("admx/spectra").iterdir())
    last.rename("late")
    assert len(hs.update("admx", "admx", "live", report=False).scan.used) == 24
    Path("late").rename(last)
    assert compare(
        hs.update("admx", "admx", "live", report=False), hs.analyse("admx", "admx")
    ) == pytest.approx((1, 1), abs=1e-3)


@pytest.mark.parametrize("moves", [0, 2, 4])
def test_an_update_that_dies_while_it_writes_loses_nothing_and_counts_nothing_twice(
    monkeypatch, moves
):
    run, spec = record(LAB.but(spectra=20)), LAB.spec()
    hs.update(spec, deliver(run, (0, 10), "data"), "live", report=False)
    deliver(run, (10, 20), "data")
    take, moved = atomic._take, []

    def die(source, target):
        if len(moved) >= moves:
            raise SystemExit
        moved.append(take(source, target))

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(atomic, "_take", die)
        hs.update(spec, "data", "live", report=False)
    assert len(hs.read_result("live").scan.used) == 10
    Path("live/.haloscope-left").mkdir()
    assert len(hs.update(spec, "data", "live", report=False).scan.used) == 20
    assert json.loads(Path("live/summary.json").read_text())["spectra_read"] == 20
    assert not Path("live/.haloscope-left").exists()


def test_a_second_updater_is_refused():
    with sole_updater(Path("live")), pytest.raises(hs.InputError, match="another update"):
        hs.update("admx", ".", "live")


def test_a_failed_round_does_not_end_the_watch(cli, monkeypatch):
    Path("data").mkdir()
    rounds = iter([lambda: hs.write_run(hs.simulate("admx", spectra=5), "data/a.h5"), lambda: None])

    def wait(seconds):
        next(rounds, lambda: (_ for _ in ()).throw(KeyboardInterrupt))()

    monkeypatch.setattr(time, "sleep", wait)
    cli("update", "admx", "data", "--out", "live", "--every", "1 h", "--no-report", status=130)
    assert hs.summarise(hs.read_result("live/result.h5"))["spectra_used"] == 5


def test_blinding_carries_over():
    ends = {"target.start": f"{LAB.tunings[5]} Hz", "target.stop": f"{LAB.tunings[35]} Hz"}
    spec = LAB.spec(blind={"weakest": 40, "strongest": 50, "fewest": 3}, **ends)
    result = in_pieces(spec, record(LAB.but(spectra=40)), 20, secret="word")
    hidden = u.Quantity([axion.frequency for axion in hs.reveal(result, "word")])
    assert result.limit.open[result.grand.index(hidden)].all()
    deliver(record(seed=3), (40, 45), "data")
    with pytest.raises(hs.InputError, match="same secret"):
        hs.update(spec, "data", "live")


@pytest.mark.parametrize("cavity", [True, False])
def test_a_plan_fills_a_gap_in_nearly_the_least_time_and_leaves_out_a_mask(cavity):
    settings = {
        "detector.magnetic_field": "8 T",
        "detector.volume": "1.2 L",
        "simulator.spectra": 60,
    }
    settings |= {
        "simulator.tuning_step": "100 kHz",
        "masks": [{"start": "4.2015 GHz", "stop": "4.2018 GHz"}],
    }
    if not cavity:
        settings["power"] = {"name": "boost", "area": "1 m2"}
    spec = hs.load_spec("generic", settings | {"cuts.spectra.exclude": list(range(15, 30))})
    whole = hs.analyse(hs.load_spec("generic", settings), hs.simulate(spec))
    coupling = np.median(whole.limit.sensitivity) * 1.04
    target = {"coupling": coupling, "start": "4.1978 GHz", "stop": "4.2022 GHz"}
    spec = hs.load_spec(spec, {"target": target})
    hs.write_run(hs.simulate(spec), "a.h5")
    before = hs.summarise(hs.update(spec, "a.h5", "live", report=False))["progress"]
    assert before["fraction_reached"] < 0.75
    hs.write_plan(hs.plan_scan("live"), "plan.ecsv")
    plan = hs.read_plan("plan.ecsv")
    assert (np.diff(plan.cavity_frequency) < 0).all()
    assert 1 < plan.total_time / (before["live_time_needed_s"] * u.s) < 1.6
    hs.write_run(hs.simulate(spec, plan=plan), "b.h5")
    after = hs.summarise(hs.update(spec, "b.h5", "live", report=False))["progress"]
    assert after["fraction_reached"] > 0.97


@pytest.mark.slow
def test_a_declared_injection_is_in_no_limit_and_later_data_fill_its_bins():
    lab = LAB.but(spectra=200)
    spec, at = lab.spec(), lab.tunings[190] * u.Hz
    result = in_pieces(spec, record(lab, axions=[(at.value, 1.5e-13)]), 100)
    declared = hs.declare_injection(result, at, start=lab.times[0], stop=lab.times[-1] + 300)
    (listed,) = hs.summarise(declared)["hardware_injections"]
    assert listed["snr"] == pytest.approx(result.candidates.excess.max())
    assert listed["snr"] > 10
    assert declared.grand.excess.max() < 4.5
    for kind in ("threshold", "cls", "bayesian"):
        assert np.isinf(hs.limit_curve(declared, kind).coupling[declared.grand.index(at)])
    with pytest.raises(hs.InputError, match="no spectrum covered"):
        hs.declare_injection(result, at, stop=lab.times[3])
    hs.write_result(declared, "live", report=False)
    later = record(lab, 1).with_columns({"time": (lab.times + 1e6) * u.s})
    final = hs.update(spec, deliver(later, (185, 195), "data"), "live", report=False)
    assert np.isfinite(final.limit.sensitivity[final.grand.index(at)])
    assert final.grand.excess.max() < 4.5


def test_the_cut_masks_a_listed_injection_while_it_was_on_and_says_if_it_has_none():
    lab = LAB.but(spectra=20)
    signal = {"frequency": f"{lab.tunings[10]} Hz", "start": lab.times[10] + 1}
    spec, run = lab.spec(cuts={"hardware-injections": {"signals": [signal]}}), record(lab)
    (mask,) = hs.pipeline.select(run, spec).masks
    assert (mask.first, mask.last) == (10, 19)
    empty = hs.pipeline.select(run, lab.spec(cuts={"hardware-injections": {}}))
    assert "masks nothing" in empty.warnings[0]


def test_warnings_that_differ_only_in_numbers_and_files_are_one_kind():
    texts = ["a.csv, row 3: Q is -1.", "The field is absurd.", "data/b.csv, row 40: Q is 1e30."]
    assert by_kind(texts) == [texts[::2], [texts[1]]]


@pytest.mark.parametrize("ending", ["", "{},1"], ids=["before the end", "in a line"])
def test_a_spectrum_waits_until_its_side_log_is_complete(ending):
    lab = LAB.but(spectra=12, bins=1024)
    run = record(lab)
    log = {name: column for name, column in run.log.items() if name != "system_temperature"}
    for first in (0, 6):
        deliver(attrs.evolve(run, log=log), (first, first + 6), "data")
    step = lab.seconds if ending else lab.seconds / 10
    times = np.arange(lab.times[0], lab.times[-1] + 3 * lab.seconds, step)
    rows = ["time [s],system_temperature [K]\n", *(f"{time},1.9\n" for time in times)]
    spec, last = lab.spec(log={"files": [str(Path("log.csv").absolute())]}), 11 if ending else 112
    Path("log.csv").write_text("".join(rows[: last + 1]) + ending.format(times[last]))
    assert len(hs.update(spec, "data", "live", report=False).scan.used) == 6
    Path("log.csv").write_text("".join(rows))
    scan = hs.update(spec, "data", "live", report=False).scan
    assert scan.running.added == 6
    assert scan.log["system_temperature"].value == pytest.approx(1.9)


def test_a_rescan_does_not_count_twice():
    lab = LAB.but(spectra=30, bins=2048)
    first = in_pieces(lab.spec(), record(lab, axions=[(lab.tunings[15], 2e-13)]), 30)
    again = record(lab, 1)
    rescan = deliver(again, (10, 20), "data")
    hs.write_result(hs.analyse_rescan(first, rescan), "live", report=False)
    state = hs.update(lab.spec(), "data", "live", report=False).scan.running
    assert state.messages == ("00010.h5 was analysed as a rescan, and is left out.",)
    deliver(again, (11, 13), "data")
    with pytest.raises(hs.InputError, match="must not count twice"):
        hs.update(lab.spec(), "data", "live", report=False)


def test_an_injection_that_is_declared_on_a_rescan_is_kept_out_of_later_data():
    lab = LAB.but(spectra=30, bins=2048)
    at, spec = lab.tunings[15], lab.spec()

    def injected(seed):
        run = record(lab, seed, axions=[(at, 3e-13)])
        return run.with_columns({"time": (lab.times + 1e6 * seed) * u.s})

    first = in_pieces(spec, record(lab, axions=[(lab.tunings[5], 2e-13)]), 30)
    declared = hs.declare_injection(
        hs.analyse_rescan(first, injected(1)), at * u.Hz, start=lab.times[-1] + 1e5
    )
    index = first.grand.index(at * u.Hz)
    assert hs.analyse_rescan(declared, injected(2)).rescans[-1].grand.snr[index] == 0
    hs.write_result(declared, "live", report=False)
    later = hs.update(spec, deliver(injected(3), (1, 30), "data"), "live", report=False).grand
    assert later.excess[later.index(at * u.Hz)] < 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::haloscope.UntrustedWarning")
def test_interference_that_is_recognised_too_late_is_not_trusted():
    run = record()
    power = np.array(run.power)
    power[130:270] *= 1.6
    result = in_pieces(LAB.spec(), attrs.evolve(run, power=power), 60)
    assert "ended too late" in " ".join(result.distrust)


@pytest.mark.parametrize("earlier", [3, 290], ids=["long ago", "recent"])
def test_a_repeated_spectrum_is_cut_and_does_not_stop_the_updates(earlier):
    lab = LAB.but(bins=1024, bin_width=1600.0, spectra=310)
    run = record(lab)
    deliver(run, (0, 300), "data")
    hs.update(lab.spec(), "data", "live", report=False)
    hs.write_run(some_rows(run, np.array([300, 301, earlier, 302])), "data/next.h5")
    scan = hs.update(lab.spec(), "data", "live", report=False).scan
    assert scan.reasons[-4:] == ("", "", "repeated", "")
    assert any("repeats an earlier spectrum" in text for text in scan.warnings)
    deliver(run, (303, 310), "data")
    scan = hs.update(lab.spec(), "data", "live", report=False).scan
    assert (scan.used.sum(), scan.cuts["repeated"]) == (310, 1)
