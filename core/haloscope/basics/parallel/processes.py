"""Sharing work that holds Python's lock, such as drawing and parsing, among the cores."""

import contextlib
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import BinaryIO, TypeVar

from haloscope.basics.parallel.executor import Executor

R = TypeVar("R")

# Any pipe holds so many numbers of two bytes. With more jobs, each number stands for several.
_MOST_TICKETS = 2048


def in_processes(executor: Executor, jobs: Sequence[Callable[[], R]]) -> list[R]:
    """Return each job's result. This process and copies of it each take the next job when free.

    A job must be safe to run twice. If a copy fails, its jobs are run here, so that an error is
    raised as it would be without copies.

    Copies are made only on Linux, and only if this is the process's one thread: a lock that another
    thread holds at the fork would stay locked in the copy for ever.
    """
    count = min(len(jobs), _MOST_TICKETS)
    workers = min(executor.workers, count)
    if workers < 2 or sys.platform != "linux" or threading.active_count() > 1:
        return [job() for job in jobs]
    tickets, writing = os.pipe()
    os.write(writing, b"".join(ticket.to_bytes(2) for ticket in range(workers, count)))
    os.close(writing)

    def work(ticket: int) -> dict[int, R]:
        done: dict[int, R] = {}
        while True:
            done |= {i: jobs[i]() for i in range(ticket, len(jobs), count)}
            if not (taken := os.read(tickets, 2)):
                return done
            ticket = int.from_bytes(taken)

    with contextlib.ExitStack() as stack:
        stack.callback(os.close, tickets)
        pipes = [_start(partial(work, first), stack) for first in range(1, workers)]
        done = work(0)
        for pipe in filter(None, pipes):
            with contextlib.suppress(EOFError, pickle.UnpicklingError):
                done |= pickle.load(pipe)
    return [done[i] if i in done else job() for i, job in enumerate(jobs)]


def _start(work: Callable[[], object], stack: contextlib.ExitStack) -> BinaryIO | None:
    """Return the pipe from a copy that does the work, and that ends when `stack` does."""
    reading, writing = os.pipe()
    pipe = stack.enter_context(os.fdopen(reading, "rb"))
    with os.fdopen(writing, "wb") as out:
        try:
            # Python warns of the threads of BLAS, which prepares for a fork itself.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
        except OSError:
            return None
        if not child:
            try:
                pipe.close()
                pickle.dump(work(), out)
                out.flush()
            finally:
                os._exit(0)
    stack.callback(_end, child)
    return pipe


def _end(child: int) -> None:
    with contextlib.suppress(ProcessLookupError, ChildProcessError):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
