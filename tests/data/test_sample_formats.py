"""Digitisers' files. Each holds simulated noise at 2 MHz, with a tone 250 kHz above the LO."""

import json

import nptdms
import numpy as np
import pytest
import scipy.io
from scipy.io import wavfile

import haloscope as hs
from files import DETECTOR, power_of

NOISE = np.random.default_rng(0).normal(0, 12, (4096, 4))
PHASE = 2 * np.pi * np.arange(4096) / 8
IQ = np.rint(NOISE[:, :2] + 8 * np.column_stack([np.cos(PHASE), np.sin(PHASE)]))
REAL, OTHER = IQ[:, 0], np.rint(NOISE[:, 2])
RATE = {"sample_rate": "2 MHz"}


def sigmf(path):
    np.hstack([NOISE[:, 2:], IQ]).astype(">i2").tofile(path)
    stated = {"core:datatype": "ci16_be", "core:sample_rate": 2e6, "core:num_channels": 2}
    meta = {"global": stated, "captures": [{"core:sample_start": 0, "core:frequency": 4.2e9}]}
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))


def tdms(path):
    channel = nptdms.ChannelObject("scope", "ai0", REAL, {"wf_increment": 5e-7})
    with nptdms.TdmsWriter(path) as file:
        file.write_segment([channel])


def scope(path):
    np.savetxt(path, np.c_[np.arange(4096) / 2e3, REAL], "%.4f", header="time [ms] voltage [mV]")


CASES = {
    "a.cu8": (lambda p: (IQ + 128).astype("u1").tofile(p), RATE | {"format": "iq-uint8"}),
    "a.bin": (lambda p: (REAL + 32768).astype("<u2").tofile(p), RATE | {"format": "uint16"}),
    "two.bin": (
        lambda p: np.c_[OTHER, REAL].astype("<i2").tofile(p),
        RATE | {"format": "int16", "channels": 2, "channel": 1},
    ),
    "a.npy": (lambda p: np.save(p, np.asfortranarray(IQ, "i2")), RATE),
    "a.txt": (lambda p: np.savetxt(p, IQ, "%d"), RATE | {"format": "iq-text"}),
    "scope.txt": (scope, {"format": "text"}),
    "a.mat": (lambda p: scipy.io.savemat(p, {"Y": IQ @ [1, 1j], "gain": 3}), RATE),
    "a.wav": (lambda p: wavfile.write(p, 2_000_000, IQ.astype("i2")), {"format": "iq-int16"}),
    "a.sigmf-data": (sigmf, {"channel": 1}),
    "a.tdms": (tdms, {}),
}


def read(folder, name, **keys):
    CASES[name][0](folder / name)
    oscillator = "" if "sigmf" in name else "4.2"
    rows = f"file,cavity_frequency [GHz],local_oscillator [GHz]\n{name},4.2003,{oscillator}\n"
    (folder / "table.csv").write_text(rows)
    reader = {"name": "samples", "segment": 128} | keys
    return hs.read_run(hs.load_spec(DETECTOR | {"reader": reader}), folder / "table.csv")


@pytest.mark.parametrize("name", CASES)
def test_the_tone_is_found_at_its_frequency(name, tmp_path):
    run = read(tmp_path, name, **CASES[name][1])
    peak = run.lowest_frequency[0] + np.nanargmax(power_of(run)[0]) * run.bin_width
    assert peak.to_value("Hz") == pytest.approx(4.2e9 + 250e3, abs=10)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("a.wav", {"format": "iq-int16", "sample_rate": "2.4 MHz"}, "states a sample rate"),
        ("a.sigmf-data", {}, "reader.channel"),
        ("a.bin", {"format": "uint16"}, "reader.sample_rate"),
    ],
)
def test_what_is_ambiguous_or_contradictory_is_refused(name, keys, message, tmp_path):
    with pytest.raises(hs.InputError, match=message):
        read(tmp_path, name, **keys)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.wav", "WAV"),
        ("a.sigmf-data", "SigMF"),
        ("a.tdms", "TDMS"),
        ("scope.txt", "at 2 MHz"),
        ("a.mat", "samples"),
        ("a.txt", "samples"),
        ("a.cu8", "raw binary"),
    ],
)
def test_inspect_names_the_format(name, words, tmp_path):
    CASES[name][0](tmp_path / name)
    text = hs.inspect_files([tmp_path / name])
    assert words in text
    assert 'name = "samples"' in text


def test_both_files_of_a_sigmf_recording_are_inputs_and_its_numbers_may_be_quoted(tmp_path):
    run = read(tmp_path, "a.sigmf-data", channel=1)
    assert [path.name for path in run.origin.files] == ["table.csv", "a.sigmf-data", "a.sigmf-meta"]
    meta = tmp_path / "a.sigmf-meta"
    meta.write_text(meta.read_text().replace("2000000.0", '"2e6"'))
    assert "at 2 MHz" in hs.inspect_files([meta])
