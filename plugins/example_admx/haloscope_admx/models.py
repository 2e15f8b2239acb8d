"""ADMX's physics. Each model's fields are the keys of its table in the spec."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

import haloscope as hs

# The fraction of a spectrum that is left once its edges are trimmed.
_BAND_FRACTION = 1 - 32 / 4096
# The Legendre coefficients of the mean of the 25 public spectra, for the simulator.
_RECEIVER_SHAPE = (
    *(0.99998, 0.06929, 0.11437, 0.00977, -0.01479, -0.00307, 0.0052),
    *(0.00035, -0.00388, 0.00026, 0.00116, 0.00117, -0.00202),
)


@attrs.frozen(kw_only=True)
class AdmxPower(hs.PowerModel):
    """The usual cavity power, with the antenna's coupling taken from the reflection's depth.

    The depth alone cannot tell an `overcoupled` antenna from an undercoupled one.
    """

    name = "admx"

    form_factor: float = hs.setting(above=0, at_most=1)
    overcoupled: bool = True

    def calibrate(self, run: hs.Run, *, workers: int) -> hs.Findings:
        """Run once, first. The columns returned join the log."""
        depth = 10 ** (run.log["reflection_db"].value / 20)
        under = (1 - depth) / (1 + depth)
        coupling = 1 / np.where(under, under, np.nan) if self.overcoupled else under
        return hs.Findings(
            columns={"coupling": coupling, "form_factor": np.full(len(run), self.form_factor)}
        )

    def power(self, spectra: hs.Spectra, spec: hs.Spec) -> Quantity:
        """Run once a batch, for all of its spectra and bins together."""
        return hs.physics.cavity_power(spectra, spec)


@attrs.frozen(kw_only=True)
class SnriNoise(hs.SnrImprovement):
    """T_sys = T_HFET/(SNRI × transmission).

    SNRI is the improvement in SNR from switching the quantum amplifier on, ahead of the HFET.
    """

    name = "snri"
    omits_cavity = False

    def calibrate(self, run: hs.Run, *, workers: int) -> hs.Findings:
        columns = {
            "snr_improvement": (run.log["snri_db"] + run.log["transmission_db"]).value * u.dB,
            "amplifier_temperature": run.log["hfet_temperature"],
        }
        return super().calibrate(run.with_columns(columns), workers=workers)


@attrs.frozen(kw_only=True)
class AdmxCuts(hs.Cut):
    """Cuts on Q, on the noise temperature, and on excess noise.

    `most_scatter` is the highest allowed ratio of a spectrum's measured standard deviation to the
    radiometer equation's.
    """

    name = "admx"

    lowest_q: float = hs.setting(1e4, at_least=0)
    highest_q: float = hs.setting(1.2e5, above=0)
    coldest: Quantity = hs.setting("0.1 K", unit="K", at_least=0)
    warmest: Quantity = hs.setting("2 K", unit="K", above=0)
    most_scatter: float = hs.setting(2.0, above=0)

    def apply(self, run: hs.Run) -> hs.Findings:
        q, noise = run.log["loaded_q"].value, run.log["system_temperature"]
        # The measured σ ignores a few outliers, so a strong axion cannot get its own spectra cut.
        noise_ratio = np.concatenate([batch.scatter / batch.sigma for batch in run.batches()])
        return hs.Findings(
            cuts={
                "loaded-q": (q <= self.lowest_q) | (q >= self.highest_q),
                "system-temperature": (noise <= self.coldest) | (noise >= self.warmest),
                "scatter": noise_ratio > self.most_scatter,
            }
        )


@attrs.frozen(kw_only=True)
class ReceiverShape(hs.SharedBaseline):
    """The receiver's shape in IF: a polynomial of `degree`, fitted to the mean of all spectra."""

    name = "admx"

    degree: int = hs.setting(12, at_least=0, at_most=30)

    def fit(self, whole: hs.WholeRun) -> hs.SharedShape | None:
        """Run once, after the first pass. A shape that the filter was given takes its place."""
        if len(getattr(whole.spec.baseline, "receiver_shape", ())) > 1:
            return None
        bins, good = len(whole.mean), ~whole.spurs
        basis = np.linalg.qr(
            np.polynomial.legendre.legvander(np.linspace(-1, 1, bins), self.degree)
        )[0]
        level = basis @ np.linalg.lstsq(basis[good], np.log(whole.mean[good]))[0]
        # The fit projects on the basis. Its mean effect at each lag is what the limit allows for.
        power = (np.abs(np.fft.rfft(basis, 2 * bins, axis=0)) ** 2).sum(axis=1)
        kernel = np.fft.irfft(power)[np.arange(1 - bins // 2, bins // 2)] / bins
        return whole.from_mean(np.exp(level), kernel)


@attrs.frozen(kw_only=True)
class ReceiverAndPade(hs.BaselineFilter):
    """A cubic over a quadratic fitted to each spectrum, times any measured receiver shape.

    `receiver_shape` holds that shape's Legendre coefficients across the band.
    """

    name = "admx"

    receiver_shape: tuple[float, ...] = (1.0,)

    def estimate(self, spectra: hs.Spectra) -> hs.Baseline:
        position = np.linspace(-1, 1, spectra.power.shape[1])
        shape = np.polynomial.legendre.legval(position, self.receiver_shape)
        fit = hs.fit_rational(attrs.evolve(spectra, power=spectra.power / shape), position)
        # The fit carries its derivatives, from which the limit gets its ξ and η.
        return fit.times(shape)


@attrs.frozen(kw_only=True)
class AdmxSimulator(hs.ScanSimulator):
    """A simulated scan with the log values of the real spectra."""

    name = "admx"

    frequency: Quantity = hs.setting("740 MHz", unit="Hz", above=0)
    tuning_step: Quantity = hs.setting("2 kHz", unit="Hz", at_least=0)
    bins: int = hs.setting(4096, at_least=64)
    bin_width: Quantity = hs.setting("11.920929 Hz", unit="Hz", above=0)
    integration_time: Quantity = hs.setting("100 s", unit="s", above=0)
    loaded_q: float = hs.setting(39500.0, above=1)
    receiver_shape: tuple[float, ...] = ()

    def simulate(self, request: hs.Request) -> hs.Run:
        """Give the receiver any shape that the spec's filter expects, unless it has its own."""
        known = getattr(request.spec.baseline, "receiver_shape", ())
        shape = self.receiver_shape or (known if len(known) > 1 else _RECEIVER_SHAPE)
        return hs.ScanSimulator.simulate(attrs.evolve(self, receiver_shape=shape), request)

    def shape(
        self, position: hs.Array, detuning: hs.Array, random: np.random.Generator
    ) -> hs.Array:
        receiver = np.polynomial.legendre.legval(position / _BAND_FRACTION, self.receiver_shape)
        return np.asarray(receiver * (1 + random.normal(0, 0.003) * position))

    def columns(self, count: int) -> dict[str, Quantity]:
        values = {
            "loaded_q": self.loaded_q * u.one,
            "snri_db": 15.28 * u.one,
            "hfet_temperature": 11.26 * u.K,
            "transmission_db": -1.52 * u.one,
            "reflection_db": -13.04 * u.one,
        }
        return {name: np.ones(count) * value for name, value in values.items()}
