"""An array in a file of named arrays."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.data.power_sources import Rows

# An array of at most this many values is read at once, to avoid opening the file for each batch.
_SMALL_ARRAY = 2**16


@attrs.frozen(eq=False)
class Entry:
    """An array in a file, with the `unit` that the file gives it.

    `load` reads it whole. `stream`, where there is one, gives it as rows that stay on disk.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Array]
    stream: Callable[[], Any] | None = None
    unit: str = ""

    def rows(self) -> Any:
        """Return it with two axes. A vector is one row, however it was stored."""
        if sum(size > 1 for size in self.shape) < 2:
            return Rows(self.load().ravel())
        if self.stream is None or len(self.shape) != 2 or np.prod(self.shape) <= _SMALL_ARRAY:
            return Rows(self.load().squeeze())
        return self.stream()


def in_memory(value: Any) -> Entry:
    """Return the entry of a value that has been read."""
    array = np.asarray(value)
    return Entry(array.shape, array.dtype, lambda: array)
