"""Search methods (section VII C and D of the paper)."""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.framework.methods import SearchMethod, Template

# Added to the covariance, so that the weights do not chase modes that the filter has removed.
_RIDGE = 0.01


def _inverse(values: Array) -> Array:
    return np.asarray(np.divide(1, values, out=np.zeros(values.shape), where=values > 0))


class MaximumLikelihood(SearchMethod):
    """The paper's weights (eq. 20): the line itself."""

    name = "ml"

    def weights(self, template: Template, weight: Array) -> Array:
        return template.share


class Unweighted(SearchMethod):
    """The plain sum of δ^r."""

    name = "unweighted"

    def weights(self, template: Template, weight: Array) -> Array:
        return _inverse(weight)


class Wiener(SearchMethod):
    """Eq. 25, for a signal at the target SNR."""

    name = "wiener"

    def weights(self, template: Template, weight: Array) -> Array:
        squared = template.share**2 * weight
        squared *= template.target_snr**2 * _inverse(squared.sum(axis=1, keepdims=True))
        return np.asarray(squared / (squared + 1) * _inverse(weight))


class GeneralisedLeastSquares(SearchMethod):
    """Eq. 46, with the covariance and the line that the filter leaves."""

    name = "gls"

    def weights(self, template: Template, weight: Array) -> Array:
        inverse = np.linalg.inv(template.correlation + _RIDGE * np.eye(template.length))
        root = np.sqrt(weight)
        return np.asarray((root * template.filtered) @ inverse * _inverse(root))


class Optimal(MaximumLikelihood):
    """The matched filter: the line at full resolution, in noise that has been made white."""

    name = "optimal"
    full_resolution = True
    whitens = True
