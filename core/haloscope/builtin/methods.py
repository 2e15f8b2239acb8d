"""Search methods (section VII C and D of the paper)."""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.framework.methods import SearchMethod, Template

# This is added to the covariance's diagonal. Without it, the modes that the baseline filter has
# removed would get very large weights.
_RIDGE = 0.01


def _reciprocal_or_zero(values: Array) -> Array:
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
        return _reciprocal_or_zero(weight)


class Wiener(SearchMethod):
    """Eq. 25, for a signal at the target SNR."""

    name = "wiener"

    def weights(self, template: Template, weight: Array) -> Array:
        squared = template.share**2 * weight
        squared *= template.target_snr**2 * _reciprocal_or_zero(squared.sum(axis=1, keepdims=True))
        return np.asarray(squared / (squared + 1) * _reciprocal_or_zero(weight))


class GeneralisedLeastSquares(SearchMethod):
    """Eq. 46, with the noise covariance and the lineshape as they are after the filter."""

    name = "gls"

    def weights(self, template: Template, weight: Array) -> Array:
        inverse = np.linalg.inv(template.correlation + _RIDGE * np.eye(template.length))
        root = np.sqrt(weight)
        return np.asarray((root * template.filtered) @ inverse * _reciprocal_or_zero(root))


class Optimal(MaximumLikelihood):
    """The matched filter: the line at full resolution, in noise that has been made white."""

    name = "optimal"
    full_resolution = True
    whitens = True
