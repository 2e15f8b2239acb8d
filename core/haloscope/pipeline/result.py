"""The outcome of an analysis."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.display import Summarised, duration, span, titled
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.noise.assessment import NoiseAssessment
from haloscope.pipeline.provenance import Provenance, as_provenance
from haloscope.pipeline.running import HardwareInjection
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.candidates import Candidates, with_significance
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.threshold_limit import NOT_TRUSTED, Limit
from haloscope.pipeline.verdicts import REJECTED, Verdict


@attrs.frozen(kw_only=True, eq=False)
class Part:
    """One scan of a joint search, and its own provenance."""

    scan: Scan
    provenance: Provenance = attrs.field(converter=as_provenance)


def distinct_names(parts: Sequence[Part]) -> list[str]:
    """Return each scan's name, with the start of its fingerprint if another has the same name."""
    records = [part.provenance for part in parts]
    counts = Counter(record.name for record in records)
    return [r.name if counts[r.name] == 1 else f"{r.name} {r.search[:6]}" for r in records]


@attrs.frozen(kw_only=True, eq=False)
class Rescan:
    """One round of rescans, on the search's grid.

    `target_snr` is R*_T. A rescan is `carried` if it came with a result that was then joined, and
    `round` is its number among the rescans of the search that it was first made for.
    """

    scan: Scan
    grand: Grand
    target_snr: float
    provenance: Provenance = attrs.field(converter=as_provenance)
    carried: bool = False
    round: int = 0

    @property
    def part(self) -> Part:
        """Its scan, with its provenance."""
        return Part(scan=self.scan, provenance=self.provenance)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Result(Summarised):
    """An analysis: every stage's output, and its provenance.

    Attributes
    ----------
    scan, grand, candidates
        The stages of the first scan.
    limit
        The limit, with the candidates that are not rejected left open.
    rescans, verdicts
        Each round of rescans, and the state of each candidate after the last. Empty before any.
    provenance
        The resolved spec, versions, input hashes, seed and injections.
    others
        In a joint search, the scans after the first, by falling sensitivity. Each of the `parts`
        has its own spec, and `grand` takes each frequency from those that cover it.
    steps
        The commands that made it, with their arguments and input files, for `reproduce`.
    registry
        The plugins that further work on it uses; None for those installed. It is not stored.
    """

    scan: Scan
    grand: Grand
    candidates: Candidates
    limit: Limit
    provenance: Provenance = attrs.field(converter=as_provenance)
    rescans: tuple[Rescan, ...] = ()
    verdicts: tuple[Verdict, ...] = ()
    others: tuple[Part, ...] = ()
    steps: tuple[dict[str, Any], ...] = ()
    registry: Registry | None = attrs.field(default=None, repr=False)

    def __attrs_post_init__(self) -> None:
        """Copy the result's labels to each stage, so that its own tables show them too."""
        if len(self.candidates.coupling) != len(self.candidates):  # format version 1
            object.__setattr__(self, "candidates", with_significance(self.candidates, self.grand))
        labels = tuple(self.labels)
        for name in ("grand", "candidates", "limit"):
            if getattr(self, name).marks != labels:
                object.__setattr__(self, name, attrs.evolve(getattr(self, name), marks=labels))

    def load_spec(self, settings: Mapping[str, Any] | None = None) -> Spec:
        """Return the resolved spec, with the result's own plugins and any `settings` changed."""
        return load_spec(self.settings, settings, registry=self.registry)

    @property
    def parts(self) -> list[Part]:
        """Every scan behind `grand`: one, unless the search is joint."""
        own = {**self.provenance, **(self.provenance.lead or {})}
        return [Part(scan=self.scan, provenance=own), *self.others]

    @property
    def scan_names(self) -> list[str]:
        """A distinct name for each of the `parts`, by which a rescan names its detector."""
        return distinct_names(self.parts)

    @property
    def distrust(self) -> list[str]:
        """The reasons why the limit cannot be trusted; empty if it can."""
        reasons = NoiseAssessment(self.scan, self.grand).distrust
        reasons += [text for part in self.others for text in NoiseAssessment(part.scan).distrust]
        for number, rescan in enumerate(self.rescans, 1):
            own = NoiseAssessment(rescan.scan, rescan.grand).distrust
            reasons += [f"Rescan {number}: {text}" for text in own]
        return reasons

    @property
    def trusted(self) -> bool:
        """Whether the data behave well enough for the limit to have its stated confidence."""
        return not self.distrust

    @property
    def unsettled(self) -> Array:
        """True for each candidate that has not been rejected."""
        rejected = [verdict.status == REJECTED for verdict in self.verdicts]
        return ~np.array(rejected or [False] * len(self.candidates), bool)

    def logged(self, name: str) -> Quantity | None:
        """Return a column of the log for the spectra used in every part; None if one lacks it."""
        scans = [part.scan for part in self.parts]
        if not all(name in scan.log for scan in scans):
            return None
        return np.concatenate([scan.log[name][scan.used] for scan in scans])

    @property
    def live_time(self) -> Quantity:
        """The integration time of the spectra used, without any rescans."""
        return sum(p.scan.log["integration_time"][p.scan.used].sum() for p in self.parts)

    @property
    def scans(self) -> list[Scan]:
        """Every part's scan, and then those of the rescans."""
        return [each.scan for each in (*self.parts, *(rescan.part for rescan in self.rescans))]

    @property
    def grands(self) -> list[Grand]:
        """The grand spectra of the first scan and of each rescan."""
        return [self.grand, *(rescan.grand for rescan in self.rescans)]

    @property
    def settings(self) -> Mapping[str, Any]:
        """The resolved spec as plain values; `load_spec` rebuilds it."""
        return dict(self.provenance.spec)

    @property
    def provenances(self) -> list[Provenance]:
        """The provenance of the first scan and of each rescan."""
        return [self.provenance, *(rescan.provenance for rescan in self.rescans)]

    @property
    def labels(self) -> list[str]:
        """What must be said on every plot and file: simulated data, injections, distrust."""
        records = self.provenances
        labels = {
            "SIMULATED DATA": any(record.simulated for record in records),
            "INJECTED SIGNALS": any(record.injections for record in records),
            "BLIND INJECTIONS": any(record.blind for record in records),
            NOT_TRUSTED: not self.trusted,
        }
        return [label for label, applies in labels.items() if applies]

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        found, scans = self.candidates, [part.scan for part in self.parts]
        used, read = sum(s.used.sum() for s in scans), sum(len(s.used) for s in scans)
        stated = f"{100 * self.limit.confidence:g}%" + (" in each stage" if self.rescans else "")
        return titled(f"Result: {self.settings['title'] or self.provenance.name}", self.labels), {
            "range": span(self.grand.frequency[self.grand.covered], u.GHz),
            "spectra": f"{used:,} of {read:,}, with {duration(self.live_time)} of live time",
            "candidates": (
                f"{len(found)} past {found.threshold:.3f} σ, where noise alone gives "
                f"{found.expected:.3g}; {self.unsettled.sum()} open"
            ),
            **{f"{name} limit": text for name, text in self.limit.figures().items()},
            "confidence": stated if self.trusted else "none",
            "not trusted": " ".join(self.distrust),
        }


def declared_injections(result: Result) -> list[HardwareInjection]:
    """Return each hardware injection once, with the widest range that it disturbed in any scan."""
    found: dict[object, HardwareInjection] = {}
    for own in (own for scan in result.scans for own in scan.hardware_injections):
        first = found.setdefault(key := (own.frequency.value, own.start, own.stop), own)
        low, high = min(first.low, own.low), max(first.high, own.high)
        found[key] = attrs.evolve(first, low=low, high=high)
    return list(found.values())
