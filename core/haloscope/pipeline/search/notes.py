"""Notes on what a search has allowed for."""

from collections.abc import Iterator, Sequence

import numpy as np

from haloscope.basics.checks import Check, note
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.exposure import exposure_note
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.threshold_limit import Limit

# Note a signal's fluctuations if its relative variance is over this, which costs 2% of the limit.
_FLUCTUATING = 0.005


def search_notes(parts: Sequence[Scan], grand: Grand, limit: Limit) -> Iterator[Check]:
    """Yield a note on each allowance that has weakened a limit."""
    own = grand.fluctuations
    if own and (variance := np.median(own.signal[grand.covered])) > _FLUCTUATING:
        message = (
            f"Each frequency was observed for about {1 / variance:.2g} coherence times, so a "
            f"signal's power would vary by {np.sqrt(variance):.0%}. The limit allows for that."
        )
        yield note("signal-fluctuations", message, variance, _FLUCTUATING)
    if grand.orbital_loss:
        message = (
            "The Earth's orbit may have moved the line while the data were taken. The limit allows "
            f"for the loss of up to {grand.orbital_loss:.0%} of the SNR."
        )
        yield note("orbit", message, grand.orbital_loss)
    if limit.exposure.size:
        yield note("fixed-polarisation", exposure_note(parts))
    if np.any(limit.scatter):
        weaker = np.sqrt(np.max(limit.margin)) - 1
        message = (
            "The bins are so wide that the SNR depends on an axion's offset within a bin. The "
            f"limit is {weaker:.1%} weaker, to keep its confidence."
        )
        yield note("scalloping", message, weaker)
    if grand.whitened and not np.isfinite(grand.knee):
        message = "Too little data to measure the residual baseline; it is taken as none."
        yield note("whitening", message)


def stored_scan_notes(scans: Sequence[Scan], grand: Grand, rescans: int) -> Iterator[Check]:
    """Yield what a new search of stored scans lacks, beside an analysis of their spectra."""
    record = scans[0].provenance
    before = record.searched_again
    if before and before["rescans"] and not rescans:
        message = (
            "This is a new search of a result that had rescans. Its candidates are new and open; "
            "`haloscope rescan run` judges them on the same rescan data."
        )
        yield note("searched-again", message)
    if record.filter_chosen_for not in (None, record.spec["lineshape"]):
        message = (
            "The filter's width was chosen for the first lineshape. The limit allows for that, but "
            "an analysis of the spectra would choose a new width, and may be more sensitive."
        )
        yield note("searched-again", message)
    if before and any(scan.narrow_lines for scan in scans):
        message = (
            "The narrow lines were masked for the first lineshape searched. To search their bins "
            "for a narrower one, analyse the spectra again."
        )
        yield note("searched-again", message)
    if before and grand.whitened and np.isfinite(grand.knee) and scans[0].combined.wide is None:
        message = (
            "The search whitened the stored combined spectrum. From the spectra it can "
            "widen a Savitzky-Golay filter, and gains a few per cent more."
        )
        yield note("searched-again", message)


def lab_frame_note(limit: Limit, factor: float, model: str) -> Check:
    """Say how much weaker the limit is for a moving laboratory."""
    physical, relative = limit.extremes()["median"]
    message = (
        "This limit takes the laboratory to be at rest in the galaxy. For the halo as the Earth "
        f"sees it (lineshape maxwell-lab), the limit is {factor - 1:.0%} weaker, with the median "
        f"{limit.coupling.limit_text(factor * physical, factor * relative, model)}."
    )
    return note("lab-frame", message, factor)
