"""Making sure that Ctrl-C or a kill ends a command, and is reported as what it was.

Python raises `KeyboardInterrupt` wherever the program happens to be. Inside a library that may be a
finaliser, which drops it, or a callback from C, after which the library raises an error of its own.
h5py does both. So the signal is also recorded, and that record decides.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_received = threading.Event()


def interrupted() -> bool:
    """Say whether an interrupt is being handled, even if it now looks like another error."""
    return _received.is_set() or isinstance(sys.exception(), KeyboardInterrupt)


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise `KeyboardInterrupt` from a block that got SIGINT or SIGTERM, however that block ends.

    A kill is thus treated like Ctrl-C, and unfinished files are cleared away.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def send_again(lost: "sys.UnraisableHookArgs") -> None:
        if lost.exc_type is KeyboardInterrupt:
            _received.set()
            threading.Timer(0.01, _send_if_pending).start()
        elif not _received.is_set():
            hook(lost)

    # A job in the background of a script ignores SIGINT, and should go on doing so.
    handled = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, _receive) for number in handled}
    hook, sys.unraisablehook = sys.unraisablehook, send_again
    try:
        yield
    finally:
        sys.unraisablehook, received = hook, _received.is_set()
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler)
        if received:
            raise KeyboardInterrupt from None


def _receive(*_: object) -> None:
    _received.set()
    raise KeyboardInterrupt


def _send_if_pending() -> None:
    if _received.is_set():
        signal.raise_signal(signal.SIGTERM)
