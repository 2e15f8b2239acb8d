"""The ``haloscope`` command. Heavy imports wait until a command needs them."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from haloscope.basics.errors import HaloscopeError, UntrustedWarning
from haloscope.basics.interrupts import interruptible
from haloscope.cli.parser import build_parser


def start() -> NoReturn:
    """Run the command line as a process of its own."""
    # Imports and figures make many objects that last. Looking among them for garbage, as often as
    # Python would and again at the end, takes a tenth of a command's time.
    gc.set_threshold(100_000)
    # The executor decides how many cores are used, so numpy's BLAS must start no threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 1 for a failed check, 2 for bad input.

    With ``--strict``, it is 3 for a result that is not trusted.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    arguments = build_parser().parse_args(argv)
    try:
        # Each command prints why a result is not trusted.
        with interruptible(), warnings.catch_warnings(action="ignore", category=UntrustedWarning):
            from haloscope.cli import commands

            commands.check_output(arguments)
            return int(getattr(commands, arguments.handler)(arguments) or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (HaloscopeError, OSError) as error:
        print(f"haloscope: error: {error}", file=sys.stderr)
        return 2
    except (MemoryError, RuntimeError) as error:
        # With no memory left for its stack, a thread cannot be started either.
        if isinstance(error, RuntimeError) and "start new thread" not in str(error):
            raise
        remedy = "use fewer --workers, or analyse the scan in parts"
        print(f"haloscope: error: out of memory ({error}); {remedy}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("haloscope: interrupted", file=sys.stderr)
        return 130
