"""Mapping a function over batches."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import attrs

from haloscope.arrays import Array

R = TypeVar("R")
Progress = Callable[[str, int, int], None]


@attrs.frozen(kw_only=True)
class Executor:
    """How the passes over the spectra are run. It changes results only by rounding.

    Attributes
    ----------
    batch_size
        Spectra in a batch; by default, about a million bins' worth.
    progress
        Called with a label, the batches done and their total.
    """

    batch_size: int | None = None
    progress: Progress | None = None
    workers: int = 1

    def map(
        self, label: str, function: Callable[[Any, Array], R], shared: Any, batches: Sequence[Array]
    ) -> Iterator[R]:
        """Yield ``function(shared, batch)`` for each batch, in order."""
        for done, batch in enumerate(batches, 1):
            yield function(shared, batch)
            if self.progress:
                self.progress(label, done, len(batches))
