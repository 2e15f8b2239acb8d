"""The limit plot."""

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from haloscope.physics import BENCHMARKS, axion_mass, ksvz_coupling
from haloscope.report.style import BLACK, BLUE, SKY, FrequencyAxis, axes, legend, thin
from haloscope.result import Result


def limit(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the excluded couplings, with KSVZ and DFSZ, against frequency and mass."""
    ax, found = axes(result, ax, height=4.4), result.limit
    axis = FrequencyAxis(found.frequency)
    ksvz = ksvz_coupling(found.frequency, found.qcd_scale).to_value(u.GeV**-1)
    dfsz = ksvz * BENCHMARKS["DFSZ"] / BENCHMARKS["KSVZ"]
    reached = (found.sensitivity * ksvz)[np.isfinite(found.sensitivity)]
    top = max(6 * np.median(reached), 2 * ksvz.max())
    bottom = 0.5 * min(reached.min(), dfsz.min())

    x, y = thin(axis(found.frequency), found.g_agg.to_value(u.GeV**-1))
    y = np.where(np.isfinite(y), y, np.nan)
    label = f"excluded at {100 * found.confidence:g}%"
    ax.fill_between(x, np.minimum(y, top), top, color=SKY, alpha=0.45, linewidth=0, label=label)
    ax.plot(x, y, color=BLUE, linewidth=0.9)
    ends = axis(found.frequency[[0, -1]])
    ax.plot(ends, ksvz[[0, -1]], "--", color=BLACK, linewidth=1, label="KSVZ")
    ax.plot(ends, dfsz[[0, -1]], ":", color=BLACK, linewidth=1.3, label="DFSZ")
    ax.set(yscale="log", xlim=tuple(ends), ylim=(bottom, top))
    ax.set_ylabel(r"$|g_{a\gamma\gamma}|$ (GeV$^{-1}$)")
    axis.apply(ax)

    per_hertz = axion_mass(1 * u.Hz).to_value(u.ueV)
    mass = ax.secondary_xaxis(
        "top",
        functions=(
            lambda x: (np.asarray(x) * axis.scale + axis.origin) * per_hertz,
            lambda m: (np.asarray(m) / per_hertz - axis.origin) / axis.scale,
        ),
    )
    mass.set_xlabel("Axion mass (µeV)")
    mass.ticklabel_format(axis="x", useOffset=False)
    mass.xaxis.set_major_locator(MaxNLocator(5))
    legend(ax, ncols=4, loc="lower center")
    return ax
