"""Statistics of the processed spectra that do not depend on the signal model."""

from typing import Any

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.framework.evaluation import on_resonance
from haloscope.pipeline.spectra.accumulators import Accumulator, Batch
from haloscope.pipeline.spectra.monitors.duplicates import check_distinct
from haloscope.pipeline.spectra.selection import Selection


class ResidualChi2(Accumulator):
    """Σ(δ/σ)² over the RF bins, of the processed spectra combined with radiometer weights."""

    @staticmethod
    def step(batch: Batch) -> Array:
        weight = np.where(batch.dead | batch.unfitted, 0, 1 / batch.spectra.sigma)
        weight, sums = weight.astype(batch.excess.dtype), []
        # The spectra usually have one exposure, and then none of them needs multiplying.
        for values, factors in ((batch.excess, weight), (batch.counts, weight**2)):
            usual = factors.max()
            terms = zip(values, factors, strict=True)
            scaled = (v if f == usual else v * (f / usual) for v, f in terms)
            sums.append(usual * batch.sum_on_grid(scaled))
        return np.array(sums)

    def finish(self, used: Array) -> dict[str, Any]:
        weighted, weight = self.total
        means = np.divide(weighted, weight, out=np.zeros_like(weight), where=weight > 0)
        return {"residual_chi2": float(means @ weighted)}


class SpectrumStatistics(Accumulator):
    """Each spectrum's own statistics, as the columns that `Combination` describes."""

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        self.columns: dict[str, u.Quantity] = {}

    @staticmethod
    def step(batch: Batch) -> dict[str, u.Quantity]:
        excess, processed = batch.excess, batch.processed
        count = np.bitwise_count(np.packbits(batch.good, axis=1)).sum(axis=1)
        count = np.where(count > 1, count, np.nan)
        mean = excess @ np.ones(excess.shape[1], excess.dtype) / count
        variance = (np.vecdot(excess, excess) - count * mean**2) / (count - 1)
        return {
            "mean_excess": mean << u.one,
            "scatter": np.sqrt(np.maximum(variance, 0)) << u.one,
            "neighbour_scatter": processed.roughness << u.one,
            "outliers": np.bincount(processed.outliers[0], minlength=len(excess)) << u.one,
            "dead_bins": processed.dead << u.one,
            "content_mark": processed.marks << u.one,
            "mirror_mark": processed.mirror_marks << u.one,
            "level": processed.absolute_level << u.one,
            "band_start": batch.spectra.start,
        }

    def add(self, part: dict[str, u.Quantity], rows: Array) -> None:
        for name, values in part.items():
            if name not in self.columns:
                self.columns[name] = np.full(len(self.selection.run), np.nan) << values.unit
            self.columns[name][rows] = values

    def finish(self, used: Array) -> dict[str, Any]:
        run = self.selection.run
        check_distinct(self.columns, run)
        power, noise = on_resonance(run, used, self.selection.spec)
        self.add({"signal_power": power, "noise_temperature": noise}, used)
        return {"columns": self.columns}
