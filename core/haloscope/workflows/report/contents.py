"""Which figures a report holds, and what is said of each."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import attrs
import numpy as np
from matplotlib.axes import Axes

from haloscope import figures
from haloscope.basics.arrays import Array
from haloscope.figures.detector import PARAMETERS
from haloscope.results.result import Result

_CLOSE_UPS = 6
_WIDE = {"left": 0.135, "right": 0.965, "bottom": 0.12}
_SPECTRUM = {
    "raw": "One spectrum as recorded, with RF rising.",
    "normalised": "The same after the IF steps, with the baseline that the filter finds.",
    "processed": "Its excess over that baseline. Masked bins are left out.",
    "rescaled": "That excess in units of a KSVZ axion's power. The noise is least on resonance.",
}
_HISTOGRAM = {
    "processed": "The bins of a sample of processed spectra.",
    "combined": "The bins of the combined spectrum.",
    "grand": "The bins of the grand spectrum, corrected by ξ.",
}


@attrs.frozen
class Panel:
    """A figure: its file's name, the function that draws it, and its caption."""

    name: str
    draw: Callable[..., Axes]
    caption: str
    wide: bool = False
    margins: Mapping[str, float] = attrs.field(factory=dict)


def ranked(result: Result) -> Array:
    """Return the candidates' numbers: the open ones first, and then by falling excess."""
    return np.lexsort((-result.candidates.excess, ~result.unsettled))


def sections(result: Result, overlay: Iterable[str | Path]) -> dict[str, list[Panel]]:
    """Return the panels of each section."""
    limit = "The limit. Nothing is excluded in the gaps: beside open candidates, and without data."
    return {
        "limit": [
            Panel(
                "limit",
                partial(figures.limit, overlay=overlay),
                limit,
                wide=True,
                margins={**_WIDE, "top": 0.87},
            )
        ],
        "spectra": [
            *(
                Panel(f"spectrum-{stage}", partial(figures.spectrum, stage=stage), caption)
                for stage, caption in _SPECTRUM.items()
            ),
            Panel("average-baseline", figures.average_baseline, "What the spectra share in IF."),
            Panel(
                "transfer-function",
                figures.transfer_function,
                "The share of a ripple that the filter takes, and the line's own spectrum.",
            ),
        ],
        "detector": [
            Panel(
                "cuts",
                figures.cuts,
                "Spectra, by the first reason that cut them.",
                margins={"left": 0.36},
            ),
            *(
                Panel(name.replace("_", "-"), partial(figures.parameter, name=name), f"{label}.")
                for name, (label, _) in PARAMETERS.items()
                if name in result.scan.log
            ),
        ],
        "statistics": [
            *(
                Panel(f"histogram-{stage}", partial(figures.histogram, stage=stage), caption)
                for stage, caption in _HISTOGRAM.items()
            ),
            Panel(
                "noise-against-time",
                figures.noise_against_time,
                "The sample's spectra averaged in IF. Fixed structure would stop the fall.",
            ),
        ],
        "search": [
            Panel(
                "grand",
                figures.grand_spectrum,
                "The first scan's grand spectrum.",
                wide=True,
                margins=_WIDE,
            ),
            Panel(
                "candidates-against-threshold",
                figures.candidates_against_threshold,
                "Candidates at each threshold, and the number that noise alone gives.",
            ),
            *(_close_up(result, number) for number in ranked(result)[:_CLOSE_UPS].tolist()),
        ],
    }


def _close_up(result: Result, number: int) -> Panel:
    status = f" It is {result.verdicts[number].status}." if result.verdicts else ""
    return Panel(
        f"candidate-{number + 1}",
        partial(figures.candidate, number=number + 1),
        f"Candidate {number + 1}, with what an axion of its strength would give.{status}",
    )
