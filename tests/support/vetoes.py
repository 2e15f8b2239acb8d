"""A persistent line, and data to test it against, as an axion or as interference would give."""

import astropy.units as u
import numpy as np

import bench
import haloscope as hs

AXION = 5.7500123e9
KINDS = ("off", "lowered", "mode", "detuned", "antenna")


def line(height):
    cdf = bench.line_cdf(AXION, "maxwell-rest")
    return lambda row, frequency: (
        height * (cdf(frequency + 50 - AXION) - cdf(frequency - 50 - AXION))
    )


def veto_data(source, kind, seed, time=900.0):
    """Return the keywords of `veto`, for an axion or for interference that ignores the cavity."""
    field, form, detuned = {"off": (0, 0.5, 0), "lowered": (4.5, 0.5, 0), "mode": (9, 0, 0)}.get(
        kind, (9, 0.5, 2e6)
    )
    share = (field / 9) ** 2 * form / 0.5 / (1 + (detuned / 250e3) ** 2) * (kind != "antenna")
    height = 22 * np.sqrt(time / 900) * (share if source == "axion" else 1)
    run = bench.make_run(
        spectra=12, bins=3000, centre=AXION, step=1e3, seed=seed, time=time, extra=line(height)
    )
    every = np.ones(12)
    columns = {
        "magnetic_field": every * field * u.T,
        "form_factor": every * form,
        "cavity_frequency": every * (AXION + detuned) * u.Hz,
    }
    return {"antenna" if kind == "antenna" else "data": run.with_columns(columns)}


def persistent(seed=0, **settings):
    scans = (
        bench.make_run(spectra=12, bins=3000, centre=AXION, step=1e3, seed=seed + i, extra=line(22))
        for i in (0, 1)
    )
    return hs.analyse_rescan(
        hs.analyse(bench.spec(search__threshold=5.5, **settings), next(scans)), next(scans)
    )
