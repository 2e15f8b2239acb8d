"""The kinds of limit."""

import attrs
import numpy as np
from scipy.special import log_ndtr, ndtr

from haloscope.basics.errors import SpecError
from haloscope.inference.bayesian import bayesian_update, for_fluctuations
from haloscope.inference.kinds import Bounds, LimitKind
from haloscope.inference.observed import observed_limit
from haloscope.inference.overall_confidence import overall_confidence, percent_rounded_down
from haloscope.inference.systematics import threshold_factor
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.threshold_limit import Limit

# At a confidence of Φ(1), the floor of a power-constrained limit reaches zero signal.
_LEAST_CONSTRAINED = float(ndtr(1))


class Threshold(LimitKind):
    """The paper's limit: the coupling that would have given a candidate."""

    name = "threshold"
    folds_systematics = True

    def bounds(self, result: Result, limit: Limit, confidence: float) -> Bounds:
        limit = limit if confidence == limit.confidence else limit.at_confidence(confidence)
        coupling, remarks, overall = limit.sensitivity, [], None
        if (error := limit.snr_error).size:
            coupling = coupling * np.sqrt(threshold_factor(limit.threshold, confidence, error))
        if result.rescans and result.trusted:
            overall = overall_confidence(result, confidence, error if error.size else None)
            remarks.append(
                "The confidence holds in the first scan. Over it and the rescans it is at least "
                f"{percent_rounded_down(overall):.1f}%."
            )
        if limit.alignment.size:
            median = np.median(limit.alignment[result.stacked_grand.covered])
            remarks.append(
                f"The limit assumes a median {median:.3g} of a random polarisation's power."
            )
        return Bounds(coupling, {"expected": coupling}, remarks, overall)


class DarkPhoton(Threshold):
    """The threshold limit, on a dark photon's kinetic mixing χ."""

    name = "dark-photon"
    kinetic_mixing = True


class Cls(LimitKind):
    """The CLs limit (Read, J. Phys. G 28, 2693): Φ(x − μ) = (1 − CL) Φ(x), for an excess x."""

    name = "cls"
    folds_systematics = True

    def bounds(self, result: Result, limit: Limit, confidence: float) -> Bounds:
        return observed_limit(result, limit, confidence, lambda x: (x, log_ndtr(x)))


class PowerConstrained(LimitKind):
    """The power-constrained limit (Cowan et al., arXiv:1105.3166): Φ(max(x, −1) − μ) = 1 − CL."""

    name = "power-constrained"
    folds_systematics = True

    def bounds(self, result: Result, limit: Limit, confidence: float) -> Bounds:
        if 0.5 < confidence <= _LEAST_CONSTRAINED:
            raise SpecError(
                f"confidence: a power-constrained limit needs over {_LEAST_CONSTRAINED:.1%}, "
                f"not {confidence:g}. Below that, a deficit of 1σ would exclude every signal; use "
                '"cls"'
            )
        return observed_limit(result, limit, confidence, lambda x: (np.maximum(x, -1), 0 * x))


class Bayesian(LimitKind):
    """The coupling at which each bin's prior update falls to 1 − CL."""

    name = "bayesian"
    default_confidence = 0.9
    folds_systematics = True

    def bounds(self, result: Result, limit: Limit, confidence: float) -> Bounds:
        if limit.exposure.size:
            raise SpecError('kind: there is no Bayesian limit for a fixed polarisation; use "cls"')
        update, coupling = bayesian_update(result), np.full(len(limit.sensitivity), np.inf)
        if limit.snr_error.size:
            update = attrs.evolve(update, snr_error=limit.snr_error[result.stacked_grand.covered])
        scale = float(np.sqrt(result.stacked_limit.density / limit.density))
        coupling[result.stacked_grand.covered] = scale * update.limits(confidence)
        aggregate = f"{scale * update.aggregate_limit(confidence):.4g}"
        remarks = [
            f"At each point, that bin's prior update has fallen to {1 - confidence:.3g}.",
            f"aggregate limit: {limit.coupling.template.format(aggregate)}",
        ]
        return Bounds(coupling * for_fluctuations(result, confidence), remarks=remarks)
