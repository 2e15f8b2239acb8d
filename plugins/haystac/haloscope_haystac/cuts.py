"""The cuts on spectra (section IV A and appendix F of the paper)."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

import haloscope as hs


@attrs.frozen(kw_only=True)
class ModeDrift(hs.Cut):
    """Cut a spectrum if the mode moved by more than `limit` between its two sweeps."""

    name = "mode-drift"

    limit: Quantity = hs.setting("60 kHz", unit="Hz", above=0)

    def apply(self, run: hs.Run) -> hs.Findings:
        return hs.Findings(cuts={self.name: abs(run.log["mode_drift"]) > self.limit})


@attrs.frozen(kw_only=True)
class GainDrift(hs.Cut):
    """Cut a spectrum if either measure of the JPA's gain is `drop_db` under the run's median.

    The measures are the spectrum's level in the `window` nearest the pump, and the power of the
    flux feedback's tone.
    """

    name = "gain-drift"

    drop_db: float = hs.setting(1.0, above=0)
    window: Quantity = hs.setting("100 kHz", unit="Hz", above=0)

    def apply(self, run: hs.Run) -> hs.Findings:
        count = int(np.clip(float(self.window / run.bin_width.to(self.window.unit)), 1, run.bins))
        pump = ((run.log["pump_frequency"] - run.lowest_frequency) / run.bin_width).to_value(u.one)
        first = int(np.clip(np.nanmedian(pump) - count / 2, 0, run.bins - count))
        stride = max(1, count // 100)
        level = np.concatenate(
            [np.median(b.power[:, ::stride], 1) for b in run.batches(first, count)]
        )
        with np.errstate(all="ignore"):
            changes = {
                name: 10 * np.log10(power / np.nanmedian(power))
                for name, power in (("level_db", level), ("tone_db", run.log["tone_power"].value))
            }
        steady = (changes["level_db"] > -self.drop_db) & (changes["tone_db"] > -self.drop_db)
        return hs.Findings(columns=changes, cuts={self.name: ~steady})


@attrs.frozen(kw_only=True)
class IntruderMode(hs.Cut):
    """Cut a spectrum if a narrow feature of this `significance` is left in any of its sweeps."""

    name = "intruder-mode"

    significance: float = hs.setting(8.0, above=0)

    def apply(self, run: hs.Run) -> hs.Findings:
        return hs.Findings(cuts={self.name: run.log["sweep_feature"].value > self.significance})
