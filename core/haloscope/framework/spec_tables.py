"""The tables of a spec that are the same for every experiment."""

from collections.abc import Mapping
from pathlib import Path
from statistics import NormalDist
from typing import Any
from zoneinfo import ZoneInfo

import astropy.units as u
import attrs
from astropy.units import Quantity

from haloscope.basics.errors import SpecError
from haloscope.basics.fields import setting
from haloscope.basics.units import as_quantity, number_and_unit, parse_unit
from haloscope.data.formats.text.log_table import Style
from haloscope.data.log import column_names
from haloscope.framework.coupling import COUPLINGS, Coupling
from haloscope.framework.models import BaselineFilter, Cut

MAX_WINDOW = 2000
# The smoothing of averages needs this many bins of half-width a degree, or it follows the noise.
_BINS_A_DEGREE = 3


@attrs.frozen(kw_only=True)
class Detector:
    """The magnet's RMS field B₀, the cavity's volume V and the transmission η_L to the receiver.

    A dark-photon search needs no field, and a detector that is not a cavity needs no volume.
    """

    magnetic_field: Quantity | None = setting(None, unit="T", above=0, at_most=100)
    volume: Quantity | None = setting(None, unit="L", above=0)
    efficiency: float = setting(1.0, above=0, at_most=1)


@attrs.frozen(kw_only=True)
class Halo:
    """The local density ρ of axion dark matter."""

    density: Quantity = setting("0.45 GeV/cm3", unit="GeV/cm3", above=0)


@attrs.frozen(kw_only=True)
class Theory:
    """What is searched for: an axion, with its QCD scale Λ and benchmark model, or a dark
    photon.
    """

    qcd_scale: Quantity = setting("77.6 MeV", unit="MeV", above=0)
    benchmark: str = setting("KSVZ", choices=("KSVZ", "DFSZ"))
    particle: str = setting("axion", choices=COUPLINGS)
    polarisation: str = setting("random", choices=("random", "fixed"))

    @property
    def coupling(self) -> Coupling:
        """How the particle's coupling is counted and named."""
        return COUPLINGS[self.particle]

    @property
    def fixed_polarisation(self) -> bool:
        """Whether the signal's polarisation is fixed in space, and unknown."""
        return self.dark_photon and self.polarisation == "fixed"

    @property
    def dark_photon(self) -> bool:
        """Whether the coupling is a dark photon's χ."""
        return self.particle == "dark-photon"

    @property
    def model_coupling(self) -> float:
        """The coupling at which power is computed: KSVZ, or a χ that keeps it within float32."""
        return self.coupling.model_value


@attrs.frozen(kw_only=True)
class Site:
    """Where the detector is, and the way that its axis points. A dish's axis is its normal."""

    latitude: Quantity | None = setting(None, unit="deg", at_least=-90, at_most=90)
    longitude: Quantity = setting("0 deg", unit="deg", at_least=-360, at_most=360)
    axis: str = setting("zenith", choices=("zenith", "north", "west"))


@attrs.frozen(kw_only=True)
class SideLogs:
    """Columns for the run's log, from beside its spectra.

    Attributes
    ----------
    files
        Tables that are joined on their column ``file``, or else interpolated in ``time`` or in
        ``cavity_frequency``. A name may hold a ``*``.
    header
        The labels of the columns, for a table that has none of its own.
    columns
        For any column of the run's log, the label that it has in those tables.
    sensors
        For a table with a row for each sensor, the sensor that gives each of those `columns`.
    dates, time_zone
        Whether dates are ``"day-first"`` or ``"month-first"``, if no row shows it; and the zone of
        times that state none, as in ``"Europe/Rome"``. They hold for the spectra and the cuts too.
    max_gap
        The longest gap in time that is bridged; by default, five of the table's usual steps.
    constants
        A value for any column, wherever it has none.
    """

    files: tuple[Path, ...] = ()
    header: tuple[str, ...] = ()
    columns: Mapping[str, str] = attrs.field(factory=dict, hash=False)
    sensors: Mapping[str, str] = attrs.field(factory=dict, hash=False)
    dates: str | None = setting(None, choices=("day-first", "month-first"))
    time_zone: str | None = None
    max_gap: Quantity | None = setting(None, unit="s", above=0)
    constants: Mapping[str, Any] = attrs.field(factory=dict, hash=False)

    def __attrs_post_init__(self) -> None:
        self.constant_columns()
        try:
            if self.time_zone:
                ZoneInfo(self.time_zone)
        except (KeyError, ValueError, OSError):
            raise SpecError(
                f'time_zone: {self.time_zone!r} is not a known zone such as "Europe/Rome"'
            ) from None

    @property
    def style(self) -> Style:
        """How the tables are to be read."""
        return Style(header=self.header, columns=self.columns, sensors=self.sensors)

    def constant_columns(self) -> dict[str, Quantity]:
        """Return the constants as quantities, by their columns' names."""
        found = {}
        for key, value in self.constants.items():
            name, place = column_names.meaning(key)[0], f"constants.{key}"
            try:
                is_text = isinstance(value, str)
                own = parse_unit(number_and_unit(value)[1]) if is_text else Quantity(value).unit
                unit = column_names.UNITS.get(name, str(own))
                has_unit = unit or own != u.one
                found[name] = as_quantity(value, unit, place) if has_unit else float(value) * u.one
            except (ValueError, TypeError):
                raise SpecError(f"{place}: {value!r} is not a number, with any unit") from None
        return found


@attrs.frozen(kw_only=True)
class Band:
    """The part of each spectrum that is searched.

    By default it is all but the filter's buffer, to at most ten linewidths from the cavity.

    Attributes
    ----------
    trim
        Bins at each end of a spectrum that are never used, not even as buffer.
    around_cavity
        Search only this many bins on each side of the cavity.
    if_start, if_stop
        Search only between these distances from the local oscillator.
    """

    trim: int = setting(0, at_least=0)
    around_cavity: int | None = setting(None, at_least=2)
    if_start: Quantity | None = setting(None, unit="Hz", at_least=0)
    if_stop: Quantity | None = setting(None, unit="Hz", above=0)

    def __attrs_post_init__(self) -> None:
        if self.if_start is None and self.if_stop is None:
            return
        if self.if_start is None or self.if_stop is None or self.if_stop <= self.if_start:
            raise SpecError("if_stop: give both if_start and if_stop, with if_stop the greater")
        if self.around_cavity is not None:
            raise SpecError("around_cavity: give either this or if_start and if_stop")


@attrs.frozen(kw_only=True)
class Interference:
    """The cuts on IF bins, and the average baseline (section IV B of the paper).

    Attributes
    ----------
    flag_bins, average_baseline
        Whether to cut the flagged IF bins, and to divide by the average baseline.
    groups, threshold, padding
        Spectra are averaged in `groups` by time; bins beyond `threshold` σ are flagged, with
        `padding` bins on each side.
    half_width, degree
        The Savitzky-Golay filter that smooths the averages.
    outlier_threshold
        The cut in each processed spectrum, in σ.
    max_dwell
        The average baseline is left out if more than this fraction of the exposure has one LO.
    broadband
        Whether to raise the noise of a spectrum whose level is above its neighbours' in time.
    narrow_lines
        Whether to mask and list lines that are far narrower than the axion's.
    max_noise
        A spectrum is cut if its noise is over this many times that of the others.
    """

    flag_bins: bool = True
    average_baseline: bool = True
    groups: int = setting(3, at_least=1, at_most=100)
    threshold: float = setting(4.5, at_least=2)
    padding: int = setting(3, at_least=0)
    half_width: int | None = setting(None, at_least=1)
    degree: int = setting(10, at_least=0, at_most=30)
    outlier_threshold: float = setting(6.0, at_least=3)
    max_dwell: float = setting(0.125, at_least=0, at_most=0.25)
    max_noise: float = setting(1.5, at_least=1.2)
    broadband: bool = True
    narrow_lines: bool = True

    @property
    def smoothing(self) -> tuple[int, int]:
        """The half-width and the degree that smooth the averages, once the first is resolved."""
        half_width = self.half_width or 1
        return half_width, min(self.degree, half_width // _BINS_A_DEGREE)


def _as_name(text: str) -> str:
    return text.strip().lower()


@attrs.frozen(kw_only=True)
class Search:
    """The horizontal sum and the threshold (sections VII and VIII of the paper).

    Attributes
    ----------
    method, options
        The name of the search method, and its own settings.
    rebin, window, misalignment
        K^r, K^g and z. By default they follow from the linewidth. A method that works at full
        resolution ignores them.
    target_snr, confidence
        R_T and c₁. The threshold is R_T − Φ⁻¹(c₁).
    threshold, false_candidates
        Θ itself, or the mean number of candidates from noise. Either replaces `target_snr`.
    spread
        Which standard deviation the limit uses: that ``"predicted"``, that ``"measured"``, or, with
        ``"auto"``, the worse of the two where they differ significantly.
    """

    method: str = attrs.field(default="ml", converter=_as_name)
    options: Mapping[str, Any] = attrs.field(factory=dict, hash=False)
    rebin: int | None = setting(None, at_least=1, at_most=100_000)
    window: int | None = setting(None, at_least=1, at_most=MAX_WINDOW)
    misalignment: float | None = setting(None, at_least=0, at_most=MAX_WINDOW)
    target_snr: float = setting(5.1, above=0)
    confidence: float = setting(0.95, at_least=0.5, below=1)
    threshold: float | None = setting(None, above=0)
    false_candidates: float | None = setting(None, above=0)
    spread: str = setting("auto", choices=("auto", "predicted", "measured"))

    def __attrs_post_init__(self) -> None:
        if self.threshold is not None and self.false_candidates is not None:
            raise SpecError("threshold: give either this or false_candidates")
        if self.target_snr <= NormalDist().inv_cdf(self.confidence):
            raise SpecError(
                f"target_snr: {self.target_snr:g} at confidence {self.confidence:g} puts the "
                "threshold below zero, so most bins would be candidates"
            )


@attrs.frozen(kw_only=True)
class Rescanning:
    """The rescans (section IX of the paper).

    Attributes
    ----------
    false_alarms, confidence
        Σp_s, the chance that noise leaves some candidate persistent, and c₂.
    share_within
        Candidates this close share a measurement; by default, 0.4 of the cavity's linewidth.
    spectra, lo_step
        The spectra in a measurement, and the LO's step between them.
    lost_share
        ε, the fraction of the time expected to be lost to flagged IF bins.
    min_depth
        A candidate is rejected only where the rescan reaches this fraction of the target SNR.
    baseline, cuts
        The filter, and the cuts that replace the first scan's of the same name.
    """

    false_alarms: float = setting(0.05, above=0, at_most=0.5)
    confidence: float | None = setting(None, at_least=0.5, below=1)
    share_within: Quantity | None = setting(None, unit="Hz", at_least=0)
    spectra: int = setting(10, at_least=1, at_most=10_000)
    lo_step: Quantity = setting("1 kHz", unit="Hz", at_least=0)
    lost_share: float = setting(0.1, at_least=0, below=1)
    min_depth: float = setting(0.8, at_least=0.5, at_most=1)
    baseline: BaselineFilter | None = None
    cuts: Mapping[str, Cut] = attrs.field(factory=dict)


@attrs.frozen(kw_only=True)
class Blinding:
    """The ranges from which blind axions are drawn: their number, and their coupling over KSVZ."""

    fewest: int = setting(1, at_least=0)
    most: int = setting(3, at_least=0, at_most=10_000)
    weakest: float | None = setting(None, above=0)
    strongest: float | None = setting(None, above=0)

    def __attrs_post_init__(self) -> None:
        if self.most < self.fewest:
            raise SpecError(f"most: {self.most} is under the fewest, {self.fewest}")
        if self.weakest and self.strongest and self.strongest < self.weakest:
            raise SpecError(f"strongest: {self.strongest} is under the weakest, {self.weakest}")


@attrs.frozen(kw_only=True)
class Target:
    """What a search is to reach: a `coupling`, over KSVZ or as χ, from `start` to `stop`."""

    coupling: float | None = setting(None, above=0)
    start: Quantity | None = setting(None, unit="Hz", above=0)
    stop: Quantity | None = setting(None, unit="Hz", above=0)

    def __attrs_post_init__(self) -> None:
        if self.start is not None and self.stop is not None and self.stop <= self.start:
            raise SpecError(f"stop: {self.stop} must lie above the start, {self.start}")
