"""Joining runs into one."""

from collections.abc import Sequence

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.run import PowerSource, Run


@attrs.frozen(eq=False)
class _JoinedPower:
    parts: tuple[PowerSource, ...]
    starts: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return int(self.starts[-1]), self.parts[0].shape[1]

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        rows, bins = key
        part = np.searchsorted(self.starts, rows, side="right") - 1
        read = [self.parts[i][rows[part == i] - self.starts[i], bins] for i in np.unique(part)]
        return np.asarray(np.concatenate(read)[np.argsort(np.argsort(part, kind="stable"))])


def join_runs(runs: Sequence[Run]) -> Run:
    """Return runs of one receiver as a single run, in the order given.

    Raw arrays are joined along their first axis; those whose names end in ``spectrum`` hold
    spectrum numbers, and are shifted to match.
    """
    first = runs[0]
    if len(runs) == 1:
        return first
    for i, run in enumerate(runs[1:], 1):
        _check_alike(first, run)
        for earlier in runs[:i]:
            if run.fingerprint == earlier.fingerprint:
                raise InputError(f"{run.origin.name} holds the same data as {earlier.origin.name}")
    starts = np.cumsum([0, *map(len, runs)])

    def raw(name: str) -> Array:
        shifts = starts[:-1] if name.endswith("spectrum") else [None] * len(runs)
        parts = zip(runs, shifts, strict=True)
        return np.concatenate([r.raw[name] + s if s else r.raw[name] for r, s in parts])

    origins = [run.origin for run in runs]
    records = [record for origin in origins for record in origin.injections]
    return Run(
        power=_JoinedPower(tuple(run.power for run in runs), starts),
        step=first.step,
        log={name: np.concatenate([run.log[name] for run in runs]) for name in first.log},
        raw={name: raw(name) for name in first.raw},
        labels=tuple(run.label(row) for run in runs for row in range(len(run))),
        origin=attrs.evolve(
            first.origin,
            name=f"{first.origin.name} and {len(runs) - 1} more",
            files=tuple(file for origin in origins for file in origin.files),
            inputs={name: digest for origin in origins for name, digest in origin.inputs.items()},
            injections=tuple(r for i, r in enumerate(records) if r not in records[:i]),
            search=max(origin.search for origin in origins),
        ),
    )


def _check_alike(first: Run, other: Run) -> None:
    def traits(run: Run) -> dict[str, object]:
        origin = run.origin
        return {
            "experiment": origin.experiment,
            "being simulated": origin.simulated,
            "blind injections": origin.blind,
            "bins": run.bins,
            "bin spacing": f"{run.step:.7g}",
            "columns": {name: column.shape[1:] for name, column in run.log.items()},
            "raw data": {name: values.shape[1:] for name, values in run.raw.items()},
            "search": origin.search or max(first.origin.search, other.origin.search),
        }

    for (trait, ours), theirs in zip(traits(first).items(), traits(other).values(), strict=True):
        if ours != theirs:
            raise InputError(
                f"{first.origin.name} and {other.origin.name} cannot be joined: they differ in "
                f"{trait}, {ours} against {theirs}"
            )
