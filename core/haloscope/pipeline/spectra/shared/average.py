"""The average baseline (section IV B of the paper)."""

import attrs

from haloscope.basics.numerics import savgol
from haloscope.framework.shared_baselines import AVERAGE, SharedBaseline, SharedShape, WholeRun


@attrs.frozen
class AverageBaseline(SharedBaseline):
    """The smoothed mean of all the spectra in IF. Its settings are those of ``[interference]``.

    It takes what stays fixed in IF not to be an axion, so it is used only if the LO moves.
    """

    name = "average"
    stage = AVERAGE

    def fit(self, whole: WholeRun) -> SharedShape | None:
        settings = whole.spec.interference
        if not settings.average_baseline:
            return None
        level = whole.smoothed_mean(*settings.smoothing)
        if whole.dwell > settings.max_dwell:
            cause = (
                f"{whole.dwell:.0%} of the exposure has one LO setting, so it would absorb an axion"
            )
        elif not (level > 0).all():
            cause = "it is not positive in every bin"
        else:
            return whole.from_mean(level, savgol.kernel(*settings.smoothing))
        return SharedShape(notes=[f"The average baseline is left out: {cause}."])
