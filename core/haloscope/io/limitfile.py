"""Limits in the format of C. O'Hare's AxionLimits: comments, then mass and coupling."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from haloscope.arrays import Array
from haloscope.io.ecsv import write_rows
from haloscope.numerics.runs import runs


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
