"""Time series on disk: raw binary, ``.npy`` or a dataset of an HDF5 file."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import attrs
import h5py
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.arrays.containers import open_container
from haloscope.data.formats.arrays.on_disk import StoredArray, map_npy
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.formats.native import hdf5

# Each format's type of number, and how many numbers make a sample: one, or I and then Q.
FORMATS = {
    "int8": ("i1", 1),
    "int16": ("<i2", 1),
    "float32": ("<f4", 1),
    "iq-int8": ("i1", 2),
    "iq-int16": ("<i2", 2),
    "complex64": ("<f4", 2),
}
# An array with no more numbers than this is a file's settings, and not its samples.
_TOO_SHORT = 64
# Two series of noise never begin with this many equal samples.
_HASHED_SAMPLES = 4096


@attrs.frozen(kw_only=True)
class Series:
    """`count` samples, each of `width` numbers of type `dtype`.

    They are contiguous in the file from byte `offset`, or else in its HDF5 `dataset`.
    """

    path: Path
    state: tuple[int, ...]
    dtype: np.dtype
    width: int
    count: int
    offset: int | None
    dataset: str = ""

    @contextmanager
    def opened(self) -> Iterator[Callable[[int, Array], None]]:
        """Yield a function that fills a flat array with the numbers from a given sample on."""
        check_unchanged(self.path, self.state)
        if self.offset is None:
            with hdf5.open_file(self.path) as file:
                data = file[self.dataset]
                yield lambda first, into: self._from_dataset(data, first, into)
            return
        start, size = self.offset, self.width * self.dtype.itemsize
        with self.path.open("rb", buffering=0) as raw:

            def fill(first: int, into: Array) -> None:
                raw.seek(start + first * size)
                if raw.readinto(into.view(np.uint8).data) != into.nbytes:
                    raise InputError(f"{self.path}: the file is truncated")

            yield fill

    def _from_dataset(self, data: h5py.Dataset, first: int, into: Array) -> None:
        axis = int(np.argmax(data.shape))
        each, stored = into.itemsize * self.width, data.nbytes // data.shape[axis]
        rows = slice(first * each // stored, (first * each + into.nbytes) // stored)
        try:
            into[:] = data[(slice(None),) * axis + (rows,)].ravel().view(self.dtype)
        except OSError as error:
            raise InputError(f"{self.path}: {self.dataset!r} is damaged: {error}") from None


def open_series(
    path: Path, form: str | None, skip: int, wanted: int | None, dataset: str | None
) -> Series:
    """Describe the samples in a file, of which at most `wanted` are to be read.

    The format is recognised from the content. Only raw binary needs a `form`, or can `skip` bytes.
    """
    with path.open("rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    offset: int | None
    if not (is_npy or h5py.is_hdf5(path)):
        name, offset = "", skip
        dtype, width, count = _open_raw(path, form, skip, wanted)
    elif skip:
        raise InputError(f"{path}: it says where its samples begin; remove reader.skip_bytes")
    else:
        name, stored, shape, offset = _open_npy(path) if is_npy else _open_hdf5(path, dataset)
        dtype, width, count = _sample_layout(path, stored, shape, form)
    if wanted is not None and wanted > count:
        raise InputError(
            f"{path}: it holds {count:,} samples, but reader.samples is {wanted:,}; the file is "
            "truncated, or reader.format is wrong"
        )
    return Series(
        path=path.absolute(),
        state=file_state(path),
        dtype=dtype,
        width=width,
        count=wanted or count,
        offset=offset,
        dataset=name,
    )


def _open_raw(
    path: Path, form: str | None, skip: int, wanted: int | None
) -> tuple[np.dtype, int, int]:
    if form is None:
        raise InputError(f"{path}: raw binary needs reader.format: {', '.join(FORMATS)}")
    dtype, width = np.dtype(FORMATS[form][0]), FORMATS[form][1]
    size = max(path.stat().st_size - skip, 0)
    count, remainder = divmod(size, dtype.itemsize * width)
    if remainder and wanted is None:
        raise InputError(
            f"{path}: {size:,} bytes are not a whole number of {form} samples. The file is "
            "truncated, or reader.format or reader.skip_bytes is wrong; if other bytes follow the "
            "samples, give reader.samples"
        )
    return dtype, width, count


def _open_npy(path: Path) -> tuple[str, np.dtype, tuple[int, ...], int | None]:
    mapped = map_npy(path)
    shape = mapped.shape if mapped.flags.c_contiguous else mapped.shape[::-1]
    return "", mapped.dtype, shape, mapped.offset


def _open_hdf5(path: Path, name: str | None) -> tuple[str, np.dtype, tuple[int, ...], int | None]:
    with open_container(path) as entries:
        long = [key for key, e in entries.items() if e.stream and np.prod(e.shape) > _TOO_SHORT]
    chosen = [key for key in long if name is None or key == name.strip("/")]
    if len(chosen) != 1:
        raise InputError(
            f"{path}: name the dataset that holds the samples with reader.dataset; the likely "
            f"ones are: {', '.join(long[:10]) or 'none'}"
        )
    with hdf5.open_file(path) as file:
        stored = StoredArray.in_hdf5(path, chosen[0], file[chosen[0]])
    return stored.name, stored.dtype, stored.shape, stored.offset


def _sample_layout(
    path: Path, stored: np.dtype, shape: tuple[int, ...], form: str | None
) -> tuple[np.dtype, int, int]:
    """Return the type, width and count of an array's samples, if it agrees with `form`."""
    axes = [size for size in shape if size != 1]
    iq_pairs = axes[1:] == [2] and stored.kind != "c"
    if stored.kind not in "ifc" or (len(axes) > 1 and not iq_pairs):
        raise InputError(
            f"{path}: samples are signed numbers of shape (samples,), or (samples, 2) for I and Q, "
            f"not {stored} of shape {shape}"
        )
    dtype = np.empty(0, stored).real.dtype
    width = 2 if stored.kind == "c" or iq_pairs else 1
    numbers = int(np.prod(shape)) * stored.itemsize // dtype.itemsize
    if form is not None:
        given, given_width = np.dtype(FORMATS[form][0]), FORMATS[form][1]
        alike = given.kind == dtype.kind and (given.kind == "f" or given.itemsize == dtype.itemsize)
        if not alike or given_width < width or numbers % given_width:
            raise InputError(
                f"{path}: it holds {stored} of shape {shape}, but reader.format is {form}"
            )
        width = given_width
    return dtype, width, numbers // width


def series_hash(series: Series) -> float:
    """Return a hash of a series' first samples, as a number for the log; NaN if all are equal."""
    head = np.empty(min(series.count, _HASHED_SAMPLES) * series.width, series.dtype)
    with series.opened() as fill:
        fill(0, head)
    digest = hashlib.blake2b(head.astype("<f4").tobytes(), digest_size=6).digest()
    return float(int.from_bytes(digest)) if (head != head[0]).any() else np.nan
