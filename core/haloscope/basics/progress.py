"""A line that shows what long work is doing, on a terminal or in a notebook."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Work that ends within this many seconds shows nothing. After that, the line is redrawn so often.
_PATIENCE, _REDRAW = 1.0, 0.2
_BAR = 20


class _Terminal:
    def __init__(self) -> None:
        self.stream, self.width = sys.stderr, 0

    def show(self, text: str) -> None:
        self.stream.write(f"\r{text:{self.width}}\r")
        self.stream.flush()
        self.width = len(text)


class _Notebook:
    def __init__(self) -> None:
        self.handle: Any = None

    def show(self, text: str) -> None:
        bundle = {"text/plain": text}
        if self.handle is None:
            self.handle = sys.modules["IPython.display"].display(bundle, raw=True, display_id=True)
        else:
            self.handle.update(bundle, raw=True)


def _screen() -> _Terminal | _Notebook | None:
    """Return where somebody is watching, if anybody is."""
    if "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _Notebook()
    return _Terminal() if sys.stderr is not None and sys.stderr.isatty() else None


class Step:
    """What is being done, and how many of its parts are finished."""

    def __init__(self, label: str, total: int) -> None:
        self.label, self.done, self.total = label, 0, total

    def __str__(self) -> str:
        if not self.total:
            return self.label
        bar = "#" * (_BAR * self.done // self.total)
        return f"{self.label} [{bar:{_BAR}}] {self.done}/{self.total}"


# The steps under way in this thread, from the outermost.
_steps: ContextVar[list[Step] | None] = ContextVar("steps", default=None)


@contextmanager
def working(label: str, total: int = 0) -> Iterator[Step]:
    """Show a step while it lasts, or the innermost of the steps within it. It also decorates."""
    with _line() as steps:
        steps.append(step := Step(label, total))
        try:
            yield step
        finally:
            steps.remove(step)


@contextmanager
def _line() -> Iterator[list[Step]]:
    """Yield the list of steps, and keep it on the screen unless an outer step does."""
    if (steps := _steps.get()) is not None or (screen := _screen()) is None:
        yield [] if steps is None else steps
        return
    steps, over = [], threading.Event()
    drawing = threading.Thread(target=_draw, args=(screen, steps, over), daemon=True)
    _steps.set(steps)
    drawing.start()
    try:
        yield steps
    finally:
        _steps.set(None)
        over.set()
        drawing.join()


def _draw(screen: _Terminal | _Notebook, steps: list[Step], over: threading.Event) -> None:
    start = time.monotonic()
    if over.wait(_PATIENCE):
        return
    while not over.is_set():
        for step in steps[-1:]:
            screen.show(f"{step}, {time.monotonic() - start:.0f} s")
        over.wait(_REDRAW)
    screen.show("")
