"""The reader of voltage samples: a table with a row for each time series."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.fields import setting
from haloscope.basics.numerics import fft_windows
from haloscope.basics.parallel.executor import Executor
from haloscope.builtin.spectrometers import Fft, Ideal
from haloscope.data.frequency_axis import MAX_SPECTRUM_BINS
from haloscope.data.listings import Listing
from haloscope.data.run import Origin, Run
from haloscope.data.timeseries.adc_checks import check_type, probe, rails, steps_in_noise
from haloscope.data.timeseries.files import FORMATS, Layout, Series, open_series, series_hash
from haloscope.data.timeseries.periodograms import Segments
from haloscope.data.timeseries.welch import Averaged, average
from haloscope.framework.listed_reader import ListedReader, labelled
from haloscope.framework.models import Spectrometer

# Clipping this fraction of Gaussian noise costs 1.2% of the SNR. A spectrum with more is cut.
_MAX_CLIPPED_FRACTION = 0.05
# Quantisation adds 1/12 of an ADC step squared to the noise variance. With a σ of 2 steps that
# costs 2% of the SNR, and below that there is a warning. With a σ under 1 step it costs over 8%,
# and the spectrum is cut.
_WARN_ADC_STEPS, _MIN_ADC_STEPS = 2, 1
# If more than this fraction of a file's segments are cut, their median no longer represents noise.
_MAX_CUT_FRACTION = 0.4
# A logged time may differ from the duration of the samples by this fraction, plus one segment.
_TIME_TOLERANCE = 0.02
# A WAV header rounds its rate to 1 Hz, and a text file its times. Rates this close are the same.
_SAME_RATE = 1e-4
# The noise level near DC is measured in _BINS_NEAR_DC bins. A bin is masked if the DC offset leaks
# into it by more than _MAX_LEAKAGE, in units of σ.
_BINS_NEAR_DC, _MAX_LEAKAGE = 32, 0.5
# With real samples, no receiver puts its cavity closer to DC than this fraction of the band.
_MIN_IF_FRACTION = 0.002
# What is noted of each series in order to judge it, and is not kept in the run's log.
_SERIES_COLUMNS = (
    "series_samples",
    "series_width",
    "series_segments",
    "kept_segments",
    "adc_steps",
)


@attrs.frozen(kw_only=True)
class SampleReader(ListedReader):
    """A table of time series, each of which is averaged into one spectrum.

    Attributes
    ----------
    format
        The samples' type, which raw binary and text need. Other files state their own.
    sample_rate, segment
        The samples per second, and the samples in each FFT. An I/Q pair counts as one sample. The
        rate may be left to files that state it.
    skip_bytes, samples
        The length of a raw file's header, and the number of samples if they do not fill the file.
    sideband
        Whether RF is ``local_oscillator`` plus IF or minus it.
    dataset
        The samples' name, in a file that has several long arrays.
    channels, channel
        How many channels a raw file interleaves, and which to read, counted from 0.
    """

    name = "samples"
    counts_empty_rows = False

    format: str | None = setting(None, choices=tuple(FORMATS))
    sample_rate: Quantity | None = setting(None, unit="Hz", above=0)
    segment: int = setting(at_least=64, at_most=MAX_SPECTRUM_BINS)
    skip_bytes: int = setting(0, at_least=0)
    samples: int | None = setting(None, at_least=1)
    sideband: str = setting("upper", choices=("upper", "lower", "both"))
    dataset: str | None = None
    channels: int | None = setting(None, at_least=1)
    channel: int | None = setting(None, at_least=0)

    @property
    def bin_width(self) -> Quantity | None:
        return None if self.sample_rate is None else (self.sample_rate / self.segment).to(u.Hz)

    def read(self, paths: Sequence[Path]) -> Run:
        return self.read_with(paths, Fft(), Executor())

    def read_files(self, listing: Listing, spectrometer: Spectrometer, executor: Executor) -> Run:
        fft, count = _as_fft(spectrometer), len(listing.files)
        taper = fft_windows.window(fft.window, self.segment).astype(np.float32)
        hop = self.segment - int(fft.overlap * self.segment)
        files = [self._open_segments(listing, row, taper, hop) for row in range(count)]
        series = [file.series for file in files]
        rates = Quantity(list(map(self._rate, series)))
        widths = np.array([own.width for own in series])
        _check_alike(listing, rates, widths)
        real = widths[0] == 1
        if self.sideband == "both" and not real:
            raise SpecError(
                'reader.sideband: I and Q tell the sidebands apart, so it is not "both"'
            )
        sums = average(files, self.segment // 2 + 1 if real else self.segment, executor)
        power, first = self._power_densities(sums, files, real, rates[0])
        step = (-1 if self.sideband == "lower" else 1) * rates[0] / self.segment
        log = {
            "first_frequency": np.full(count, np.nan) * u.Hz,
            "first_if": np.full(count, first) * step,
            "bin_step": np.ones(count) * step,
            "bin_count": np.full(count, power.shape[1]),
            "integration_time": fft.integration_time(abs(step), sums.kept).to(u.s),
            "local_oscillator": np.array([own.centre for own in series], float) << u.Hz,
            "series_mark": np.array(list(map(series_hash, series)), float),
            "clipped_samples": sums.clipped,
            "burst_segments": sums.bursts,
            "dropout_segments": sums.dropouts,
            "series_samples": [own.count for own in series],
            "series_width": widths,
            "series_segments": list(map(len, files)),
            "kept_segments": sums.kept,
            "adc_steps": [file.steps for file in files],
        }
        origin = Origin(
            name=listing.path.name,
            files=tuple(path for own in series for path in (own.path, *own.linked)),
            transform={"window": fft.window, "overlap": fft.overlap},
        )
        return Run(power=power, step=step, log=log, origin=origin)

    def with_rows(self, run: Run, listing: Listing) -> Run:
        series = {name: column.value for name, column in run.log.items()}
        _check_alike(listing, run.log["bin_step"], series["series_width"])
        faults = dict(_unusable_rows(series, listing))
        if len(faults) == len(run):
            raise InputError(faults[0])
        log = {name: column for name, column in run.log.items() if name not in _SERIES_COLUMNS}
        # Rates that differ only by their rounding are all taken as the first.
        scale = series["bin_step"][0] / series["bin_step"]
        log |= {name: log[name] * scale for name in ("first_if", "bin_step")}
        log["integration_time"] = log["integration_time"] / scale
        log["integration_time"][list(faults)] = np.nan
        # A digitiser behind a mixer knows only its own frequency, so the table's goes first.
        stated = log.pop("local_oscillator")
        if np.isfinite(stated).any():
            logged = listing.log.get("local_oscillator", stated)
            log["local_oscillator"] = np.where(np.isnan(logged), stated, logged)
        table = {name: column for name, column in listing.log.items() if name != "averages"}
        notes = (*faults.values(), *_quality_notes(series, listing))
        return labelled(attrs.evolve(run, log=table | log), listing, notes)

    def _rate(self, series: Series) -> Quantity:
        """Return the sample rate that the spec or the file states, if they agree."""
        stated = None if series.rate is None else series.rate * u.Hz
        if (rate := stated if self.sample_rate is None else self.sample_rate) is None:
            raise InputError(f"{series.path} states no sample rate; give reader.sample_rate")
        if stated is not None and not u.isclose(stated, rate, rtol=_SAME_RATE):
            raise InputError(
                f"{series.path} states a sample rate of {stated:g}, but reader.sample_rate is "
                f"{rate:g}"
            )
        return rate.to(u.Hz)

    def _open_segments(self, listing: Listing, row: int, taper: Array, hop: int) -> Segments:
        """Open a row's file, and refuse it if it does not fit the spec or the table."""
        path = Path(str(listing.files[row]))
        try:
            series = open_series(
                path, Layout(**{name: getattr(self, name) for name in attrs.fields_dict(Layout)})
            )
            if series.count < self.segment:
                raise InputError(
                    f"{path}: {series.count:,} samples are fewer than one segment, {self.segment:,}"
                )
            check_type(series, pieces := probe(series))
            span, slack = [series.count, self.segment] / self._rate(series)
            logged = listing.log.get("integration_time", np.full(row + 1, np.nan) * u.s)[row]
            if abs(logged - span) > _TIME_TOLERANCE * span + slack:
                raise InputError(
                    f"integration_time is {logged:g}, but {path.name} spans {span.to(u.s):.6g}. It "
                    "is truncated, or reader.format or reader.sample_rate is wrong; if the column "
                    "means something else, remove it"
                )
        except InputError as error:
            raise InputError(f"{listing.places[row]}: {error}") from None
        # float32 could not hold the square of a very small or very large unit.
        sizes = np.abs(pieces[np.isfinite(pieces) & (pieces != 0)].astype(float))
        scale = 2.0 ** -np.round(np.log2(np.median(sizes))) if sizes.size else 1.0
        return Segments(
            series=series,
            taper=taper,
            hop=hop,
            scale=float(scale),
            rails=rails(pieces),
            steps=steps_in_noise(pieces, series.width),
        )

    def _power_densities(
        self, sums: Averaged, files: list[Segments], real: bool, rate: Quantity
    ) -> tuple[Array, int]:
        """Return the power densities in order of rising IF, and the index of their first bin.

        The bins at DC and at the Nyquist frequency have different noise statistics from the rest,
        so they are dropped.
        """
        taper, last = files[0].taper.astype(float), (self.segment - 1) // 2
        leakage = np.abs(np.fft.rfft(taper)[:_BINS_NEAR_DC] / taper.sum()) ** 2
        per_hertz = (1 + real) / (rate.value * (taper @ taper))
        for power, kept, file in zip(sums.power, np.maximum(sums.kept, 1), files, strict=True):
            level = np.median(power[1:_BINS_NEAR_DC])
            leaked = (power[0] - level) * leakage
            offset = np.flatnonzero(leaked > _MAX_LEAKAGE * level / np.sqrt(kept))
            power[0] = np.nan
            power[offset if real else np.append(offset, -offset)] = np.nan
            power *= per_hertz / kept / file.scale**2
            power[:] = np.roll(power, -1 if real else last)
        return (sums.power[:, :last], 1) if real else (sums.power[:, : 2 * last + 1], -last)

    def check(self, run: Run) -> None:
        if "local_oscillator" not in run.log:
            return
        name, oscillator = run.origin.name, run.log["local_oscillator"]
        rate = run.bin_width * self.segment if self.sample_rate is None else self.sample_rate
        if (rate / 2 >= oscillator).any():
            raise InputError(
                f"{name}: a sample rate of {rate} gives a band wider than the local "
                f"oscillator's {np.nanmin(oscillator)}; check the unit of reader.sample_rate"
            )
        if "time" in run.log and len(run) > 1:
            order = np.argsort(run.log["time"])
            spans, gaps = run.log["integration_time"][order], np.diff(run.log["time"][order])
            # A log may round its times to the second, or repeat one for a whole step.
            overlapping = (gaps > 0) & (
                np.minimum(spans[1:], spans[:-1]) > (1 + _TIME_TOLERANCE) * gaps + 1 * u.s
            )
            if overlapping.mean() > 0.5:
                raise InputError(
                    f"{name}: at {rate} a series spans {np.nanmedian(spans):.4g}, but "
                    f"they were taken {np.nanmedian(gaps):.4g} apart; check reader.sample_rate"
                )
        if (
            "cavity_frequency" in run.log
            and run.bins < self.segment / 2
            and self.sideband != "both"
        ):
            sign = -1 if self.sideband == "lower" else 1
            cavity_if = sign * (run.log["cavity_frequency"] - oscillator) / (rate / 2)
            if not (cavity_if > _MIN_IF_FRACTION).any():
                raise InputError(
                    f"{name}: in no row does the cavity lie inside the {self.sideband} sideband, "
                    "clear of DC; check reader.sideband, reader.sample_rate and reader.format"
                )


def _as_fft(spectrometer: Spectrometer) -> Fft:
    fft = Fft() if isinstance(spectrometer, Ideal) else spectrometer
    if not isinstance(fft, Fft):
        raise SpecError(f'spectrometer.name: samples go through "fft", not {fft.name!r}')
    return fft


def _check_alike(listing: Listing, rates: Quantity, widths: Array) -> None:
    name = listing.path.name
    if not np.allclose(rates.value, rates.value[0], rtol=_SAME_RATE, atol=0):
        raise InputError(f"{name}: its files differ in sample rate; list them in separate tables")
    if np.ptp(widths):
        raise InputError(f"{name}: some of its files are real, and some I and Q")


def _unusable_rows(series: Mapping[str, Array], listing: Listing) -> Iterator[tuple[int, str]]:
    """Yield each row whose spectrum cannot be used, and why."""
    clipped = series["clipped_samples"] / (series["series_samples"] * series["series_width"])
    for row, (file, place) in enumerate(zip(listing.files, listing.places, strict=True)):
        name, segments, steps = (
            Path(str(file)).name,
            series["series_segments"][row],
            series["adc_steps"][row],
        )
        if series["kept_segments"][row] < (1 - _MAX_CUT_FRACTION) * segments:
            dropouts, bursts = series["dropout_segments"][row], series["burst_segments"][row]
            counts = f"{dropouts:.0f} hold dropouts and {bursts:.0f} bursts"
            yield row, f"{place}: of the {segments:.0f} segments of {name}, {counts}"
        elif steps < _MIN_ADC_STEPS:
            cause = f"the noise in {name} spans only {steps:.2f} of the converter's steps"
            yield row, f"{place}: {cause}, so rounding hides much of any signal"
        elif clipped[row] > _MAX_CLIPPED_FRACTION:
            yield row, f"{place}: {clipped[row]:.1%} of the samples of {name} are clipped"


def _quality_notes(series: Mapping[str, Array], listing: Listing) -> Iterator[str]:
    """Yield a sentence on each kind of flaw in the samples."""
    if clipped := series["clipped_samples"].sum():
        yield f"{clipped:,.0f} samples were clipped; the column clipped_samples has each file's."
    bursts, dropouts = series["burst_segments"].sum(), series["dropout_segments"].sum()
    if bursts or dropouts:
        segments = series["series_segments"].sum()
        yield (
            f"Of {segments:,.0f} segments, {bursts:,.0f} were cut for bursts and {dropouts:,.0f} "
            "for dropouts. The exposure counts only the rest."
        )
    if (steps := float(np.median(series["adc_steps"]))) < _WARN_ADC_STEPS:
        yield (
            f"The noise spans only {steps:.2f} of the converter's steps, so rounding adds "
            f"{1 / (12 * steps**2):.0%} to it. The system temperature must include that."
        )
    counts = series["series_samples"].astype(int)
    usual = int(np.median(counts))
    if (counts == usual).mean() > 0.5 and counts.min() < usual:
        shortest = Path(str(listing.files[counts.argmin()])).name
        yield (
            f"{shortest} has {counts.min():,} samples, and most files {usual:,}; it may be "
            "truncated. Its exposure counts only those that it has."
        )
