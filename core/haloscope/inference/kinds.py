"""The contract of a kind of limit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs

from haloscope.basics.arrays import Array
from haloscope.framework.models import Model
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.threshold_limit import Limit


@attrs.frozen(eq=False)
class Bounds:
    """What a kind of limit gives, with a value for each grand bin.

    Attributes
    ----------
    coupling
        The least coupling excluded, over KSVZ or as χ; infinite where there is none.
    expected
        The same for noise alone, under ``"expected"``. Its bands may follow, under
        ``"minus_2sigma"``, ``"minus_1sigma"``, ``"plus_1sigma"`` and ``"plus_2sigma"``.
    remarks
        Lines for the header of the limit's file.
    overall_confidence
        The confidence that holds over the scan and its rescans, if that is below the one asked for.
    """

    coupling: Array
    expected: Mapping[str, Array] = attrs.field(factory=dict)
    remarks: Sequence[str] = ()
    overall_confidence: float | None = None


class LimitKind(Model, ABC):
    """A statistical method that turns a result into a limit.

    Whatever it returns, nothing is excluded beside an open candidate or where there is no data.

    Attributes
    ----------
    default_confidence
        The confidence level if the user gives none; by default, that of the search.
    kinetic_mixing
        Whether an axion search's limit is first converted to a dark photon's χ.
    folds_systematics
        Whether it allows for ``limit.snr_error``. If not, ``--systematics`` is refused.
    """

    kind = "limit"
    default_confidence: ClassVar[float | None] = None
    kinetic_mixing: ClassVar[bool] = False
    folds_systematics: ClassVar[bool] = False

    @abstractmethod
    def bounds(self, result: Result, limit: Limit, confidence: float) -> Bounds:
        """Return the limit at this `confidence`, in the units of ``limit.sensitivity``.

        `limit` is the result's threshold limit, restated for the density, particle and
        polarisation that the user asked for. A signal at ``limit.sensitivity`` has the SNR
        ``limit.target``, and the SNR goes as the coupling squared.
        """
