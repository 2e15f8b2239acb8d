"""A result's limit in the forms that are published."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.checks import messages
from haloscope.basics.display import Summarised, titled
from haloscope.basics.errors import PluginError, SpecError, choose
from haloscope.basics.fields import from_table
from haloscope.basics.numerics.intervals import dilate
from haloscope.basics.numerics.robust import weighted_median
from haloscope.basics.progress import working
from haloscope.basics.units import as_quantity
from haloscope.data.formats.atomic import staged_file
from haloscope.data.formats.axionlimits import CLOSING, write_curve
from haloscope.data.formats.text.ecsv import Column, to_qtable, write_ecsv
from haloscope.framework.registry import Registry
from haloscope.inference.kinds import Bounds, LimitKind
from haloscope.inference.overall_confidence import percent_rounded_down
from haloscope.inference.rescan_depth import reopened
from haloscope.inference.systematics import detector_errors, error_by_bin
from haloscope.physics import axion_mass, mixing_per_coupling
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.errors import largest_errors
from haloscope.pipeline.search.exposure import exposure_note, exposure_of, senses_plane
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.segments import even_bins, weakest_on_even_grid
from haloscope.pipeline.search.threshold_limit import Limit, uncertainties
from haloscope.pipeline.table_columns import coupling_column, frequency_column
from haloscope.results.result_file import as_result
from haloscope.results.warning_groups import one_line_each


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class Curve(Summarised):
    """A limit against mass, and the lines that describe it.

    Attributes
    ----------
    stacked_mass, stacked_coupling
        The limit: g_aγγ with its unit, or a pure number. It is infinite where nothing is excluded.
        These are in the bins of the result's segments, as the files have them. `mass`, `coupling`
        and `expected` are on the even grid of ``result.grand``, and differ only in a joint search.
    column, name
        What the coupling is called in the format of AxionLimits, and in a table.
    header
        Its kind, confidence and assumptions.
    stacked_expected
        What noise alone would give: ``"expected"``, and for an observed limit its bands, from
        ``"minus_2sigma"`` to ``"plus_2sigma"``.
    kind, confidence, labels
        Its kind, its confidence level (None if it is not trusted), and the result's labels.
    overall_confidence
        The confidence level that holds over the scan and its rescans together.
    systematics
        Whether the systematic errors are folded in.
    density, lineshape
        The dark matter's density and the name of its lineshape, as the limit assumes them.
    stack
        The stacked grand spectrum, if its bins are not evenly spaced.
    """

    stacked_mass: Quantity = attrs.field(alias="mass")
    stacked_coupling: Quantity = attrs.field(alias="coupling")
    column: str
    header: tuple[str, ...]
    name: str = "g_agg"
    stacked_expected: Mapping[str, Quantity] = attrs.field(factory=dict, alias="expected")
    kind: str = ""
    confidence: float | None = None
    labels: tuple[str, ...] = ()
    overall_confidence: float | None = None
    systematics: bool = False
    density: Quantity | None = None
    lineshape: str = ""
    stack: Grand | None = None

    @cached_property
    def mass(self) -> Quantity:
        """The mass of each bin of the even grid."""
        if self.stack is None:
            return self.stacked_mass
        even = even_bins(self.stack)
        return axion_mass((even.start + np.arange(even.size) * even.step) * u.Hz)

    @cached_property
    def coupling(self) -> Quantity:
        """The limit on the even grid."""
        return self._on_even_grid(self.stacked_coupling)

    @cached_property
    def expected(self) -> Mapping[str, Quantity]:
        """What noise alone would give, on the even grid."""
        return {band: self._on_even_grid(v) for band, v in self.stacked_expected.items()}

    def _on_even_grid(self, values: Quantity) -> Quantity:
        return values if self.stack is None else weakest_on_even_grid(values, self.stack)

    @property
    def median(self) -> Quantity:
        """The median of the limit over the frequencies that it excludes; NaN if there are none."""
        values, known = self.stacked_coupling, np.isfinite(self.stacked_coupling)
        widths = None if self.stack is None else np.asarray(self.stack.widths)[known]
        return (
            weighted_median(values.value[known], widths) if known.any() else np.nan
        ) * values.unit

    @property
    def frequency(self) -> Quantity:
        """The rest frequency of each mass."""
        return self.mass.to(u.Hz, u.spectral())

    @property
    def caption(self) -> str:
        """Its kind and the confidence that holds, for a legend."""
        if self.confidence is None:
            return "not trusted"
        overall = self.overall_confidence or self.confidence
        level = f"{'≥ ' * (overall < self.confidence)}{percent_rounded_down(overall):g}% CL"
        if self.kind == "bayesian":
            level = f"prior update < {1 - overall:.3g}"
        kind = {"cls": "CLs", "bayesian": "Bayesian", "dark-photon": "threshold"}
        folded = ", with systematics" * self.systematics
        return f"{kind.get(self.kind, self.kind)}, {level}{folded}"

    def _columns(self) -> list[Column]:
        rows = dilate(np.isfinite(self.stacked_expected.get("expected", self.stacked_coupling)), 1)
        return [
            frequency_column(self.stacked_mass[rows].to(u.Hz, u.spectral())),
            Column("mass", self.stacked_mass.to_value(u.eV)[rows], "%.13e", "rest energy", "eV"),
            coupling_column(
                self.name, self.stacked_coupling[rows], "limit; inf where nothing is excluded"
            ),
            *(
                coupling_column(f"{self.name}_{band}", values[rows], "what noise alone would give")
                for band, values in self.stacked_expected.items()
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
            values: Array = self.stacked_coupling.value
            top = 1.0 if np.all(values[np.isfinite(values)] < CLOSING) else 1e10
            closing = f"Nothing is excluded between neighbouring points at {top:g}."
            header = [*self.header, closing, f"mass [eV]  {self.column}"]
            write_curve(file, self.stacked_mass.to_value(u.eV), values, header, top)

    def figures(self) -> dict[str, str]:
        """Return the median and the best of the limit in words; nothing if none is excluded."""
        known = self.stacked_coupling[np.isfinite(self.stacked_coupling)]
        picks = {"median": self.median, "best": known.min()} if known.size else {}
        return {name: f"{self.name} = {value:.3g}" for name, value in picks.items()}

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        return titled(self.header[0], self.labels), {
            **(self.figures() or {"excluded": "nothing"}),
            "confidence": f"{100 * self.confidence:g}%" if self.confidence else "none",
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
    systematics: bool = False,
    registry: Registry | None = None,
) -> Curve:
    """Return one of a result's limits. Bins beside an open candidate are never excluded.

    Parameters
    ----------
    result
        A result, or its folder.
    kind
        ``"threshold"``, the paper's; ``"cls"`` or ``"power-constrained"``, which follow each bin's
        excess; ``"bayesian"``, where each bin's prior update falls to 1 − confidence; or
        ``"dark-photon"``, the kinetic mixing χ from the threshold limit. A plugin may offer more.
    confidence
        By default the search's own, or 0.9 for the Bayesian limit.
    density
        The local dark-matter density, as in ``"0.3 GeV/cm3"``, if not the search's own.
    relative_to
        ``"KSVZ"`` or ``"DFSZ"``, to give the coupling in units of that model's.
    polarisation
        The dark photon's, ``"random"`` or ``"fixed"``, if not the spec's.
    systematics
        Whether to fold the spec's errors into the limit.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.

    Examples
    --------
    The best 90% limit of a short simulated run, in units of the KSVZ coupling.

    >>> import haloscope as hs
    >>> result = hs.analyse("haystac", hs.simulate("haystac", spectra=20))
    >>> curve = hs.limit_curve(result, confidence=0.9, relative_to="KSVZ")
    >>> print(f"{curve.coupling.min():.1f}")
    2.5
    """
    result, kind = as_result(result, registry), kind.strip().lower()
    registry = result.registry or Registry.installed()
    method: LimitKind = from_table(registry.find("limit", kind, "kind"), {}, kind)
    limit, remarks = result.stacked_limit, list[str]()
    if limit.dark_photon or method.kinetic_mixing:
        limit, remarks = _dark_photon(result, polarisation)
    elif polarisation == "fixed":
        remarks = ['An axion has no polarisation; that option is for the kind "dark-photon".']
    if density is not None:
        limit = limit.at_density(density)
    if confidence is None:
        confidence = method.default_confidence or limit.confidence
    if systematics:
        if not method.folds_systematics:
            raise SpecError(f"systematics: the kind {kind!r} cannot fold them in")
        error = error_by_bin(result, confidence, dark_photon=limit.dark_photon)
        limit = attrs.evolve(limit, snr_error=error)
    bounds = _validate_bounds(
        method.bounds(_in_stacked_bins(result), limit, confidence),
        kind,
        result.stacked_grand.covered,
    )
    name, label = limit.column, limit.coupling.file_label
    unit = limit.physical(np.ones(len(limit.sensitivity)))
    if relative_to is not None:
        if not limit.coupling.benchmarks:
            raise SpecError("relative_to: a dark photon has no KSVZ or DFSZ model")
        name = choose("relative_to", relative_to, limit.coupling.benchmarks)
        label, unit = f"g_gamma / {name}", 1 / limit.coupling.benchmarks[name] << u.one
    return Curve(
        mass=limit.mass,
        coupling=np.where(limit.open | ~result.stacked_grand.covered, np.inf, bounds.coupling)
        * unit,
        column=label,
        name=name.lower(),
        header=_header(result, kind, limit, confidence, [*remarks, *bounds.remarks]),
        expected={band: values * unit for band, values in bounds.expected.items()},
        kind=kind,
        confidence=confidence if result.trusted else None,
        labels=tuple(result.labels),
        overall_confidence=(bounds.overall_confidence or confidence) if result.trusted else None,
        systematics=systematics,
        density=limit.density,
        lineshape=limit.lineshape,
        stack=result.stacked_grand if result.stacked_grand.pieces else None,
    )


def _in_stacked_bins(result: Result) -> Result:
    """Return a result whose `grand` and `limit` have the bins of all its segments."""
    if not result.stacked_grand.pieces:
        return result
    view = attrs.evolve(result)
    for name in ("grand", "candidates", "limit"):
        vars(view)[name] = getattr(view, f"stacked_{name}")
    for rescan in view.rescans:
        vars(rescan)["grand"] = rescan.stacked_grand
    return view


def _validate_bounds(bounds: Bounds, kind: str, covered: Array) -> Bounds:
    """Refuse bounds that are not a positive plain number in each grand bin with data."""
    if not isinstance(bounds, Bounds) or not all(
        type(values) is np.ndarray and values.shape == covered.shape and (values[covered] > 0).all()
        for values in (bounds.coupling, *bounds.expected.values())
    ):
        raise PluginError(
            f"limit {kind!r} must return Bounds with a positive number for each of the "
            f"{len(covered)} grand bins, in the units of limit.sensitivity"
        )
    return bounds


def _header(
    result: Result, kind: str, limit: Limit, confidence: float, remarks: list[str]
) -> tuple[str, ...]:
    return (
        f"haloscope {kind} limit: {result.provenance.name}",
        *result.labels,
        f"kind: {kind}",
        f"confidence: {100 * confidence:g}%" if result.trusted else "confidence: none",
        *(f"not trusted: {text}" for text in result.distrust),
        f"density: {limit.density}",
        f"lineshape: {limit.lineshape}",
        *_systematics(result, limit),
        f"rescans: {len(result.rescans)}; candidates left open: {result.unsettled.sum()}",
        *remarks,
        *(f"note: {check.message}" for check in result.checks if check.code == "noise-scale"),
        *(
            f"warning: {text}"
            for text in one_line_each(messages(result.checks, "warning"), "summary.json")
        ),
    )


def _systematics(result: Result, limit: Limit) -> list[str]:
    """Say how large the systematic errors are, and whether the limit holds them."""
    errors = largest_errors(result.parts, dark_photon=limit.dark_photon)
    size = math.hypot(*uncertainties(result.stacked_grand, errors).values())
    total = f"systematic uncertainty: {100 * size:.1f}%"
    if not errors:
        return [f"{total} (misalignment only; the spec states none)"]
    sources = ", ".join(f"{source} {100 * error:.3g}%" for source, error in errors.items())
    lines = [total, f"That is in the coupling, and is half of these errors in the SNR: {sources}."]
    if not limit.snr_error.size:
        return [*lines, "They are not folded into the limit."]
    error = limit.snr_error[result.stacked_grand.covered]
    sizes = " to ".join(dict.fromkeys(f"{end:.1%}" for end in (error.min(), error.max())))
    lines.append(f"They are folded into the limit, as a Gaussian error of {sizes} in the SNR.")
    if len(each := detector_errors(result)) > 1:
        lines.append(
            f"The errors of its {len(each)} detectors are taken to be independent, and "
            f"{sum(map(bool, each.values()))} of them state any."
        )
    return lines


def _dark_photon(result: Result, polarisation: str | None) -> tuple[Limit, list[str]]:
    """Return the limit on χ.

    From an axion's, it is g_aγγ B/(m √c), where c is 1/3 of a random polarisation, or 2/3 for a
    dish.
    """
    stated = result.settings["theory"].get("polarisation", "random")
    polarisation = choose("polarisation", polarisation or stated, ("random", "fixed"))
    limit, remarks = result.stacked_limit, [f"polarisation: {polarisation}"]
    if (fixed := polarisation == "fixed") != bool(limit.exposure.size):
        exposure = exposure_of(result.parts, result.stacked_grand) if fixed else np.zeros((0, 3))
        limit, count = reopened(result, limit.polarised(exposure))
        if count:
            remarks.append(
                f"The rescans were too shallow for this polarisation, which leaves {count} more "
                "candidates open. Search for it, and plan the rescans from that search."
            )
    if not limit.dark_photon:
        mixing = limit.physical(limit.sensitivity) * _mixing_per_coupling(result)
        limit = attrs.evolve(limit, sensitivity=mixing.to_value(u.one), particle="dark-photon")
        remarks.append("It does not hold where a candidate was rejected by turning the field off.")
    return limit, [*remarks, exposure_note(result.parts)] if fixed else remarks


def _mixing_per_coupling(result: Result) -> Quantity:
    """Return χ/g_aγγ in each bin, for the scan that gives the weakest limit among those there."""
    frequency, parts = (
        result.stacked_limit.frequency,
        [*result.parts, *(r.scan for r in result.rescans)],
    )
    each = [
        _strongest_field(p).to_value(u.T) * np.sqrt(1.5 if senses_plane(p) else 3) for p in parts
    ]
    field = np.zeros(len(frequency))
    for part, own in zip(parts, each, strict=True):
        field = np.maximum(field, own * part.spans(frequency))
    return mixing_per_coupling(frequency, np.where(field > 0, field, max(each)) * u.T)


def _strongest_field(part: Scan) -> Quantity:
    if "magnetic_field" in part.log:
        return part.log["magnetic_field"][part.used].max()
    return as_quantity(part.provenance.spec["detector"]["magnetic_field"], "T", "magnetic_field")
