"""The threshold and the rescan candidates (section VIII B of the paper)."""

from collections.abc import Mapping
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity
from scipy.special import exprel, log_ndtr, ndtr, ndtri_exp

from haloscope.basics.arrays import Array
from haloscope.basics.display import Summarised, counted, titled
from haloscope.basics.errors import SpecError
from haloscope.basics.numerics.distributions import fixed_normal
from haloscope.basics.numerics.peaks import peaks
from haloscope.data.formats.text.ecsv import Column, to_qtable
from haloscope.framework.spec import Spec
from haloscope.framework.spec_tables import Search
from haloscope.pipeline.search.grand import HEIGHTS, Grand
from haloscope.pipeline.search.lines import beside, is_ringing
from haloscope.pipeline.table_columns import frequency_column

# A summary lists this many candidates.
_LISTED = 5
# A window of up to 6 bins has as many trials. A longer one's are counted at a usual threshold.
_PAPER_TRIALS, _USUAL_THRESHOLD = 6, 3.4


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Candidates(Summarised):
    """The peaks that exceed the threshold, by rising frequency.

    Attributes
    ----------
    threshold
        Θ (eq. 35).
    expected
        The mean number of candidates that noise alone gives.
    index, frequency, excess
        Each candidate's grand bin, rest frequency and excess.
    recurrent
        True where the outlier cut removed the same bin from many spectra; that alone makes a
        candidate.
    ringing
        True on the flank or a side lobe of a stronger line.
    coupling
        The coupling, over KSVZ or as χ, that would give each excess. A candidate was picked for
        being high, so this overstates a faint signal.
    global_significance
        The chance that noise gives so high an excess anywhere in the scan, as a number of σ; zero
        if that is more likely than not.
    image
        With folded spectra, true for the image of a higher candidate; otherwise empty. `expected`
        does not count images.
    marks
        The caveats of the result that it belongs to, such as simulated data, injections or
        untrusted noise.
    """

    threshold: float
    expected: float
    index: Array
    frequency: Quantity
    excess: Array
    recurrent: Array
    ringing: Array
    coupling: Array = attrs.field(factory=lambda: np.zeros(0))
    global_significance: Array = attrs.field(factory=lambda: np.zeros(0))
    image: Array = attrs.field(factory=lambda: np.zeros(0, bool))
    marks: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.index)

    def columns(self) -> list[Column]:
        """Return the columns of their table."""
        return [
            frequency_column(self.frequency),
            Column("excess", self.excess, "%.5f", "corrected excess in the first scan"),
            Column("recurrent", self.recurrent, "%s", "an outlier in many of the spectra"),
            Column(
                "ringing", self.ringing, "%s", "it may be the flank or a lobe of a stronger line"
            ),
            Column(
                "implied_coupling", self.coupling, "%.5g", "gives that excess: over KSVZ, or chi"
            ),
            Column(
                "scan_global_significance",
                self.global_significance,
                "%.3f",
                "in sigma, of that excess anywhere in the first scan",
            ),
            *[Column("image", self.image, "%s", "it mirrors a higher one about the LO")]
            * bool(self.image.size),
        ]

    def to_table(self) -> Any:
        """Return the candidates as an astropy QTable."""
        return to_qtable(self.columns(), {"labels": list(self.marks), "threshold": self.threshold})

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        heading = (
            f"{counted(len(self), 'candidate')} past {self.threshold:.3f} σ, where noise alone "
            f"gives {self.expected:.3g}"
        )
        rows = {}
        for i in np.argsort(-self.excess)[:_LISTED]:
            text = f"{self.excess[i]:.2f} σ"
            if self.global_significance.size:
                text += f", {self.global_significance[i]:.1f} σ global"
            rows[f"{self.frequency[i].to(u.GHz):.7f}"] = text
        rows["…"] = f"and {len(self) - _LISTED} lower" if len(self) > _LISTED else ""
        return titled(heading, self.marks), rows


def find_candidates(grand: Grand, spec: Spec) -> Candidates:
    """List the bins at or above the threshold, without their correlated neighbours.

    Parameters
    ----------
    grand
        The grand spectrum.
    spec
        The models and settings.
    """
    threshold = _choose_threshold(grand, spec.search)
    return candidates_at(
        grand, peaks(grand.excess, threshold, grand.reaches, grand.recurrent), threshold
    )


def candidates_at(grand: Grand, index: Array, threshold: float) -> Candidates:
    """Return the candidates in these grand bins."""
    found = Candidates(
        threshold=threshold,
        expected=float(expected_candidates(grand, threshold)),
        index=index,
        frequency=grand.frequency[index],
        excess=grand.excess[index],
        recurrent=beside(grand, grand.recurrent)[index],
        ringing=is_ringing(grand, index),
        marks=grand.marks,
    )
    return with_significance(found, grand)


def with_significance(found: Candidates, grand: Grand) -> Candidates:
    """Return the candidates with their implied couplings and global significances."""
    snr, excess = grand.snr[found.index], np.maximum(found.excess, 0)
    squared = np.divide(excess, snr, out=np.full(len(snr), np.nan), where=snr > 0)
    significance = global_significance(grand, excess)
    return attrs.evolve(found, coupling=np.sqrt(squared), global_significance=significance)


def global_significance(grand: Grand, excess: Array) -> Array:
    """Return the chance that noise gives each excess anywhere in the scan, as a number of σ."""
    trials = expected_candidates(grand, HEIGHTS) / ndtr(-HEIGHTS)
    log_count = np.log(np.interp(excess, HEIGHTS, trials)) + log_ndtr(-excess)
    log_chance = log_count + np.log(exprel(-np.exp(log_count)))
    return np.asarray(np.maximum(-ndtri_exp(np.minimum(log_chance, 0)), 0))


def rescan_trials(grand: Grand) -> float:
    """Return the number of independent trials in the bins of one candidate.

    The paper counts them as K^g. With finer sampling, they count as the separate peaks that noise
    would give them near the threshold.
    """
    if grand.reach < _PAPER_TRIALS:
        return grand.reach + 1.0
    rate = expected_candidates(grand, _USUAL_THRESHOLD) / grand.covered.sum()
    return max(_PAPER_TRIALS, float(rate / ndtr(-_USUAL_THRESHOLD)) * (2 * grand.reach + 1))


def _choose_threshold(grand: Grand, search: Search) -> float:
    if search.threshold is not None:
        return search.threshold
    if search.false_candidates is None:
        return search.target_snr - NormalDist().inv_cdf(search.confidence)
    trials = np.linspace(8, 0, 81)
    counts = expected_candidates(grand, trials)
    if not counts[0] < search.false_candidates < counts[-1]:
        raise SpecError(
            f"search.false_candidates: this scan's noise can give from {counts[0]:.2g} to "
            f"{counts[-1]:.3g}, but not {search.false_candidates:g}"
        )
    return float(np.interp(np.log(search.false_candidates), np.log(counts), trials))


def expected_candidates(grand: Grand, threshold: float | Array) -> Array:
    """Return S̄(Θ), the mean number of candidates from noise, for one threshold or many.

    It is the number of bins times the chance that one exceeds both Θ and its neighbours. Given
    that bin's value x, neighbour j is ρ_j x + r_j with r independent of x, so the bin wins when
    x > r_j/(1 − ρ_j) for every j. The average over r uses a fixed random sample.

    Parameters
    ----------
    grand
        The grand spectrum.
    threshold
        In σ.
    """
    threshold = np.asarray(threshold, float)
    wins = _local_peak_chances(tuple(grand.correlation[: 2 * grand.reach + 1].tolist()))
    passes = ndtr(-threshold)
    lower = np.searchsorted(wins, passes)
    chance = (np.append(0, np.cumsum(wins))[lower] + (len(wins) - lower) * passes) / len(wins)
    trials_factor = np.interp(threshold, HEIGHTS, grand.crowding)
    return np.asarray(np.count_nonzero(grand.covered) * trials_factor * chance)


@lru_cache(maxsize=16)
def _local_peak_chances(correlation: tuple[float, ...]) -> Array:
    """Return the chance that a bin exceeds its neighbours, for each sample of r, sorted."""
    rho, reach = np.array(correlation), len(correlation) // 2
    lags = np.delete(np.arange(-reach, reach + 1), reach)
    covariance = rho[np.abs(lags[:, None] - lags)] - np.outer(rho[abs(lags)], rho[abs(lags)])
    values, vectors = np.linalg.eigh(covariance)
    mixing = vectors * np.sqrt(np.maximum(values, 0)) / np.maximum(1 - rho[abs(lags), None], 1e-12)
    normal = fixed_normal(min(50_000, 2**20 // reach), 2 * reach)
    return np.sort(ndtr(-(mixing @ normal.T).max(axis=0)))
