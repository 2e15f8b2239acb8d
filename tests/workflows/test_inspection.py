"""What `inspect` finds in each kind of file, and the spec that it suggests."""

import re
import tomllib

import astropy.units as u
import numpy as np
import pytest

import bench
import haloscope as hs

RUN = bench.make_run(spectra=7, bins=2000, axions=[(5.75e9, 12)])


def inspect(*paths):
    """Return the numbers in the description, the suggested spec and the columns it asks for."""
    text = hs.inspect_files(paths)
    description, start, rest = text.rpartition('experiment = "')
    for path in paths:
        description = description.replace(str(path), "")
    numbers = [float(n) for n in re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", description)]
    wanted = re.findall(r"(?m)^# (\w+) =", rest.partition("[log.constants]")[2])
    return numbers, tomllib.loads(start + rest), set(wanted)


def states(numbers, *values):
    return all(np.isclose(numbers, value, rtol=1e-7, atol=0).any() for value in values)


def test_the_spec_for_a_table_gives_the_same_limit(tmp_path):
    _, table = bench.write_table(RUN, tmp_path)
    numbers, spec, wanted = inspect(table)
    assert states(numbers, 7, 11500, 0.82, 900)
    assert wanted == set()
    spec["detector"] = {"magnetic_field": "9 T", "volume": "1.545 L", "efficiency": 0.87}
    found = hs.analyse(hs.load_spec(spec), table)
    expected = hs.analyse(bench.spec(lineshape__name="maxwell-lab"), RUN)
    np.testing.assert_allclose(found.limit.sensitivity, expected.limit.sensitivity, rtol=1e-4)


def test_a_log_is_joined_and_its_missing_columns_are_asked_for(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text(
        "time,loaded_q,averages,reflection_file\n"
        "2025-03-04T10:00:00Z,11500,9000,a.s1p\n2025-03-04T11:00:00Z,11700,9000,b.s1p\n"
    )
    numbers, spec, wanted = inspect(log)
    assert states(numbers, 11500, 11700, 9000)
    assert spec["log"]["files"] == [str(log)]
    assert wanted == {"form_factor", "system_temperature"}


@pytest.mark.parametrize("suffix", [".txt", ".npy"])
def test_a_spectrum_states_its_bins(tmp_path, suffix):
    bench.write_table(RUN, tmp_path, suffix)
    numbers, _, wanted = inspect(tmp_path / f"s000{suffix}")
    assert states(numbers, 2000)
    assert "loaded_q" in wanted
    if suffix == ".txt":
        assert states(numbers, 100, RUN.log["first_frequency"][0].to_value(u.GHz))


def test_a_sweep_states_its_range(tmp_path):
    rows = [f"{4100 + i} 0.5 0.1 0.2 0.3 0.2 0.3 0.6 0.1\n" for i in range(51)]
    (tmp_path / "cavity.s2p").write_text("# MHz S RI R 50\n" + "".join(rows))
    assert states(inspect(tmp_path / "cavity.s2p")[0], 51, 4.1, 4.15)


def test_a_published_limit_states_its_range_and_depth(tmp_path):
    points = np.column_stack([np.linspace(2.3e-5, 2.4e-5, 11), np.linspace(2e-14, 3e-14, 11)])
    np.savetxt(tmp_path / "limit.txt", points, header="mass [eV]  photon coupling [GeV^-1]")
    assert states(inspect(tmp_path / "limit.txt")[0], 11, 2.3e-5, 2.4e-5, 2e-14)


def test_native_files_are_recognised(tmp_path):
    result = hs.analyse(bench.spec(), RUN)
    plan = hs.plan_rescan(result)
    hs.write_run(RUN, tmp_path / "run.h5")
    hs.write_result(result, tmp_path / "out", report=False)
    hs.write_plan(plan, tmp_path / "plan.csv")
    numbers, _, wanted = inspect(tmp_path / "run.h5")
    assert states(numbers, 7, 2000, 100)
    assert wanted == set()
    numbers = inspect(tmp_path / "out" / "result.h5")[0]
    excluded = result.limit.bound[np.isfinite(result.limit.bound)]
    assert np.isclose(numbers, np.median(excluded), rtol=0.005).any()
    numbers, spec, _ = inspect(tmp_path / "plan.csv")
    assert states(numbers, len(plan), round(plan.total_time.to_value(u.h), 1))
    assert "files" not in spec.get("log", {})


def test_an_unreadable_file_is_an_error_only_if_all_are(tmp_path):
    _, table = bench.write_table(RUN, tmp_path)
    (tmp_path / "empty.csv").touch()
    assert inspect(tmp_path / "empty.csv", table)[1]["reader"] == {"name": "table"}
    for path in (tmp_path / "empty.csv", tmp_path / "absent.csv", tmp_path):
        with pytest.raises(hs.InputError, match=path.name):
            hs.inspect_files([path])


def test_numbers_without_a_header_ask_for_one(tmp_path):
    np.savetxt(tmp_path / "log.txt", np.random.default_rng(0).uniform(2e3, 9e3, (3, 6)))
    assert "log.header" in hs.inspect_files([tmp_path / "log.txt"])
