"""Finding a result's input files where they are now, and checking them against their hashes."""

import os
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import takewhile
from pathlib import Path, PurePath, PureWindowsPath
from typing import Any

import attrs

from haloscope.basics.errors import InputError
from haloscope.data.hashes import begins_as, file_hash

# By its path at the time, a file's size and SHA-256.
Stamps = Mapping[str, Sequence[Any]]


def recorded_files(record: Any) -> Iterator[tuple[str, int, str]]:
    """Yield the path, size and hash of each file that some steps read."""
    if isinstance(record, Mapping):
        for key, value in record.items():
            if key == "files" and isinstance(value, Mapping):
                yield from ((name, size, digest) for name, (size, digest) in value.items())
            elif key != "table":
                yield from recorded_files(value)
    elif isinstance(record, list | tuple):
        for item in record:
            yield from recorded_files(item)


def files_under(data: Sequence[Path]) -> list[Path]:
    """Return the files among `data`, and all those inside its folders."""
    for path in (path for path in data if not path.exists()):
        raise InputError(f"{path}: no such file or folder")
    walked = (entry for path in data for entry in os.walk(path, followlinks=True))
    inside = [Path(folder, name) for folder, _, names in walked for name in sorted(names)]
    return [path for path in (*data, *inside) if path.is_file()]


def _parts(name: str) -> tuple[str, ...]:
    """Return the parts of an absolute path, from whichever system it is."""
    path = PureWindowsPath(name) if PureWindowsPath(name).drive else PurePath(name)
    return (*filter(None, [path.drive.strip(":\\")]), *path.parts[bool(path.anchor) :])


def locate(
    files: Sequence[tuple[str, int, str]],
    data: Sequence[Path],
    stored: Mapping[tuple[str, str], bool],
) -> tuple[dict[tuple[str, str], Path], list[str]]:
    """Return where each file is, by its old path and its hash; and which are missing or changed.

    A file is looked for among `data` by its name, then by its content, and then in its old place.
    One that has only grown, as a log does, begins with what was read. One that an update has
    `stored` may be missing, and if it was archived, another file may have its name.
    """
    by_name, by_size = defaultdict(list), defaultdict(list)
    for path in (offered := dict.fromkeys(files_under(data))):
        by_name[path.name].append(path)
        by_size[path.stat().st_size].append(path)
    digest_of, found, faults = cache(file_hash), dict[tuple[str, str], Path](), []
    recorded = {digest for _, _, digest in files}
    for name, size, digest in sorted(set(files)):
        parts = _parts(name)
        named = sorted(by_name[parts[-1]], key=lambda path: -_common_ending(path, parts))
        old = [Path(name)] if Path(name).is_file() else []
        place = next((p for p in named + by_size[size] if digest_of(p) == digest), None)
        # A copy that was named stands for the original, and must not be passed over if damaged.
        changed = [] if place else [p for p in named if digest_of(p) not in recorded]
        places = named + ([] if changed else old)
        place = place or next((p for p in places if begins_as(p, (size, digest))), None)
        if place is not None:
            found[name, digest] = place
        elif (changed := changed or old) and not stored.get((name, digest)):
            faults.append(_changed(changed[0], digest_of(changed[0]), digest))
        elif (name, digest) not in stored:
            faults.append(f"{parts[-1]} is missing. It was at {name}.")
    inside = {path for path in found.values() if path in offered}
    if len(inside) < len(set(found.values())):
        # What was named may be a damaged copy, which must not pass because the original is there.
        faults += [
            f"{given} is none of the result's inputs, and holds none."
            for given in data
            if not faults and not any(path.is_relative_to(given) for path in inside)
        ]
    return found, faults


def _changed(path: Path, now: str, then: str) -> str:
    return f"{path} has changed: its SHA-256 begins {now[:12]}, and the result has {then[:12]}."


def check_by_name(hashes: Mapping[str, str], files: Sequence[Path]) -> list[str]:
    """Say which files have changed, for a result that recorded only their names and hashes."""
    faults = []
    for name, digest in hashes.items():
        now = {path: file_hash(path) for path in files if path.name == _parts(name)[-1]}
        if now and digest not in now.values():
            faults.append(_changed(*next(iter(now.items())), digest))
    return faults


def _common_ending(path: Path, parts: Sequence[str]) -> int:
    pairs = zip(path.absolute().parts[::-1], parts[::-1], strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


@attrs.frozen
class Layout:
    """A temporary folder, in which the inputs lie as they did when they were first read."""

    root: Path
    found: Mapping[tuple[str, str], Path]

    def path(self, old: str | Path) -> Path:
        """Return the place of an old path."""
        return self.root.joinpath(*_parts(str(old)))

    def provide(self, files: Stamps) -> None:
        """Put files in their places, as links if that is possible."""
        for name, (size, digest) in files.items():
            source, target = self.found[name, digest].resolve(), self.path(name)
            # A path may pass through a folder that holds no input, as in data/../log.csv.
            target.parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)
            if source.stat().st_size > size:
                with source.open("rb") as file:
                    target.write_bytes(file.read(size))
                continue
            try:
                target.symlink_to(source)
            except OSError:
                shutil.copyfile(source, target)
