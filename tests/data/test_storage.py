"""Files that are linked, locked, replaced or too large, and folders of every kind."""

import os
import resource
import subprocess
import sys

import h5py
import numpy as np
import pytest

import bench
import haloscope as hs
from haloscope.basics.parallel import cluster
from haloscope.data.formats.native import hdf5

SMALL = {"spectra": 6, "bins": 600, "width": 1e3}


@pytest.fixture
def stored(tmp_path):
    hs.write_run(bench.make_run(**SMALL), tmp_path / "run.h5")
    return tmp_path / "run.h5"


def power_of(path):
    return hs.read_run(bench.spec(), path).power[np.array([4, 1, 2]), slice(10, 500)]


@pytest.mark.parametrize("kind", ["link", "virtual", "external", "chunked", "big-endian"])
def test_power_is_read_from_where_it_is(stored, kind):
    other, wanted = stored.with_name("other.h5"), bench.make_run(seed=1, **SMALL).power
    with h5py.File(other, "w") as file:
        file["elsewhere"] = wanted
    with h5py.File(stored, "r+") as file:
        del file["power"]
        if kind == "link":
            file["power"] = h5py.ExternalLink(other.name, "elsewhere")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(wanted.shape, float)
            layout[:] = h5py.VirtualSource(other.name, "elsewhere", wanted.shape)
            file.create_virtual_dataset("power", layout)
        else:
            options = {
                "external": {"external": str(stored.with_name("raw"))},
                "chunked": {"compression": "gzip"},
                "big-endian": {"dtype": ">f8"},
            }
            file.create_dataset("power", data=wanted, **options[kind])
    np.testing.assert_array_equal(power_of(stored), wanted[[4, 1, 2], 10:500])
    inputs = hs.analyse(bench.spec(), stored).provenance["inputs"]
    assert ("other.h5" in inputs) == (kind in ("link", "virtual"))


def test_a_file_that_is_replaced_during_a_run_is_noticed(stored):
    def replace(label, done, total):
        hs.write_run(bench.make_run(seed=1, **SMALL), stored)

    with pytest.raises(hs.InputError, match=r"run\.h5: the file was changed or replaced"):
        hs.analyse(bench.spec(), stored, executor=hs.Executor(progress=replace))


def test_a_locked_file_is_not_called_damaged(stored):
    holder = "import h5py, sys; f = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holder, stored], **pipes) as process:
        process.stdout.readline()
        with pytest.raises(hs.InputError, match="is locked"):
            power_of(stored)
        process.communicate(b"\n")


def test_reading_does_not_lock_out_the_writer(stored):
    writer = "import h5py, sys; h5py.File(sys.argv[1], 'a').attrs['note'] = 'written'"
    with hdf5.open_file(stored):
        subprocess.run([sys.executable, "-c", writer, stored], check=True)
    with h5py.File(stored) as file:
        assert file.attrs["note"] == "written"
        assert power_of(stored).shape == (3, 490)


def test_a_missing_compression_plugin_is_named(stored):
    with h5py.File(stored, "r+") as file:
        del file["power"]
        file.create_dataset("power", (6, 600), float, compression=399, allow_unknown_filter=True)
    with pytest.raises(hs.InputError, match=r"compression plugin 399.*hdf5plugin"):
        power_of(stored)


def test_outputs_follow_a_link_and_get_their_folders_group(stored, tmp_path):
    result, folder = hs.analyse(bench.spec(), stored), tmp_path / "shared"
    folder.mkdir()
    group = 4321 if os.geteuid() == 0 else max(os.getgroups(), default=os.getgid())
    os.chown(folder, -1, group)
    folder.chmod(0o2775)
    for name, target in (("link", folder), ("dangling", folder / "new")):
        (tmp_path / name).symlink_to(target)
        hs.write_result(result, tmp_path / name, report=False)
        assert (tmp_path / name).is_symlink()
        assert (target / "result.h5").stat().st_gid == group


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ((resource.RLIMIT_FSIZE, 10**5), "cannot be written"),
        ((resource.RLIMIT_DATA, 4 * 10**9), "GB of memory"),
    ],
)
def test_too_little_disk_or_memory_is_a_message(tmp_path, limit, words):
    files = bench.write_table(bench.make_run(spectra=2, bins=600, step=4.5e9), tmp_path)
    command = ["simulate", "admx"] if "written" in words else ["run", *files]
    done = subprocess.run(
        [sys.executable, "-m", "haloscope", *command, "--out", tmp_path / "out"],
        preexec_fn=lambda: resource.setrlimit(limit[0], (limit[1],) * 2),
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert words in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_worker_with_other_software_refuses_the_work():
    with pytest.raises(hs.InputError, match=r"another version.*haloscope 0\.0\.1"):
        cluster._Work("haloscope 0.0.1", b"")
