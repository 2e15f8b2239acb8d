"""The threshold limit on the coupling (section VIII of the paper)."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.display import Summarised, span, titled
from haloscope.basics.errors import SpecError
from haloscope.basics.numerics.distributions import fixed_normal
from haloscope.basics.numerics.peaks import neighbourhood
from haloscope.basics.numerics.robust import weighted_median
from haloscope.basics.units import as_quantity
from haloscope.data.formats.text.ecsv import Column, to_qtable
from haloscope.framework.coupling import AXION, COUPLINGS, Coupling
from haloscope.framework.spec import Spec
from haloscope.physics import axion_mass
from haloscope.pipeline.search.candidates import Candidates
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import CLEAR, beside, side_lobes
from haloscope.pipeline.search.polarisation import polarisation_factor
from haloscope.pipeline.spectra.few_averages import Fluctuations
from haloscope.pipeline.table_columns import coupling_column, frequency_column

# A negative side lobe shallower than this, in σ, lowers a confidence of 95% by under 1%.
_SHALLOW = 0.1
NOT_TRUSTED = "NOT TRUSTED"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Limit(Summarised):
    """An upper limit on the axion-photon coupling, or on a dark photon's kinetic mixing χ.

    Attributes
    ----------
    frequency
        The axion rest frequency of each bin.
    sensitivity
        The coupling, over KSVZ, that the search reaches: G of eq. 36. For a dark photon it is χ.
        Infinite without data.
    open
        True beside a candidate that has not been rejected, and in the negative side lobes of a
        clear one.
        Nothing is excluded there.
    confidence, threshold
        The chance that an axion at the limit would have passed the threshold Θ.
    scatter
        The scalloping that the limit allows for: the fractional standard deviation of the SNR,
        which arises because an axion's offset within its bin is unknown. It is zero unless the bins
        are about as wide as the line. Where segments differ in it, it has a value for each bin.
    uncertainty
        The fractional systematic uncertainty of the limit (appendix D).
    density, qcd_scale, lineshape
        What the limit assumes.
    particle
        ``"axion"`` or ``"dark-photon"``.
    exposure, alignment
        For a fixed polarisation, the eigenvalues of each bin's exposure, and the power that the
        limit counts on. Both are over what a random polarisation gives. Otherwise they are empty.
    fluctuations
        Those of the grand spectrum, for this limit's threshold and confidence.
    snr_error
        The fractional error of each bin's SNR that a kind of limit is to fold in; otherwise empty.
    widths
        If the bins are those of several segments, each one's width in Hz; otherwise None.
    marks
        The caveats of the result that it belongs to, such as simulated data, injections or
        untrusted noise.
    """

    frequency: Quantity
    sensitivity: Array
    open: Array
    confidence: float
    threshold: float
    scatter: Any
    uncertainty: float
    density: Quantity
    qcd_scale: Quantity
    lineshape: str
    particle: str = "axion"
    exposure: Array = attrs.field(factory=lambda: np.zeros((0, 3)))
    alignment: Array = attrs.field(factory=lambda: np.zeros(0))
    fluctuations: Fluctuations | None = None
    snr_error: Array = attrs.field(factory=lambda: np.zeros(0))
    widths: Array | None = None
    marks: tuple[str, ...] = ()

    @property
    def coupling(self) -> Coupling:
        """How the coupling is counted and named."""
        return COUPLINGS[self.particle]

    @property
    def dark_photon(self) -> bool:
        """Whether the limit is on χ."""
        return self.particle == "dark-photon"

    @property
    def bound(self) -> Array:
        """`sensitivity` where it is excluded, and infinite elsewhere."""
        return np.where(self.open, np.inf, self.sensitivity)

    @property
    def column(self) -> str:
        """The coupling's name in tables: ``"g_agg"`` or ``"chi"``."""
        return self.coupling.column

    def physical(self, values: Array) -> Quantity:
        """Return a value for each bin, in the units of `sensitivity`, as g_aγγ or χ."""
        return values * self.coupling.reference_value(self.frequency, self.qcd_scale)

    @property
    def chi(self) -> Array:
        """The limit on a dark photon's χ; infinite where nothing is excluded."""
        if not self.dark_photon:
            raise SpecError('this is an axion search; limit_curve(result, "dark-photon") gives χ')
        return self.bound

    def take(self, bins: Array | slice) -> "Limit":
        """Return the limit in some even bins, with the largest `scatter` that any of them has."""
        names = ("frequency", "sensitivity", "open", "exposure", "alignment", "snr_error")
        arrays = {name: values[bins] for name in names if (values := getattr(self, name)).size}
        return attrs.evolve(
            self,
            **arrays,
            widths=None,
            scatter=float(np.broadcast_to(self.scatter, len(self.open))[bins].max()),
            fluctuations=self.fluctuations and self.fluctuations.take(bins),
        )

    def polarised(self, exposure: Array) -> "Limit":
        """Return the limit for a fixed polarisation's `exposure`; if empty, for a random one."""
        alignment = np.zeros(0)
        if exposure.size:
            alignment = polarisation_factor(exposure, self.threshold, self.confidence)
        old, new = (a if a.size else 1 for a in (self.alignment, alignment))
        sensitivity = self.sensitivity * np.sqrt(old / new)
        return attrs.evolve(self, sensitivity=sensitivity, exposure=exposure, alignment=alignment)

    @property
    def ksvz(self) -> Array:
        """The limit on g_γ over its KSVZ value (eq. 37); infinite where nothing is excluded."""
        if self.dark_photon:
            raise SpecError("this is a dark-photon search: its limit is chi, and has no KSVZ value")
        return self.bound

    @property
    def margin(self) -> Any:
        """The factor by which scalloping has raised the signal power at the limit."""
        return self.target / _limit_snr(self.threshold, self.confidence, 0)

    @property
    def target(self) -> Any:
        """The SNR of an axion at the limit."""
        return _limit_snr(self.threshold, self.confidence, self.scatter)

    @property
    def g_agg(self) -> Quantity:
        """The limit on g_aγγ; infinite where nothing is excluded."""
        return self.physical(self.ksvz)

    @property
    def band(self) -> tuple[Quantity, Quantity]:
        """The limit on g_aγγ or χ, less and plus its uncertainty."""
        coupling = self.physical(self.bound)
        return coupling * (1 - self.uncertainty), coupling * (1 + self.uncertainty)

    @property
    def mass(self) -> Quantity:
        """The axion mass of each bin."""
        return axion_mass(self.frequency)

    @property
    def mean(self) -> float:
        """The mean of `bound` over the bins excluded; infinite if there are none."""
        excluded = np.isfinite(self.bound)
        if not excluded.any():
            return float("inf")
        weights = None if self.widths is None else self.widths[excluded]
        return float(np.average(self.bound[excluded], weights=weights))

    def relative_to(self, model: str) -> Array:
        """Return the limit on g_γ in units of ``"KSVZ"`` or ``"DFSZ"``."""
        return self.ksvz / AXION.benchmarks[model]

    def at_density(self, density: Quantity) -> "Limit":
        """Return the limit for another local density; the signal goes as ρg²."""
        density = as_quantity(density, "GeV/cm3", "density")
        if not density > 0:
            raise SpecError(f"density: must be positive, not {density}")
        sensitivity = self.sensitivity * np.sqrt((self.density / density).to_value(""))
        return attrs.evolve(self, sensitivity=sensitivity, density=density)

    def _with_own_fluctuations(self) -> "Limit":
        """Return the limit with its allowance for `fluctuations` made at its own confidence."""
        old, threshold, confidence = self.fluctuations, self.threshold, self.confidence
        if old is None or (old.threshold, old.confidence) == (threshold, confidence):
            return self
        sensitivity = self.sensitivity * np.sqrt(old.power_factor(threshold, confidence))
        new = attrs.evolve(old, threshold=threshold, confidence=confidence)
        return attrs.evolve(self, sensitivity=sensitivity, fluctuations=new)

    def at_confidence(self, confidence: float) -> "Limit":
        """Return the limit at another confidence, with the same threshold and candidates."""
        if not 0.5 <= confidence < 1:
            raise SpecError(f"confidence: must be at least 0.5 and below 1, not {confidence}")
        target = _limit_snr(self.threshold, confidence, self.scatter)
        sensitivity = self.sensitivity * np.sqrt(target / self.target)
        limit = attrs.evolve(self, sensitivity=sensitivity, confidence=confidence)
        return limit._with_own_fluctuations().polarised(self.exposure)

    def to_table(self) -> Any:
        """Return the limit as an astropy QTable. It is infinite where nothing is excluded."""
        bound, reached = self.physical(self.bound), self.physical(self.sensitivity)
        columns = [
            frequency_column(self.frequency),
            Column("mass", self.mass.to_value(u.eV), "%.13e", "rest energy", "eV"),
            coupling_column(self.column, bound, "limit"),
            coupling_column(f"{self.column}_expected", reached, "with no candidate"),
        ]
        if self.coupling.benchmarks:
            columns.append(Column("ksvz", self.bound, "%.6g", "the same, over KSVZ"))
        confidence = None if NOT_TRUSTED in self.marks else self.confidence
        return to_qtable(columns, {"labels": list(self.marks), "confidence": confidence})

    def extremes(self) -> dict[str, tuple[float, float]]:
        """Return the median and the best limit, physical and in the units of `sensitivity`."""
        excluded = np.isfinite(self.bound)
        both = np.array([self.physical(self.bound).value, self.bound])[:, excluded]
        if not excluded.any():
            return {}
        weights = None if self.widths is None else self.widths[excluded]
        return {
            "median": (weighted_median(both[0], weights), weighted_median(both[1], weights)),
            "best": (float(both[0].min()), float(both[1].min())),
        }

    def figures(self, model: str = "KSVZ") -> dict[str, str]:
        """Return the median and the best of the limit in words; nothing if none is excluded."""
        return {k: self.coupling.limit_text(*v, model) for k, v in self.extremes().items()}

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        stated = "" if NOT_TRUSTED in self.marks else f" at {100 * self.confidence:g}% confidence"
        return titled(f"Limit{stated}", self.marks), {
            "range": span(self.frequency[np.isfinite(self.sensitivity)], u.GHz),
            **(self.figures() or {"excluded": "nothing"}),
            "assumes": f"the {self.lineshape} line, at a density of {self.density}",
        }


def _limit_snr(threshold: float, confidence: float, scatter: Any) -> Any:
    """Return the mean SNR R that passes the threshold: R − Θ = Φ⁻¹(c) √(1 + (scatter × R)²)."""
    z = NormalDist().inv_cdf(confidence)
    left = 1 - (z * scatter) ** 2
    if np.any(left <= 0):
        raise SpecError(f"confidence: the bins are too wide for a limit at {confidence:g}")
    return (threshold + z * (left + (threshold * scatter) ** 2) ** 0.5) / left


def scalloping_sigma(grand: Grand, threshold: float, confidence: float) -> float:
    """Return the `Limit.scatter` that gives the confidence, averaged over offsets within a bin.

    An axion is found if its bin or a neighbour passes. The noise is a fixed random sample.
    """
    offsets, bins = grand.alignments.shape
    lags = np.abs(np.arange(bins) - np.arange(bins)[:, None])
    _, values, vectors = np.linalg.svd(grand.correlation[lags])
    noise = (vectors.T * np.sqrt(values)) @ fixed_normal(64_000 // offsets * offsets, bins).T
    each = (threshold - noise.reshape(bins, -1, offsets)) / grand.filtered_alignments.T[:, None]
    needed = float(np.quantile(each.min(axis=0), confidence))
    z = NormalDist().inv_cdf(confidence)
    if needed < 1.005 * (threshold + z) or z < 0.5:
        return 0.0
    return math.sqrt(((needed - threshold) / z) ** 2 - 1) / needed


def uncertainties(grand: Grand, stated: Mapping[str, float]) -> dict[str, float]:
    """Return each source's fractional uncertainty in the coupling: half of that in the SNR."""
    in_snr = {"misalignment": grand.alignment_spread, **stated}
    return {source: fraction / 2 for source, fraction in in_snr.items()}


def unexcluded_bins(grand: Grand, index: Array, clear: float = CLEAR) -> Array:
    """Return true where an axion could hide: beside candidates, their side lobes and deficits."""
    deficits = grand.noise.troughs if grand.noise else np.zeros(0, int)
    near = beside(grand, np.union1d(index, deficits))
    if grand.orbital_shift:
        shifts = grand.by_segment(lambda segment: segment.orbital_shift)
        near = neighbourhood(np.flatnonzero(near), shifts, len(near))
    return np.asarray(near | (side_lobes(grand, index, clear) < -_SHALLOW))


def set_limit(grand: Grand, candidates: Candidates, spec: Spec) -> Limit:
    """Return the coupling that gives the target SNR in each bin, with candidates left open.

    Parameters
    ----------
    grand
        The grand spectrum.
    candidates
        Those of `find_candidates`.
    spec
        The models and settings.
    """
    each = grand.by_segment(
        lambda segment: scalloping_sigma(segment, candidates.threshold, spec.search.confidence)
    )
    scatter = each if np.ptp(each) else float(each[0])
    target = _limit_snr(candidates.threshold, spec.search.confidence, scatter)
    squared = np.divide(target, grand.snr, out=np.full(len(grand.snr), np.inf), where=grand.covered)
    limit = Limit(
        frequency=grand.frequency,
        sensitivity=np.sqrt(squared),
        open=unexcluded_bins(grand, candidates.index),
        confidence=spec.search.confidence,
        threshold=candidates.threshold,
        scatter=scatter,
        uncertainty=math.hypot(*uncertainties(grand, spec.uncertainty).values()),
        density=spec.halo.density,
        qcd_scale=spec.theory.qcd_scale,
        lineshape=spec.lineshape.name,
        particle=spec.theory.particle,
        fluctuations=grand.fluctuations,
        widths=grand.widths,
        marks=grand.marks,
    )
    return limit._with_own_fluctuations()
