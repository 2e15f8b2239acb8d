"""Joining the results of several scans."""

import astropy.units as u
import attrs
import numpy as np
import pytest

import bench
import haloscope as hs


def part(run, rows):
    return attrs.evolve(
        run, power=run.power[rows], log={name: v[rows] for name, v in run.log.items()}
    )


@pytest.mark.slow
def test_three_parts_give_the_whole(cli, tmp_path):
    run = bench.make_run(spectra=120, step=23.4e3)
    whole = hs.analyse(bench.spec(), run).grand
    for i, density in enumerate((0.45, 0.3, 0.45)):
        spec = bench.spec(halo__density=f"{density} GeV/cm3")
        hs.write_result(
            hs.analyse(spec, part(run, slice(40 * i, 40 * i + 40))), tmp_path / str(i), report=False
        )
    cli("combine", tmp_path / "0", tmp_path / "1", "--out", tmp_path / "two", "--no-report")
    cli("combine", tmp_path / "two", tmp_path / "2", "--out", tmp_path / "all", "--no-report")
    joint = hs.read_result(tmp_path / "all")
    np.testing.assert_allclose(joint.grand.snr, whole.snr, rtol=0.03)
    assert np.corrcoef(joint.grand.excess, whole.excess)[0, 1] > 0.99
    assert hs.summarise(joint)["spectra_used"] == 120
    np.testing.assert_allclose(hs.search_again(joint).grand.excess, joint.grand.excess, atol=1e-9)
    assert "share data" in cli(
        "combine", tmp_path / "all", tmp_path / "1", "--out", tmp_path / "x", status=2
    )


@pytest.mark.slow
def test_two_experiments_add_in_quadrature_and_can_be_rescanned():
    kinds = [{"bins": 6000}, {"bins": 1000, "width": 650.0, "seed": 1, "jitter": 1.0}]
    specs = [bench.spec(), bench.spec(baseline={"name": "polynomial"})]

    def results(axions):
        return [
            hs.analyse(s, bench.make_run(spectra=50, step=1e5, axions=axions, **k))
            for s, k in zip(specs, kinds, strict=True)
        ]

    axions = bench.comb(5.748e9, 5.752e9, 311e3, 4)
    quiet, loud = results(()), hs.join_results(results(axions))
    joint, places = hs.join_results(quiet).grand, np.array(axions)[:, 0] * u.Hz
    index = joint.index(places)
    alone = [r.grand.snr[r.grand.index(places)] for r in quiet]
    np.testing.assert_allclose(joint.snr[index], np.hypot(*alone), rtol=0.03)
    assert joint.spread == pytest.approx(1, abs=3.5 * joint.spread_error)
    assert np.mean((loud.grand.excess - joint.excess)[index] / joint.snr[index]) == pytest.approx(
        16, rel=0.04
    )
    assert len(hs.plan_rescan(loud)) > 5
    for seed, kind in enumerate(kinds, 2):
        again = bench.make_run(
            spectra=50, step=1e5, axions=axions, time=3600.0, **kind | {"seed": seed}
        )
        fits = [v.signal.coupling for v in hs.analyse_rescan(loud, again).verdicts if v.signal]
        assert np.median(fits) == pytest.approx(4, rel=0.08)


@pytest.mark.parametrize(
    ("settings", "origin", "words"),
    [
        ({"lineshape__name": "n-body"}, {}, "lineshape"),
        ({"theory__particle": "dark-photon"}, {}, "particle"),
        ({}, {"simulated": True}, "simulated"),
    ],
)
def test_what_does_not_belong_together_is_refused(settings, origin, words):
    first, second = (bench.make_run(spectra=3, bins=2000, seed=seed) for seed in (0, 1))
    other = hs.analyse(bench.spec(**settings), attrs.evolve(second, origin=hs.Origin(**origin)))
    with pytest.raises(hs.InputError, match=words):
        hs.join_results([hs.analyse(bench.spec(), first), other])
