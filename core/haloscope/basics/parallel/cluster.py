"""Running batches on a dask.distributed cluster."""

import hashlib
import operator
import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 120


@cache
def _software() -> str:
    """Return the plugins' versions and a hash of the core's source, which decide every number."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    points = entry_points(group="haloscope")
    versions = {f"{point.dist.name} {point.dist.version}" for point in points if point.dist}
    return f"{', '.join(sorted(versions))} (source {digest.hexdigest()[:8]})"


class _Work:
    """A function and its shared data, which only the same `software` may run."""

    def __init__(self, software: str, packed: bytes) -> None:
        self.software = software
        self._check()
        self.function, self.shared = pickle.loads(packed)

    def _check(self) -> None:
        if _software() != self.software:
            raise InputError(
                f"a Dask worker has another version, which could give another number: it has "
                f"{_software()}, and this machine has {self.software}. Install the same on both"
            )

    def __call__(self, batch: list[int]) -> bytes:
        """Return the batch's result as a pickle, since Dask's own format would drop its units."""
        import cloudpickle

        self._check()
        return bytes(cloudpickle.dumps(self.function(self.shared, np.array(batch))))


class Cluster:
    """A connection to a scheduler. Workers read their own batches, and return partial sums."""

    def __init__(self, address: str) -> None:
        self.name = f"scheduler {address}"
        try:
            import distributed
        except ImportError:
            raise InputError(f'{self.name}: this needs Dask; pip install ".[dask]"') from None
        connect: Any = distributed.Client
        self._lost = distributed.KilledWorker
        try:
            self._client = connect(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{self.name}: cannot be reached: {error}") from None

    def close(self) -> None:
        """Disconnect, which cancels any batches left."""
        self._client.close()

    def share(self, function: Callable[[Any, Array], Any], shared: Any) -> Callable[[Array], Any]:
        """Send `shared` once, and return a function that submits one batch."""
        import cloudpickle

        # The scheduler sees only bytes and lists, so it needs no haloscope. As a task, and not
        # scattered data, the work can be made again after a worker is lost.
        task = partial(_Work, _software(), cloudpickle.dumps((function, shared)))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            opened = self._client.submit(pickle.loads, cloudpickle.dumps(task), pure=False)
            work = self._client.submit(operator.call, opened, pure=False)
        return lambda batch: self._client.submit(operator.call, work, batch.tolist(), pure=False)

    def threads(self) -> int:
        """Return the workers' threads, waiting if a batch system is still starting them."""
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            return int(sum(self._client.nthreads().values()))
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self.name}: it is gone, or has no workers: {error}") from None

    def wait(self, future: Any) -> Any:
        """Return a batch's result. The scheduler runs it again if its worker dies."""
        while True:
            try:
                return pickle.loads(future.result(timeout=5))
            except TimeoutError:
                self.threads()
            except (self._lost, CancelledError, ImportError, AttributeError, OSError) as error:
                raise InputError(
                    f"{self.name}: a batch failed with {error!r}. Every worker needs this "
                    "haloscope, "
                    "its plugins, enough memory, and the data at the same path"
                ) from None
