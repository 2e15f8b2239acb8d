"""Measuring a limit's confidence, by putting axions at the limit into the user's own data."""

import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError, UntrustedWarning
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.progress import working
from haloscope.framework.injection import Axion, inject_unrecorded
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.lines import beside
from haloscope.workflows.analysis import Data, analyse, analyse_run, as_run

# Axions of one round lie at least this many windows apart, and clear of any side lobe that
# exceeds this fraction of its line's height.
_WINDOWS_APART, _LOBE = 12, 0.02
# A narrow scan holds few axions at once, and each round analyses it afresh.
_MOST_ROUNDS = 100
# The most frequency intervals that are reported, and the fewest axions in each.
_MOST_PARTS, _FEWEST_AXIONS = 8, 40


@attrs.frozen(kw_only=True, eq=False)
class Coverage:
    """The axions that were put in at a limit, and which of them were found.

    Attributes
    ----------
    frequency, hit
        Each axion's rest frequency, and whether it gave a candidate.
    places
        The number of independent trials in the scan. Every round has the same noise, so more
        axions than this add no precision.
    result
        The analysis without axions, whose limit was tested.
    """

    frequency: Quantity
    hit: Array
    places: float
    result: Result

    def _counts(self, hit: Array) -> dict[str, Any]:
        # One more hit and one more miss keep the error from vanishing when all are found.
        probability = (hit.sum() + 1) / (len(hit) + 2)
        trials = min(len(hit), self.places * len(hit) / len(self.hit))
        error = float(np.sqrt(probability * (1 - probability) / trials))
        found, fraction = int(hit.sum()), float(hit.mean())
        return {"injected": len(hit), "found": found, "share": fraction, "error": error}

    def to_dict(self) -> dict[str, Any]:
        """Return the counts, the fraction found (``share``) and its error, also by frequency."""
        order = np.argsort(self.frequency)
        parts = np.array_split(order, int(np.clip(len(order) // _FEWEST_AXIONS, 1, _MOST_PARTS)))
        hertz = self.frequency.to_value(u.Hz)
        return {
            **self._counts(self.hit),
            "confidence": self.result.limit.confidence if self.result.trusted else None,
            "trusted": self.result.trusted,
            "distrust": self.result.distrust,
            "labels": self.result.labels,
            "by_frequency": [
                {
                    "start_hz": hertz[part[0]],
                    "stop_hz": hertz[part[-1]],
                    **self._counts(self.hit[part]),
                }
                for part in parts
            ],
        }

    def __repr__(self) -> str:
        found, line = self.to_dict(), "{found} of {injected} found, {share:.1%} ± {error:.1%}"
        stated = f"states {100 * self.result.limit.confidence:g}%"
        lines = [" | ".join([self.result.provenance.name, *found["labels"]])]
        for part in found["by_frequency"]:
            start, stop = part["start_hz"] / 1e9, part["stop_hz"] / 1e9
            lines.append(f"{start:.6f} to {stop:.6f} GHz: {line.format(**part)}")
        claim = stated if found["trusted"] else "is not trusted"
        caveat = (
            "The axions follow the spec, so this cannot show a wrong calibration or spectrometer."
        )
        return "\n".join([*lines, f"In all: {line.format(**found)}; the limit {claim}.", caveat])


@working("Injecting")
def coverage(
    spec: Spec | str | Path,
    data: Data,
    *,
    axions: int = 400,
    seed: int = 0,
    executor: Executor | None = None,
) -> Coverage:
    """Put software axions at the stated limit into the data, and count those that are found.

    Parameters
    ----------
    spec, data, executor
        As for `analyse`.
    axions
        How many to put in, at random frequencies. A narrow scan takes few at a time, and gets as
        many as fit in a hundred rounds.
    seed
        The seed of their frequencies.

    Returns
    -------
    Coverage
        Print it, or call its ``to_dict``.
    """
    if axions < 1 or seed < 0:
        raise SpecError(f"axions, seed: must be positive, not {axions} and {seed}")
    spec = load_spec(spec)
    run = as_run(spec, data, executor)
    original = analyse(spec, run, executor=executor)
    # Every round has the choices of the analysis that set the limit, and hashes no files.
    run, executor = (
        attrs.evolve(run, origin=attrs.evolve(run.origin, files=())),
        executor or Executor(),
    )
    grand, random = original.grand, np.random.default_rng(seed)
    frequencies: list[Quantity] = []
    hits: list[Array] = []
    for _ in range(_MOST_ROUNDS):
        index = _injection_bins(original, random)[: axions - sum(map(len, hits))]
        if not index.size:
            continue
        frequency = grand.start + (index + random.uniform(-0.5, 0.5, len(index))) * grand.step
        batch = []
        for f, g in zip(frequency, original.limit.sensitivity[index], strict=True):
            direction = tuple(random.standard_normal(3)) if original.limit.exposure.size else None
            batch.append(Axion(frequency=f, coupling=g, direction=direction))
        with warnings.catch_warnings(action="ignore", category=UntrustedWarning):
            injected = analyse_run(spec, inject_unrecorded(run, spec, batch), executor, original)
        frequencies.append(frequency)
        hits.append(beside(grand, injected.candidates.index)[index])
    if not hits:
        raise InputError(f"{run.origin.name}: nothing is excluded, so there is no limit to test")
    trials = float(np.isfinite(original.limit.bound).sum() / grand.bins_alike)
    frequency, hit = np.concatenate(frequencies), np.concatenate(hits)
    return Coverage(frequency=frequency, hit=hit, places=trials, result=original)


def _injection_bins(result: Result, random: np.random.Generator) -> Array:
    """Return excluded bins, far enough apart that axions in them do not disturb each other."""
    grand, excluded = result.grand, np.flatnonzero(np.isfinite(result.limit.bound))
    apart = 1
    for number, part in enumerate(result.parts):
        own, combined = grand.response(number), part.combined
        lobes = np.abs(np.flatnonzero(np.abs(own.profile) > _LOBE) - len(own.profile) // 2).max()
        hertz = _WINDOWS_APART * own.window.length * own.window.step
        # A fitted baseline spreads each line over the whole band, so the axions must be sparser.
        if combined.response.local.size:
            hertz = max(hertz, len(part.sample.sensitivity) * combined.grid.bin_width.value / 2)
        apart = max(apart, int(round(hertz / grand.window.step, 6)), lobes + own.reach)
    return random.permutation(excluded[random.integers(min(apart, max(len(excluded), 1))) :: apart])
