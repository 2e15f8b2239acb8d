"""The systematic errors that the scans of a search state."""

from collections.abc import Sequence

import numpy as np

from haloscope.framework.coupling import COUPLINGS
from haloscope.framework.systematics import snr_errors
from haloscope.pipeline.scan import Scan


def errors_of(part: Scan, *, dark_photon: bool = False) -> dict[str, float]:
    """Return each source's fractional error in one scan's SNR.

    The field's error cancels if an axion search is restated for a `dark_photon`.
    """
    spec, log = part.provenance.spec, part.log
    beta = float(np.median(log["coupling"].value[part.used])) if "coupling" in log else np.inf
    uses_magnet = COUPLINGS[spec["theory"].get("particle", "axion")].uses_magnet
    return snr_errors(spec, beta, uses_magnet=uses_magnet and not dark_photon)


def largest_errors(parts: Sequence[Scan], *, dark_photon: bool = False) -> dict[str, float]:
    """Return each source's fractional error in the SNR, in the scan where it is largest."""
    found: dict[str, float] = {}
    for part in parts:
        for source, error in errors_of(part, dark_photon=dark_photon).items():
            found[source] = max(error, found.get(source, 0))
    return found
