"""The coupling that a search measures: an axion's g_aγγ, or a dark photon's kinetic mixing χ."""

from collections.abc import Mapping

import astropy.units as u
import attrs
from astropy.units import Quantity

from haloscope.physics import BENCHMARKS, ksvz_coupling

# Haloscopes reach χ below this value and multiples of KSVZ above it, so it tells the two apart.
MOST_MIXING = 1e-3


@attrs.frozen(kw_only=True)
class Coupling:
    """How a particle's coupling is counted, named and written.

    The pipeline counts it in *reference units*: g_aγγ over its KSVZ value, or χ itself.

    Attributes
    ----------
    particle, column, symbol, unit
        The particle's name in a spec; the coupling's name in tables and in text; and its unit.
    latex, latex_unit
        Its symbol and its unit in LaTeX.
    axis_label, file_label
        Its name and unit on a figure, and in the format of AxionLimits.
    reference, record_key, template, signal
        What reference units are called in a column's name and in the record of an injection, how a
        value in them is written, and the signal whose coupling is 1.
    benchmarks
        The models that a limit is compared with, each in reference units.
    uses_magnet
        Whether the signal depends on the magnetic field.
    model_value
        The coupling at which power is computed. It keeps the power within the range of float32.
    """

    particle: str
    column: str
    symbol: str
    unit: str
    latex: str
    latex_unit: str
    axis_label: str
    file_label: str
    reference: str
    record_key: str
    template: str
    signal: str
    benchmarks: Mapping[str, float]
    uses_magnet: bool
    model_value: float

    def reference_value(self, frequency: Quantity, qcd_scale: Quantity) -> Quantity:
        """Return the physical coupling that is 1 in reference units."""
        return ksvz_coupling(frequency, qcd_scale) if self.benchmarks else 1 * u.one

    def text(self, value: float, error: float | None = None) -> str:
        """Return a value in reference units as text."""
        return self.template.format(f"{value:.3g}" + ("" if error is None else f" ± {error:.2g}"))

    def limit_text(self, physical: float, relative: float, model: str = "KSVZ") -> str:
        """Return a physical value as text, with its ratio to a benchmark model if there is one."""
        text = f"{self.symbol} = {physical:.3g} {self.unit}".strip()
        return f"{text} ({relative / self.benchmarks[model]:.3g} × {model})" if self.unit else text


AXION = Coupling(
    particle="axion",
    column="g_agg",
    symbol="g_aγγ",
    unit="/GeV",
    latex=r"$|g_{a\gamma\gamma}|$",
    latex_unit="GeV$^{-1}$",
    axis_label=r"$|g_{a\gamma\gamma}|$ (GeV$^{-1}$)",
    file_label="g_agg [GeV^-1]",
    reference="ksvz",
    record_key="coupling_ksvz",
    template="{} × KSVZ",
    signal="a KSVZ axion",
    benchmarks={name: g / BENCHMARKS["KSVZ"] for name, g in BENCHMARKS.items()},
    uses_magnet=True,
    model_value=1.0,
)
DARK_PHOTON = Coupling(
    particle="dark-photon",
    column="chi",
    symbol="χ",
    unit="",
    latex=r"$\chi$",
    latex_unit="",
    axis_label=r"Kinetic mixing $\chi$",
    file_label="kinetic mixing",
    reference="chi",
    record_key="chi",
    template="χ = {}",
    signal="a randomly polarised dark photon with chi = 1",
    benchmarks={},
    uses_magnet=False,
    model_value=1e-15,
)
COUPLINGS = {coupling.particle: coupling for coupling in (AXION, DARK_PHOTON)}
BY_COLUMN = {coupling.column: coupling for coupling in COUPLINGS.values()}
