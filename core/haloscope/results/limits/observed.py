"""Limits that follow each bin's own excess: CLs, and the power-constrained limit.

A signal of μ σ is excluded where it would give so low an excess x too seldom. CLs asks for a chance
under (1 − CL) Φ(x) (Read, J. Phys. G 28, 2693). The power-constrained limit asks for 1 − CL, and
counts no x under −1 (Cowan et al., arXiv:1105.3166). The chance is averaged over the axion's place
in its bin, and over a fixed polarisation's direction.
"""

import numpy as np
from scipy.special import log_ndtr

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError
from haloscope.pipeline import Limit
from haloscope.pipeline.search.polarisation import (
    direction_fractions,
    group_exposures,
    needed_signal,
)
from haloscope.results.limits.bayesian import bayesian_update
from haloscope.results.limits.polarisation import exposure_of
from haloscope.results.result import Result

# The excesses of the expected limit and its bands, by the ends of their columns' names.
BANDS = {"expected": 0, "minus_2sigma": -2, "minus_1sigma": -1, "plus_1sigma": 1, "plus_2sigma": 2}
_LEAST_EXCESS = -1
# μ is solved for at these excesses. Below them it is held, which is safe; above, it is straight.
_TABLE = np.concatenate([np.arange(-6, 5, 0.25), np.geomspace(5, 1e6, 12)])
# The kinds of exposure that are told apart, and the places in a bin that each is averaged over.
_EXPOSURES, _PLACES = 12, 3


def observed_limit(
    result: Result, limit: Limit, kind: str, confidence: float
) -> tuple[Array, dict[str, Array]]:
    """Return the observed limit and the expected ones, in the units of ``limit.sensitivity``.

    `limit` gives the density and the polarisation. The data of any rescans are included.
    """
    if not 0.5 < confidence < 1:
        raise SpecError(f"confidence: must lie between 0.5 and 1, not {confidence}")
    update, covered = bayesian_update(result), result.grand.covered
    reach = np.sqrt(update.weight) * float((limit.density / result.limit.density).to_value(""))
    excess = np.column_stack(
        [
            update.weighted / np.sqrt(update.weight),
            *(np.full(len(reach), x) for x in BANDS.values()),
        ]
    )
    chance = np.log1p(-confidence) + (log_ndtr(_TABLE) if kind == "cls" else np.zeros(len(_TABLE)))
    counted = _TABLE if kind == "cls" else np.maximum(_TABLE, _LEAST_EXCESS)
    places = result.grand.filtered_alignments[:, result.grand.alignments.shape[1] // 2]
    signal = np.interp(
        excess,
        _TABLE,
        needed_signal(counted, chance, places, np.full(len(places), 1 / len(places))),
    )
    some = np.quantile(places, (np.arange(_PLACES) + 0.5) / _PLACES)
    exposure = limit.exposure
    if exposure.size and result.rescans:
        exposure = exposure_of([*result.parts, *(r.part for r in result.rescans)], result.grand)
    for own, bins in group_exposures(exposure[covered], _EXPOSURES) if exposure.size else ():
        share, weight = direction_fractions(own)
        table = needed_signal(
            counted, chance, np.outer(share, some).ravel(), weight.repeat(_PLACES) / _PLACES
        )
        signal[bins] = np.interp(excess[bins], _TABLE, table)
    couplings = np.full((len(covered), excess.shape[1]), np.inf)
    couplings[covered] = np.sqrt(signal / reach[:, None])
    return couplings[:, 0], dict(zip(BANDS, couplings[:, 1:].T, strict=True))
