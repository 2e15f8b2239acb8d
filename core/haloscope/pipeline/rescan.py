"""One round of rescans."""

from functools import cached_property

import attrs

from haloscope.pipeline.provenance import Provenance
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.segments import even_grand


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Rescan:
    """One round of rescans, with its grand spectrum in the bins of the search's segments.

    `target_snr` is R*_T. A rescan is `carried` if it came with a result that was then joined, and
    `round` is its number among the rescans of the search that it was first made for.
    """

    scan: Scan
    stacked_grand: Grand = attrs.field(alias="grand")
    target_snr: float
    carried: bool = False
    round: int = 0

    @cached_property
    def grand(self) -> Grand:
        """Its grand spectrum, on the grid of the result's."""
        return even_grand(self.stacked_grand)

    @property
    def provenance(self) -> Provenance:
        """That of its scan."""
        return self.scan.provenance
