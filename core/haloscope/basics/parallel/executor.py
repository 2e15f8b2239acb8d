"""The executor, which decides how many threads, processes or Dask workers any work may use."""

import operator
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import attrs
import numpy as np
from threadpoolctl import ThreadpoolController

from haloscope.basics.arrays import Array
from haloscope.basics.fields import setting
from haloscope.basics.parallel.cluster import Cluster
from haloscope.basics.progress import working

R = TypeVar("R")
T = TypeVar("T")
Progress = Callable[[str, int, int], None]
# How to submit a batch and to wait for it, and how many to keep in hand.
Pool = tuple[Callable[[Array], Any], Callable[[Any], Any], int]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep the linear algebra libraries from starting threads that compete with ours."""
    limits: AbstractContextManager[Any] = _libraries(len(sys.modules)).limit(limits=1)
    return limits


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """Find the libraries. That is slow, so it is done again only if more `modules` are loaded."""
    return ThreadpoolController()


@attrs.frozen(kw_only=True)
class Executor:
    """How work is shared among cores or machines. It changes results only by rounding.

    Attributes
    ----------
    workers
        The threads or processes to use on this machine; by default, one for each core. With 1,
        all work is done in the calling thread.
    scheduler
        The address of a dask.distributed scheduler, whose workers then process the batches.
    batch_size
        Spectra in a batch; by default, 2.1 million bins' worth.
    progress
        Called with a label, the batches done and their total. By default, progress is shown on
        a terminal or in a notebook.
    """

    workers: int = setting(attrs.Factory(_cores), at_least=1, at_most=4096)
    scheduler: str | None = None
    batch_size: int | None = setting(None, at_least=1)
    progress: Progress | None = None

    def map(
        self, label: str, function: Callable[[Any, Array], R], shared: Any, batches: Sequence[Array]
    ) -> Iterator[R]:
        """Yield ``function(shared, batch)`` for each batch, in order, with few in hand at once."""
        pool = self._threads if self.scheduler is None else self._cluster
        shown = nullcontext(lambda _: None) if self.progress else working(label, len(batches))
        with shown as count, pool(function, shared) as (submit, wait, ahead):
            running = deque(submit(batch) for batch in batches[:ahead])
            for done in range(len(batches)):
                result = wait(running.popleft())
                if done + ahead < len(batches):
                    running.append(submit(batches[done + ahead]))
                count(1)
                yield result
                if self.progress:
                    self.progress(label, done + 1, len(batches))

    @contextmanager
    def _threads(self, function: Any, shared: Any) -> Iterator[Pool]:
        with one_blas_thread(), _thread_pool(self.workers) as submit:
            yield partial(submit, function, shared), operator.call, 2 * self.workers

    @contextmanager
    def _cluster(self, function: Any, shared: Any) -> Iterator[Pool]:
        with closing(Cluster(str(self.scheduler))) as cluster:
            ahead = max(16, 4 * cluster.threads())
            yield cluster.share(function, shared), cluster.wait, ahead


@contextmanager
def _thread_pool(workers: int) -> Iterator[Callable[..., Callable[[], Any]]]:
    """Yield a function that starts a job, and returns another that waits for the job's result.

    With one worker no thread is started, and each job runs when its result is first wanted.
    """
    # Freeing one large block makes glibc keep later ones, and not fault in each batch anew.
    np.empty(30 * 2**20, np.uint8)
    if workers == 1:
        yield lambda job, *arguments: cache(partial(job, *arguments))
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield lambda job, *arguments: pool.submit(job, *arguments).result
    finally:
        pool.shutdown(cancel_futures=True)


def in_threads(executor: Executor, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Return the function of each item, computed on this machine."""
    with _thread_pool(executor.workers) as submit:
        return [result() for result in [submit(function, item) for item in items]]


@contextmanager
def in_background(executor: Executor, job: Callable[[], R]) -> Iterator[Callable[[], R]]:
    """Start a job beside the caller's own work, and yield a function that returns its result."""
    with _thread_pool(executor.workers) as submit:
        yield submit(job)
