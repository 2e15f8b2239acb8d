"""Which figures a report holds, and what is said of each."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import attrs
import numpy as np
from matplotlib.axes import Axes

from haloscope import figures
from haloscope.basics.arrays import Array
from haloscope.data.log.columns import COLUMNS
from haloscope.figures.detector import PARAMETERS
from haloscope.figures.limits import overlapping
from haloscope.pipeline.result import Result
from haloscope.results.progress import target_of

_CLOSE_UPS, _MOST_HISTORIES = 6, 12
# The columns that the pipeline adds for its own use, and those that repeat another.
_NOT_SHOWN = {
    *COLUMNS,
    *("time", "bin_noise", "band_start", "content_mark", "mean_excess", "outliers", "dead_bins"),
    *("signal_power", "neighbour_scatter", "excess_noise", "number_in_run", "series_mark"),
    *("level", "lowest_frequency", "band_temperature", "calibrated", "had_raw_data"),
    "repeats_earlier_spectrum",
    *("smooth_bin_variance", "response_variance", "cavity_fit_block", "mirror_mark"),
    *("folded_bins", "folded_gap", "line_efficiency", "added_noise_start", "added_noise_step"),
} - {"magnetic_field"}
_SPECTRUM = {
    "raw": "One spectrum as it was recorded, with frequency rising.",
    "normalised": (
        "The same, divided by the average baseline. Its own baseline is the smooth curve "
        "that the filter finds under the noise."
    ),
    "processed": "Its excess over that baseline. Masked bins are left out.",
    "rescaled": "That excess in units of the signal's power, with the noise in those units.",
}
_HISTOGRAM = {
    "processed": "The bins of a sample of spectra, after the baseline filter.",
    "combined": "The bins of the combined spectrum, which is the weighted mean of all spectra.",
    "grand": "The bins of the grand spectrum. Noise alone follows the curve.",
}


@attrs.frozen
class Panel:
    """A figure: its file's name, the function that draws it, and its caption.

    `left` and `top` are the margins, in inches, that its labels need. `height` is that of
    its axes, if they are not of the usual one.
    """

    name: str
    draw: Callable[..., Axes]
    caption: str
    wide: bool = False
    left: float = 0.9
    top: float = 0.27
    height: float | None = None


def ranked(result: Result) -> Array:
    """Return the candidates' numbers: the open ones first, and then by falling excess."""
    return np.lexsort((-result.stacked_candidates.excess, ~result.unsettled))


def sections(result: Result, overlay: Iterable[str | Path]) -> dict[str, list[Panel]]:
    """Return the panels of each section."""
    limit = "The limit. Nothing is excluded in the gaps: beside open candidates, and without data."
    close_ups = [_close_up(result, number) for number in ranked(result)[:_CLOSE_UPS].tolist()]
    vetoes = [_veto(n, v.veto.evidence) for n, v in enumerate(result.verdicts, 1) if v.veto]
    overlay = [overlay] if isinstance(overlay, str | Path) else list(overlay)
    near = overlapping(result, overlay)
    draw, caption = partial(figures.exclusion, overlay=overlay), "The limit among the others."
    among_others = Panel("exclusion", draw, caption, True, 1.05, 0.55, 4.0)
    depth = "The exposure at each frequency, over that which the target needs."
    return {
        "progress": [Panel("depth", figures.depth, depth, True)] * bool(target_of(result).coupling),
        "limit": [
            Panel("limit", partial(figures.limit, overlay=near), limit, True, 1.05, 0.55),
            *[among_others] * bool(overlay and np.isfinite(result.stacked_limit.bound).any()),
        ],
        "candidates": close_ups + vetoes[:_CLOSE_UPS],
        "history": _histories(result),
        "spectra": _spectra(),
        "detector": _detector(result),
        "statistics": _statistics(),
    }


def _histories(result: Result) -> list[Panel]:
    """Return the noise and the logged quantities that vary, and the waterfall."""
    log = result.scan.log
    # An experiment's own calibration logs dozens of columns; a user's are all of interest.
    own = result.settings["power"]["name"] in ("cavity", "boost")
    others = [name for name in log if own and name not in _NOT_SHOWN and name.isascii()]
    varying = [
        name
        for name in dict.fromkeys(["cavity_frequency", "loaded_q", "coupling", *others])
        if name in log
        and log[name].ndim == 1
        and len(np.unique(log[name].value[np.isfinite(log[name].value)])) > 1
    ]
    captions = {
        "noise_temperature": "The system noise of each spectrum, as a temperature.",
        "scatter": "Each spectrum's measured σ, divided by the predicted σ. It should be 1.",
    }
    panels = [
        Panel(
            f"history-{name.replace('_', '-')}",
            partial(figures.history, name=name),
            captions.get(name, f"The logged column {name}."),
        )
        for name in list(dict.fromkeys([*captions, *varying]))[:_MOST_HISTORIES]
    ]
    waterfall = (
        "The residuals after baseline removal, averaged over segments of each spectrum, and over "
        "neighbouring spectra in a long run. Noise is an even speckle. A vertical stripe is fixed "
        "in the receiver, and a horizontal one is a bad spectrum. Grey is cut or masked."
    )
    if result.scan.waterfall.size:
        panels.insert(0, Panel("waterfall", figures.waterfall, waterfall, wide=True))
    return panels


def _spectra() -> list[Panel]:
    return [
        *(
            Panel(f"spectrum-{stage}", partial(figures.spectrum, stage=stage), caption)
            for stage, caption in _SPECTRUM.items()
        ),
        Panel(
            "average-baseline",
            figures.average_baseline,
            "The receiver's fixed shape, averaged over all spectra, and the bins masked as spurs.",
        ),
        Panel(
            "transfer-function",
            figures.transfer_function,
            "The fraction of each Fourier component that the filter takes as baseline. Signal is "
            "lost where this overlaps the Fourier transform of the line.",
        ),
    ]


def _detector(result: Result) -> list[Panel]:
    # A dark photon has no benchmark whose power could be shown.
    power = ["signal_power"] if result.stacked_limit.coupling.benchmarks else []
    noise = "The system noise across one spectrum's band, as the weights and the limit take it."
    measured = "The added noise that each calibration measured, and what the spectra were given."
    shape = Panel("noise-across-band", figures.noise_across_band, noise)
    return [
        *([] if result.scan.sample.temperature is None else [shape]),
        *([Panel("calibration", figures.calibration, measured)] * bool(result.scan.calibration)),
        Panel("cuts", figures.cuts, "Spectra, by the first reason that cut them.", left=1.65),
        *(
            Panel(
                name.replace("_", "-"),
                partial(figures.parameter, name=name),
                f"{PARAMETERS[name][0]} at each spectrum's tuning.",
            )
            for name in ("loaded_q", "coupling", *power, "noise_temperature")
            if name in result.scan.log
        ),
    ]


def _statistics() -> list[Panel]:
    return [
        Panel("grand", figures.grand_spectrum, "The first scan's grand spectrum.", wide=True),
        *(
            Panel(f"histogram-{stage}", partial(figures.histogram, stage=stage), caption)
            for stage, caption in _HISTOGRAM.items()
        ),
        Panel(
            "noise-against-time",
            figures.noise_against_time,
            "The noise as more spectra are averaged. The radiometer equation has it fall as one "
            "over the square root of the time; structure fixed in the receiver would stop that.",
        ),
        Panel(
            "candidates-against-threshold",
            figures.candidates_against_threshold,
            "Candidates at each threshold, and the number that noise alone gives.",
        ),
    ]


def _close_up(result: Result, number: int) -> Panel:
    status = f" It is {result.verdicts[number].status}." if result.verdicts else ""
    return Panel(
        f"candidate-{number + 1}",
        partial(figures.candidate, number=number + 1),
        f"Candidate {number + 1}, with what a signal of its strength would give.{status}",
    )


def _veto(number: int, evidence: str) -> Panel:
    caption = f"The veto of candidate {number}: {evidence}"
    return Panel(f"veto-{number}", partial(figures.veto, number=number), caption)
