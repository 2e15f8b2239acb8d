"""A result's limit in the forms that are published."""

from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError, choose
from haloscope.basics.units import as_quantity
from haloscope.data.formats.atomic import staged_file
from haloscope.data.formats.limitfile import CLOSING, write_curve
from haloscope.physics import BENCHMARKS
from haloscope.pipeline import Limit
from haloscope.results.health import all_warnings
from haloscope.results.limits.bayesian import bayesian_update
from haloscope.results.limits.stages import overall_confidence
from haloscope.results.result import Result
from haloscope.results.resultfile import as_result
from haloscope.results.summary import widening_notes

KINDS = ("threshold", "bayesian", "dark-photon")
# From Caputo et al., arXiv:2105.04565: a tesla in eV², and ⟨cos²θ⟩ for a fixed polarisation and a
# short exposure, by confidence.
_TESLA = 195.35
_FIXED_POLARISATION = {0.95: 0.024, 0.9: 0.019}


@attrs.frozen(kw_only=True, eq=False)
class Curve:
    """A limit against mass, infinite where nothing is excluded, and the lines that describe it.

    `coupling` is |g_aγγ| with its unit, or a pure number. `column` names it in the file.
    """

    mass: Quantity
    coupling: Quantity
    column: str
    header: tuple[str, ...]

    def write(self, path: str | Path) -> None:
        """Write the curve in the format of AxionLimits."""
        values: Array = self.coupling.value
        top = 1.0 if np.all(values[np.isfinite(values)] < CLOSING) else 1e10
        closing = f"Nothing is excluded between neighbouring points at {top:g}."
        with staged_file(Path(path)) as file:
            header = [*self.header, closing, f"mass [eV]  {self.column}"]
            write_curve(file, self.mass.to_value(u.eV), values, header, top)


def limit_curve(
    result: Result | str | Path,
    kind: str = "threshold",
    *,
    confidence: float | None = None,
    density: Quantity | str | None = None,
    relative_to: str | None = None,
    polarisation: str = "random",
) -> Curve:
    """Return one of a result's limits. Bins beside an open candidate are never excluded.

    Parameters
    ----------
    kind
        ``"threshold"``, the paper's; ``"bayesian"``, where each bin's prior update falls to
        1 − confidence; or ``"dark-photon"``, the kinetic mixing χ from the threshold limit.
    confidence
        By default the search's own, or 0.9 for the Bayesian limit.
    density
        The local dark-matter density, if not the search's own.
    relative_to
        ``"KSVZ"`` or ``"DFSZ"``, to give the coupling in units of that model's.
    polarisation
        The dark photon's: ``"random"`` or ``"fixed"``.
    """
    result = as_result(result)
    kind = choose("kind", kind, KINDS)
    limit = result.limit
    remarks: list[str] = []
    if density is not None:
        limit = limit.at_density(as_quantity(density, "GeV/cm3", "density"))
    if kind == "bayesian":
        limit, remarks = _bayesian(result, limit, 0.9 if confidence is None else confidence)
    elif confidence is not None:
        limit = limit.at_confidence(confidence)

    coupling, column = limit.g_agg, "g_agg [GeV^-1]"
    if kind == "dark-photon":
        if relative_to is not None:
            raise SpecError("relative_to: a dark photon has no KSVZ or DFSZ model")
        coupling, column, remarks = _dark_photon(result, limit, polarisation)
    elif relative_to is not None:
        model = choose("relative_to", relative_to, BENCHMARKS)
        coupling, column = limit.relative_to(model) << u.one, f"g_gamma / {model}"
    header = _header(result, kind, limit, remarks)
    return Curve(mass=limit.mass, coupling=coupling, column=column, header=header)


def _header(result: Result, kind: str, limit: Limit, remarks: list[str]) -> tuple[str, ...]:
    return (
        f"haloscope {kind} limit: {result.provenance['name']}",
        *result.labels,
        f"kind: {kind}",
        *_confidence(result, kind, limit.confidence),
        f"density: {limit.density}",
        f"lineshape: {limit.lineshape}",
        f"systematic uncertainty: {100 * limit.uncertainty:.1f}%"
        + ("" if result.settings["uncertainty"] else " (misalignment only; the spec states none)"),
        f"rescans: {len(result.rescans)}; candidates left open: {result.unsettled.sum()}",
        *remarks,
        *(f"note: {text}" for text in widening_notes(result)),
        *(f"warning: {text}" for text in all_warnings(result)),
    )


def _confidence(result: Result, kind: str, confidence: float) -> list[str]:
    if not result.trusted:
        return ["confidence: none", *(f"not trusted: {text}" for text in result.distrust)]
    lines = [f"confidence: {100 * confidence:g}%"]
    if result.rescans and kind in ("threshold", "dark-photon"):
        overall = overall_confidence(result, confidence)
        lines.append(
            f"That holds in the first scan. Over it and the rescans it is at least {overall:.1%}."
        )
    return lines


def _bayesian(result: Result, limit: Limit, confidence: float) -> tuple[Limit, list[str]]:
    update = bayesian_update(result)
    scale = float(np.sqrt((result.limit.density / limit.density).to_value(u.one)))
    sensitivity = np.full(len(limit.sensitivity), np.inf)
    sensitivity[result.grand.covered] = scale * update.limits(confidence)
    remarks = [
        f"At each point, that bin's prior update has fallen to {1 - confidence:.3g}.",
        f"aggregate limit: {scale * update.aggregate_limit(confidence):.4g} x KSVZ",
    ]
    return attrs.evolve(limit, sensitivity=sensitivity, confidence=confidence), remarks


def _dark_photon(
    result: Result, limit: Limit, polarisation: str
) -> tuple[Quantity, str, list[str]]:
    """Return χ = g_aγγ B/(m √⟨cos²θ⟩)."""
    alignment = 1 / 3
    if choose("polarisation", polarisation, ("random", "fixed")) == "fixed":
        if limit.confidence not in _FIXED_POLARISATION:
            raise SpecError("confidence: a fixed polarisation is tabulated at 0.9 and 0.95 only")
        alignment = _FIXED_POLARISATION[limit.confidence]
    field = as_quantity(result.settings["detector"]["magnetic_field"], "T", "magnetic_field")
    if "magnetic_field" in result.scan.log:
        field = result.scan.log["magnetic_field"][result.scan.used].max()
    mixing = limit.g_agg * field.to_value(u.T) * _TESLA * u.eV**2 / limit.mass / np.sqrt(alignment)
    remarks = [
        f"polarisation: {polarisation}, <cos^2 theta> = {alignment:.3g}",
        "It does not hold where a candidate was rejected by turning the field off.",
    ]
    return mixing.to(u.one), "kinetic mixing", remarks
