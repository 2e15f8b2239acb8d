"""Time series on disk: raw binary, arrays, or files that describe their own samples."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import attrs
import h5py
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.display import counted
from haloscope.basics.errors import InputError
from haloscope.data.formats.arrays.containers import open_container
from haloscope.data.formats.arrays.on_disk import StoredArray, map_npy
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.formats.native import hdf5
from haloscope.data.formats.signatures import NPY, TDMS, WAV, format_name, its_format
from haloscope.data.formats.tables import is_container
from haloscope.data.timeseries.described import (
    TOO_SHORT,
    Recording,
    as_recording,
    is_sigmf,
    one_dataset,
    read_in_memory,
    read_sigmf,
    read_tdms,
    read_text_samples,
    read_wav,
    sigmf_data,
)

# Each format's type of number, and how many numbers make a sample: one, or I and then Q.
FORMATS = {
    "int8": ("i1", 1),
    "int16": ("<i2", 1),
    "uint8": ("u1", 1),
    "uint16": ("<u2", 1),
    "float32": ("<f4", 1),
    "text": ("<f8", 1),
    "iq-int8": ("i1", 2),
    "iq-int16": ("<i2", 2),
    "iq-uint8": ("u1", 2),
    "iq-uint16": ("<u2", 2),
    "iq-text": ("<f8", 2),
    "complex64": ("<f4", 2),
}
# Two series of noise never begin with this many equal samples.
_HASHED_SAMPLES = 4096


@attrs.frozen(kw_only=True)
class Series:
    """`count` samples, each of `width` numbers of type `dtype`.

    The file holds them from byte `offset`, or else in its HDF5 `dataset`, or else `load` reads them
    whole. They are the `channel`, counted from 0, of several interleaved `channels`. Numbers that
    are `unsigned` in the file are shifted by half their range. `rate` and `centre` are the sample
    rate and the centre frequency in Hz, where the file states them. `linked` are any other files
    that hold or describe the samples.
    """

    path: Path
    state: tuple[int, ...]
    dtype: np.dtype
    width: int
    count: int
    offset: int | None
    dataset: str = ""
    load: Callable[[], Recording] | None = None
    channels: int = 1
    channel: int = 0
    unsigned: bool = False
    rate: float | None = None
    centre: float | None = None
    linked: tuple[Path, ...] = ()

    @contextmanager
    def opened(self) -> Iterator[Callable[[int, Array], None]]:
        """Yield a function that fills a flat array with the numbers from a given sample on."""
        check_unchanged(self.path, self.state)
        with self._all_channels() as fill_all:

            def fill(first: int, into: Array) -> None:
                if self.channels == 1:
                    fill_all(first, into)
                else:
                    fill_all(first, frames := np.empty(len(into) * self.channels, self.dtype))
                    into[:] = frames.reshape(-1, self.channels, self.width)[:, self.channel].ravel()
                if self.unsigned:
                    into ^= np.iinfo(self.dtype).min

            yield fill

    @contextmanager
    def _all_channels(self) -> Iterator[Callable[[int, Array], None]]:
        frame = self.width * self.channels
        if self.load is not None:
            numbers = _loaded(self.load, self.state).view(self.dtype)
            yield lambda first, into: np.copyto(into, numbers[first * frame :][: len(into)])
            return
        if self.offset is None:
            with hdf5.open_file(self.path) as file:
                data = file[self.dataset]
                yield lambda first, into: self._from_dataset(data, first, into)
            return
        start, size = self.offset, frame * self.dtype.itemsize
        with self.path.open("rb", buffering=0) as raw:

            def fill(first: int, into: Array) -> None:
                raw.seek(start + first * size)
                if raw.readinto(into.view(np.uint8).data) != into.nbytes:
                    raise InputError(f"{self.path}: the file is truncated")

            yield fill

    def _from_dataset(self, data: h5py.Dataset, first: int, into: Array) -> None:
        axis = int(np.argmax(data.shape))
        each, stored = into.itemsize * self.width * self.channels, data.nbytes // data.shape[axis]
        rows = slice(first * each // stored, (first * each + into.nbytes) // stored)
        try:
            into[:] = data[(slice(None),) * axis + (rows,)].ravel().view(self.dtype)
        except OSError as error:
            raise InputError(f"{self.path}: {self.dataset!r} is damaged: {error}") from None


@lru_cache(maxsize=2)
def _loaded(load: Callable[[], Recording], state: tuple[int, ...]) -> Array:
    """Return a file's numbers, which are kept for the tasks that follow on the same file."""
    return np.ascontiguousarray(load().values).ravel()


@attrs.frozen(kw_only=True)
class Layout:
    """What a spec says of its files of samples, as in `SampleReader`."""

    format: str | None = None
    skip_bytes: int = 0
    samples: int | None = None
    dataset: str | None = None
    channels: int | None = None
    channel: int | None = None


def open_series(path: Path, given: Layout) -> Series:
    """Describe the samples in a file. Its content shows its format, where it can."""
    path = sigmf_data(path)
    read, kind = _reader_of(path, given), format_name(path)
    found: dict[str, Any] = {}
    if read is None and not h5py.is_hdf5(path):
        stored, shape = _open_raw(path, given)
        found["offset"] = given.skip_bytes
    elif given.skip_bytes:
        raise InputError(f"{path}: it says where its samples begin; remove reader.skip_bytes")
    elif read is None:
        array = _open_hdf5(path, given.dataset)
        stored, shape = array.dtype, tuple(size for size in array.shape if size != 1)
        if stored.kind == "c" or stored.names == ("real", "imag"):
            stored, shape = (
                stored[0] if stored.names else np.empty(0, stored).real.dtype,
                (*(*shape, 1)[:2], 2),
            )
        found |= {"offset": array.offset, "dataset": array.name, "linked": array.files}
    else:
        values, offset, rate, centre = read()
        stored, shape = values.dtype, values.shape
        found |= {
            "offset": offset,
            "load": read if offset is None else None,
            "rate": rate,
            "centre": centre,
            "linked": (path.with_suffix(".sigmf-meta"),) if is_sigmf(path) else (),
        }
    is_array = kind == NPY or h5py.is_hdf5(path) or is_container(path)
    count, channels, width = _sample_layout(path, stored, shape, given, pairs_are_iq=is_array)
    if given.samples is not None and given.samples > count:
        raise InputError(
            f"{path}: it holds {count:,} samples, but reader.samples is {given.samples:,}; the "
            "file is truncated, or reader.format is wrong"
        )
    if (given.channel is None and channels > 1) or (given.channel or 0) >= channels:
        pair = ', or give a format such as "iq-int16" if they are I and Q' * (channels == 2 > width)
        raise InputError(
            f"{path}: it has {counted(channels, 'channel')}; choose one with reader.channel, "
            f"counted from 0{pair}"
        )
    return Series(
        path=path.absolute(),
        state=file_state(path),
        dtype=np.dtype(stored.str.replace("u", "i")),
        unsigned=stored.kind == "u",
        width=width,
        count=given.samples or count,
        channels=channels,
        channel=given.channel or 0,
        **found,
    )


def _reader_of(path: Path, given: Layout) -> Callable[[], Recording] | None:
    """Return what reads a file that describes itself; None for raw binary and for HDF5."""
    path, kind = path.absolute(), format_name(path)
    if is_sigmf(path) or kind in (WAV, NPY):
        return partial(
            read_sigmf if is_sigmf(path) else read_wav if kind == WAV else _read_npy, path
        )
    if kind == TDMS:
        return partial(read_tdms, path, given.dataset)
    if is_container(path) and not h5py.is_hdf5(path):
        return partial(read_in_memory, path, given.dataset)
    return partial(read_text_samples, path) if (given.format or "").endswith("text") else None


def _open_raw(path: Path, given: Layout) -> tuple[np.dtype, tuple[int, ...]]:
    if (form := given.format) is None:
        raise InputError(
            f"{path}: raw binary needs reader.format: {', '.join(FORMATS)}{its_format(path)}"
        )
    dtype, frame = np.dtype(FORMATS[form][0]), (given.channels or 1, FORMATS[form][1])
    size = max(path.stat().st_size - given.skip_bytes, 0)
    count, remainder = divmod(size, dtype.itemsize * frame[0] * frame[1])
    if remainder and given.samples is None:
        raise InputError(
            f"{path}: {size:,} bytes are not a whole number of {form} samples. The file is "
            "truncated, or reader.format or reader.skip_bytes is wrong; if other bytes follow the "
            "samples, give reader.samples"
        )
    return dtype, (count, *frame)


def _read_npy(path: Path) -> Recording:
    mapped = map_npy(path)
    if mapped.ndim == 0 or mapped.squeeze().ndim > 2:
        raise InputError(f"{path}: samples cannot have the shape {mapped.shape}")
    values = np.atleast_2d(mapped.squeeze())
    values = values if len(values) > values.shape[1] else values.T
    if not values.flags.c_contiguous:
        return as_recording(values)
    if values.dtype.kind == "c":
        values = values[..., None].view(values.real.dtype)
    return Recording(values, mapped.offset)


def _open_hdf5(path: Path, name: str | None) -> StoredArray:
    with open_container(path) as entries:
        name = one_dataset(
            [
                key
                for key, e in entries.items()
                if np.prod(e.shape) > TOO_SHORT and (e.stream or e.dtype.kind == "c")
            ],
            name,
        )
    with hdf5.open_file(path) as file:
        return StoredArray.in_hdf5(path, name, file[name])


def _sample_layout(
    path: Path, stored: np.dtype, shape: tuple[int, ...], given: Layout, *, pairs_are_iq: bool
) -> tuple[int, int, int]:
    """Return the samples, the channels and the numbers in a sample, if they agree with the spec.

    With `pairs_are_iq`, two columns are I and Q unless a channel is chosen.
    """
    count, channels, width = (*shape, 1, 1)[:3]
    if stored.kind not in "iuf" or len(shape) > 3 or width > 2 or channels > count:
        raise InputError(
            f"{path}: samples are numbers of shape (samples,), or (samples, 2) for I and Q, not "
            f"{stored} of shape {shape}"
        )
    wanted = 2 if pairs_are_iq and channels == 2 and given.channel is None else width
    if given.format is not None:
        dtype, stated = np.dtype(FORMATS[given.format][0]), FORMATS[given.format][1]
        alike = dtype.kind == stored.kind and (
            dtype.kind == "f" or dtype.itemsize == stored.itemsize
        )
        if not alike or stated < wanted or count * channels * width % stated:
            raise InputError(
                f"{path}: it holds {stored} of shape {shape}, but reader.format is {given.format}"
            )
        wanted = stated
    if wanted > width:
        count, channels = (count, channels // 2) if channels % 2 == 0 else (count // 2, channels)
    if channels == 1 and given.channels:
        count, channels = count // given.channels, given.channels
    return count, channels, wanted


def series_hash(series: Series) -> float:
    """Return a hash of a series' first samples, as a number for the log; NaN if all are equal."""
    head = np.empty(min(series.count, _HASHED_SAMPLES) * series.width, series.dtype)
    with series.opened() as fill:
        fill(0, head)
    digest = hashlib.blake2b(head.astype("<f4").tobytes(), digest_size=6).digest()
    return float(int.from_bytes(digest)) if (head != head[0]).any() else np.nan
