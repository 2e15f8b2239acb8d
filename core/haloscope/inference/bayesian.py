"""The Bayesian power-measured limit (Palken et al., arXiv:2003.08510)."""

import attrs
import numpy as np
from astropy.units import Quantity
from scipy.special import log_ndtr, logsumexp

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import CERTAIN, lines_above, side_lobes

# With an error, a limit is sought up to this multiple of that without, to a part in a million.
_MOST_WEAKENING, _HALVINGS, _NO_ERROR = 100, 23, 1e-9


@attrs.frozen(kw_only=True, eq=False)
class BayesianUpdate:
    """How the data change the odds of an axion, in each bin that the first scan covers.

    A bin with excess x and expected SNR μ multiplies them by exp(μx − μ²/2), and scans multiply.
    `weighted` and `weight` are Σμx and Σμ² over the scans, at the KSVZ coupling. Every coupling
    here is in units of KSVZ.

    Attributes
    ----------
    frequency
        Each bin's rest frequency, in Hz.
    weighted, weight
        Σμx and Σμ² over the scans, at a coupling of 1.
    snr_error
        A Gaussian fractional error in each bin's μ, over which the update is averaged.
    widths
        Each bin's width in Hz, if they differ. The prior is uniform in frequency.
    """

    frequency: Quantity
    weighted: Array
    weight: Array
    snr_error: Array | None = None
    widths: Array | None = None

    def log_update(self, coupling: float | Array) -> Array:
        """Return the logarithm of each bin's prior update."""
        product, squared = coupling**2 * self.weighted, coupling**4 * self.weight
        if self.snr_error is None:
            return np.asarray(product - squared / 2)
        # The factor on μ is integrated from zero. Below that there is no signal, and no update.
        error = np.maximum(self.snr_error, _NO_ERROR)
        variance = 1 + error**2 * squared
        whole = (2 * product - squared + (error * product) ** 2) / variance - np.log(variance)
        positive = log_ndtr((1 + error**2 * product) / (error * np.sqrt(variance)))
        return np.asarray(np.logaddexp(whole / 2 + positive, log_ndtr(-1 / error)))

    def log_aggregate(self, coupling: float) -> float:
        """Return the logarithm of the mean update over frequency."""
        widths = np.ones(len(self.weight)) if self.widths is None else self.widths
        return float(logsumexp(self.log_update(coupling), b=widths / widths.sum()))

    def limits(self, confidence: float = 0.9) -> Array:
        """Return the coupling at which each bin's update falls to 1 − `confidence`."""
        root = np.sqrt(self.weighted**2 - 2 * self.weight * _log_update(confidence))
        exact: Array = np.sqrt((self.weighted + root) / self.weight)
        if self.snr_error is None:
            return exact
        low, high = exact / 2, exact * _MOST_WEAKENING
        for _ in range(_HALVINGS):
            middle = np.sqrt(low * high)
            enough = self.log_update(middle) < _log_update(confidence)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.asarray(high)

    def aggregate_limit(self, confidence: float = 0.9) -> float:
        """Return the coupling above which the aggregate stays under 1 − `confidence`."""
        limits, level = self.limits(confidence), _log_update(confidence)
        # The aggregate can cross more than once, and must peak where the strongest excess does.
        peak = np.argmax(self.weighted / np.sqrt(self.weight))
        trials = np.geomspace(limits.min(), limits.max(), 60)
        trials = np.sort(np.append(trials, np.sqrt(abs(self.weighted[peak]) / self.weight[peak])))
        above = [i for i, g in enumerate(trials[:-1]) if self.log_aggregate(g) > level]
        low, high = trials[above[-1] : above[-1] + 2] if above else trials[:2]
        if not above or self.log_aggregate(high) > level:
            return float(high if above else low)
        from scipy.optimize import brentq

        return float(brentq(lambda g: self.log_aggregate(g) - level, low, high))


def for_fluctuations(result: Result, confidence: float) -> Array:
    """Return the factor on each bin's limit that a higher confidence than the search's may need.

    The SNR allows for a fluctuating signal at the search's confidence, and for no rarer dip in it.
    """
    factors = [np.ones(len(result.stacked_grand.snr))]
    for grand in result.stacked_grands:
        if (own := grand.fluctuations) is not None and confidence > own.confidence:
            factors.append(np.where(grand.covered, own.power_factor(own.threshold, confidence), 1))
    return np.asarray(np.sqrt(np.max(factors, axis=0)))


def bayesian_update(result: Result) -> BayesianUpdate:
    """Return the prior update from a result's first scan and all of its rescans.

    Parameters
    ----------
    result
        The analysis.

    Returns
    -------
    BayesianUpdate
        The update in each bin that has data.
    """
    covered, widths = result.stacked_grand.covered, result.stacked_grand.widths
    return BayesianUpdate(
        widths=None if widths is None else widths[covered],
        frequency=result.stacked_grand.frequency[covered],
        weighted=np.sum(
            [(grand.snr * _without_side_lobes(grand))[covered] for grand in result.stacked_grands],
            axis=0,
        ),
        weight=np.sum([grand.snr[covered] ** 2 for grand in result.stacked_grands], axis=0),
    )


def _without_side_lobes(grand: Grand) -> Array:
    """Return the excess without the negative side lobes that the filter gives strong lines."""
    lobes = side_lobes(grand, lines_above(grand, CERTAIN), CERTAIN)
    return np.asarray(grand.excess - np.minimum(lobes, 0))


def _log_update(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise SpecError(f"confidence: must lie between 0 and 1, not {confidence}")
    return float(np.log1p(-confidence))
