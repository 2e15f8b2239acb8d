"""The paper's checks of an analysis, for the result of any experiment."""

from haloscope.diagnostics.checks import (
    CandidateCounts,
    Merit,
    Mismatch,
    Statistics,
    bin_covariances,
    candidates_against_threshold,
    cutoff_scale,
    figures_of_merit,
    lineshape_mismatch,
    noise_against_time,
    stage_statistics,
    transfer_function,
    uncertainty_budget,
)
from haloscope.diagnostics.montecarlo import MonteCarlo, standard_against_ideal

__all__ = [
    "CandidateCounts",
    "Merit",
    "Mismatch",
    "MonteCarlo",
    "Statistics",
    "bin_covariances",
    "candidates_against_threshold",
    "cutoff_scale",
    "figures_of_merit",
    "lineshape_mismatch",
    "noise_against_time",
    "stage_statistics",
    "standard_against_ideal",
    "transfer_function",
    "uncertainty_budget",
]
