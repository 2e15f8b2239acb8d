"""Recognising data that two scans have in common, and which must not count twice."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from haloscope.pipeline.scan import Scan

# The columns of a log that hold a hash of each spectrum, of its mirror image and of its samples.
_HASHES = ("content_mark", "mirror_mark", "series_mark")


def same_data(first: Scan, second: Scan) -> bool:
    """Say whether two scans have any data in common, by the hashes of their spectra or files."""
    logs = first.log, second.log
    files = first.provenance.inputs, second.provenance.inputs
    hashes = [name for name in _HASHES if all(name in log for log in logs)]
    if first.provenance.search == second.provenance.search:
        return True
    if _HASHES[0] in hashes:
        return any(np.intersect1d(*(log[name].value for log in logs)).size for name in hashes)
    # Format version 1 has no hashes of spectra. One common file among many may be only a log.
    common = set(files[0].values()) & set(files[1].values())
    return len(common) > 1 or len(common) == min(map(len, files)) == 1


def sharing_data(parts: Sequence[Scan]) -> Iterator[tuple[int, int]]:
    """Yield the numbers of each two scans with data in common, the lower first.

    Only scans with an equal hash are compared, so the time is in proportion to their number.
    """
    by_files = any(_HASHES[0] not in part.log for part in parts)
    holders: defaultdict[object, list[int]] = defaultdict(list)
    for number, part in enumerate(parts):
        log, record = part.log, part.provenance
        keys = {record.search, *(record.inputs.values() if by_files else ())}
        keys.update(*(log[name].value.tolist() for name in _HASHES if name in log))
        for other in sorted({other for key in keys for other in holders[key]}):
            if same_data(parts[other], part):
                yield other, number
        for key in keys:
            holders[key].append(number)
