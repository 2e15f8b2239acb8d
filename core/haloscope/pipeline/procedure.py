"""The procedure of Brubaker et al. (arXiv:1706.08388), in the paper's order.

`reduce` turns a run into a `Scan`, and `search` turns scans into a `Result`. A first scan, an
update, a rescan, a veto and a join all go through them. A numeral is a section of the paper, and a
step marked + is our addition; docs/method.md gives the reasons for those.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import attrs

from haloscope.basics.parallel.executor import Executor
from haloscope.data.hashes import input_hashes
from haloscope.data.run import Run
from haloscope.framework.models import Mask
from haloscope.framework.spec import Spec
from haloscope.pipeline.provenance import joint_provenance, provenance
from haloscope.pipeline.receiver import interference
from haloscope.pipeline.receiver.cavity_model import CavityModel
from haloscope.pipeline.receiver.filter_selection import (
    first_that_fits,
    selections,
    with_each_filter,
)
from haloscope.pipeline.result import Result
from haloscope.pipeline.running import HardwareInjection
from haloscope.pipeline.scan import Scan, under_narrow_lines
from haloscope.pipeline.search.candidates import find_candidates
from haloscope.pipeline.search.errors import largest_errors
from haloscope.pipeline.search.exposure import exposure_of
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.images import with_images, with_shared_noise
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.search.orbit import allow_for_orbit
from haloscope.pipeline.search.overlaps import joint_spectrum
from haloscope.pipeline.search.threshold_limit import set_limit, uncertainties
from haloscope.pipeline.spectra.band import Grid
from haloscope.pipeline.spectra.combination import combine
from haloscope.pipeline.spectra.if_survey.first_pass import survey
from haloscope.pipeline.spectra.passes import Passes
from haloscope.pipeline.spectra.selection import Selection


def reduce(
    run: Run,
    spec: Spec,
    executor: Executor,
    earlier: Scan | None = None,
    *,
    grid: Grid | None = None,
    cavity: CavityModel | None = None,
    injections: Sequence[HardwareInjection] = (),
    inputs: Callable[[], dict[str, str]] | None = None,
) -> Scan:
    """Return all that a search needs of a run's spectra.

    Later data inherit what an `earlier` scan learnt, and are laid on its bins or on `grid`. Data
    that need an IF survey of their own, as a veto's do, may take only its `cavity`. Any
    hardware `injections` are masked while they were on. `inputs` gives the hashes of the run's
    files, if they are being computed already.
    """

    def two_passes(selection: Selection) -> Passes:
        selection = attrs.evolve(selection, spec=attrs.evolve(selection.spec, masks=spec.masks))
        # IV B. Average the spectra in IF, flag the spurs, and fit the baselines that all share.
        if earlier is None:
            shared = survey(selection, executor)
        else:
            # IX B. A rescan takes these from the first scan, and keeps the filter of its plan.
            shared = earlier.survey.for_other_data()
            selection = attrs.evolve(selection, wide_filter=None)
        # V. Remove each spectrum's baseline. VI A. Rescale it. VI B. Add it to the others.
        return Passes(selection, shared, combine(selection, shared, executor))

    def attempts(run: Run, masks: tuple[Mask, ...]) -> tuple[Passes, Iterator[Passes]]:
        # IV A. Calibrate and cut the spectra. + Offer filters, if the spec leaves that choice open.
        masked = attrs.evolve(spec, masks=(*spec.masks, *masks))
        others = with_each_filter(selections(run, masked, executor, grid, cavity), two_passes)
        return next(others), others

    if earlier is not None:
        # + Later data start from the scan's bins, and from its shape of the cavity.
        grid, cavity = grid or earlier.combined.grid, earlier.cavity
    masks = interference.known_lines(run, earlier, injections)
    passes, others = attempts(run, masks)
    # + Cut spectra that are far too noisy, and weight down those with broadband interference.
    if columns := interference.noisy_spectra(passes):
        passes, others = attempts(run.with_columns(columns), masks)
    # + Mask lines that are too narrow for an axion. A noisy spectrum would have imitated them.
    if lines := interference.narrow_lines(passes):
        passes, others = attempts(run.with_columns(columns), masks + lines.masks(run.bin_width))
    # + If the filter leaves structure in the whole run, take the next on offer.
    passes = first_that_fits(chain([passes], others))

    checks = interference.broadband_warning(run, columns)
    checks += interference.narrow_line_check(lines, spec, earlier)
    hashes = (inputs or partial(input_hashes, run.origin))()
    scan = Scan.of(passes, provenance(run, spec, passes.selection, hashes), checks)
    return attrs.evolve(scan, narrow_lines=lines)


def search(scans: Sequence[Scan], name: str = "") -> Result:
    """Return the candidates and the limit of some scans. `name` is that of several together."""
    scans = sorted(scans, key=lambda scan: (-scan.total_sensitivity, scan.provenance.search))
    spec, record = scans[0].spec, scans[0].provenance
    if len(scans) == 1:
        # VII. Sum the bins under each line, and correct for the filter. + Measure the noise.
        grand = _as_observed(grand_spectrum(scans[0].combined, spec), scans)
    else:
        # + Do the same for each scan, and add their grand spectra where they overlap.
        grand = joint_spectrum(scans, _as_observed)
        records = [scan.provenance for scan in scans]
        record = joint_provenance(records, name or f"joint search of {len(scans)} scans")
    # VIII B. Take the peaks above the threshold. + Mark those that are images of others.
    candidates = with_images(find_candidates(grand, spec), grand, scans)
    # VIII. Find the coupling that would have passed. + Exclude nothing under a narrow line's mask.
    limit = set_limit(grand, candidates, spec)
    limit = attrs.evolve(limit, open=limit.open | under_narrow_lines(grand, scans))
    # Appendix D. Add up the systematic errors.
    budget = uncertainties(grand, largest_errors(scans))
    limit = attrs.evolve(limit, uncertainty=math.hypot(*budget.values()))
    # + For a dark photon of fixed polarisation, allow for its unknown direction.
    if spec.theory.fixed_polarisation:
        limit = limit.polarised(exposure_of(scans, grand))
    return Result(
        parts=scans,
        grand=grand,
        candidates=candidates,
        limit=limit,
        provenance=record,
        registry=spec.registry,
    )


def _as_observed(grand: Grand, scans: Sequence[Scan]) -> Grand:
    # + Lower the SNR where the Earth's orbit has moved the line between spectra.
    grand = allow_for_orbit(grand, scans, scans[0].spec.lineshape)
    # + In folded spectra, count a peak of noise and its image as one trial.
    return with_shared_noise(grand, scans)
