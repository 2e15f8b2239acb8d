"""Checking that a result's data and settings give that result again."""

import json
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
import tomli

from haloscope.basics.arrays import Array
from haloscope.basics.display import Summarised, counted
from haloscope.basics.errors import InputError, UntrustedWarning
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.progress import working
from haloscope.data.formats.text.encoding import read_text
from haloscope.framework.registry import Registry
from haloscope.pipeline.result import Result
from haloscope.results.result_file import as_result
from haloscope.results.summary import summarise
from haloscope.workflows.analysis import analyse
from haloscope.workflows.destinations import STORE
from haloscope.workflows.publishing import inputs
from haloscope.workflows.publishing.replay import Replay
from haloscope.workflows.publishing.update_inputs import stored_files
from haloscope.workflows.writing import resolved_specs, write_result

# Sums in single precision depend on their order, and so on the machine. Differences under these,
# in σ and as a fraction, are of that kind, and change no printed digit of a limit.
_SAME_EXCESS, _SAME_FRACTION = 2e-3, 1e-4
_MOST_NAMED = 5


@attrs.frozen(kw_only=True, repr=False)
class Reproduction(Summarised):
    """The outcome of repeating an analysis. It is true if the result is the same.

    Attributes
    ----------
    differences
        A sentence on each file or number that differs.
    notes
        What was checked, and each version of the software that differs.
    result
        The new result; None if an input was missing or had changed.
    """

    differences: tuple[str, ...]
    notes: tuple[str, ...] = ()
    result: Result | None = None

    @property
    def same(self) -> bool:
        """Whether the inputs and the result are the same."""
        return not self.differences

    def __bool__(self) -> bool:
        return self.same

    @property
    def verdict(self) -> str:
        """The outcome in one sentence."""
        if self.result is None:
            return "The inputs differ, so the analysis was not repeated."
        return "The result is the same." if self.same else "The result differs."

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        lines = enumerate([*self.differences, *self.notes], 1)
        return self.verdict, {str(number): text for number, text in lines}


@working("Reproducing")
def reproduce(
    result: Result | str | Path,
    data: str | Path | Sequence[str | Path] = (),
    *,
    secret: str | None = None,
    executor: Executor | None = None,
    registry: Registry | None = None,
) -> Reproduction:
    """Check a result's inputs, repeat its analysis with every join, rescan and veto, and compare.

    Parameters
    ----------
    result
        A result, or its folder. Nothing is written there.
    data
        The files or folders that now hold its inputs. Any that are not among them are looked for
        where they were first read.
    secret
        The secret of a blind search.
    executor
        How to share the work; by default, among this machine's cores.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.

    Examples
    --------
    A short simulated run is analysed, moved, and analysed again.

    >>> from pathlib import Path
    >>> import haloscope as hs
    >>> hs.write_run(hs.simulate("haystac", spectra=20), "run.h5")
    >>> summary = hs.write_result(hs.analyse("haystac", "run.h5"), "out", report=False)
    >>> hs.reproduce("out", Path("run.h5").rename("moved.h5")).same
    True
    """
    stored, executor = as_result(result, registry), executor or Executor()
    paths = [Path(path) for path in ([data] if isinstance(data, str | Path) else data)]
    if stored.provenance.blind and secret is None:
        raise InputError(f"{stored.provenance.name} is blind; give its secret (--blind)")
    with warnings.catch_warnings(action="ignore", category=UntrustedWarning):
        if stored.steps:
            secret = secret if stored.provenance.blind else None
            found = _from_steps(stored, paths, _stores(stored, result), secret, executor)
        else:
            found = _from_provenance(stored, paths, executor)
    if found.result is None:
        return found
    differences = [*_numbers(stored, found.result)]
    if not isinstance(result, Result) and Path(result).is_dir() and stored.steps:
        differences += _edited_files(stored, Path(result))
    notes = (*found.notes, *_versions(stored, found.result))
    return attrs.evolve(found, differences=tuple(differences), notes=notes)


def _stores(stored: Result, given: Result | str | Path) -> list[Path]:
    """Return the folders in which an update may have kept a result's spectra."""
    stores = [Path(stored.scan.running.store)] if stored.scan.running else []
    if not isinstance(given, Result):
        stores.append((Path(given) if Path(given).is_dir() else Path(given).parent) / STORE)
    return stores


def _from_steps(
    stored: Result, data: list[Path], stores: list[Path], secret: str | None, executor: Executor
) -> Reproduction:
    recorded = list(inputs.recorded_files(stored.steps))
    found, faults = inputs.locate(recorded, data, dict(stored_files(stored.steps, stores)))
    if faults:
        return Reproduction(differences=tuple(faults))
    offered = inputs.files_under(data)
    with tempfile.TemporaryDirectory() as folder:
        again = Replay(
            layout=inputs.Layout(Path(folder), found),
            offered=offered,
            stores=stores,
            secret=secret,
            registry=stored.registry,
            executor=executor,
        ).result(stored.steps)
    note = f"Checked the SHA-256 of {counted(len(found), 'input file')}."
    if data and (others := sorted({*found.values()} - {*offered})):
        names = ", ".join(map(str, others[:_MOST_NAMED]))
        note += f" {len(others)} were not among the data named, and were read in place: {names}."
    sizes = {
        found[name, digest]: size
        for name, size, digest in sorted(recorded)
        if (name, digest) in found
    }
    if gone := sorted({name for name, _, digest in recorded if (name, digest) not in found}):
        note += (
            f" {len(gone)} were not found, so the update's store gave their spectra: "
            f"{', '.join(gone[:_MOST_NAMED])}."
        )
    if any("rounds" in step for step in stored.steps):
        note += " Release 0.2 made this update from running sums, so its numbers differ a little."
    if grown := [path.name for path, size in sizes.items() if path.stat().st_size > size]:
        note += f" These have grown, and were read only as far as before: {', '.join(grown)}."
    return Reproduction(differences=(), notes=(note,), result=again)


def _from_provenance(stored: Result, data: list[Path], executor: Executor) -> Reproduction:
    """Repeat a single run from a release that recorded only its resolved spec and its hashes."""
    record = stored.provenance
    if stored.is_joint or stored.rescans or stored.scan.running or record.blind or not data:
        raise InputError(
            f"{record.name} has no record of its steps, because it is from an earlier release or "
            "holds a finished scan whose files are gone. Only a single run can then be repeated, "
            "from the data that you name"
        )
    spec = stored.load_spec()
    named = [path for path in (*spec.files, *spec.log.files) if path.is_file()]
    if faults := inputs.check_by_name(record.inputs, inputs.files_under([*data, *named])):
        return Reproduction(differences=tuple(faults))
    again = analyse(spec, data, executor=executor)
    unread = [n for n, own in record.inputs.items() if own not in again.provenance.inputs.values()]
    if unread:
        return Reproduction(differences=tuple(f"{name} is missing." for name in unread))
    return Reproduction(differences=(), result=again)


def _versions(stored: Result, again: Result) -> Iterator[str]:
    now = {**again.provenance.plugins, **again.provenance.versions}
    records = [*(part.provenance for part in stored.parts), *stored.provenances]
    then = {item for own in records for item in {**own.plugins, **own.versions}.items()}
    for name, old in sorted(then):
        if now.get(name) != old:
            yield f"{name} was at version {old}, and is now {now.get(name, 'not installed')}."


def _numbers(stored: Result, again: Result) -> Iterator[str]:
    """Yield a sentence on each kind of number that differs, from the first stage to the last."""
    used = [[int(scan.used.sum()) for scan in own.scans] for own in (stored, again)]
    yield from _unequal("The number of spectra used", *used)
    if len(stored.stacked_grand.snr) != len(again.stacked_grand.snr) or len(
        stored.stacked_grands
    ) != len(again.stacked_grands):
        sizes = [[len(grand.snr) for grand in own.stacked_grands] for own in (stored, again)]
        yield from _unequal("The number of grand bins", *sizes)
        if again.stacked_grand.pieces and not stored.stacked_grand.pieces:
            yield "Release 0.2 put a joint search on one grid, and it now has segments."
        return
    frequency = stored.stacked_grand.frequency.to_value(u.Hz)
    yield from _unequal(
        "The first frequency", *(f"{r.stacked_grand.start:.2f}" for r in (stored, again))
    )
    for number, (old, new) in enumerate(
        zip(stored.stacked_grands, again.stacked_grands, strict=True)
    ):
        whose = f"rescan {number}" if number else "the scan"
        yield from _apart(f"The excess in {whose}", old.excess, new.excess, frequency, _SAME_EXCESS)
        yield from _apart(f"The SNR in {whose}", old.snr, new.snr, frequency)
    yield from _apart("The limit", stored.stacked_limit.bound, again.stacked_limit.bound, frequency)
    for name, value in {
        "The threshold": lambda own: round(own.stacked_limit.threshold, 4),
        "The limit's uncertainty": lambda own: round(own.stacked_limit.uncertainty, 4),
        "The candidates' bins": lambda own: own.stacked_candidates.index.tolist(),
        "The candidates' statuses": lambda own: [verdict.status for verdict in own.verdicts],
        "The vetoes' outcomes": lambda own: [v.veto.outcome for v in own.verdicts if v.veto],
        "Whether it is trusted": lambda own: own.trusted,
    }.items():
        yield from _unequal(name, value(stored), value(again))  # type: ignore[no-untyped-call]


def _unequal(name: str, old: Any, new: Any) -> Iterator[str]:
    if old != new:
        yield f"{name}: the result has {old}, and the rerun has {new}."


def _apart(name: str, old: Array, new: Array, frequency: Array, slack: float = 0) -> Iterator[str]:
    differs = ~np.isclose(old, new, _SAME_FRACTION, slack, equal_nan=True)
    if differs.any():
        with np.errstate(invalid="ignore"):
            worst = np.where(differs, np.nan_to_num(np.abs(old - new), nan=np.inf), -1).argmax()
        yield (
            f"{name} differs in {counted(int(differs.sum()), 'bin')}. "
            f"At {frequency[worst]:.0f} Hz, the result has {old[worst]:.6g}, and the rerun has "
            f"{new[worst]:.6g}."
        )


def _edited_files(stored: Result, folder: Path) -> Iterator[str]:
    """Say which of the folder's specs, summary and tables no longer agree with its result.h5."""
    expected: dict[str, Any] = {n: tomli.loads(text) for n, text in resolved_specs(stored).items()}
    numbers = summarise(stored).items()
    expected["summary.json"] = {k: v for k, v in numbers if isinstance(v, int | float)}
    for name, table in expected.items():
        if (path := folder / name).is_file():
            try:
                written = (json if name.endswith("json") else tomli).loads(read_text(path))
            except ValueError as error:
                yield f"{path} cannot be read: {error}."
                continue
            known = dict(_flattened(written))
            for key, value in _flattened(table):
                if not _alike(
                    found := known.get(key, value if name.endswith("json") else None), value
                ):
                    yield f"{path} has {key} = {found}, and result.h5 has {value}."
    with tempfile.TemporaryDirectory() as scratch:
        write_result(stored, scratch, report=False)
        # Another release may word a header otherwise.
        headers = stored.provenance.versions["haloscope"] == version("haloscope")
        for name in ("limit.txt", "candidates.ecsv", "grand.ecsv"):
            if (path := folder / name).is_file():
                pairs = zip_longest(_lines(path, headers), _lines(Path(scratch, name), headers))
                if unlike := next(((old, new) for old, new in pairs if old != new), None):
                    yield f"{path} is not what result.h5 gives: {unlike[0]!r} for {unlike[1]!r}."


def _lines(path: Path, headers: bool) -> list[str]:
    return [line for line in read_text(path).splitlines() if headers or not line.startswith("#")]


def _alike(one: Any, other: Any) -> bool:
    both = isinstance(one, float) and isinstance(other, float)
    return bool(np.isclose(one, other, _SAME_FRACTION, 0) if both else one == other)


def _flattened(table: Mapping[str, Any], start: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{start}{key}.")
        else:
            yield start + key, value
