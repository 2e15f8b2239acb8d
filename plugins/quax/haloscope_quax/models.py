"""QUAX's baseline fit, noise and simulated run."""

from collections.abc import Mapping

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

import haloscope as hs

# The noise profile is kept at these detunings, in bins.
_NODES = np.arange(-100, 101, 4)


@attrs.frozen(kw_only=True)
class QuaxFit(hs.BaselineFilter):
    """QUAX's fit to the cavity's dip, e²|ν − a + ib|²/|ν − c + id|² + f(ν − c).

    That is a cubic over a quadratic. Its pole is held near the cavity's own, so that it cannot
    move onto a strong line and fit it away.
    """

    name = "quax"

    def estimate(self, spectra: hs.Spectra) -> hs.Baseline:
        half_width = spectra.column("cavity_frequency") / spectra.column("loaded_q") / 2
        detuning = (spectra.detuning / half_width).to_value(u.one)
        return hs.fit_rational(spectra, detuning, centre=(-1.5, 1.5), width=(0.4, 3.0))


@attrs.frozen(kw_only=True)
class QuaxNoise(hs.NoiseModel):
    """A known temperature at the cavity frequency; elsewhere it follows the fitted spectrum."""

    name = "quax"

    temperature_at_cavity: Quantity = hs.setting("3.5 K", unit="K", above=0)

    def calibrate(self, run: hs.Run, *, workers: int) -> hs.Findings:
        count = min(run.bins, 2 * _NODES[-1] + 1)
        cavity = (run.log["cavity_frequency"] - run.lowest_frequency) / run.bin_width
        cavity = np.nan_to_num(cavity.to_value(u.one))
        first = np.clip(np.rint(cavity) - count // 2, 0, run.bins - count).astype(int)
        spectra = run.read(np.arange(len(run)), first, count)
        with np.errstate(all="ignore"):
            levels = _robust_fit(spectra)
        profile = np.array(
            [
                np.interp(_NODES + at, np.arange(count), level)
                for at, level in zip(cavity - first, levels, strict=True)
            ]
        )
        failed = ~(profile.min(axis=1) > 0)
        profile[failed] = 1
        return hs.Findings(
            columns={"noise_profile": profile / profile[:, [len(_NODES) // 2]] << u.one},
            cuts={"noise-fit": failed},
        )

    def temperature(self, spectra: hs.Spectra) -> Quantity:
        bins = (spectra.detuning / spectra.bin_width).to_value(u.one)
        profiles = zip(bins, spectra.log["noise_profile"].value, strict=True)
        return self.temperature_at_cavity * [np.interp(x, _NODES, p) for x, p in profiles]


def _robust_fit(spectra: hs.Spectra) -> hs.Array:
    """Return the fit, with any strong line masked from its peak downwards."""
    for _ in range(20):
        level = QuaxFit().estimate(spectra).level
        excess = np.where(spectra.bad, 0, spectra.power - level)
        threshold = 6 * spectra.sigma[:, None] * np.median(spectra.power, axis=1, keepdims=True)
        strong = excess > np.maximum(threshold, excess.max(axis=1, keepdims=True) / 3)
        if not strong.any():
            break
        spectra = attrs.evolve(spectra, bad=spectra.bad | strong)
    return level


@attrs.frozen(kw_only=True)
class QuaxSimulator(hs.ScanSimulator):
    """A simulated run like the published one: a fixed LO, and a 10% dip at the cavity."""

    name = "quax"

    frequency: Quantity = hs.setting("10.35344 GHz", unit="Hz", above=0)
    tuning_step: Quantity = hs.setting("7 kHz", unit="Hz", at_least=0)
    spectra: int = hs.setting(23, at_least=1)
    bins: int = hs.setting(3072, at_least=16)
    bin_width: Quantity = hs.setting("651.0416667 Hz", unit="Hz", above=0)
    integration_time: Quantity = hs.setting("2097 s", unit="s", above=0)
    loaded_q: float = hs.setting(245000.0, above=1)
    coupling: float = hs.setting(11.5, above=0)
    fixed_lo: bool = True

    def shape(
        self, position: hs.Array, detuning: hs.Array, random: np.random.Generator
    ) -> hs.Array:
        return np.asarray(1 - (0.11 - 0.004 * detuning) / (1 + detuning**2) - 0.05 * position)

    def columns(self, count: int) -> Mapping[str, Quantity]:
        columns = super().columns(count)
        return {name: columns[name] for name in ("loaded_q", "coupling")}
