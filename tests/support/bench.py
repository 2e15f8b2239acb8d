"""A simulated haloscope written from the paper's equations alone.

Nothing here calls haloscope's physics, so that a mistake there cannot cancel itself.
"""

import math

import astropy.units as u
import numpy as np
from scipy import constants as si

import haloscope as hs

FIELD, VOLUME, EFFICIENCY, DENSITY = 9.0, 1.545e-3, 0.87, 0.45
CAVITY = {"loaded_q": 11500.0, "coupling": 2.0, "form_factor": 0.5}
TEMPERATURE = 0.82


def ksvz_power(cavity):
    """Eqs. 5 and 6 on resonance, in watts."""
    density, scale = DENSITY * 1e15 * si.e, 77.6e6 * si.e
    energy = (0.97 * si.alpha / np.pi) ** 2 * (si.hbar * si.c) ** 3 * density / scale**4
    energy *= 2 * np.pi / si.mu_0 * EFFICIENCY * FIELD**2 * VOLUME
    return energy * cavity * 2 / 3 * CAVITY["form_factor"] * CAVITY["loaded_q"]


def line_density(offset, rest, shape):
    """Eq. 13, eq. 14, or the N-body line of arXiv:1703.06937, per hertz."""
    x, width = np.maximum(offset, 0), rest * (270e3 / si.c) ** 2
    if shape == "maxwell-rest":
        return 2 / np.sqrt(np.pi) * np.sqrt(x) * (3 / width) ** 1.5 * np.exp(-3 * x / width)
    if shape == "maxwell-lab":
        r = 220 / 270
        wave = np.sinh(3 * r * np.sqrt(2 * x / width)) * np.exp(-3 * x / width - 1.5 * r**2)
        return 2 / np.sqrt(np.pi) * np.sqrt(1.5) / (r * width) * wave
    if shape == "n-body":
        scale = rest * 4.7e-7
        norm = math.gamma(1.36 / 1.39) / 1.39 * scale
        return (x / scale) ** 0.36 * np.exp(-((x / scale) ** 1.39)) / norm
    raise ValueError(shape)


def line_cdf(rest, shape):
    """Return the line's CDF, integrated numerically from its density."""
    if callable(shape):
        return lambda offset: shape(offset, rest)
    grid = np.linspace(0, 1, 4001) ** 2 * 8e-6 * rest
    density = line_density(grid, rest, shape)
    cdf = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2))
    return lambda offset: np.interp(offset, grid, cdf)


def spec(**settings):
    """Return a spec for this haloscope. Write a dotted key with two underscores."""
    table = {
        "experiment": "bench",
        "detector": {"magnetic_field": "9 T", "volume": "1.545 L", "efficiency": EFFICIENCY},
    }
    return hs.load_spec(table, {key.replace("__", "."): value for key, value in settings.items()})


def paper_spec(**settings):
    paper = {"baseline__half_width": 500, "search__rebin": 10, "search__window": 5}
    return spec(**paper | settings)


def make_run(
    *,
    spectra=60,
    bins=8192,
    width=100.0,
    centre=5.75e9,
    step=14.5e3,
    time=900.0,
    axions=(),
    shape="maxwell-rest",
    seed=0,
    fixed_lo=False,
    falling=False,
    jitter=0.0,
    curvature=0.1,
    knee=0.0,
    noise=1.0,
    extra=None,
):
    """Return a run. `axions` are (frequency, coupling); `extra(row, frequency)` adds σ."""
    random = np.random.default_rng(seed)
    cavity = centre + (np.arange(spectra) - (spectra - 1) / 2) * step
    middle = np.full(spectra, centre) if fixed_lo else cavity
    first = np.round(middle / width - bins / 2) * width + jitter * width * random.random(spectra)
    frequency = first[:, None] + np.arange(bins) * width
    time = np.broadcast_to(time, spectra)
    sigma = (width * time[:, None]) ** -0.5
    excess = noise * sigma * random.standard_normal((spectra, bins))
    if knee:
        excess += 2 * np.pi * knee * sigma * random.standard_normal(excess.shape).cumsum(axis=1)
    for rest, coupling in axions:
        cdf = line_cdf(rest, shape)
        for row in np.flatnonzero((first < rest * (1 + 8e-6)) & (frequency[:, -1] > rest)):
            at = slice(*np.searchsorted(frequency[row], [rest - width, rest * (1 + 8e-6) + width]))
            near = frequency[row, at]
            share = cdf(near + width / 2 - rest) - cdf(near - width / 2 - rest)
            resonance = 1 / (1 + (2 * CAVITY["loaded_q"] * (near / cavity[row] - 1)) ** 2)
            power = coupling**2 * ksvz_power(cavity[row]) * resonance * share
            excess[row, at] += power / (si.k * TEMPERATURE * width)
    if extra is not None:
        excess += sigma * np.array([extra(row, frequency[row]) for row in range(spectra)])
    x = np.linspace(-1, 1, bins)
    tilt = 1 + 0.2 * random.standard_normal((spectra, 1))
    power = 1e-15 * (1 + curvature * (tilt * x - x**2)) * (1 + excess)
    return hs.Run(
        power=power[:, ::-1] if falling else power,
        step=(-width if falling else width) * u.Hz,
        log={
            "first_frequency": frequency[:, -1 if falling else 0] * u.Hz,
            "integration_time": time * u.s,
            "cavity_frequency": cavity * u.Hz,
            "system_temperature": np.full(spectra, TEMPERATURE) * u.K,
            **{name: np.full(spectra, value) for name, value in CAVITY.items()},
        },
    )


def recovery(spec, axions, **run):
    """Return the excess that axions add at their own bins, over the SNR predicted for them.

    The same noise is analysed with and without them, so that a few give a precise ratio.
    """
    quiet, loud = (hs.analyse(spec, make_run(axions=a, **run)).grand for a in ((), axions))
    frequency, coupling = np.array(axions).T
    index = loud.index(frequency * u.Hz)
    return (loud.excess - quiet.excess)[index] / (coupling**2 * quiet.snr[index])


def comb(low, high, spacing, coupling, seed=1):
    """Return axions about `spacing` apart, at random places within their bins."""
    places = np.arange(low, high, spacing)
    places += np.random.default_rng(seed).uniform(0, spacing / 10, len(places))
    return [(place, coupling) for place in places]


def write_table(run, folder, suffix=".npy"):
    """Write a run as a plain table and its spectra, with no help from haloscope."""
    folder.mkdir(exist_ok=True)
    lines = [
        "file,cavity_frequency [GHz],loaded_q,coupling,form_factor,system_temperature [K],"
        "integration_time [s]"
    ]
    for row, power in enumerate(run.power):
        log = {name: float(column[row].value) for name, column in run.log.items()}
        data = np.column_stack(
            [log["first_frequency"] + run.step.value * np.arange(len(power)), power]
        )
        name = f"s{row:03d}{suffix}"
        np.save(folder / name, data) if suffix == ".npy" else np.savetxt(
            folder / name, data, "%.14g"
        )
        values = [log[key] for key in (*CAVITY, "system_temperature", "integration_time")]
        lines.append(",".join(map(str, [name, log["cavity_frequency"] / 1e9, *values])))
    (folder / "table.csv").write_text("\n".join(lines) + "\n")
    (folder / "spec.toml").write_text(
        'experiment = "generic"\n\n[detector]\nmagnetic_field = "9 T"\nvolume = "1.545 L"\n'
        f"efficiency = {EFFICIENCY}\n"
    )
    return folder / "spec.toml", folder / "table.csv"
