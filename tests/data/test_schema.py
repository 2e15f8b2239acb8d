"""The stored format can change without breaking the files that exist."""

import shutil
import typing
from pathlib import Path

import attrs
import h5py
import pytest

import haloscope as hs
from haloscope.data.formats.native import hdf5, migrations, records, schema

FOLDER = Path(__file__).parents[1] / "fixtures" / "version-1"


def stored_classes(hint, found):
    if attrs.has(hint) and hint not in found and not issubclass(hint, dict):
        found.add(hint)
        for name, inner in typing.get_type_hints(hint).items():
            if name not in ("registry", "shapes", "resolved", "spec"):
                stored_classes(inner, found)
    for inner in typing.get_args(hint):
        stored_classes(inner, found)
    return found


def test_the_schema_names_every_field_of_a_result():
    for cls in stored_classes(hs.Result, set()):
        assert set(schema.RECORDS[cls.__name__].values()) == {
            f.alias for f in attrs.fields(cls)
        } - {
            "resolved",
            "registry",
            "marks",
            "snr_error",
            "shapes",
        }


def test_a_later_release_can_add_rename_and_migrate(monkeypatch):
    """That release adds `remark`, calls `bin_width` `spacing`, and stores `stop` for `size`."""

    @attrs.frozen(kw_only=True)
    class Grid:
        start: object
        spacing: object
        stop: object
        remark: str = "none"

    def size_to_stop(tree):
        grid = tree["parts"][0]["combined"]["grid"]
        grid["stop"] = grid["start"] + grid.pop("size") * grid["bin_width"]

    today, version = hs.read_result(FOLDER).scan.combined.grid, schema.VERSIONS["result"]
    names = {"start": "start", "bin_width": "spacing", "stop": "stop", "remark": "remark"}
    monkeypatch.setitem(schema.RECORDS, "Grid", names)
    monkeypatch.setitem(schema.VERSIONS, "result", version + 1)
    monkeypatch.setitem(migrations.STEPS["result"], version, size_to_stop)
    with hdf5.open_stamped(FOLDER / "result.h5", "result") as file:
        later = records.build(records.load(file, "result")["parts"][0]["combined"]["grid"], Grid)
    assert (later.spacing, later.remark) == (today.bin_width, "none")
    assert later.stop == today.frequency[-1] + today.bin_width


@pytest.mark.parametrize("entry", ["novelty", "grand/novelty", "verdicts/1/signal/novelty"])
def test_an_entry_from_a_later_release_asks_for_an_upgrade(tmp_path, entry):
    path = shutil.copy(FOLDER / "result.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file[entry] = [1.0]
    with pytest.raises(hs.InputError, match=r"result\.h5.*'novelty'.*upgrade haloscope"):
        hs.read_result(path)


def test_a_missing_entry_is_damage(tmp_path):
    path = shutil.copy(FOLDER / "result.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        del file["grand/excess"]
    with pytest.raises(hs.InputError, match=r"damaged.*excess"):
        hs.read_result(path)
