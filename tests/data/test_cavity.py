import json

import astropy.units as u
import numpy as np
import pytest

import haloscope as hs


def sweep(
    kind, *, q=2e4, beta=2.0, span=8.0, points=201, delay=30e-9, offset=0.1, noise=0.003, n=1
):
    """Return noisy sweeps of a resonance at 5 GHz, `span` linewidths wide."""
    frequency = 5e9 * (1 + span / q * (np.linspace(-0.5, 0.5, points) + offset))
    line = 1 / (1 + 2j * q * (frequency / 5e9 - 1))
    clean = {
        "transmission": 0.01 + line,
        "reflection": 2 * beta / (1 + beta) * line - 1,
        "notch": 1 - beta / (1 + beta) * line,
    }[kind] * np.exp(-2j * np.pi * delay * frequency + 1j)
    random = np.random.default_rng(0).normal(0, noise, (n, points, 2))
    return frequency * u.Hz, 0.02 * (clean + random.view(complex)[..., 0])


@pytest.mark.parametrize("kind", ["transmission", "reflection", "notch"])
@pytest.mark.parametrize("beta", [0.4, 2.5])
def test_a_batch_is_unbiased_and_its_pulls_are_unit_normal(kind, beta):
    fit = hs.fit_cavity(*sweep(kind, beta=beta, n=2000), kind, workers=2)
    pulls = [
        ((fit.frequency - 5 * u.GHz) / fit.frequency_error).to_value(u.one),
        (fit.loaded_q - 2e4) / fit.loaded_q_error,
    ]
    if kind != "transmission":
        pulls.append((fit.coupling - beta) / fit.coupling_error)
    assert np.mean(pulls, axis=1) == pytest.approx(0, abs=0.1)
    assert np.std(pulls, axis=1) == pytest.approx(1, abs=0.05)
    assert fit.misfit.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["transmission", "reflection", "notch"])
@pytest.mark.parametrize("delay", [0, 8e-9, 120e-9])
@pytest.mark.parametrize("count", [1, 12])
def test_a_narrow_resonance_in_a_wide_sweep(kind, delay, count):
    data = sweep(kind, beta=0.7, span=400, points=4001, delay=delay, offset=0.31, n=count)
    fit = hs.fit_cavity(*data, kind)
    assert fit.loaded_q == pytest.approx(2e4, rel=0.03)


def test_failures_give_their_reason_and_spoil_no_other_sweep():
    frequency, good = sweep("reflection", n=12)
    batch = good.copy()
    batch[1], batch[2, 5] = good[1].conj(), np.nan
    batch[3] = sweep("reflection", beta=1e-9)[1]
    batch[4] = sweep("reflection", offset=0.56)[1]
    fit = hs.fit_cavity(frequency, batch, "reflection")
    reasons = ["negative Q", "unreadable sweep", "no resonance", "resonance outside the sweep"]
    assert list(fit.failure) == ["", *reasons, *[""] * 7]
    assert np.isnan(fit.loaded_q[1:5]).all()
    assert fit.loaded_q[0] == pytest.approx(2e4, rel=0.01)


@pytest.mark.parametrize(
    ("name", "kind", "gigahertz", "q", "tolerance"),
    [
        ("Figure6b", "transmission", 3.987848, 7454, 0.01),
        ("Table6c27", "reflection", 3.652938, 708, 0.01),
        ("Figure27", "notch", 6.072256, 56020, 0.05),
        ("Figure23", "transmission", 9.760156, 4760, 0.05),
    ],
)
def test_real_sweeps(cli, measured, name, kind, gigahertz, q, tolerance):
    fit = json.loads(cli("fit-cavity", measured("vna") / f"{name}.txt", "--kind", kind, "--json"))
    assert fit["loaded_q"] == pytest.approx(q, rel=tolerance)
    assert fit["frequency_hz"] / 1e9 == pytest.approx(gigahertz, rel=0.02 / q)
    assert ("coupling" in fit) == (kind != "transmission")
    if kind == "reflection":
        assert fit["unloaded_q"] == pytest.approx(862, rel=0.01)


def formats():
    frequency, (s,) = sweep("reflection")
    f, db, degrees = frequency.value, 20 * np.log10(abs(s)), np.degrees(np.angle(s))

    def rows(*columns, sep=" "):
        return "\n".join(sep.join(f"{v:.12g}" for v in row) for row in zip(*columns, strict=True))

    return {
        "plain.txt": rows(f / 1e9, s.real, s.imag),
        "falling.txt": rows(f[::-1], s.real[::-1], s.imag[::-1], sep="\t"),
        "polar.csv": "My sweep\nPhase (deg);FREQ [MHZ];S11 (dB)\n"
        + rows(degrees, f / 1e6, db, sep=";").replace(".", ","),
        "one.s1p": "! a comment\n# MHz S DB R 50\n" + rows(f / 1e6, db, degrees),
        "two.S2P": "# Hz S RI R 50\n" + rows(f, s.real, s.imag, *[0 * f] * 6),
    }


@pytest.mark.parametrize("name", formats())
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_file_formats(cli, tmp_path, name, encoding):
    (tmp_path / name).write_text(formats()[name], encoding=encoding, newline="\r\n")
    fit = json.loads(cli("fit-cavity", tmp_path / name, "--kind", "reflection", "--json"))
    direct = hs.fit_cavity(*sweep("reflection"), "reflection")
    assert fit["loaded_q"] == pytest.approx(direct.loaded_q[0], rel=1e-4)
    assert fit["frequency_hz"] == pytest.approx(5e9, abs=1e3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no rows"),
        ("\n".join(f"{5 + i / 1e3} 0.5" for i in range(50)), "the fit failed"),
        ("\n".join(f"{700 + i} 0.5 0.1" for i in range(50)), "--unit"),
        ("\n".join(f"{5 + i / 1e3} 0.5 0.1" for i in range(50)), "no resonance"),
        ("5.0 1 1\n5.1 1 oops\n", "row 2"),
    ],
    ids=["empty", "flat, with no phase", "no unit", "flat", "a word"],
)
def test_bad_sweeps(cli, tmp_path, text, words):
    (tmp_path / "bad.txt").write_text(text)
    error = cli("fit-cavity", tmp_path / "bad.txt", "--kind", "notch", status=2)
    assert "bad.txt" in error
    assert words in error
