"""Running batches on a dask.distributed cluster."""

import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 120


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

        # As a task, and not scattered data, it can be made again after a worker is lost.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            remote = self._client.submit(pickle.loads, cloudpickle.dumps(shared), pure=False)
        return lambda batch: self._client.submit(function, remote, batch, pure=False)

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
                return future.result(timeout=5)
            except TimeoutError:
                self.threads()
            except (self._lost, CancelledError, ImportError, OSError) as error:
                raise InputError(
                    f"{self.name}: a batch failed with {error!r}. Every worker needs haloscope, "
                    "its plugins, enough memory, and the data at the same path"
                ) from None
