"""A dark photon of fixed polarisation, against the geometry of arXiv:2105.04565."""

import astropy.units as u
import numpy as np
import pytest
from scipy import optimize, stats

import bench
import haloscope as hs

SIDEREAL_DAY, LATITUDE = 86164.1, np.radians(41.3)


@pytest.mark.parametrize("axis", ["zenith", "north", "west"])
def test_an_injection_follows_the_rotation_of_the_earth(axis):
    spec = bench.spec(theory__particle="dark-photon", site={"latitude": "41.3 deg", "axis": axis})
    start, span = 9000.0 * np.arange(8), 7200.0
    run = bench.make_run(spectra=8, bins=512, step=0, time=span)
    run = run.with_columns({"time": start * u.s})

    def added(direction):
        photon = hs.Axion(frequency=5.75 * u.GHz, coupling=1e-13, direction=direction)
        return (hs.inject(run, spec, [photon]).read(np.arange(8)).power / run.power - 1).sum(axis=1)

    hour = 2 * np.pi * (start[:, None] + span * (np.arange(200) + 0.5) / 200) / SIDEREAL_DAY
    sine, cosine = np.sin(LATITUDE), np.cos(LATITUDE)
    x, y, z = {
        "zenith": (cosine * np.cos(hour), cosine * np.sin(hour), sine),
        "north": (-sine * np.cos(hour), -sine * np.sin(hour), cosine),
        "west": (np.sin(hour), -np.cos(hour), 0),
    }[axis]
    # The direction (2, −3, 6) has length 7. A random polarisation gives a mean cos²θ of 1/3.
    expected = 3 * np.mean(((2 * x - 3 * y + 6 * z) / 7) ** 2, axis=1)
    np.testing.assert_allclose(added((2, -3, 6)) / added(None), expected, rtol=1e-3)


@pytest.mark.parametrize("confidence", [0.95, 0.9])
def test_a_forecast_allows_for_an_unlucky_direction(confidence):
    """In a short exposure cos θ is uniform, and the signal goes as its square."""
    detector = {f"power__{name}": value for name, value in bench.CAVITY.items()}
    random, fixed = (
        hs.forecast(
            bench.spec(
                **detector,
                noise__system_temperature="0.82 K",
                theory={"particle": "dark-photon", "polarisation": polarisation},
                search={"confidence": confidence, "target_snr": 5.1},
            ),
            "5.7499 GHz",
            "5.7501 GHz",
            time="1 d",
        )
        for polarisation in ("random", "fixed")
    )
    threshold, cosine = 5.1 - stats.norm.ppf(confidence), (np.arange(10_000) + 0.5) / 10_000
    aligned = optimize.brentq(
        lambda snr: stats.norm.sf(threshold - snr * cosine**2).mean() - confidence, 1, 1e5
    )
    assert (fixed.coupling / random.coupling) ** 2 == pytest.approx(aligned / 3 / 5.1, rel=0.02)
