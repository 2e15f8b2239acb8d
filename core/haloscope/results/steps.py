"""The record of the steps that made a result, from which `reproduce` repeats them.

A step is a table with a ``command`` and its arguments. Each file that it read is listed under its
absolute path, with its size and its SHA-256.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs

from haloscope.basics.fields import to_table
from haloscope.data.hashes import file_hash
from haloscope.data.run import Run
from haloscope.framework.spec import Spec, Table
from haloscope.pipeline.result import Result


def with_step(result: Result, earlier: Result | None, command: str, **arguments: Any) -> Result:
    """Return a result with the steps of an `earlier` one, and one more.

    If the earlier result is from a release that recorded no steps, there is no record to extend.
    """
    if earlier is not None and not earlier.steps:
        return attrs.evolve(result, steps=())
    step = as_json({"command": command, **to_table(arguments)})
    return attrs.evolve(result, steps=(*(earlier.steps if earlier else ()), step))


def as_json(table: Mapping[str, Any]) -> Table:
    """Return a table as it is after being stored and read back."""
    return dict(json.loads(json.dumps(table, default=_as_plain)))


def _as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def data_record(run: Run, hashes: Mapping[str, str]) -> Table:
    """Return where a run came from. `hashes` are those of `input_hashes`."""
    origin = run.origin
    return {
        "name": origin.name,
        "fingerprint": run.fingerprint,
        "source": dict(origin.source),
        "files": _stamps(origin.fixed_files, hashes)
        | {str(path.absolute()): list(stamp) for path, stamp in origin.stamps.items()},
        "injections": [dict(record) for record in origin.injections],
        "blind": origin.blind and dict(origin.blind),
    }


def spec_record(spec: Spec) -> Table:
    """Return a spec's table, and the files that its models read."""
    return {"table": with_paths(spec.to_dict(), Path.absolute), "files": _stamps(spec.files, {})}


def _stamps(files: Iterable[Path], hashes: Mapping[str, str]) -> dict[str, list[Any]]:
    def digest(path: Path) -> str:
        return hashes.get(str(path)) or hashes.get(path.name) or file_hash(path)

    return {str(p.absolute()): [p.stat().st_size, digest(p)] for p in files if p.is_file()}


def with_paths(table: Mapping[str, Any], moved: Callable[[Path], Path]) -> Table:
    """Return a spec's table, or some settings, with a function applied to each file's path."""

    def changed(key: str, value: Any) -> Any:
        last = key.rpartition(".")[2]
        if isinstance(value, Mapping):
            return with_paths(value, moved)
        if last == "files" and isinstance(value, list | tuple):
            return [str(moved(Path(name))) for name in value]
        return (
            str(moved(Path(value))) if last == "file" and isinstance(value, str | Path) else value
        )

    return {key: changed(key, value) for key, value in table.items()}


def settings_record(settings: Mapping[str, Any] | None) -> Table:
    """Return settings that were overridden, and the files that they name."""
    named: list[Path] = []

    def noted(path: Path) -> Path:
        named.append(path)
        return path.absolute()

    return {"table": with_paths(settings or {}, noted), "files": _stamps(named, {})}
