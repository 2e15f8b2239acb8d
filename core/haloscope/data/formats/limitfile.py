"""Limits in the format of C. O'Hare's AxionLimits: comments, then mass and coupling."""

from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.numerics.runs import runs
from haloscope.basics.units import parse_unit
from haloscope.data.formats.delimited import read_columns
from haloscope.data.formats.ecsv import write_rows
from haloscope.data.formats.sheets import bracketed

# A coupling this large, in 1/GeV, only closes a curve.
CLOSING = 1e-3


def write_curve(
    path: Path, mass: Array, coupling: Array, header: Sequence[str], top: float
) -> None:
    """Write a limit. Each excluded stretch begins and ends at the coupling `top`, to close it."""
    stretches = runs(np.isfinite(coupling))
    index = np.concatenate([[], *(np.r_[a, a:b, b - 1] for a, b in stretches)]).astype(int)
    values = np.concatenate([[], *(np.r_[top, coupling[a:b], top] for a, b in stretches)])
    with path.open("w", encoding="ascii", errors="backslashreplace", newline="\n") as file:
        file.writelines(f"# {' '.join(line.split())}\n" for line in header)
        write_rows(file, "%.13e %.5e", [mass[index], values])


def read_curve(path: Path) -> tuple[Quantity, Quantity]:
    """Return a file's masses and its limit on g_aγγ, which is infinite where the curve closes."""
    columns = read_columns(path)
    if "kinetic mixing" in columns.preamble.lower():
        raise InputError(f"{path}: this is a dark-photon limit, not one on g_aγγ")
    mass, coupling = columns.values[:, :2].T
    for point in np.flatnonzero(~((mass > 0) & np.isfinite(mass) & (coupling > 0)))[:1]:
        raise InputError(f"{path}, point {point + 1}: mass and coupling must both be positive")
    if (coupling >= CLOSING).all():
        raise InputError(f"{path}: the second column must be g_aγγ in 1/GeV, but is never small")
    unit = u.eV
    if text := bracketed(columns.labels[0])[1]:
        try:
            unit = parse_unit(text)
            unit.to(u.eV)
        except (ValueError, TypeError):
            raise InputError(f"{path}: the first column must be a mass in eV, not {text}") from None
    if mass.min() * unit > 0.1 * u.eV:
        raise InputError(
            f"{path}: its masses start at {mass.min() * unit:g}, above any haloscope's; if they "
            "are not in eV, name their unit in the header"
        )
    return (mass * unit).to(u.eV), np.where(coupling < CLOSING, coupling, np.inf) / u.GeV
