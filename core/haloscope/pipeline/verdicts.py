"""What a rescan concludes about a candidate."""

import attrs
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check, warning
from haloscope.framework.coupling import AXION, DARK_PHOTON

REJECTED, PERSISTENT, NOT_RESCANNED = "rejected", "persistent", "not rescanned"
# Shown to be interference. An axion could hide under it, so nothing is excluded there.
VETOED = "vetoed"
STATUSES = (REJECTED, PERSISTENT, NOT_RESCANNED)


@attrs.frozen(kw_only=True, eq=False)
class Signal:
    """A persistent candidate, taken to be an axion.

    Attributes
    ----------
    frequency, coupling
        The best-fit rest frequency and coupling over KSVZ, with statistical errors. They come
        from the rescans alone, because the first scan was selected for its excess.
    local_significance, global_significance
        In σ, from all scans, before and after allowing for the number of bins searched.
    follows_cavity
        ``"yes"`` if the excess falls off with the cavity's Lorentzian, as an axion's does;
        ``"no"`` if it does not; ``"undetermined"`` if the data cannot tell.
    axion_chi2, flat_chi2
        The evidence for that: χ², with one degree of freedom, of the Lorentzian and of a power
        that ignores the cavity.
    """

    frequency: Quantity
    frequency_error: Quantity
    coupling: float
    coupling_error: float
    local_significance: float
    global_significance: float
    follows_cavity: str
    axion_chi2: float
    flat_chi2: float


@attrs.frozen(kw_only=True, eq=False)
class Veto:
    """A persistent candidate, tested against data in which an axion would behave otherwise.

    Attributes
    ----------
    outcome, evidence
        ``"vetoed"``, ``"kept"`` or ``"undetermined"``, and why, in words.
    labels, measured, error
        Each measurement, and the line's power in it over that in the rescans. An antenna's is in σ.
    predicted, chi2
        By hypothesis, its best fit to each measurement, and that fit's χ².
    """

    outcome: str
    evidence: str
    labels: tuple[str, ...]
    measured: Array
    error: Array
    predicted: dict[str, Array]
    chi2: dict[str, float]


@attrs.frozen(kw_only=True, eq=False)
class Verdict:
    """The state of one candidate after rescanning.

    Attributes
    ----------
    status
        ``"rejected"``, ``"persistent"``, ``"vetoed"`` or ``"not rescanned"``.
    advice
        What to repeat, and why.
    excess, threshold
        The rescan's excess and Θ* in whichever of the candidate's bins came nearest to Θ*.
    snr
        R̂*, the least SNR that the rescan reached in those bins for an axion at the limit.
    signal, veto
        The fit to a persistent candidate, and its test against other data.
    vanished
        Whether it is not persistent: an earlier rescan saw it, and a later one rejected it.
    """

    status: str
    advice: str = ""
    excess: float = float("nan")
    threshold: float = float("nan")
    snr: float = 0.0
    signal: Signal | None = None
    veto: Veto | None = None
    vanished: bool = False

    def checks(self, frequency: Quantity) -> list[Check]:
        """Return a warning if the candidate, which is at this frequency, has vanished."""
        message = (
            f"The line at {frequency.to('GHz'):.7f} is {self.advice}. A steady signal cannot "
            "vanish, so it is excluded; check that the last rescan was sound."
        )
        return [warning("vanished-line", message, self.excess, self.threshold)] * self.vanished

    def describe(self, dark_photon: bool = False) -> str:
        """Return the fit, if there is one, and the advice, in words."""
        if (fit := self.signal) is None:
            return self.advice
        return (
            f"{fit.frequency.to('GHz'):.8f} ± {fit.frequency_error.to('Hz'):.0f}, "
            f"{(DARK_PHOTON if dark_photon else AXION).text(fit.coupling, fit.coupling_error)}, "
            f"{fit.local_significance:.1f}σ local and {fit.global_significance:.1f}σ global; "
            f"follows the cavity: {fit.follows_cavity}; {self.advice}"
        )
