"""A result's limit in the forms that are published."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.display import Summarised, titled
from haloscope.basics.errors import SpecError, choose
from haloscope.basics.numerics.intervals import dilate
from haloscope.basics.progress import working
from haloscope.basics.units import as_quantity
from haloscope.data.formats.atomic import staged_file
from haloscope.data.formats.axionlimits import CLOSING, write_curve
from haloscope.data.formats.text.ecsv import Column, to_qtable, write_ecsv
from haloscope.physics import BENCHMARKS, mixing_per_coupling
from haloscope.pipeline import Limit
from haloscope.results.health import all_warnings
from haloscope.results.limits.bayesian import bayesian_update
from haloscope.results.limits.observed import observed_limit
from haloscope.results.limits.overall_confidence import overall_confidence
from haloscope.results.limits.polarisation import exposure_note, exposure_of, senses_plane
from haloscope.results.result import Part, Result
from haloscope.results.result_file import as_result
from haloscope.results.summary import noise_scale_notes

KINDS = ("threshold", "cls", "power-constrained", "bayesian", "dark-photon")
_OBSERVED = ("cls", "power-constrained")
# Each column's name in a table, and its label in the format of AxionLimits.
_LABELS = {"g_agg": "g_agg [GeV^-1]", "chi": "kinetic mixing"}


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Curve(Summarised):
    """A limit against mass, and the lines that describe it.

    Attributes
    ----------
    mass, coupling
        The limit: g_aγγ with its unit, or a pure number. It is infinite where nothing is
        excluded.
    column, name
        What the coupling is called in the format of AxionLimits, and in a table.
    header
        Its kind, confidence and assumptions.
    expected
        What noise alone would give: ``"expected"``, and for an observed limit its bands, from
        ``"minus_2sigma"`` to ``"plus_2sigma"``.
    """

    mass: Quantity
    coupling: Quantity
    column: str
    header: tuple[str, ...]
    name: str = "g_agg"
    expected: Mapping[str, Quantity] = attrs.field(factory=dict)

    @property
    def frequency(self) -> Quantity:
        """The rest frequency of each mass."""
        return self.mass.to(u.Hz, u.spectral())

    def _columns(self) -> list[Column]:
        rows = dilate(np.isfinite(self.expected.get("expected", self.coupling)), 1)
        unit = str(self.coupling.unit)
        return [
            Column("frequency", self.frequency.value[rows], "%.3f", "rest frequency", "Hz"),
            Column("mass", self.mass.to_value(u.eV)[rows], "%.13e", "rest energy", "eV"),
            Column(
                self.name,
                self.coupling.value[rows],
                "%.6e",
                "limit; inf where nothing is excluded",
                unit,
            ),
            *(
                Column(
                    f"{self.name}_{band}",
                    values.value[rows],
                    "%.6e",
                    "what noise alone would give",
                    unit,
                )
                for band, values in self.expected.items()
            ),
        ]

    def to_table(self) -> Any:
        """Return the limit as an astropy QTable, with its header in ``meta``."""
        return to_qtable(self._columns(), {"header": list(self.header)})

    def write(self, path: str | Path) -> None:
        """Write a table if the name ends in ``.ecsv``, and otherwise the format of AxionLimits."""
        with staged_file(Path(path)) as file:
            if file.suffix.lower() == ".ecsv":
                write_ecsv(file, self._columns(), {"header": self.header})
                return
            values: Array = self.coupling.value
            top = 1.0 if np.all(values[np.isfinite(values)] < CLOSING) else 1e10
            closing = f"Nothing is excluded between neighbouring points at {top:g}."
            header = [*self.header, closing, f"mass [eV]  {self.column}"]
            write_curve(file, self.mass.to_value(u.eV), values, header, top)

    def figures(self) -> dict[str, str]:
        """Return the median and the best of the limit in words; nothing if none is excluded."""
        known = self.coupling[np.isfinite(self.coupling)]
        picks = {"median": np.median(known), "best": known.min()} if known.size else {}
        return {name: f"{self.name} = {value:.3g}" for name, value in picks.items()}

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        stated = dict(line.split(": ", 1) for line in self.header[1:] if ": " in line)
        labels = [line for line in self.header[1:] if line.isupper()]
        return titled(self.header[0], labels), {
            **(self.figures() or {"excluded": "nothing"}),
            **{key: stated.get(key, "") for key in ("confidence", "density", "lineshape")},
        }


@working("Setting the limit")
def limit_curve(
    result: Result | str | Path,
    kind: str = "threshold",
    *,
    confidence: float | None = None,
    density: Quantity | str | None = None,
    relative_to: str | None = None,
    polarisation: str | None = None,
) -> Curve:
    """Return one of a result's limits. Bins beside an open candidate are never excluded.

    Parameters
    ----------
    result
        A result, or its folder.
    kind
        ``"threshold"``, the paper's; ``"cls"`` or ``"power-constrained"``, which follow each bin's
        excess; ``"bayesian"``, where each bin's prior update falls to 1 − confidence; or
        ``"dark-photon"``, the kinetic mixing χ from the threshold limit.
    confidence
        By default the search's own, or 0.9 for the Bayesian limit.
    density
        The local dark-matter density, as in ``"0.3 GeV/cm3"``, if not the search's own.
    relative_to
        ``"KSVZ"`` or ``"DFSZ"``, to give the coupling in units of that model's.
    polarisation
        The dark photon's, ``"random"`` or ``"fixed"``, if not the spec's.
    """
    result, kind = as_result(result), choose("kind", kind, KINDS)
    limit = result.limit
    remarks: list[str] = []
    if density is not None:
        limit = limit.at_density(as_quantity(density, "GeV/cm3", "density"))
    if limit.dark_photon or kind == "dark-photon":
        limit, remarks = _dark_photon(result, limit, polarisation)
    elif polarisation == "fixed":
        remarks = ['An axion has no polarisation; that option is for the kind "dark-photon".']
    limit, expected, more = _of_kind(result, limit, kind, confidence)
    name, unit = limit.column, limit.physical(np.ones(len(limit.sensitivity)))
    if relative_to is not None:
        if limit.dark_photon:
            raise SpecError("relative_to: a dark photon has no KSVZ or DFSZ model")
        name = choose("relative_to", relative_to, BENCHMARKS)
        unit = BENCHMARKS["KSVZ"] / BENCHMARKS[name] * u.one
    if limit.alignment.size and kind not in _OBSERVED:
        share = np.median(limit.alignment[result.grand.covered])
        more.append(
            f"The limit counts on {share:.3g} of the power of a random polarisation (median)."
        )
    return Curve(
        mass=limit.mass,
        coupling=limit.bound * unit,
        column=_LABELS.get(name, f"g_gamma / {name}"),
        name=name.lower(),
        header=_header(result, kind, limit, remarks + more),
        expected={band: values * unit for band, values in expected.items()},
    )


def _of_kind(
    result: Result, limit: Limit, kind: str, confidence: float | None
) -> tuple[Limit, dict[str, Array], list[str]]:
    """Return a limit of this kind, those that noise alone would give, and remarks for its
    header.
    """
    if kind == "bayesian":
        limit, remarks = _bayesian(result, limit, 0.9 if confidence is None else confidence)
        return limit, {}, remarks
    if kind in _OBSERVED:
        confidence = limit.confidence if confidence is None else confidence
        observed, expected = observed_limit(result, limit, kind, confidence)
        return attrs.evolve(limit, sensitivity=observed, confidence=confidence), expected, []
    limit = limit if confidence is None else limit.at_confidence(confidence)
    return limit, {"expected": limit.sensitivity}, []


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
        *(f"note: {text}" for text in noise_scale_notes(result)),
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
    if limit.exposure.size:
        raise SpecError(
            'kind: the Bayesian limit is not available for a fixed polarisation; use "cls"'
        )
    update = bayesian_update(result)
    scale = float(np.sqrt((result.limit.density / limit.density).to_value(u.one)))
    sensitivity = np.full(len(limit.sensitivity), np.inf)
    sensitivity[result.grand.covered] = scale * update.limits(confidence)
    remarks = [
        f"At each point, that bin's prior update has fallen to {1 - confidence:.3g}.",
        f"aggregate limit: {scale * update.aggregate_limit(confidence):.4g}"
        + " x KSVZ" * (not limit.dark_photon),
    ]
    return attrs.evolve(limit, sensitivity=sensitivity, confidence=confidence), remarks


def _dark_photon(result: Result, limit: Limit, polarisation: str | None) -> tuple[Limit, list[str]]:
    """Return the limit on χ.

    From an axion's, it is g_aγγ B/(m √c), where c is 1/3 of a random polarisation, or 2/3 for a
    dish.
    """
    stated = result.settings["theory"].get("polarisation", "random")
    polarisation = choose("polarisation", polarisation or stated, ("random", "fixed"))
    remarks = [f"polarisation: {polarisation}"]
    if not limit.dark_photon:
        field = max(_field(part) for part in result.parts)
        mixing = (
            limit.physical(limit.sensitivity)
            * mixing_per_coupling(limit.frequency, field)
            * np.sqrt(1.5 if all(map(senses_plane, result.parts)) else 3)
        )
        limit = attrs.evolve(limit, sensitivity=mixing.to_value(u.one), particle="dark-photon")
        remarks.append("It does not hold where a candidate was rejected by turning the field off.")
    if polarisation == "random":
        return limit.polarised(np.zeros((0, 3))), remarks
    if not limit.exposure.size:
        limit = limit.polarised(exposure_of(result.parts, result.grand))
    return limit, [*remarks, exposure_note(result)]


def _field(part: Part) -> Quantity:
    if "magnetic_field" in part.scan.log:
        return part.scan.log["magnetic_field"][part.scan.used].max()
    return as_quantity(part.provenance["spec"]["detector"]["magnetic_field"], "T", "magnetic_field")
