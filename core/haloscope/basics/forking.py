"""Sharing work that holds Python's lock, such as drawing and parsing, among the cores."""

import contextlib
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import BinaryIO, TypeVar

R = TypeVar("R")


def forked(jobs: Sequence[Callable[[], R]], workers: int) -> list[R]:
    """Return each job's result, with the jobs dealt in turn to this process and to copies of it.

    A job must be safe to run twice. If a copy fails, its jobs are run here, so that an error is
    raised as it would be without copies. Forking is safe only on Linux; elsewhere none are made.
    """
    workers = max(1, min(workers, len(jobs))) if sys.platform == "linux" else 1
    shares = [jobs[first::workers] for first in range(workers)]
    with contextlib.ExitStack() as stack:
        pipes = [None, *(_start(share, stack) for share in shares[1:])]
        done = [_collect(pipe, share) for pipe, share in zip(pipes, shares, strict=True)]
    return [done[i % workers][i // workers] for i in range(len(jobs))]


def _start(jobs: Sequence[Callable[[], R]], stack: contextlib.ExitStack) -> BinaryIO | None:
    """Return the pipe from a copy that runs some jobs, and that ends when `stack` does."""
    reading, writing = os.pipe()
    pipe = stack.enter_context(os.fdopen(reading, "rb"))
    with os.fdopen(writing, "wb") as out:
        try:
            # The copy takes none of the locks that other threads may hold.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
        except OSError:
            return None
        if not child:
            try:
                pipe.close()
                pickle.dump([job() for job in jobs], out)
                out.flush()
            finally:
                os._exit(0)
    stack.callback(_end, child)
    return pipe


def _end(child: int) -> None:
    with contextlib.suppress(ProcessLookupError, ChildProcessError):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def _collect(pipe: BinaryIO | None, jobs: Sequence[Callable[[], R]]) -> list[R]:
    if pipe is not None:
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            return list(pickle.load(pipe))
    return [job() for job in jobs]
