"""Limits that follow each bin's own excess: CLs, and the power-constrained limit.

A signal of μ σ is excluded where it would too seldom give an excess as low as that observed. The
probability is averaged over the axion's offset within its bin, and over a fixed polarisation's
direction.
"""

from collections.abc import Callable

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError
from haloscope.inference.bayesian import bayesian_update, for_fluctuations
from haloscope.inference.kinds import Bounds
from haloscope.inference.systematics import signal_factors
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.exposure import exposure_of
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.polarisation import (
    direction_fractions,
    group_exposures,
    needed_signal,
)
from haloscope.pipeline.search.threshold_limit import Limit

# The excesses of the expected limit and its bands, by the ends of their columns' names.
BANDS = {"expected": 0, "minus_2sigma": -2, "minus_1sigma": -1, "plus_1sigma": 1, "plus_2sigma": 2}
# μ is solved for at these excesses. Below them it is held constant, which is conservative.
_TABLE = np.concatenate([np.arange(-6, 5, 0.25), np.geomspace(5, 1e6, 12)])
# The number of groups of similar exposures, and of offsets within a bin to average each over.
_EXPOSURES, _OFFSETS = 12, 3


def observed_limit(
    result: Result, limit: Limit, confidence: float, rule: Callable[[Array], tuple[Array, Array]]
) -> Bounds:
    """Return the limit at which Φ(x′ − μ) = (1 − CL) p, where ``rule(x)`` gives x′ and ln p.

    `limit` gives the density and the polarisation. The data of any rescans are included.
    """
    if not 0.5 < confidence < 1:
        raise SpecError(f"confidence: must lie between 0.5 and 1, not {confidence}")
    update, covered = bayesian_update(result), result.stacked_grand.covered
    snr = np.sqrt(update.weight) * float(
        (limit.density / result.stacked_limit.density).to_value("")
    )
    bands = (np.full(len(snr), x) for x in BANDS.values())
    excess = np.column_stack([update.weighted / np.sqrt(update.weight), *bands])
    effective, log_p = rule(_TABLE)
    log_p = log_p + np.log1p(-confidence)
    exposure = limit.exposure
    if exposure.size and result.rescans:
        exposure = exposure_of(result.scans, result.stacked_grand)
    signal, rows = np.empty(excess.shape), np.cumsum(covered) - 1
    for bins, segment in result.stacked_grand.segments():
        own = rows[bins][segment.covered]
        seen = exposure[bins][segment.covered] if exposure.size else exposure
        signal[own] = _signal_needed(excess[own], (effective, log_p), segment, seen)
    if limit.snr_error.size:
        tables = signal_factors(effective, log_p, limit.snr_error[covered])
        signal *= sum(np.interp(excess, _TABLE, table) * part[:, None] for table, part in tables)
    couplings = np.full((len(covered), excess.shape[1]), np.inf)
    couplings[covered] = np.sqrt(signal / snr[:, None])
    couplings *= for_fluctuations(result, confidence)[:, None]
    return Bounds(couplings[:, 0], dict(zip(BANDS, couplings[:, 1:].T, strict=True)))


def _signal_needed(
    excess: Array, rule: tuple[Array, Array], grand: Grand, exposure: Array
) -> Array:
    """Return the μ that each excess excludes, in one segment. `rule` is tabulated at `_TABLE`."""
    scalloping = grand.filtered_alignments[:, grand.alignments.shape[1] // 2]
    uniform = np.full(len(scalloping), 1 / len(scalloping))
    signal: Array = np.interp(excess, _TABLE, needed_signal(*rule, scalloping, uniform))
    quantiles = np.quantile(scalloping, (np.arange(_OFFSETS) + 0.5) / _OFFSETS)
    for own, bins in group_exposures(exposure, _EXPOSURES) if exposure.size else ():
        fractions, weight = direction_fractions(own)
        fractions = np.outer(fractions, quantiles).ravel()
        table = needed_signal(*rule, fractions, weight.repeat(_OFFSETS) / _OFFSETS)
        signal[bins] = np.interp(excess[bins], _TABLE, table)
    return signal
