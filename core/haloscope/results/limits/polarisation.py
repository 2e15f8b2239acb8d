"""The exposure that each frequency had to a dark photon of fixed polarisation."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.fields import from_table
from haloscope.framework.directions import exposures, has_clock
from haloscope.framework.spec_tables import Site
from haloscope.pipeline import Grand
from haloscope.results.result import Part, Result

# The weights are worked out this many times in a cavity's linewidth, or in a band without one.
_STEPS = 16


def follows_the_earth(parts: Sequence[Part]) -> bool:
    """Say whether every scan has the site and the times that its direction needs."""
    return all(
        has_clock(_site(part), part.scan.log)
        and np.isfinite(part.scan.log["time"][part.scan.used]).all()
        for part in parts
    )


def exposure_note(result: Result) -> str:
    """Say what a limit for a fixed polarisation takes the exposure to be."""
    if follows_the_earth(result.parts):
        return (
            "The limit for a fixed polarisation follows the Earth's rotation through each "
            "frequency's exposure."
        )
    return (
        "The limit for a fixed polarisation takes the safe value, that of a short exposure. Give "
        "[site] and a time column to follow the Earth's rotation."
    )


def exposure_of(parts: Sequence[Part], grand: Grand, planes: Sequence[bool]) -> Array:
    """Return the eigenvalues of each grand bin's exposure, over a random polarisation's share.

    Each spectrum counts by its SNR² there. If any direction is unknown, all are taken to be the
    same, which is safe. `planes` says which of the parts' detectors sense a plane.
    """
    instant = [0, 1.5, 1.5] if all(planes) else [0, 0, 3.0]
    eigenvalues = np.tile(instant, (len(grand.snr), 1))
    if not follows_the_earth(parts):
        return eigenvalues
    stride = max(1, int(min(_width(part) for part in parts) / _STEPS / grand.window.step))
    nodes = grand.frequency.to_value(u.Hz)[stride // 2 :: stride]
    total = np.sum(
        [_summed(part, plane, nodes) for part, plane in zip(parts, planes, strict=True)], axis=0
    )
    weight = np.trace(total, axis1=1, axis2=2) / 3
    found = np.linalg.eigvalsh(total / np.maximum(weight, TINY * weight.max())[:, None, None])
    node = np.minimum(np.arange(len(grand.snr)) // stride, len(nodes) - 1)
    return np.where(weight[node, None] > 0, np.maximum(found[node], 0), eigenvalues)


def _site(part: Part) -> Site:
    return from_table(Site, part.provenance["spec"].get("site", {}), "site")


def _band(part: Part) -> float:
    return len(part.scan.sample.sensitivity) * float(
        part.scan.combined.grid.bin_width.to_value(u.Hz)
    )


def _width(part: Part) -> float:
    scan = part.scan
    if "loaded_q" not in scan.log:
        return _band(part) / _STEPS
    return min(_band(part), float(np.median((scan.tuning / scan.log["loaded_q"]).value[scan.used])))


def _summed(part: Part, plane: bool, nodes: Array) -> Array:
    """Return Σ SNR² T over a scan's spectra, at each of the `nodes`."""
    scan, total = part.scan, np.zeros((len(nodes), 3, 3))
    matrices = exposures(_site(part), scan.log, plane=plane) * (1.5 if plane else 3)
    log, width = (
        {name: column.value for name, column in scan.log.items()},
        scan.combined.grid.bin_width.value,
    )
    depth = (log["signal_power"] / log["noise_temperature"] / scan.sigma) ** 2 / width
    ends = np.searchsorted(nodes, [log["band_start"], log["band_start"] + _band(part)])
    for row in np.flatnonzero(scan.used):
        band = slice(*ends[:, row])
        detuning = (
            2 * log["loaded_q"][row] * (nodes[band] / log["cavity_frequency"][row] - 1)
            if "loaded_q" in log
            else 0 * nodes[band]
        )
        total[band] += (depth[row] / (1 + detuning**2) ** 2)[:, None, None] * matrices[row]
    return total
