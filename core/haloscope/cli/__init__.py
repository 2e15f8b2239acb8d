"""The ``haloscope`` command. Heavy imports wait until a command needs them."""

import os
import signal
import sys
import threading
from collections.abc import Sequence

from haloscope.cli.parser import build_parser
from haloscope.errors import HaloscopeError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 2 for bad input, 1 for a failed check."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    arguments = build_parser().parse_args(argv)
    if threading.current_thread() is threading.main_thread():
        # Treat a kill like Ctrl-C, so that unfinished files are cleared away.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from haloscope.cli import commands

        return int(getattr(commands, arguments.handler)(arguments) or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (HaloscopeError, OSError, MemoryError) as error:
        print(f"haloscope: error: {error or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("haloscope: interrupted", file=sys.stderr)
        return 130
