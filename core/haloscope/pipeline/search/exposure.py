"""The exposure that each frequency had to a dark photon of fixed polarisation."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.spectra.monitors.orientation import as_matrices


def follows_the_earth(parts: Sequence[Scan]) -> bool:
    """Say whether every scan had the site and the times that its direction needs."""
    return all(part.bearings is not None for part in parts)


def senses_plane(part: Scan) -> bool:
    """Say whether a scan's detector takes the field across its axis, and not along it."""
    return bool(part.provenance.senses_plane)


def instant_exposure(plane: bool) -> Array:
    """Return the eigenvalues of an exposure in one direction; a random polarisation has 1s."""
    return np.array([0, 1.5, 1.5] if plane else [0, 0, 3.0])


def exposure_note(parts: Sequence[Scan]) -> str:
    """Say what a limit for a fixed polarisation takes the exposure to be."""
    if follows_the_earth(parts):
        return (
            "The limit for a fixed polarisation follows the Earth's rotation through each "
            "frequency's exposure."
        )
    return (
        "The limit for a fixed polarisation takes the safe value, that of a short exposure, in "
        "a scan with no [site] or no time column. Give both to follow the Earth's rotation."
    )


def exposure_of(parts: Sequence[Scan], grand: Grand) -> Array:
    """Return the eigenvalues of each grand bin's exposure, relative to a random polarisation.

    Each spectrum is weighted by its SNR². Where a scan's direction is unknown, all are taken to
    be the same, which is safe.
    """
    searched = {response.scan for response in grand.responses}

    def in_segment(segment: Grand) -> Array:
        # A scan has no part in another's segment. Any rescans follow the scans among the `parts`.
        elsewhere = searched - {
            response.scan for response in segment.responses or [segment.response()]
        }
        return _exposure_in([part for n, part in enumerate(parts) if n not in elsewhere], segment)

    return grand.by_segment(in_segment, instant_exposure(False))


def _exposure_in(parts: Sequence[Scan], grand: Grand) -> Array:
    frequency, size = grand.frequency, len(grand.snr)
    total, (along, unknown) = np.zeros((size, 3, 3)), np.zeros((2, size), bool)
    for part in parts:
        spanned = part.spans(frequency)
        along |= spanned & (not senses_plane(part))
        if part.bearings is None:
            unknown |= spanned
        elif spanned.any():
            total += _weighted_exposure(part, grand)
    plane = ~along & any(map(senses_plane, parts))
    found = np.where(plane[:, None], instant_exposure(True), instant_exposure(False))
    weight = np.trace(total, axis1=1, axis2=2) / 3
    known = (weight > 0) & ~unknown
    found[known] = np.maximum(np.linalg.eigvalsh(total[known] / weight[known, None, None]), 0)
    return found


def _weighted_exposure(part: Scan, grand: Grand) -> Array:
    """Return Σ SNR² T of a scan, under the line that each grand bin tests."""
    orientation, combined, window = part.bearings, part.combined, grand.window
    assert orientation is not None
    width, count = combined.grid.bin_width, orientation.axis.shape[1]
    first = round(float((orientation.start - combined.grid.start) / width))
    terms = orientation.axis * combined.weight[first : first + count] * width.to_value(u.Hz) ** 2
    centres = orientation.start + np.arange(count) * width
    position = ((centres - grand.start) / grand.step).to_value(u.one) + window.misalignment - 0.5
    size = len(grand.snr) + window.length - 1
    # A bin that is wider than the grand spectrum's is divided among the grand bins that it spans.
    pieces = int(np.ceil(float(width / grand.step) - 1e-6))
    blocks = np.zeros((len(terms), size))
    for shift in ((np.arange(pieces) + 0.5) / pieces - 0.5) * float(width / grand.step):
        block = np.floor(position + shift).astype(int)
        inside = (block >= 0) & (block < size)
        blocks += [np.bincount(block[inside], row[inside], size) / pieces for row in terms]
    along = as_matrices(np.array([np.correlate(row, grand.weights**2) for row in blocks]))
    across = np.trace(along, axis1=1, axis2=2)[:, None, None] * np.eye(3) - along
    return np.asarray(1.5 * across if senses_plane(part) else 3 * along)
