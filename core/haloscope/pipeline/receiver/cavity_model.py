"""The cavity's shape as a scan found it, against tuning, from which later data start.

A rescan stays on a few tunings. There its own fit could not tell the cavity's bump from an axion.
"""

from collections.abc import Mapping

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.data.log.columns import Log
from haloscope.framework.receiver import cavity_shape as shape
from haloscope.framework.shared_baselines import SharedShape, absorbed_by
from haloscope.pipeline.spectra.selection import Selection
from haloscope.pipeline.spectra.shared.cavity_dip import DIP


@attrs.frozen(kw_only=True, eq=False)
class CavityModel:
    """The parameters of 1 + aL + bxL at each of a scan's tunings.

    Attributes
    ----------
    tuning
        The cavity's frequency in Hz, rising.
    mean
        For each tuning, a and b; and if the filter fits them, the shift and the widening too.
    variance
        For such a filter, the variance of each parameter about its mean; otherwise empty.
    absorbed
        The kernel of what the mean has taken from a signal in the scan. It takes the same from
        that signal in later data.
    """

    tuning: Array
    mean: Array
    variance: Array
    absorbed: Array

    @classmethod
    def of(cls, selection: Selection) -> "CavityModel | None":
        """Return what a scan's shared baselines have found, if they have found a shape."""
        log = selection.run.log.take(selection.rows)
        if not (DIP in log or shape.TREND in log):
            return None
        log = log.take(np.argsort(log["cavity_frequency"], kind="stable"))
        fitted = shape.TREND in log
        return cls(
            tuning=log["cavity_frequency"].to_value(u.Hz),
            mean=log[shape.TREND if fitted else DIP].value,
            variance=(log[shape.VARIANCE] + log.get(shape.TREND_ERROR, 0)).value
            if fitted
            else np.zeros(0),
            absorbed=absorbed_by(selection.shapes)[0],
        )

    def given_to(self, later: Selection) -> Selection:
        """Return later data with this shape. A filter that takes no prior is given its mean."""
        if not np.isfinite(later.widths.cavity):
            return later
        fits = later.spec.baseline.uses_trend or not self.variance.size
        model = self if fits else attrs.evolve(self, mean=self.mean[:, :2], variance=np.zeros(0))
        taken = SharedShape(absorbed=self.absorbed, absorbed_noise=np.zeros(1))
        run = later.run.with_columns(model.columns(later.run.log))
        return attrs.evolve(later, run=run, shapes=(*later.shapes, taken))

    def columns(self, log: Mapping[str, Quantity], spectra: int | None = None) -> Log:
        """Return the columns that give later spectra this shape.

        The `spectra` of one tuning share their departure from the mean, and each has a prior of its
        own, so the variance is multiplied by their number. By default they are counted.
        """
        tuning = np.nan_to_num(log["cavity_frequency"].to_value(u.Hz))

        def at_tunings(values: Array) -> Quantity:
            return (
                np.transpose([np.interp(tuning, self.tuning, each) for each in values.T]) << u.one
            )

        if not self.variance.size:
            return Log({DIP: at_tunings(self.mean)})
        ordered, linewidth = np.sort(tuning), np.nanmedian(tuning / log["loaded_q"].value)
        ends = [np.searchsorted(ordered, tuning + side * linewidth / 2) for side in (-1, 1)]
        shared = np.maximum(ends[1] - ends[0], 1)[:, None] if spectra is None else spectra
        variance = np.minimum(at_tunings(self.variance).value * shared, shape.FREE) << u.one
        mean = at_tunings(self.mean)
        return Log({shape.TREND: mean, shape.ESTIMATE: mean, shape.VARIANCE: variance})
