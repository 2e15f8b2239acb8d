"""A batched Savitzky-Golay filter that ignores masked bins.

The kernel comes from a Legendre basis made orthonormal by QR. Powers of the bin number, which
scipy's filter uses, lose all precision at windows like 1001 bins and degree 10.

Masked bins are filled from a local least-squares polynomial through the good bins, and the
filled spectra are convolved by FFT. A gap too wide to bridge splits its spectrum in two. Every
step reproduces a polynomial of the filter's degree exactly.

The filter is limited by memory bandwidth, so block matrix products, paired complex FFTs and
overlap-save are no faster. A compiled kernel would be, but every run would pay to load it.
"""

from collections import defaultdict
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.intervals import intervals, rows_with_intervals

_FFT_ROWS = 32


@lru_cache(maxsize=32)
def _basis(length: int, degree: int) -> Array:
    legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), degree)
    basis: Array = np.linalg.qr(legendre)[0]
    basis.flags.writeable = False
    return basis


def kernel(half_width: int, degree: int) -> Array:
    """Return the filter's impulse response, of length 2 × `half_width` + 1."""
    basis = _basis(2 * half_width + 1, degree)
    return np.asarray(basis @ basis[half_width])


@lru_cache(maxsize=8)
def _transfer(half_width: int, degree: int, size: int, dtype: np.dtype) -> Array:
    """Return the kernel's transform, which is real, for each real and each imaginary part."""
    padded = np.pad(kernel(half_width, degree), (0, size - 2 * half_width - 1))
    return np.asarray(fft.rfft(np.roll(padded, -half_width)).real.repeat(2), dtype)


# OpenBLAS can raise a false "invalid value" flag in float32 products of five terms.
@np.errstate(invalid="ignore")
def smooth(values: Array, bad: Array, half_width: int, degree: int) -> Array:
    """Return the smoothed rows of `values`, ignoring the bins marked in `bad`.

    Within `half_width` of an end, or of a wide gap, the result is the polynomial fitted to the
    nearest whole window. It is NaN where too few good bins remain.
    """
    gap = max(4, round(2.5 * half_width / (degree + 1)))
    at_end = bad[:, : gap // 8 + 1].all(axis=1) | bad[:, -(gap // 8) - 1 :].all(axis=1)
    split: dict[tuple[tuple[int, int], ...], list[int]] = defaultdict(list)
    for row in np.union1d(rows_with_intervals(bad, gap), np.flatnonzero(at_end)):
        if gaps := _wide_gaps(bad[row], gap):
            split[gaps].append(row)
    if not split:
        return _smooth_whole(values, bad, half_width, degree)
    smoothed = np.empty_like(values)
    whole = np.setdiff1d(np.arange(len(values)), np.concatenate(list(split.values())))
    if whole.size:
        smoothed[whole] = _smooth_whole(values[whole], bad[whole], half_width, degree)
    for gaps, rows in split.items():
        smoothed[rows] = _smooth_pieces(values[rows], bad[rows], gaps, half_width, degree)
    return smoothed


def _wide_gaps(bad: Array, gap: int) -> tuple[tuple[int, int], ...]:
    return tuple(
        (start, stop)
        for start, stop in intervals(bad, gap // 8 + 1)
        if start == 0 or stop == len(bad) or stop - start >= gap
    )


def _smooth_pieces(
    values: Array, bad: Array, gaps: tuple[tuple[int, int], ...], half_width: int, degree: int
) -> Array:
    """Smooth between the gaps, and draw straight lines across them."""
    smoothed = np.full_like(values, np.nan)
    edges = [0, *(edge for gap in gaps for edge in gap), values.shape[1]]
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        if stop - start > max(half_width, degree + 1, 4):
            piece = slice(start, stop)
            smoothed[:, piece] = _smooth_whole(values[:, piece], bad[:, piece], half_width, degree)
    known = np.flatnonzero(np.isfinite(smoothed[0]))
    if known.size:
        inside = np.concatenate([np.arange(*gap) for gap in gaps])
        for row in smoothed:
            row[inside] = np.interp(inside, known, row[known])
    return smoothed


def _fast_length(bins: int) -> int:
    """Return an FFT length with few odd factors, which beats the nearest smooth number."""
    return min(odd << (-(-bins // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25))


def _smooth_whole(values: Array, bad: Array, half_width: int, degree: int) -> Array:
    bins = values.shape[1]
    length = min(2 * half_width + 1, bins)
    basis = _basis(length, min(degree, length - 1))
    size = _fast_length(bins)
    # Working about a typical value keeps float32 rounding far below the noise.
    level = values[np.arange(len(values)), bad.argmin(axis=1)][:, None]
    padded = np.empty((len(values), size), values.dtype)
    padded[:, bins:] = 0
    data = np.subtract(values, level, out=padded[:, :bins])
    if bad.any():
        _fill(padded, bad, half_width, degree)
    basis = basis.astype(values.dtype)
    if length == bins:
        return np.asarray(data @ basis @ basis.T + level)
    low = data[:, :length] @ basis @ basis[:half_width].T
    high = data[:, -length:] @ basis @ basis[-half_width:].T
    transfer = _transfer(half_width, degree, size, values.dtype)
    # A few rows at a time stay in the processor's cache from one transform to the other.
    for first in range(0, len(padded), _FFT_ROWS):
        rows = slice(first, first + _FFT_ROWS)
        spectrum = fft.rfft(padded[rows])
        spectrum.view(values.dtype)[:] *= transfer
        np.add(fft.irfft(spectrum, size, overwrite_x=True), level[rows], out=padded[rows])
    data[:, :half_width] = low + level
    data[:, -half_width:] = high + level
    return np.asarray(data)


def _window_sums(rows: Array, stride: int, degree: int, functions: Array) -> Array:
    """Return each function's sum against each row in each window: (windows, rows, functions).

    The functions are polynomials of `degree`, so a few moments of each cell give their sums.
    """
    cells, cell = rows.shape[1] // stride, _basis(stride, min(degree, stride - 1))
    in_cells = rows[:, : cells * stride].reshape(-1, cells, stride).transpose(1, 2, 0)
    terms, moments = cell.shape[1], (cell.T.astype(rows.dtype) @ in_cells).astype(float)
    windows = sliding_window_view(moments.reshape(-1, len(rows)), 5 * terms, axis=0)[::terms]
    from_moments = (cell.T @ functions.reshape(5, stride, -1)).reshape(5 * terms, -1)
    last = rows[:, -len(functions) :] @ functions.astype(rows.dtype)
    return np.concatenate([windows @ from_moments, last[None]])


@lru_cache(maxsize=4)
def _normal_equations(
    mask: bytes, stride: int, degree: int, dtype: np.dtype
) -> tuple[Array, Array, Array]:
    """Return the basis's products, and each window's normal matrix and its inverse."""
    basis, terms = _basis(5 * stride, degree), degree + 1
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    lost = _window_sums(np.frombuffer(mask, bool)[None].astype(float), stride, 2 * degree, products)
    # The ridge only matters where a window has fewer good bins than the polynomial has terms.
    normal = np.eye(terms) * (1 + 4 * float(np.finfo(dtype).eps)) - lost.reshape(-1, terms, terms)
    return products, normal, np.linalg.inv(normal)


def _fill(padded: Array, bad: Array, half_width: int, degree: int) -> None:
    """Replace the bad bins of contiguous rows by a polynomial fitted to a nearby window.

    Windows are five cells long, and one begins at each cell. Rows with the same bad bins in a
    window share its normal equations, so a mask common to the batch costs no fit per row.
    """
    bins = bad.shape[1]
    stride = min(-(-(2 * half_width + 1) // 5), bins // 5)
    length, cells = 5 * stride, bins // stride
    basis = _basis(length, min(degree, length - 1))
    terms = basis.shape[1]
    starts = np.append(stride * np.arange(cells - 4), bins - length)

    common = np.asarray(bad.all(axis=0))
    rows, columns = np.divmod(np.flatnonzero(bad != common), bins)
    # Indexing the flat array is several times quicker than indexing columns, or using the mask.
    data, flat, shared = padded[:, :bins], padded.reshape(-1), np.flatnonzero(common)
    places = np.arange(0, padded.size, padded.shape[1])[:, None] + shared
    flat[places] = data[rows, columns] = 0
    moments = _window_sums(data, stride, terms - 1, basis)
    products, normal, inverse = _normal_equations(common.tobytes(), stride, terms - 1, data.dtype)
    coefficients = moments @ inverse

    if rows.size:
        first = np.searchsorted(starts, columns - length, side="right")
        count = np.searchsorted(starts, columns, side="right") - first
        entry = np.repeat(np.arange(rows.size), count)
        window = first[entry] + np.arange(entry.size) - np.repeat(np.cumsum(count) - count, count)
        pair = window * len(data) + rows[entry]
        order = np.argsort(pair, kind="stable")
        pairs, begins = np.unique(pair[order], return_index=True)
        lost = np.add.reduceat(products.take((columns[entry] - starts[window])[order], 0), begins)
        at = np.divmod(pairs, len(data))
        own = normal[at[0]] - lost.reshape(-1, terms, terms)
        coefficients[at] = np.linalg.solve(own, moments[at][..., None])[..., 0]

    def nearest(columns: Array) -> tuple[Array, Array]:
        window = np.clip(np.rint((columns - length // 2) / stride), 0, len(starts) - 1).astype(int)
        return window, basis[columns - starts[window]]

    window, terms_at = nearest(columns)
    data[rows, columns] = np.einsum("mp,mp->m", coefficients[window, rows], terms_at)
    window, terms_at = nearest(shared)
    # The common bins are laid out in a table by window, so that one product fills all the rows.
    slot = np.arange(len(shared)) - np.searchsorted(window, window)
    table = np.zeros((len(starts), slot.max(initial=0) + 1, terms), data.dtype)
    table[window, slot] = terms_at
    flat[places] = (table @ coefficients.astype(data.dtype).swapaxes(1, 2))[window, slot].T.copy()
