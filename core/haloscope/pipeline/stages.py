"""The two public stages that must know whether `analyse` would have done more than they do."""

from collections.abc import Iterator
from contextlib import suppress

import attrs

from haloscope.basics.checks import at_level, untrusted
from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.framework.spec import Spec
from haloscope.pipeline.noise.checks import crowded_candidates
from haloscope.pipeline.provenance import provenance
from haloscope.pipeline.receiver import interference
from haloscope.pipeline.receiver.filter_selection import judge_run
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search import matched_filter
from haloscope.pipeline.search.candidates import find_candidates
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.orbit import allow_for_orbit
from haloscope.pipeline.search.threshold_limit import NOT_TRUSTED
from haloscope.pipeline.spectra import combination
from haloscope.pipeline.spectra.combination import Combination
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.if_survey.first_pass import Survey
from haloscope.pipeline.spectra.passes import Passes
from haloscope.pipeline.spectra.selection import Selection


def combine(selection: Selection, survey: Survey, executor: Executor | None = None) -> Combination:
    """Remove the baselines, rescale, and add every spectrum into the combined spectrum.

    If `analyse` would have done more with these data, ``combined.distrust`` says what, and a limit
    from the later stages states no confidence.

    Parameters
    ----------
    selection
        The calibrated run, from `select`.
    survey
        What its spectra have in common, from `survey`.
    executor
        How to divide the work; by default, among this machine's cores.
    """
    found = combination.combine(selection, survey, executor)
    omitted = tuple(
        untrusted("omitted-step", f"These stages do not {step}, as `analyse` would.")
        for step in _omitted_steps(Passes(selection, survey, found))
    )
    if not omitted:
        return found
    combined = attrs.evolve(found.combined, distrust=found.combined.distrust + omitted)
    return attrs.evolve(found, combined=combined, checks=found.checks + omitted)


def _omitted_steps(passes: Passes) -> Iterator[str]:
    selection, spec = passes.selection, passes.selection.spec
    if interference.noisy_spectra(passes).keys() - selection.run.log.keys():
        yield "allow for spectra with extra noise"
    if interference.narrow_lines(passes):
        yield "mask narrow lines"
    if not judge_run(passes).white:
        yield "try another filter"
    with suppress(InputError):  # the next stage says why nothing can be searched
        grand = matched_filter.grand_spectrum(passes.combination.combined, spec)
        scan = Scan.of(passes, provenance(selection.run, spec, selection, {}))
        if allow_for_orbit(grand, [scan], spec.lineshape).orbital_loss:
            yield "allow for the Earth's orbit"


def grand_spectrum(combined: Combined, spec: Spec) -> Grand:
    """Search a combined spectrum for the spec's lineshape, and measure its noise.

    Its ``marks`` say if a limit from it cannot be trusted. That is so for a fixed polarisation too,
    which only `analyse` allows for.

    Parameters
    ----------
    combined
        The combined spectrum, from `combine`.
    spec
        The models and settings.
    """
    grand = matched_filter.grand_spectrum(combined, spec)
    doubts = at_level(
        [*combined.distrust, *(grand.noise.checks if grand.noise else ())], "untrusted"
    )
    if (
        doubts
        or spec.theory.fixed_polarisation
        or crowded_candidates(find_candidates(grand, spec), grand)
    ):
        return attrs.evolve(grand, marks=(NOT_TRUSTED,))
    return grand
