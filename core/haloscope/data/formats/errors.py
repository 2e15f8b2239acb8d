"""An error that records which file it is about."""

from pathlib import Path

from haloscope.basics.errors import InputError


class FileError(InputError):
    """The file at `path` cannot be used. The message is the path, followed by the `reason`."""

    def __init__(self, path: Path, reason: str) -> None:
        # Both are passed on, so that the error can be pickled by a worker process.
        super().__init__(path, reason)
        self.path, self.reason = path, reason

    def __str__(self) -> str:
        return f"{self.path}: {self.reason}"
