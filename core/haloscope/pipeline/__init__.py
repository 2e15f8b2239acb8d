"""The stages of the analysis, each a plain function between frozen types.

They are the paper's steps, in this order::

    selection = select(run, spec)
    average = survey(selection)
    combined = combine(selection, average).combined
    grand = grand_spectrum(combined, selection.spec)
    candidates = find_candidates(grand, selection.spec)
    limit = set_limit(grand, candidates, selection.spec)

`combine` applies `remove_baselines` and `sensitivity` to each batch. `haloscope.analyse` runs the
same steps with some of its own, which `procedure.py` lists. Where one of those would have mattered,
the limit from these stages states no confidence.
"""

from haloscope.basics.parallel.executor import Executor
from haloscope.pipeline import compatibility
from haloscope.pipeline.receiver.filter_selection import select
from haloscope.pipeline.search.candidates import Candidates, expected_candidates, find_candidates
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.threshold_limit import Limit, set_limit
from haloscope.pipeline.spectra.baseline_removal import Processed, remove_baselines
from haloscope.pipeline.spectra.combination import Combination
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.if_survey.first_pass import Survey, survey
from haloscope.pipeline.spectra.rescaling import sensitivity
from haloscope.pipeline.spectra.selection import Selection
from haloscope.pipeline.stages import combine, grand_spectrum

compatibility.restore_earlier_names()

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
