"""The base of the readers whose data are a table that names a file in each row."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import ClassVar

import attrs

from haloscope.basics.parallel.executor import Executor
from haloscope.data.concatenation import join_runs, resolve_axes
from haloscope.data.formats.folders import distinct_paths
from haloscope.data.listings import Listing, completed, read_listing, read_listings, table_at
from haloscope.data.run import Run
from haloscope.framework.models import IdealSpectrometer, Reader, Spectrometer


class ListedReader(Reader):
    """A reader that keeps what the files hold apart from what their table says of them.

    `update` can then read each file once, and still take the table as it now stands.
    """

    # Whether a row that names no file counts as a spectrum, which is then cut.
    counts_empty_rows: ClassVar[bool] = True

    @abstractmethod
    def read_files(self, listing: Listing, spectrometer: Spectrometer, executor: Executor) -> Run:
        """Return a spectrum for each row, with no value from the table in its log."""

    @abstractmethod
    def with_rows(self, run: Run, listing: Listing) -> Run:
        """Return the spectra of `read_files` with the table's values."""

    def read(self, paths: Sequence[Path]) -> Run:
        return self.read_with(paths, IdealSpectrometer(), Executor())

    def read_with(
        self, paths: Sequence[Path], spectrometer: Spectrometer, executor: Executor
    ) -> Run:
        listings = read_listings(paths, executor)
        return join_runs([self._read_rows(own, spectrometer, executor) for own in listings])

    def by_file(
        self, paths: Sequence[Path], spectrometer: Spectrometer, executor: Executor
    ) -> dict[Path, Callable[[], Run]]:
        def read(listing: Listing, row: int) -> Run:
            return self._read_rows(completed(listing.take([row]), executor), spectrometer, executor)

        return {
            file: partial(read, listing, row)
            for listing in map(read_listing, map(table_at, paths))
            for row, file in enumerate(listing.files)
            if file
        }

    def _read_rows(self, listing: Listing, spectrometer: Spectrometer, executor: Executor) -> Run:
        if not self.counts_empty_rows:
            listing = listing.take([row for row, file in enumerate(listing.files) if file])
        return self.with_rows(self.read_files(listing, spectrometer, executor), listing)


def labelled(run: Run, listing: Listing, notes: Sequence[str] = ()) -> Run:
    """Return a run with a listing's names, files and notes, and with its axes worked out."""
    origin = attrs.evolve(
        run.origin,
        name=listing.path.name,
        files=distinct_paths([*listing.inputs, *run.origin.files]),
        notes=(*listing.notes, *notes),
    )
    sources = tuple(str(file or "") for file in listing.files)
    return resolve_axes(
        attrs.evolve(run, labels=tuple(listing.places), sources=sources, origin=origin)
    )
