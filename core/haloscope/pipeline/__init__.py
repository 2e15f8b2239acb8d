"""The stages of the analysis, each a plain function between frozen types.

`haloscope.analyse` runs them in this order::

    selection = select(run, spec)
    average = survey(selection)
    combined = combine(selection, average).combined
    grand = grand_spectrum(combined, selection.spec)
    candidates = find_candidates(grand, selection.spec)
    limit = set_limit(grand, candidates, selection.spec)

`combine` applies `remove_baselines` and `sensitivity` to each batch.
"""

from haloscope.basics.parallel.executor import Executor
from haloscope.pipeline.receiver.filter_selection import select
from haloscope.pipeline.search.candidates import Candidates, expected_candidates, find_candidates
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.search.threshold_limit import Limit, set_limit
from haloscope.pipeline.spectra.baseline_removal import Processed, remove_baselines
from haloscope.pipeline.spectra.combination import Combination, combine
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.if_survey.first_pass import Survey, survey
from haloscope.pipeline.spectra.rescaling import sensitivity
from haloscope.pipeline.spectra.selection import Selection

__all__ = [
    "Candidates",
    "Combination",
    "Combined",
    "Executor",
    "Grand",
    "Limit",
    "Processed",
    "Selection",
    "Survey",
    "combine",
    "expected_candidates",
    "find_candidates",
    "grand_spectrum",
    "remove_baselines",
    "select",
    "sensitivity",
    "set_limit",
    "survey",
]
