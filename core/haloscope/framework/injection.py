"""Adding software axions to a run, ahead of all processing."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import astropy.constants as const
import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.fields import setting
from haloscope.basics.units import decimal_point
from haloscope.data.concatenation import map_by_binning, split_by_binning
from haloscope.data.folding import Sidebands, both_sidebands
from haloscope.data.run import Run, Spectra
from haloscope.framework.coupling import MOST_MIXING
from haloscope.framework.evaluation import (
    calibrate,
    on_resonance,
    signal_and_noise,
    with_broadband_noise,
)
from haloscope.framework.models import Lineshape
from haloscope.framework.orientation import exposures
from haloscope.framework.receiver.broadband import band_levels, broadband_noise
from haloscope.framework.spec import Spec, model_table
from haloscope.framework.spec_loading import build_model
from haloscope.framework.spectral_response import (
    STEPS,
    absorption,
    average_over_bins,
    bin_response_of,
    cavity_bins,
    response_width,
)
from haloscope.framework.windows import line_cdf, line_width, recorded_line_cdf

# A cavity under this many bins wide changes enough within a bin to shape the line there.
_NARROW_BINS = 20
# The line and such a cavity are multiplied in at least this many steps, to follow the line's edge.
_LINE_STEPS = 2000


@attrs.frozen(kw_only=True)
class Axion:
    """An axion's rest frequency, its coupling over KSVZ, and its lineshape if not the spec's.

    Attributes
    ----------
    frequency
        Its rest frequency, in a unit such as GHz.
    coupling
        Over KSVZ; for a dark photon, χ.
    lineshape
        Its line, if not the spec's.
    direction
        A dark photon's polarisation, if it is not random: a vector whose third axis is the Earth's.
    """

    frequency: Quantity = setting(unit="Hz", above=0)
    coupling: float = setting(at_least=0)
    lineshape: Lineshape | None = None
    direction: tuple[float, ...] | None = None

    @classmethod
    def parse(cls, text: str, spec: Spec) -> "Axion":
        """Read ``"5.75 GHz:3"``, or ``"5.75 GHz:3:maxwell-lab"`` to name the lineshape."""
        parts = [part.strip() for part in text.split(":")]
        try:
            if len(parts) not in (2, 3):
                raise ValueError("it needs a frequency and a coupling")
            table = {"name": parts[2].lower()} if parts[2:] else None
            lineshape = build_model("lineshape", table, spec.registry) if table else None
            coupling = float(decimal_point(parts[1]))
            return cls(frequency=parts[0], coupling=coupling, lineshape=lineshape)
        except (ValueError, SpecError) as error:
            raise SpecError(
                f'injection {text!r}: {error}. Write it like "5.75 GHz:3", in units of KSVZ'
            ) from None

    @classmethod
    def from_record(cls, record: Mapping[str, Any], spec: Spec) -> "Axion":
        """Return the axion that a provenance's record describes."""
        return cls(
            frequency=record["frequency_hz"] * u.Hz,
            coupling=record[spec.theory.coupling.record_key],
            lineshape=build_model("lineshape", record["lineshape"], spec.registry),
            direction=tuple(record.get("direction", ())) or None,
        )

    def record(self, spec: Spec, stage: str) -> Mapping[str, Any]:
        """Return what the provenance says of this axion."""
        return {
            "frequency_hz": float(self.frequency.to_value(u.Hz)),
            spec.theory.coupling.record_key: float(self.coupling),
            "lineshape": model_table(self.lineshape or spec.lineshape),
            "stage": stage,
            **({"direction": [float(x) for x in self.direction]} if self.direction else {}),
        }


@attrs.frozen(eq=False)
class _WithAxions:
    """A calibrated run's power, with axions added as it is read."""

    run: Run
    spec: Spec
    axions: tuple[Axion, ...]
    spans: Array
    usable: Array
    bin_response: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.run.power.shape

    def overlaps(self, rows: Array) -> Array:
        """Return, for each row and axion, whether the line overlaps the spectrum."""
        width, margin = self.run.bin_width.to_value(u.Hz), len(self.bin_response) // 2 // STEPS
        low = self.run.lowest_frequency.to_value(u.Hz)[rows, None] - (margin + 0.5) * width
        high = low + (self.run.bins + 2 * margin) * width
        return np.asarray(self.usable[rows, None] & (self.spans[0] < high) & (self.spans[1] > low))

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        rows, bins = key
        power, overlaps = np.asarray(self.run.power[rows, bins]), self.overlaps(rows)
        some = np.flatnonzero(overlaps.any(axis=1))
        if not some.size:
            return power
        power = power.astype(np.result_type(power, np.float32))
        excess = self._excess(rows[some], overlaps[some])
        power[some] *= 1 + excess[:, :: int(np.sign(self.run.step.value))][:, bins]
        return power

    def _excess(self, rows: Array, overlaps: Array) -> Array:
        """Return the axions' power over the noise power, with RF rising."""
        run, fractions = self.run, np.zeros((len(rows), self.run.bins))
        width, margin = float(run.bin_width.to_value(u.Hz)), len(self.bin_response) // 2 // STEPS
        lowest = run.lowest_frequency.to_value(u.Hz)[rows]
        for i in np.flatnonzero(overlaps.any(axis=0)):
            (rest, end), hit = self.spans[:, i], np.flatnonzero(overlaps[:, i])
            count = min(int((end - rest) / width) + 2 + 2 * margin, run.bins)
            first = (rest - lowest[hit] + width / 2) // width - margin
            first = np.clip(first, 0, run.bins - count).astype(int)
            near = run.outline(rows[hit], (lowest[hit] + first * width) << u.Hz, count)
            found = self._line_fractions(self.axions[i], rest, near)
            fractions[hit[:, None], first[:, None] + np.arange(count)] += found
        spectra = run.outline(rows, run.lowest_frequency[rows], run.bins)
        power, temperature = signal_and_noise(spectra, self.spec)
        excess = fractions * power / temperature / (const.k_B.value * width)
        return Sidebands.of(run.log).to_if(excess)

    def _line_fractions(self, axion: Axion, rest: float, near: Spectra) -> Array:
        """Return an axion's power in each bin, over that of a KSVZ axion confined to the bin."""
        lineshape, width = axion.lineshape or self.spec.lineshape, near.bin_width.to_value(u.Hz)
        edge, bins = near.start.to_value(u.Hz)[:, None] - width / 2 - rest, near.power.shape[1]
        if cavity_bins(near).min() > _NARROW_BINS * response_width(self.bin_response):
            edges = edge + np.arange(bins + 1) * width
            fractions = np.diff(recorded_line_cdf(lineshape, edges, rest, width, self.bin_response))
        else:
            steps = STEPS * -(-_LINE_STEPS // (STEPS * bins))
            edges = edge + np.arange(bins * steps + 1) * width / steps
            product = np.diff(line_cdf(lineshape, edges, rest)) * absorption(near, steps)
            product = product.reshape(len(edge), bins * STEPS, -1).sum(axis=-1)
            fractions = STEPS * average_over_bins(product, self.bin_response) / absorption(near)
        if axion.direction is not None:
            unit = np.divide(axion.direction, np.linalg.norm(axion.direction))
            exposure = exposures(self.spec.site, near.log, plane=self.spec.power.senses_plane)
            taken = exposure @ unit @ unit
            fractions = fractions * np.nan_to_num(taken / self.spec.random_share, nan=1)[:, None]
        return np.asarray((axion.coupling / self.spec.theory.model_coupling) ** 2 * fractions)


def with_axions(run: Run, spec: Spec, axions: Iterable[Axion], usable: Array | None = None) -> Run:
    """Return a calibrated run with axions in its `usable` spectra, and no record of them."""
    axions = tuple(axions)
    if not axions:
        return run
    if spec.theory.dark_photon and max(axion.coupling for axion in axions) > MOST_MIXING:
        raise SpecError(
            'in a dark-photon search an injection\'s coupling is χ, as in "5.75 GHz:3e-14"'
        )
    spans = np.array([_line_span(axion, spec) for axion in axions]).T
    spec = attrs.evolve(spec, spectrometer=spec.spectrometer.resolve(run))
    bin_response = bin_response_of(spec.spectrometer, run.bin_width)
    usable = np.ones(len(run), bool) if usable is None else usable
    return attrs.evolve(run, power=_WithAxions(run, spec, axions, spans, usable, bin_response))


def _line_span(axion: Axion, spec: Spec) -> tuple[float, float]:
    """Return the frequencies, in Hz, at which an axion's line begins and ends."""
    width = line_width(axion.lineshape or spec.lineshape, axion.frequency, 0.999999)
    return axion.frequency.to_value(u.Hz), (axion.frequency + width).to_value(u.Hz)


def check_in_range(run: Run, axions: Iterable[Axion]) -> None:
    """Refuse an axion outside the run's frequencies, which is most likely a mistake."""
    parts = [part for _, part in split_by_binning(run)]
    low = min(np.nanmin(part.lowest_frequency) for part in parts)
    high = max(np.nanmax(part.lowest_frequency) + part.bins * part.bin_width for part in parts)
    for axion in axions:
        if not low <= axion.frequency <= high:
            raise InputError(
                f"the injection at {axion.frequency} lies outside {run.origin.name}, which spans "
                f"{low.to(u.GHz):.7g} to {high.to(u.GHz):.7g}"
            )


def inject_unrecorded(run: Run, spec: Spec, axions: Iterable[Axion]) -> Run:
    """Return any run with axions added at the strength that its own calibration gives them."""
    run = both_sidebands(run) if spec.folded else run
    return map_by_binning(run, partial(_add_to_part, spec=spec, axions=tuple(axions)))


def _add_to_part(run: Run, spec: Spec, axions: tuple[Axion, ...]) -> Run:
    spec = attrs.evolve(spec, spectrometer=spec.spectrometer.resolve(run))
    calibrated, found = calibrate(run, spec)
    usable = np.ones(len(run), bool)
    for _, findings in found:
        for cut in findings.cuts.values():
            usable &= ~cut
    if spec.interference.broadband and usable.any():
        rows, noise = np.flatnonzero(usable), np.full(len(run), np.nan) << u.K
        noise[rows] = on_resonance(calibrated, rows, spec)[1]
        level = np.concatenate([band_levels(spectra) for spectra in calibrated.batches()]) << u.one
        log = {**calibrated.log, "level": level, "noise_temperature": noise}
        if (added := broadband_noise(log, run.bins * run.bin_width)).any():
            calibrated = with_broadband_noise(calibrated, rows, added, spec)
    return with_axions(calibrated, spec, axions, usable)


def inject(run: Run, spec: Spec, axions: Iterable[Axion]) -> Run:
    """Return `run` with software axions in its spectra. Its files are not changed.

    Parameters
    ----------
    run
        The spectra and their log.
    spec
        The models and settings.
    axions
        The signals to add.

    Returns
    -------
    Run
        The same run, with the axions added as it is read.

    Examples
    --------
    >>> import haloscope as hs
    >>> spec = hs.load_spec("haystac")
    >>> run = hs.simulate(spec, spectra=4)
    >>> middle = run.lowest_frequency[0] + run.bins / 2 * run.bin_width
    >>> axion = hs.Axion(frequency=middle, coupling=10)
    >>> injected = hs.inject(run, spec, [axion])
    >>> injected.origin.injections[-1]["coupling_ksvz"]
    10.0
    """
    axions = tuple(axions)
    if not axions:
        return run
    run = both_sidebands(run) if spec.folded else run
    check_in_range(run, axions)
    records = (*run.origin.injections, *(axion.record(spec, "software") for axion in axions))
    origin = attrs.evolve(run.origin, injections=records)
    return attrs.evolve(inject_unrecorded(run, spec, axions), origin=origin)
