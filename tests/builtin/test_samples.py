"""Voltage samples, against scipy's welch, real ADMX data and an axion made in the time domain."""

import astropy.units as u
import h5py
import numpy as np
import pytest
from scipy import constants as si
from scipy import signal

import bench
import haloscope as hs

RATE, LO = 409600.0, 5.75e9
TYPES = {"int8": "i1", "int16": "<i2", "float32": "<f4"}
TYPES |= {"iq-int8": "i1", "iq-int16": "<i2", "complex64": "<f4"}
SIZES = {"i1": 20, "<i2": 900, "<f4": 1e-21}


def is_iq(form):
    return form.startswith(("iq", "complex"))


def noise(form, count=40000, seed=0, taps=(1,)):
    """Return the numbers as stored, and the samples that they stand for."""
    random, kind = np.random.default_rng(seed), TYPES[form]
    volts = random.standard_normal(count) + 1j * is_iq(form) * random.standard_normal(count)
    volts = SIZES[kind] * np.convolve(volts, taps, "same") / np.linalg.norm(taps)
    numbers = volts.view(float) if is_iq(form) else volts.real
    stored = (numbers if kind == "<f4" else np.rint(numbers)).astype(kind)
    return stored, stored.astype(float).view(complex) if is_iq(form) else stored.astype(float)


def write(folder, series, form, *, sideband="upper", column="", suffix=".bin", **settings):
    """Write a table of series, and return its spec and path."""
    cavity = LO + (1 if sideband == "upper" else -1) * RATE / 4
    label, _, value = column.partition("=")
    rows = [f"file,local_oscillator [Hz],cavity_frequency [Hz],{label}".rstrip(",")]
    for i, numbers in enumerate(series):
        if numbers is not None:
            numbers.tofile(folder / f"{i}{suffix}")
        rows.append(f"{i}{suffix},{LO},{cavity},{value.format(60 * i + 1.7e9)}".rstrip(","))
    (folder / "table.csv").write_text("\n".join(rows))
    reader = {"name": "samples", "sample_rate": f"{RATE} Hz", "segment": 512, "sideband": sideband}
    settings = {"reader": reader | ({"format": form} if form else {})} | settings
    detector = {f"power__{name}": value for name, value in bench.CAVITY.items()}
    spec = bench.spec(**detector, noise__system_temperature="0.82 K", **settings)
    return spec, folder / "table.csv"


def assert_is_welch(run, samples, window="boxcar", overlap=0.0, segment=512, side=1):
    frequency, density = signal.welch(
        samples,
        RATE,
        window,
        segment,
        int(overlap * segment),
        detrend=False,
        return_onesided=not np.iscomplexobj(samples),
    )
    ours = run.log["first_frequency"][0].value + run.step.value * np.arange(run.bins)
    bins = np.rint(side * (ours - LO) / frequency[1]).astype(int)
    np.testing.assert_allclose(LO + side * frequency[bins], ours, rtol=0, atol=1e-3)
    power = run.power[0]
    good = np.isfinite(power)
    assert good.sum() >= len(density) - 4
    np.testing.assert_allclose(power[good], density[bins][good], rtol=1e-4)


@pytest.mark.parametrize("form", TYPES)
@pytest.mark.parametrize(
    ("window", "overlap", "segment", "sideband"),
    [("boxcar", 0, 512, "upper"), ("hann", 0.5, 512, "lower"), ("flattop", 0.7, 625, "upper")],
)
def test_the_spectra_are_welchs(tmp_path, form, window, overlap, segment, sideband):
    stored, samples = noise(form, taps=(1, 0.5j if is_iq(form) else 0.5))
    fft = {"name": "fft", "window": window, "overlap": overlap}
    files = write(
        tmp_path, [stored], form, sideband=sideband, spectrometer=fft, reader__segment=segment
    )
    run = hs.read_run(*files)
    assert_is_welch(run, samples, window, overlap, segment, 1 if sideband == "upper" else -1)
    assert run.log["integration_time"][0].value == pytest.approx(len(samples) / RATE, rel=0.015)


@pytest.mark.parametrize("form", ["int16", "complex64"])
@pytest.mark.parametrize("segment", [2**18, 64 * 2501])
def test_long_segments_are_welchs_too(tmp_path, form, segment):
    stored, samples = noise(form, 6 * segment)
    run = hs.read_run(*write(tmp_path, [stored], form, reader__segment=segment))
    assert_is_welch(run, samples, segment=segment)


@pytest.mark.parametrize("kind", ["npy", "complex", "pairs", "h5", "chunked", "row", "header"])
def test_every_container_gives_the_same(tmp_path, kind):
    stored, samples = noise("iq-int16")
    form, settings, suffix = "iq-int16", {}, ".npy"
    if kind in ("npy", "complex", "pairs"):
        arrays = {"npy": stored, "complex": samples, "pairs": stored.reshape(-1, 2).astype(">i2")}
        np.save(tmp_path / "0.npy", arrays[kind])
        form = form if kind == "npy" else None
    elif kind == "header":
        suffix, settings = ".dat", {"reader__skip_bytes": 7, "reader__samples": len(samples)}
        (tmp_path / "0.dat").write_bytes(b"header\n" + stored.tobytes() + b"end")
    else:
        suffix, shape = ".h5", {"h5": -1, "chunked": (-1, 2), "row": (1, -1)}[kind]
        with h5py.File(tmp_path / "0.h5", "w") as file:
            compression = None if kind == "h5" else "gzip"
            file.create_dataset("daq/v", data=stored.reshape(shape), compression=compression)
            file["gain"] = [1, 2]
    assert_is_welch(hs.read_run(*write(tmp_path, [None], form, suffix=suffix, **settings)), samples)


def test_a_long_series_is_shared_among_threads_and_spills_to_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("haloscope.data.timeseries.periodograms._CHUNK", 2048)
    monkeypatch.setattr("haloscope.data.timeseries.welch._BINS_IN_MEMORY", 0)
    stored, samples = noise("int16", 300000)
    files = write(tmp_path, [stored], "int16")
    assert_is_welch(hs.read_run(*files, executor=hs.Executor(workers=3)), samples)


def test_an_offset_masks_the_bins_that_it_leaks_into(tmp_path):
    fft = {"name": "fft", "window": "hann"}
    run = hs.read_run(*write(tmp_path, [noise("iq-int16")[0] + 900], "iq-int16", spectrometer=fft))
    assert np.flatnonzero(np.isnan(run.power[0])).tolist() == [254, 255, 256]


@pytest.mark.parametrize("height", [2, 1e6, np.nan, 0])
def test_bursts_and_dropouts_are_cut_and_counted(tmp_path, height):
    stored, _ = noise("float32", 512 * 200)
    rows, bad = stored.reshape(200, 512), [3, 4, 77, 199]
    rows[bad, 100:400] *= height
    run = hs.read_run(*write(tmp_path, [stored], "float32"))
    assert_is_welch(run, np.delete(rows, bad, axis=0).ravel().astype(float))
    assert run.log["burst_segments" if height > 1 else "dropout_segments"][0] == 4
    assert run.log["integration_time"][0].value == pytest.approx(196 * 512 / RATE)


def test_noise_and_a_strong_wandering_line_lose_no_segment(tmp_path):
    stored, _ = noise("float32", 512 * 4000)
    sizes = np.random.default_rng(1).rayleigh(0.08e-21, (4000, 1))  # three times its bin's noise
    line = (sizes * np.cos(0.7 * np.arange(512))).ravel().astype("f4")
    run = hs.read_run(*write(tmp_path, [stored, stored + line], "float32"))
    assert (run.log["burst_segments"] + run.log["dropout_segments"]).value.tolist() == [0, 0]


def test_clipping_is_counted_and_too_much_cuts_the_spectrum(tmp_path):
    volts = [size * np.random.default_rng(size).standard_normal(10**5) for size in (20, 40, 80)]
    series = [np.clip(np.rint(v), -128, 127).astype("i1") for v in volts]
    result = hs.analyse(*write(tmp_path, series, "int8"))
    counts = [(abs(s[: 195 * 512].astype(int)) >= 127).sum() for s in series]
    assert result.scan.log["clipped_samples"].value.tolist() == counts
    assert result.scan.used.tolist() == [True, True, False]
    assert any("2.bin are clipped" in text for text in result.scan.warnings)


@pytest.mark.parametrize("said", TYPES)
@pytest.mark.parametrize("form", TYPES)
def test_a_wrong_type_is_refused(tmp_path, form, said):
    """White noise would not show whether it is real or in pairs, so this is filtered."""
    stored, _ = noise(form, taps=(1, 1j if is_iq(form) else 1))
    if said == form:
        assert len(hs.read_run(*write(tmp_path, [stored], said))) == 1
    else:
        with pytest.raises(hs.InputError, match=r"table.csv, row 2: .*0.bin: .*reader.format"):
            hs.read_run(*write(tmp_path, [stored], said))


@pytest.mark.parametrize(
    "change",
    [
        lambda v: (v * 3).round().astype("<i2"),
        lambda v: (v * 100).round().astype("<i2") * 16,
        lambda v: (v * 20).round().astype("<i2") * 256,
        lambda v: (v * 300 + 20000).round().astype("<i2"),
        lambda v: (v * 50 + 30000 * np.cos(np.pi / 2 * np.arange(len(v)))).round().astype("<i2"),
        lambda v: (v * 50 + 30000 * np.cos(0.3 * np.arange(len(v)))).round().astype("<i2"),
        lambda v: (v * 4).round().astype("<f4"),
        lambda v: (v * 1e-3 + 2.5).astype("<f4"),
        lambda v: (v * 1.5).round().astype("i1"),
    ],
)
def test_unusual_samples_of_the_right_type_are_taken(tmp_path, change):
    stored = change(np.random.default_rng(0).standard_normal(40000))
    assert len(hs.read_run(*write(tmp_path, [stored], stored.dtype.name))) == 1


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (lambda v: v.view("u1")[:-1], {}, "truncated"),
        (lambda v: v[:30000], {"reader__samples": 40000}, "truncated"),
        (lambda v: v[:30000], {"column": f"integration_time [s]={40000 / RATE}"}, "truncated"),
        (lambda v: v[:500], {}, "fewer than one segment"),
        (lambda v: v * 0, {}, "dropouts"),
        (lambda v: v.astype(">i2"), {}, "big-endian"),
        (lambda v: (v + 32768.0).astype("<u2"), {}, "unsigned"),
        (None, {"reader__sample_rate": "409.6 MHz"}, "sample_rate"),
        (None, {"reader__sample_rate": "409.6 GHz"}, "sample_rate"),
        (None, {"reader__sample_rate": "409.6 Hz"}, "outside its spectrum"),
        (None, {"reader__sample_rate": "409.6 Hz", "column": "time={}"}, "sample_rate"),
        (None, {"reader__sample_rate": "0 Hz"}, "sample_rate"),
        (None, {"reader__sideband": "lower"}, "sideband"),
        (None, {"spectrometer": {"name": "swept"}}, "fft"),
    ],
)
def test_what_cannot_be_is_refused(tmp_path, change, settings, words):
    series = [(change or np.array)(noise("int16", seed=seed)[0]) for seed in (0, 1)]
    with pytest.raises(hs.HaloscopeError, match=words):
        hs.analyse(*write(tmp_path, series, "int16", **settings))


def test_an_imported_run_keeps_its_window(tmp_path):
    fft = {"name": "fft", "window": "hann", "overlap": 0.5}
    spec, table = write(tmp_path, [noise("int16")[0]], "int16", spectrometer=fft)
    hs.write_run(hs.read_run(spec, table), tmp_path / "run.h5")
    plain, _ = write(tmp_path, [None], "int16")
    assert hs.analyse(plain, tmp_path / "run.h5").settings["spectrometer"] == fft
    other, _ = write(tmp_path, [None], "int16", spectrometer={"name": "fft"})
    with pytest.raises(hs.SpecError, match="hann"):
        hs.analyse(other, tmp_path / "run.h5")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "sideband"), [("int16", "upper"), ("int16", "lower"), ("complex64", "lower")]
)
def test_an_axion_in_the_voltages_comes_back(tmp_path, form, sideband):
    """The axion is Gaussian noise with the line's spectrum, added to the receiver's."""
    count, side, iq = 2**22, 1 if sideband == "upper" else -1, is_iq(form)
    rest, kind = LO + side * RATE / 4 + 1234, TYPES[form]
    rf = LO + side * (np.fft.fftfreq if iq else np.fft.rfftfreq)(count, 1 / RATE)
    resonance = 1 / (1 + (2 * bench.CAVITY["loaded_q"] * (rf / (LO + side * RATE / 4) - 1)) ** 2)
    watts = 15**2 * bench.ksvz_power(rest) * bench.line_density(rf - rest, rest, "maxwell-rest")
    gain = np.sqrt(1 + resonance * watts / (si.k * bench.TEMPERATURE))
    settings = {"spectrometer": {"name": "fft", "window": "hann", "overlap": 0.5}}
    settings |= {"baseline__half_width": 400, "reader__segment": 4096, "sideband": sideband}
    grands = []
    for shape in (1, gain):
        series = []
        for seed in range(2):
            samples = noise(form, count, seed)[1]
            volts = (
                np.fft.ifft(np.fft.fft(samples) * shape).view(float)
                if iq
                else np.rint(np.fft.irfft(np.fft.rfft(samples) * shape))
            )
            series.append(volts.astype(kind))
        result = hs.analyse(*write(tmp_path, series, form, **settings))
        grands.append(result.grand)
    quiet, loud = grands
    index, added = quiet.index(rest * u.Hz), loud.excess - quiet.excess
    assert result.trusted
    assert abs(added.argmax() - index) <= 1
    assert added[index] == pytest.approx(15**2 * quiet.snr[index], rel=0.06)


def test_real_admx_samples_have_the_radiometers_scatter(measured, tmp_path, cli):
    files = sorted(measured("admx-samples").glob("*.dat"))
    (tmp_path / "table.csv").write_text("\n".join(["file,loaded_q", *(f"{f},4e4" for f in files)]))
    (tmp_path / "spec.toml").write_text(
        """
        experiment = "generic"
        detector = {magnetic_field = "7 T", volume = "136 L"}
        [reader]
        name = "samples"
        format = "float32"
        sample_rate = "97656.25 Hz"
        segment = 1024
        skip_bytes = 555
        samples = 195202
        [log.constants]
        local_oscillator = "740 MHz"
        cavity_frequency = "740.025 MHz"
        coupling = 1.0
        form_factor = 0.4
        system_temperature = "0.5 K"
        """
    )
    cli(
        "run",
        tmp_path / "spec.toml",
        tmp_path / "table.csv",
        "--out",
        tmp_path / "o",
        "--no-report",
    )
    result = hs.read_result(tmp_path / "o")
    assert result.scan.scatter == pytest.approx([1, 1], abs=3 / np.sqrt(2 * 400))
    assert result.trusted


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v: np.clip(v, -0.5, 0.5).astype("<f4"), "are clipped"),
        (lambda v: np.clip(np.rint(1200 * v), -2048, 2047).astype("<i2") * 16, r"[89]\.\d% of the"),
        (lambda v: np.rint(0.6 * v).astype("i1"), "converter's steps"),
    ],
)
def test_clipping_at_any_level_and_coarse_steps_give_no_limit(tmp_path, change, words):
    stored = change(np.random.default_rng(0).standard_normal(10**5))
    with pytest.raises(hs.InputError, match=words):
        hs.read_run(*write(tmp_path, [stored], stored.dtype.name))


def test_the_same_samples_cannot_be_combined_with_themselves(tmp_path):
    series = [noise("int16")[0]]
    results = [
        hs.analyse(*write(tmp_path, series, "int16", reader__segment=n)) for n in (512, 1024)
    ]
    with pytest.raises(hs.InputError, match="share data"):
        hs.join_results(results)
