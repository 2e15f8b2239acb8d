"""A search that grows: `update`, its progress, `plan`, and hardware injections."""

import itertools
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


def assert_same(grown, whole):
    assert grown.scan.reasons == whole.scan.reasons
    assert grown.distrust == whole.distrust
    np.testing.assert_array_equal(grown.candidates.index, whole.candidates.index)
    np.testing.assert_allclose(grown.grand.excess, whole.grand.excess, atol=1e-6)
    np.testing.assert_allclose(grown.limit.bound, whole.limit.bound, rtol=1e-6)


def updated(data="data", spec=None):
    return hs.update(spec or LAB.spec(), data, "live", report=False, executor=ONE)


def files_in(folder):
    return {p: p.stat().st_mtime_ns for p in Path(folder).rglob("[!.]*") if p.is_file()}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_raw_calibrations_and_files_that_come_out_of_order():
    for seed in (2, 1):
        hs.write_run(hs.simulate("haystac", spectra=20, seed=seed), f"{seed}.h5")
        grown = updated("*.h5", "haystac")
    assert_same(grown, hs.analyse("haystac", ["1.h5", "2.h5"]))
    assert grown.scan.running.newest == list(range(20))


def test_a_half_written_file_waits_and_a_copy_is_left_out():
    run = record(LAB.but(spectra=30))
    first, second, third = (deliver(run, (n, n + 10), "data") for n in (0, 10, 20))
    whole = second.read_bytes()
    second.write_bytes(whole[: len(whole) // 2])
    shutil.copy(first, "data/copy.h5")
    state = updated().scan.running
    assert state.added == 20
    assert sorted(text.split()[:2] for text in state.messages) == [
        ["00010.h5", "waits"],
        ["copy.h5", "is"],
    ]
    second.write_bytes(whole)
    Path("data/copy.h5").unlink()
    third.rename("archived.h5")
    os.utime(first)
    result = updated()
    assert (result.scan.running.added, result.scan.running.messages) == (10, ())
    assert_same(result, hs.analyse(LAB.spec(), run))


def test_a_round_with_nothing_new_reads_no_spectra_and_rewrites_nothing(monkeypatch):
    deliver(record(LAB.but(spectra=10)), (0, 10), "data")
    updated()
    before = files_in("live")
    monkeypatch.delattr("haloscope.workflows.running.sources.open_run")
    assert len(updated().scan.used) == 10
    assert files_in("live") == before


def test_archived_files_stay_when_their_names_are_used_again_or_the_spec_changes():
    run = record(LAB.but(spectra=30))
    Path("data").mkdir()
    for first in (0, 10, 20):
        deliver(run, (first, first + 10), "new").rename("data/current.h5")
        result = updated()
        Path("data/current.h5").rename(f"archived-{first}.h5")
    assert "The 20 spectra that had this name before stay" in result.scan.running.messages[0]
    assert_same(result, hs.analyse(LAB.spec(), run))
    other = LAB.spec(**{"band.trim": 9})
    assert_same(updated(spec=other), hs.analyse(other, run))
    assert "store gave" in hs.reproduce("live").notes[0]
    shutil.rmtree("live/haloscope-store")
    assert hs.reproduce("live", list(Path().glob("archived-*.h5"))).same


@pytest.mark.parametrize("change", ["extended", "renamed and extended", "rescaled", "relabelled"])
def test_a_file_that_comes_again_in_another_form_counts_once(change):
    run = record(LAB.but(spectra=20))
    path = deliver(run, (0, 20 - 10 * ("extended" in change)), "data")
    updated()
    path.unlink()
    if change == "rescaled":
        run = attrs.evolve(run, power=1.7 * run.power)
    elif change == "relabelled":
        run = run.with_columns({"loaded_q": 0.9 * run.log["loaded_q"]})
    hs.write_run(run, "data/other.h5" if change.startswith(("renamed", "relab")) else path)
    assert_same(updated(), hs.analyse(LAB.spec(), run))
    assert len(list(Path("live/haloscope-store").glob("*.h5"))) == 1


def test_a_file_that_stops_the_analysis_is_forgotten_once_it_is_removed():
    run = record(LAB.but(spectra=20))
    deliver(run, (0, 10), "data")
    updated()
    far = run.with_columns(
        {name: run.log[name] + 50 * u.GHz for name in ("first_frequency", "cavity_frequency")}
    )
    wrong = deliver(far, (10, 20), "data")
    with pytest.raises(hs.InputError, match="the scan spans"):
        updated()
    wrong.unlink()
    assert len(updated().scan.used) == 10


def test_a_result_that_is_written_elsewhere_takes_its_archived_spectra_along():
    run = record(LAB.but(spectra=20))
    first = deliver(run, (0, 10), "data")
    hs.write_result(hs.update(LAB.spec(), "data", "first", report=False), "live", report=False)
    first.unlink()
    updated()
    shutil.rmtree("first")
    deliver(run, (10, 20), "data")
    assert_same(updated(), hs.analyse(LAB.spec(), run))


class TestARunningResultOfRelease2:
    FOLDER = Path(__file__).parents[1] / "fixtures" / "running-2"

    @pytest.fixture(autouse=True)
    def copied(self, in_a_folder_of_its_own):
        shutil.copytree(self.FOLDER, "data")
        Path("live").mkdir()
        Path("data/result.h5").rename("live/result.h5")
        spec = hs.load_spec("data/spec.toml")
        self.new = hs.simulate(spec, seed=2, axions=[hs.Axion.parse("4.2 GHz:8", spec)])

    def check_verdict_and_injection(self, result):
        strongest = result.candidates.excess.argmax()
        assert result.verdicts[strongest].status == "persistent"
        assert len(hs.summarise(result)["hardware_injections"]) == 1
        assert result.grand.snr[result.grand.index(4.2002 * u.GHz)] == 0
        assert hs.plan_rescan(result).search == hs.read_result(self.FOLDER).provenance.search

    def test_its_files_are_read_again(self):
        hs.write_run(self.new, "data/night-3.h5")
        result = updated(spec="data/spec.toml")
        assert (len(result.scan.used), result.scan.running.added, result.others) == (420, 140, ())
        self.check_verdict_and_injection(result)

    def test_it_is_a_finished_scan_if_a_file_is_gone(self):
        Path("data/night-1.h5").unlink()
        before = hs.read_result("live")
        result = updated(spec="data/spec.toml")
        assert "finished scan" in result.scan.running.messages[0]
        np.testing.assert_allclose(result.grand.excess, before.grand.excess, atol=1e-6)
        for count in (70, 140):
            deliver(self.new, (count - 70, count), "data")
            result = updated(spec="data/spec.toml")
            assert sorted(len(part.scan.used) for part in result.parts) == [count, 280]
            assert hs.summarise(result)["update"]["newest"]["spectra"] == 70
        middle = 4.1999 * u.GHz
        snrs = [own.grand.snr[own.grand.index(middle)] for own in (result, before)]
        assert snrs[0] / snrs[1] == pytest.approx(1.5**0.5, rel=0.05)
        self.check_verdict_and_injection(result)

    def test_spectra_of_the_finished_scan_do_not_count_again_under_another_name(self):
        old = hs.read_run("data/spec.toml", "data/night-1.h5")
        deliver(hs.join_runs([some_rows(old, np.arange(5)), self.new]), (0, 25), "data")
        Path("data/night-1.h5").unlink()
        summary = hs.summarise(updated(spec="data/spec.toml"))
        assert (summary["spectra_used"], summary["cuts"]["repeated"]) == (300, 5)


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
    assert update("\n".join(rows) + "\n", 5) == (8, 8, ())
    assert hs.read_result("live").scan.used.sum() == 5
    assert update("\n".join(rows) + "\n", 8) == (8, 0, ())
    assert hs.read_result("live").scan.used.all()
    assert update("\n".join(rows[:3] + rows[4:]) + "\n", 8)[0] == 7
    assert "taken as it stands" in update("\n".join(rows), 8)[2][0]
    assert_same(hs.read_result("live"), hs.analyse(spec, "table.csv"))


def test_a_reader_that_takes_only_whole_folders(measured):
    shutil.copytree(measured("admx"), "admx", copy_function=shutil.copyfile)
    last = max(Path("admx/spectra").iterdir())
    last.rename("late")
    assert len(hs.update("admx", "admx", "live", report=False).scan.used) == 24
    Path("late").rename(last)
    assert_same(updated("admx", "admx"), whole := hs.analyse("admx", "admx"))
    last.unlink()
    assert_same(updated("admx", "admx"), whole)
    assert hs.reproduce("live").same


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


@pytest.mark.parametrize("fails", range(4))
def test_a_disk_that_fills_loses_nothing_and_counts_nothing_twice(monkeypatch, fails):
    run = record(LAB.but(spectra=30))
    first = deliver(run, (0, 10), "data")
    updated()
    first.unlink()
    deliver(run, (10, 20), "data")
    deliver(run, (20, 30), "data")
    replace, count = Path.replace, itertools.count()

    def until_full(source, target):
        if next(count) == fails:
            raise OSError(28, "No space left on device")
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(hs.InputError, match="No space"):
        patch.setattr(Path, "replace", until_full)
        updated()
    assert len(hs.read_result("live").scan.used) == 10
    assert_same(updated(), hs.analyse(LAB.spec(), run))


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


def test_a_repeated_spectrum_is_cut_and_does_not_stop_the_updates():
    lab = LAB.but(bins=1024, bin_width=1600.0, spectra=310)
    run = record(lab)
    deliver(run, (0, 300), "data")
    hs.update(lab.spec(), "data", "live", report=False)
    hs.write_run(some_rows(run, np.array([300, 301, 3, 302])), "data/next.h5")
    scan = hs.update(lab.spec(), "data", "live", report=False).scan
    assert scan.reasons[-4:] == ("", "", "repeated", "")
    assert any("repeats an earlier spectrum" in text for text in scan.warnings)
    deliver(run, (303, 310), "data")
    scan = hs.update(lab.spec(), "data", "live", report=False).scan
    assert (scan.used.sum(), scan.cuts["repeated"]) == (310, 1)


def changed(run, rows=slice(None), bins=slice(None), gain=1.0):
    rows = np.arange(len(run))[rows]
    power = gain * np.asarray(run.power)[rows][:, bins]
    return attrs.evolve(some_rows(run, rows), power=power)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("a.h5", lambda run: changed(run, rows=np.arange(12) != 4, gain=1.1)),
        ("a.h5", lambda run: changed(run, bins=slice(10, -10))),
        ("a.h5", lambda run: changed(run, bins=slice(None, None, -1))),
        (
            "a.h5",
            lambda run: attrs.evolve(run, power=run.power + record(LAB.but(spectra=12), 5).power),
        ),
        ("b.h5", lambda run: changed(run, gain=1.1)),
    ],
    ids=["one removed", "cropped", "mirrored", "averaged further", "renamed"],
)
def test_a_corrected_file_replaces_its_earlier_version(name, change):
    run = record(LAB.but(spectra=12))
    Path("data").mkdir()
    hs.write_run(run, "data/a.h5")
    updated()
    Path("data/a.h5").unlink()
    hs.write_run(change(run), f"data/{name}")
    assert_same(updated(), hs.analyse(LAB.spec(), f"data/{name}"))


def test_other_spectra_with_the_same_fixed_pattern_replace_nothing():
    pattern = np.random.default_rng(9).normal(1, 0.01, LAB.bins)  # three times the noise
    run = changed(record(LAB.but(spectra=3)), gain=pattern)
    for row in range(3):
        hs.write_run(some_rows(run, np.array([row])), "latest.h5")
        grown = updated("latest.h5")
    assert len(grown.scan.used) == 3


def test_a_corrected_file_counts_once_when_the_old_one_is_removed_later():
    run = record(LAB.but(spectra=12))
    old = deliver(run, (0, 12), "data")
    updated()
    hs.write_run(changed(run, gain=1.1), "data/new.h5")
    updated()
    old.unlink()
    assert_same(updated(), hs.analyse(LAB.spec(), "data/new.h5"))


@pytest.mark.parametrize(
    "rows", [range(4, 14), range(6, 10), [0, 1, 10, 11, 12, 13, 6, 7, 8, 9], range(13, 3, -1)]
)
def test_a_buffer_of_the_latest_spectra_loses_none(rows):
    run = record(LAB.but(spectra=14))
    for some in (range(10), rows):
        hs.write_run(some_rows(run, np.array(some)), "latest.h5")
        grown = updated("latest.h5")
    np.testing.assert_array_equal(np.sort(grown.scan.tuning.value), LAB.tunings[: max(rows) + 1])


def test_a_damaged_copy_is_read_again():
    deliver(record(LAB.but(spectra=12)), (0, 12), "data")
    before = updated()
    os.truncate(next(Path("live/haloscope-store").glob("*.h5")), 5000)
    assert_same(updated(), before)


class TestATable:
    """Spectra of 12 tunings, each in a file that a table lists."""

    lab = LAB.but(bins=1024, spectra=24)
    constants = {"integration_time": "250 s", "loaded_q": 3e4, "coupling": 2, "form_factor": 0.45}  # noqa: RUF012

    def spec(self, **settings):
        return self.lab.spec(**{"log.constants": self.constants} | settings)

    def files(self, rows, seed=0, folder="data"):
        Path(folder).mkdir(exist_ok=True)
        for row, power in zip(rows, record(self.lab, seed).power[rows], strict=True):
            frequency = self.lab.first[row] + 400 * np.arange(1024)
            np.save(f"{folder}/{row % 12}.npy", np.column_stack([frequency, power]))

    def table(self, rows, kelvin=0.5, path="data/t.csv"):
        lab = self.lab
        lines = [f"{i % 12}.npy,{lab.times[i]},{lab.tunings[i]}" for i in rows]
        head = "file,time [s],cavity_frequency [Hz]" + ",system_temperature [K]" * bool(kelvin)
        lines = [f"{line},{kelvin}" if kelvin else line for line in lines]
        Path(path).write_text("\n".join([head, *lines, ""]))

    def update(self, path="data/t.csv"):
        return updated(path, self.spec())

    @pytest.fixture(autouse=True)
    def first_round(self, in_a_folder_of_its_own):
        self.files(range(12))
        self.table(range(12))
        self.update()

    def test_a_replaced_file_does_not_return_when_its_replacement_is_archived(self):
        self.files(range(12), seed=1)
        replaced = self.update()
        for path in Path("data").glob("*.npy"):
            path.unlink()
        assert_same(self.update(), replaced)
        assert len(replaced.scan.used) == 12

    @pytest.mark.parametrize("order", [("files", "table"), ("table", "files")])
    def test_a_round_between_new_files_and_their_new_table_loses_nothing(self, order):
        for step in order:
            getattr(self, step)(range(12, 16))
            grown = self.update()
        np.testing.assert_array_equal(np.sort(grown.scan.tuning.value), self.lab.tunings[:16])

    def test_a_file_that_comes_before_its_row_gets_that_row(self):
        for row in (12, 13):
            self.files([row])
            self.update()
            self.table(range(row + 1))
            grown = self.update()
        np.testing.assert_array_equal(grown.scan.tuning.value, self.lab.tunings[:14])
        np.testing.assert_array_equal(grown.scan.log["first_frequency"].value, self.lab.first[:14])

    @pytest.mark.parametrize("path", ["copy/t.csv", "data/corrected.csv"])
    def test_the_table_that_is_named_wins(self, path):
        shutil.copytree("data", "copy")
        self.table(range(12), 0.9, path)
        assert_same(self.update(path), hs.analyse(self.spec(), path))

    def test_an_archived_log_outlasts_a_change_of_a_constant(self):
        self.table(range(12), kelvin=None)
        times = self.lab.times[0] + np.arange(-1, 40) * 100
        for name, own in {"a": times[:20], "b": times[20:]}.items():
            rows = "".join(f"{time},2\n" for time in own)
            Path(f"log-{name}.csv").write_text(f"time [s],system_temperature [K]\n{rows}")
        for coupling in (2, 2, 2.1):
            constants = self.constants | {"system_temperature": "0.5 K", "coupling": coupling}
            settings = {"log.files": ["log-*.csv"], "log.constants": constants}
            grown = updated("data/t.csv", self.spec(**settings))
            Path("log-a.csv").unlink(missing_ok=True)
            assert (grown.scan.log["system_temperature"] == 2 * u.K).all()
