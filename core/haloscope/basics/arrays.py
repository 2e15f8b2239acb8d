"""The array type used in annotations, a floor for divisors, and rebinning."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# A floor that keeps a divisor, or a root's argument, positive; far under any value of order one.
TINY = 1e-12


def rebinned(values: Array, rebin: int, lead: int = 0, trail: int = 0) -> Array:
    """Return `values` in rows of `rebin`, with rows of zeros before and after."""
    padding = (lead * rebin, -len(values) % rebin + trail * rebin)
    return np.pad(values, padding).reshape(-1, rebin)
