"""Showing the progress of long work on a terminal or in a notebook, with tqdm."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Counted work that ends within this many seconds shows no bar.
_DELAY = 1.0
# A forked copy of this process must not draw over the original's line.
_PROCESS = os.getpid()


@contextmanager
def working(label: str, total: int = 0) -> Iterator[Callable[[int], object]]:
    """Show a step while it lasts, and yield a function that counts parts of its `total` as done.

    A step without a total is shown only as its label. This also works as a decorator.
    """
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if os.getpid() != _PROCESS or not (terminal or (total and "ipykernel" in sys.modules)):
        yield lambda _: None
        return
    from tqdm import tqdm

    class Bar(tqdm):  # type: ignore[type-arg]
        # tqdm's monitor is a thread that never ends, and would prevent every later fork.
        monitor_interval = 0

    layout, delay = (None, _DELAY) if total else ("{desc}", 0)
    with Bar(desc=label, total=total, leave=False, delay=delay, bar_format=layout) as bar:
        yield bar.update
