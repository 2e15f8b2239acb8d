"""What baseline removal does to a signal and to the noise, to first order.

Let z be the combined spectrum in units of its nominal σ. Baseline removal turns a signal s into
(1 − K)s and the noise covariance into 1 − C. Each of K and C is a kernel, the same at every
frequency, plus a local part: the sum over fitted spectra of their projections QQᵀ, kept as means
over pairs of cells. None of this depends on the lineshape, so ξ and η follow for any search.
"""

import attrs
import numpy as np
from scipy import fft

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.data.folding import FOLDED
from haloscope.data.run import Spectra
from haloscope.framework.evaluation import estimate
from haloscope.framework.models import BaselineFilter, Convolution, Projection


@attrs.frozen(kw_only=True, eq=False)
class Response:
    """The response of baseline removal, as seen in the combined spectrum.

    Attributes
    ----------
    signal, noise
        The kernels of K and C, by lag in bins.
    local, cell
        The local part of both: ``local[c, lag]`` links cell c, of `cell` bins, with c + lag.
    local_mean
        The local part as a kernel, averaged over the scan.
    local_noise
        The factor on the local part of C: the power of the noise in smooth modes.
    """

    signal: Array = attrs.field(factory=lambda: np.zeros(1))
    noise: Array = attrs.field(factory=lambda: np.zeros(1))
    local: Array = attrs.field(factory=lambda: np.zeros((0, 0)))
    cell: int = 1
    local_mean: Array = attrs.field(factory=lambda: np.zeros(1))
    local_noise: float = 1.0

    @property
    def passed(self) -> Array:
        """The kernel of 1 − K, averaged over the scan."""
        return kernels.complement(kernels.add(self.signal, self.local_mean))

    @property
    def covariance(self) -> Array:
        """The kernel of 1 − C, averaged over the scan."""
        return kernels.complement(kernels.add(self.noise, self.local_noise * self.local_mean))

    def with_kernels(self, passed: Array, covariance: Array) -> "Response":
        """Return the response with these scan averages, and the same local departures."""
        return attrs.evolve(
            self,
            signal=kernels.add(kernels.complement(passed), -self.local_mean),
            noise=kernels.add(kernels.complement(covariance), -self.local_noise * self.local_mean),
        )

    def with_local_gain(self, gain: float) -> "Response":
        """Return the response with its local part as it is after a filter of this gain."""
        return attrs.evolve(
            self,
            local=gain * self.local,
            local_mean=gain * self.local_mean,
            local_noise=gain * self.local_noise,
        )

    def after(self, signal: Array, noise: Array) -> "Response":
        """Return the response with another step's K and C included."""
        return self.with_kernels(
            kernels.convolve(self.passed, kernels.complement(signal)),
            kernels.convolve(self.covariance, kernels.complement(noise)),
        )

    def local_losses(self, first: Array, weights: Array, line: Array) -> tuple[Array, Array]:
        """Return wᵀCw and wᵀKs of the local part, for rows that begin at grid bins `first`."""
        rows, span = weights.shape
        cells = span // self.cell + 2
        index = (first[:, None] + np.arange(span)) // self.cell - (first // self.cell)[:, None]
        index = (index + cells * np.arange(rows)[:, None]).ravel()
        w = np.bincount(index, weights.ravel(), rows * cells).reshape(rows, -1)
        s = np.bincount(index, line.ravel(), rows * cells).reshape(rows, -1)
        lower = np.clip((first // self.cell)[:, None] + np.arange(cells), 0, len(self.local) - 1)
        noise, signal = np.zeros((2, rows))
        for lag in range(min(cells, self.local.shape[1])):
            low, high = slice(0, cells - lag), slice(lag, cells)
            link = self.local[lower[:, low], lag] * (1 if lag else 0.5)
            noise += 2 * (link * w[:, low] * w[:, high]).sum(axis=1)
            signal += (link * (w[:, low] * s[:, high] + s[:, low] * w[:, high])).sum(axis=1)
        return self.local_noise * noise, signal


def from_convolution(stated: Convolution) -> Response:
    """Return the response of a filter with a kernel: C = K + Kᵀ − KKᵀ."""
    kernel = np.asarray(stated.kernel, float)[::-1]
    passed = kernels.complement(kernel)
    noise = kernels.complement(kernels.convolve(passed, passed[::-1]))
    return Response(signal=kernel, noise=noise)


def cell_layout(band: int) -> tuple[int, int]:
    """Return the bins in a cell, and the most cells that a band can touch."""
    cell = max(1, band // 128)
    return cell, (band + 2 * cell - 2) // cell


def fit_basis(fit: Projection, level: Array, bad: Array) -> Array:
    """Return Q, such that a fit takes QQᵀ of any fractional change in the good bins.

    For a free fit its columns are orthonormal. With priors, QQᵀ = J (JᵀJ + Σ⁻¹)⁻¹ Jᵀ.
    """
    if fit.precision is None:
        return _orthonormal(fit.jacobian, level, bad)
    with np.errstate(all="ignore"):
        slopes = fit.jacobian.swapaxes(1, 2) * np.where(bad | ~(level > 0), 0, 1 / level)[:, None]
    slopes[~np.isfinite(level).all(axis=1)] = 0
    normal = (slopes @ slopes.swapaxes(1, 2)).astype(float)
    # The ridge, at the precision of the sums, only matters where nearly all bins are masked.
    diagonal = np.einsum("spp->sp", normal)
    diagonal += fit.precision + 10 * np.finfo(slopes.dtype).eps * diagonal + TINY
    whitening = np.linalg.inv(np.linalg.cholesky(normal)).astype(slopes.dtype)
    return np.asarray((whitening @ slopes).swapaxes(1, 2))


def _orthonormal(jacobian: Array, level: Array, bad: Array) -> Array:
    with np.errstate(all="ignore"):
        relative = np.where(bad[..., None], 0.0, jacobian / level[..., None].astype(float))
    relative[~np.isfinite(relative)] = 0
    norm = np.linalg.norm(relative, axis=1, keepdims=True)
    basis, strength, _ = np.linalg.svd(relative / np.where(norm > 0, norm, 1), full_matrices=False)
    return np.asarray(basis * (strength > 1e-12)[:, None, :])


def projection_sums(weighted_basis: Array, position: Array) -> tuple[int, Array]:
    """Return the first cell touched and Σ (AQ)(AQ)ᵀ by cell and lag, A being the sensitivity."""
    _, band, terms = weighted_basis.shape
    cell, cells = cell_layout(band)
    first = int(position.min()) // cell
    sums = np.zeros((int(position.max()) // cell - first + cells, cells))
    # Spectra that begin within half a band of each other share one matrix product.
    group, span = (position // cell - first) // max(cells // 2, 1), cells + cells // 2
    for number in np.unique(group):
        rows = np.flatnonzero(group == number)
        lowest = int(position[rows].min()) // cell
        summed = np.zeros((span, len(rows), terms))
        for column, row in enumerate(rows.tolist()):
            at, inside = divmod(int(position[row]), cell)
            starts = np.maximum(np.arange(-inside, band, cell), 0)
            own = np.add.reduceat(weighted_basis[row], starts)
            summed[at - lowest :][: len(starts), column] = own
        flat = summed.reshape(span, -1)
        products = np.pad(flat @ flat.T, ((0, 0), (0, cells)))
        by_lag = np.lib.stride_tricks.sliding_window_view(products.ravel(), cells)
        target = sums[lowest - first :][:span]
        target += by_lag[:: span + cells + 1][: len(target)]
    return first, sums


def pair_weights(weight: Array, band: int, cells: int) -> Array:
    """Return Σ√weight in each cell, times that in the cell at each lag."""
    cell, lags = cell_layout(band)
    root = np.pad(np.sqrt(weight), (0, (cells + lags) * cell - len(weight)))
    root = root.reshape(-1, cell).sum(axis=1)
    return np.asarray(
        root[:cells, None] * np.lib.stride_tricks.sliding_window_view(root, lags)[:-1]
    )


def from_projections(sums: Array, weight: Array, band: int) -> Response:
    """Return the response of fits, from `projection_sums` and Σ1/σ² over the whole grid."""
    (cell, lags), norm = cell_layout(band), pair_weights(weight, band, len(sums))
    local = np.divide(sums, norm, out=np.zeros_like(sums), where=norm > 0)
    mean = sums.sum(axis=0) / norm[:, 0].sum()
    lag = np.abs(np.arange(-lags * cell, lags * cell + 1)) / cell
    local_mean = np.interp(lag, np.arange(lags), mean, 0, 0)
    return Response(local=_sharpened(local, cell), cell=cell, local_mean=local_mean)


def _sharpened(local: Array, cell: int) -> Array:
    """Undo, to second order, the blur of taking the fit and the signal as constant in each cell.

    That blur would hide several per cent of what the fit to a narrow cavity takes.
    """
    # One more lag on each side: that of −1 links a cell to the one below it.
    wide = np.pad(local, 1)
    wide[1:, 0] = wide[:-1, 2]
    correction = np.zeros_like(local)
    for low, high in ((wide[1:-1, :-2], wide[1:-1, 2:]), (wide[:-2, 2:], wide[2:, :-2])):
        correction += np.where(low * high != 0, low + high - 2 * local, 0)
    return np.asarray(local - (1 - cell**-2.0) / 12 * correction * (local != 0))


def measure_response(baseline: BaselineFilter, smooth: Spectra, weight: Array) -> Response:
    """Measure a filter's response by adding seeded noise to smooth spectra.

    The result is an average over the spectra's bins, weighted by `weight`.
    """
    # The two halves of a folded spectrum are one, and each responds as a plain spectrum does.
    smooth = attrs.evolve(smooth, log=smooth.log.without(FOLDED))
    count, bins = smooth.power.shape
    smooth = attrs.evolve(smooth, power=smooth.power.astype(float), bad=np.zeros_like(smooth.bad))
    sigma, size = smooth.sigma[:, None], fft.next_fast_len(2 * bins, real=True)
    quiet = estimate(baseline, smooth).level
    repeats = int(np.clip(2_000_000 // (count * bins), 1, max(1, 4000 // count)))
    random, spectra = np.random.default_rng(0), np.zeros((2, size // 2 + 1), complex)
    for _ in range(repeats):
        noise = random.standard_normal((count, bins))
        noisy = attrs.evolve(smooth, power=smooth.power * (1 + sigma * noise))
        moved = np.nan_to_num((estimate(baseline, noisy).level / quiet - 1) / sigma)
        weighted = fft.rfft(moved * weight, size).conj()
        spectra += [(weighted * fft.rfft(x, size)).sum(axis=0) for x in (noise, moved)]
    lags = np.arange(1 - bins, bins)
    signal, both = fft.irfft(spectra, size)[:, lags] / (repeats * weight.sum())
    return Response(signal=signal, noise=signal + signal[::-1] - (both + both[::-1]) / 2)


def single_response(baseline: BaselineFilter, smooth: Spectra, snr: Array, buffer: int) -> Response:
    """Return a filter's response in one smooth spectrum, whose band has this `snr` in each bin."""
    found = estimate(baseline, smooth)
    if isinstance(found.response, Convolution):
        return from_convolution(found.response)
    if found.response is None:
        return measure_response(baseline, smooth, np.pad(snr**2, buffer)[None])
    basis = fit_basis(found.response, found.level, smooth.bad)
    basis = basis[:, buffer : buffer + len(snr)]
    sums = projection_sums(basis * snr[:, None], np.zeros(1, int))[1]
    return from_projections(sums, snr**2, len(snr))
