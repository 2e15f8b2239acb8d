"""The phase II spectra's files, and the cut on lost squeezing."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np

import haloscope as hs

# Levels are compared in the inner and the outer quarter of the band.
_QUARTER = 4


@attrs.frozen(kw_only=True)
class MeanSpectrumReader(hs.Reader):
    """MATLAB files that each hold one folded spectrum, in the struct ``meanavgps``.

    They say nothing of the LO, the cavity or the time, which come from the spec's ``[log]``.
    """

    name = "haystac-2"
    sideband = "both"

    def read(self, paths: Sequence[Path]) -> hs.Run:
        return _arrays().read(paths)

    def by_file(
        self, paths: Sequence[Path], spectrometer: hs.Spectrometer, executor: hs.Executor
    ) -> Mapping[Path, Callable[[], hs.Run]] | None:
        return _arrays().by_file(paths, spectrometer, executor)


def _arrays() -> hs.Reader:
    reader: hs.Reader = hs.Registry.installed().find("reader", "arrays")(
        power="meanavgps/singlesided_powerspecavg",
        frequency="meanavgps/singlesided_freqaxis [Hz]",
        sideband="both",
    )
    return reader


@attrs.frozen(kw_only=True)
class LostSqueezing(hs.Cut):
    """Cut a spectrum if its noise away from the cavity is `rise_db` above the run's median.

    Squeezing lowers the noise that the cavity reflects, and not its own. The ratio of the two
    therefore shows its loss, whatever the amplifier's gain does.
    """

    name = "lost-squeezing"

    rise_db: float = hs.setting(0.5, above=0)

    def apply(self, run: hs.Run) -> hs.Findings:
        half = run.bins // 2
        count = half // _QUARTER
        ratios = [
            np.median(batch.power[:, -count::8], axis=1)
            / np.median(batch.power[:, :count:8], axis=1)
            for batch in run.batches(half, half)
        ]
        change = 10 * np.log10(np.concatenate(ratios))
        change -= np.median(change)
        return hs.Findings(
            columns={"squeezing_loss_db": change * u.one}, cuts={self.name: change > self.rise_db}
        )
