"""Checks that a result's data behave as the limit assumes."""

import attrs

from haloscope.pipeline.result import Result

_NAMES = {
    "radiometer": "Radiometer equation",
    "combined-spectrum": "Combined spectrum",
    "grand-spectrum": "Grand spectrum",
    "neighbouring-bins": "Neighbouring bins",
    "baseline": "Baseline",
    "split-halves": "Split halves",
    "deficits": "Troughs",
    "stretch-of-misfit": "Stretch of misfit",
    "dead-bins": "Dead bins",
    "cuts": "Cuts",
    "candidates": "Candidates",
}


@attrs.frozen
class Health:
    """One check.

    Attributes
    ----------
    name
        What was checked.
    passed
        Whether it is as it should be.
    detail
        A sentence with the figures.
    skipped
        Whether it could not be made. A skipped check has found no fault, so it counts as passed.
    """

    name: str
    passed: bool
    detail: str
    skipped: bool = False


def check_health(result: Result) -> list[Health]:
    """Return every check of a result.

    Parameters
    ----------
    result
        The analysis.

    Returns
    -------
    list of Health
        Each check, whether it passed, and its figures.

    Examples
    --------
    A short simulated run passes every check.

    >>> import haloscope as hs
    >>> result = hs.analyse("haystac", hs.simulate("haystac", spectra=20))
    >>> checks = hs.check_health(result)
    >>> checks[0].name
    'Radiometer equation'
    >>> all(check.passed for check in checks)
    True
    """
    return [
        Health(
            f"{subject}: {_NAMES[check.code].lower()}" if subject else _NAMES[check.code],
            check.level == "note",
            check.message,
        )
        for subject, check in result.tests
    ]
