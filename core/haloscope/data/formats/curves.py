"""A quantity that is tabulated against frequency, such as a boost or a noise temperature."""

from pathlib import Path

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError
from haloscope.basics.units import frequency_unit_in
from haloscope.data.formats.text.delimited import read_columns

# Frequencies that have no unit are taken to be in Hz only if they are all above this.
_LOWEST_RF = 1e6


def read_against_frequency(path: Path, name: str, *words: str) -> tuple[Array, Array, str]:
    """Return rising frequencies in Hz, the values of the quantity `name`, and their column's label.

    Among several columns, the quantity's is the one whose label holds its name or one of `words`.
    """
    table = read_columns(path)
    labels = [label.lower() for label in table.labels]
    first = next((i for i, label in enumerate(labels) if "freq" in label or "hz" in label), 0)
    others = [i for i in range(len(labels)) if i != first]
    if len(others) > 1:
        others = [i for i in others if any(word in labels[i] for word in (name, *words))]
    if len(others) != 1:
        raise SpecError(f"file: {path} must have the columns frequency and {name}")
    frequency, values = table.values[np.argsort(table.values[:, first])].T[[first, others[0]]]
    if (bad := np.flatnonzero(~np.isfinite(table.values[:, [first, others[0]]].sum(axis=1)))).size:
        raise SpecError(f"file: {path}, point {bad[0] + 1}: a value is missing or infinite")
    unit = frequency_unit_in(table.labels[first])
    if unit is None and not frequency.min() > _LOWEST_RF:
        raise SpecError(
            f"file: {path}: name the frequency's unit in the header, as in frequency [GHz]"
        )
    return (frequency * (unit or u.Hz)).to_value(u.Hz), values, table.labels[others[0]]
