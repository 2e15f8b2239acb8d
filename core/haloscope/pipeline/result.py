"""The outcome of an analysis."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check, at_level, messages
from haloscope.basics.display import Summarised, duration, ranges_text, titled
from haloscope.basics.errors import InputError
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.noise.assessment import NoiseAssessment
from haloscope.pipeline.noise.checks import candidate_test, crowded_candidates, scan_tests
from haloscope.pipeline.noise.scaling import scale_notes
from haloscope.pipeline.provenance import Provenance, as_provenance
from haloscope.pipeline.rescan import Rescan
from haloscope.pipeline.running import HardwareInjection
from haloscope.pipeline.scan import Scan, distinct_names
from haloscope.pipeline.search import notes
from haloscope.pipeline.search import segments as stacks
from haloscope.pipeline.search.candidates import Candidates, with_significance
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.holes import Hole, find_holes
from haloscope.pipeline.search.lab_frame import lab_frame_factor
from haloscope.pipeline.search.segments import Segment
from haloscope.pipeline.search.threshold_limit import NOT_TRUSTED, Limit
from haloscope.pipeline.verdicts import REJECTED, Verdict


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class Result(Summarised):
    """An analysis: every stage's output, and its provenance.

    Attributes
    ----------
    parts
        The scans that were searched, by falling sensitivity: one, unless the search is joint.
    stacked_grand, stacked_candidates, stacked_limit
        The grand spectrum, candidates and limit in the bins of all the `segments`, end to end. The
        candidates that are not rejected are left open. `grand`, `candidates` and `limit` are the
        same on one even grid, and differ only in a joint search.
    rescans, verdicts
        Each round of rescans, and the state of each candidate after the last. Empty before any.
    provenance
        The resolved spec, versions, input hashes, seed and injections.
    steps
        The commands that made it, with their arguments and input files, for `reproduce`.
    registry
        The plugins that further work on it uses; None for those installed. It is not stored.
    """

    parts: Sequence[Scan]
    stacked_grand: Grand = attrs.field(alias="grand")
    stacked_candidates: Candidates = attrs.field(alias="candidates")
    stacked_limit: Limit = attrs.field(alias="limit")
    provenance: Provenance = attrs.field(converter=as_provenance)
    rescans: tuple[Rescan, ...] = ()
    verdicts: tuple[Verdict, ...] = ()
    steps: tuple[dict[str, Any], ...] = ()
    registry: Registry | None = attrs.field(default=None, repr=False)

    def __attrs_post_init__(self) -> None:
        """Give the scans the result's plugins, and each stage its labels for its own tables."""

        def own(scan: Scan) -> Scan:
            same = scan.registry is self.registry
            return scan if same else attrs.evolve(scan, registry=self.registry, resolved=None)

        parts, found = list(map(own, self.parts)), self.stacked_candidates
        if len(parts) == 1 and parts[0].provenance is not self.provenance:
            parts = [parts[0].with_provenance(self.provenance)]
        vars(self)["parts"] = parts
        vars(self)["rescans"] = tuple(attrs.evolve(r, scan=own(r.scan)) for r in self.rescans)
        if len(self.stacked_limit.open) != len(self.stacked_grand.snr):
            raise InputError("a result's limit must have the bins of its stacked grand spectrum")
        if len(found.coupling) != len(found):  # format version 1
            vars(self)["stacked_candidates"] = with_significance(found, self.stacked_grand)
        labels = tuple(self.labels)
        for name in ("stacked_grand", "stacked_candidates", "stacked_limit"):
            if getattr(self, name).marks != labels:
                vars(self)[name] = attrs.evolve(getattr(self, name), marks=labels)

    @cached_property
    def segments(self) -> list[Segment]:
        """Each evenly spaced stretch of its frequencies, with its own `grand` and `limit`."""
        return stacks.segments_of(self.stacked_grand, self.stacked_limit)

    @cached_property
    def grand(self) -> Grand:
        """The grand spectrum, on one even grid."""
        return stacks.even_grand(self.stacked_grand)

    @cached_property
    def candidates(self) -> Candidates:
        """The candidates, with their bins in `grand`."""
        return stacks.even_candidates(self.stacked_candidates, self.stacked_grand)

    @cached_property
    def limit(self) -> Limit:
        """The limit, on the grid of `grand`. It excludes nothing that the `segments` do not."""
        return stacks.even_limit(self.stacked_limit, self.stacked_grand)

    @cached_property
    def ranges(self) -> Quantity:
        """The first and the last rest frequency of each range that has data."""
        return stacks.covered_ranges(self.stacked_grand) * u.Hz

    @cached_property
    def holes(self) -> list[Hole]:
        """Each stretch of its segments in which nothing is excluded, with its cause."""
        unsettled = self.stacked_candidates.index[self.unsettled]
        return find_holes(self.parts, self.stacked_grand, self.stacked_limit, unsettled)

    def load_spec(self, settings: Mapping[str, Any] | None = None) -> Spec:
        """Return the resolved spec, with the result's own plugins and any `settings` changed."""
        return load_spec(self.settings, settings, registry=self.registry)

    @property
    def scan(self) -> Scan:
        """The only scan, or the most sensitive of a joint search."""
        return self.parts[0]

    @property
    def is_joint(self) -> bool:
        """Whether several scans were searched together."""
        return len(self.parts) > 1

    def with_scan(self, **changes: Any) -> "Result":
        """Return the result with some fields of its `scan` changed."""
        return attrs.evolve(self, parts=[attrs.evolve(self.scan, **changes), *self.parts[1:]])

    @property
    def scan_names(self) -> list[str]:
        """A distinct name for each of the `parts`, by which a rescan names its detector."""
        return distinct_names(self.parts)

    @property
    def _assessed(self) -> list[tuple[str, Scan, Grand | None]]:
        """Each scan and rescan, with what messages call it and any grand spectrum to test."""
        others = zip(self.scan_names[1:], self.parts[1:], strict=True)
        return [
            ("", self.scan, self.stacked_grand),
            *((name, scan, None) for name, scan in others),
            *((f"Rescan {n}", r.scan, r.stacked_grand) for n, r in enumerate(self.rescans, 1)),
        ]

    @cached_property
    def _untrusted(self) -> list[Check]:
        found = [
            check.about(subject) if subject else check
            for subject, scan, grand in self._assessed
            for check in NoiseAssessment(scan, grand).distrust
        ]
        return found + crowded_candidates(self.stacked_candidates, self.stacked_grand)

    @cached_property
    def tests(self) -> list[tuple[str, Check]]:
        """Each test of the noise, passed or failed, with the name of any further scan."""
        found = []
        for subject, scan, grand in self._assessed:
            own = [
                *scan_tests(scan, grand),
                *[candidate_test(self.stacked_candidates)] * (not subject),
            ]
            found += [(subject, check.about(subject) if subject else check) for check in own]
        return found

    @cached_property
    def lab_frame_factor(self) -> float | None:
        """How much weaker the limit is for a moving laboratory, if it assumes one at rest."""
        return lab_frame_factor(self.scan, self.stacked_grand, self.stacked_limit)

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """Every note, warning and reason for distrust."""
        grand, limit = self.stacked_grand, self.stacked_limit
        own = (check for scan in self.parts for check in scan.checks if check.level != "untrusted")
        found = [*self._untrusted, *{check.message: check for check in own}.values()]
        for rescan in self.rescans:
            found += [check.about("Rescan") for check in at_level(rescan.scan.checks, "warning")]
        for frequency, verdict in zip(
            self.stacked_candidates.frequency, self.verdicts, strict=False
        ):
            found += verdict.checks(frequency)
        found += at_level((check for _, check in self.tests), "warning")
        found += notes.stored_scan_notes(self.scans, grand, len(self.rescans))
        found += [
            *at_level(grand.noise.checks if grand.noise else (), "note"),
            *scale_notes(grand.noise),
        ]
        for number, rescan in enumerate(self.rescans, 1):
            found += scale_notes(rescan.stacked_grand.noise, f"Rescan {number}: the noise")
        found += notes.search_notes(self.parts, grand, limit)
        if factor := self.lab_frame_factor:
            found.append(notes.lab_frame_note(limit, factor, self.settings["theory"]["benchmark"]))
        return tuple(found)

    @property
    def distrust(self) -> list[str]:
        """The reasons why the limit cannot be trusted; empty if it can."""
        return messages(self._untrusted, "untrusted")

    @property
    def trusted(self) -> bool:
        """Whether the data behave well enough for the limit to have its stated confidence."""
        return not self.distrust

    @property
    def unsettled(self) -> Array:
        """True for each candidate that has not been rejected."""
        rejected = [verdict.status == REJECTED for verdict in self.verdicts]
        return ~np.array(rejected or [False] * len(self.stacked_candidates), bool)

    def logged(self, name: str) -> Quantity | None:
        """Return a column of the log for the spectra used in every part; None if one lacks it."""
        scans = self.parts
        if not all(name in scan.log for scan in scans):
            return None
        return np.concatenate([scan.log[name][scan.used] for scan in scans])

    @property
    def live_time(self) -> Quantity:
        """The integration time of the spectra used, without any rescans."""
        return sum(p.log["integration_time"][p.used].sum() for p in self.parts)

    @property
    def scans(self) -> list[Scan]:
        """Every part's scan, and then those of the rescans."""
        return [*self.parts, *(rescan.scan for rescan in self.rescans)]

    @property
    def grands(self) -> list[Grand]:
        """The grand spectra of the first scan and of each rescan."""
        return [self.grand, *(rescan.grand for rescan in self.rescans)]

    @property
    def stacked_grands(self) -> list[Grand]:
        """The same, in the bins of all the segments."""
        return [self.stacked_grand, *(rescan.stacked_grand for rescan in self.rescans)]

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
        found, scans = self.stacked_candidates, self.parts
        used, read = sum(s.used.sum() for s in scans), sum(len(s.used) for s in scans)
        stated = f"{100 * self.stacked_limit.confidence:g}%" + (
            " in each stage" if self.rescans else ""
        )
        return titled(f"Result: {self.settings['title'] or self.provenance.name}", self.labels), {
            "range": ranges_text(self.ranges, u.GHz),
            "spectra": f"{used:,} of {read:,}, with {duration(self.live_time)} of live time",
            "candidates": (
                f"{len(found)} past {found.threshold:.3f} σ, where noise alone gives "
                f"{found.expected:.3g}; {self.unsettled.sum()} open"
            ),
            **{f"{name} limit": text for name, text in self.stacked_limit.figures().items()},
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
