"""The evidence of a veto."""

import textwrap

import numpy as np
from matplotlib.axes import Axes

from haloscope.basics.errors import SpecError
from haloscope.figures.style import BLACK, BLUE, ORANGE, RED, axes, legend
from haloscope.pipeline.result import Result


def veto(result: Result, ax: Axes | None = None, *, number: int | None = None) -> Axes:
    """Plot a candidate's power in each veto measurement, with what each hypothesis predicts.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    number
        Counted from 1 by rising frequency; by default, the first that was tested.
    """
    tested = {i: verdict.veto for i, verdict in enumerate(result.verdicts, 1) if verdict.veto}
    if (found := tested.get(next(iter(tested), 0) if number is None else number)) is None:
        raise SpecError(f"number: the candidates that were tested are {list(tested) or 'none'}")
    ax, x = axes(result, ax), np.arange(len(next(iter(found.predicted.values()))))
    ax.errorbar(
        x, found.measured[x], found.error[x], fmt="o", color=BLACK, label="measured", zorder=3
    )
    styles = zip((-0.1, 0.1, 0.2), (BLUE, RED, ORANGE), strict=True)
    for (name, values), (shift, colour) in zip(found.predicted.items(), styles, strict=True):
        label = f"{name}, χ² {found.chi2[name]:.1f}"
        ax.plot(x + shift, values, "_", color=colour, ms=12, mew=2, label=label)
    antenna = [f"antenna: {value:.1f}σ" for value in found.measured[len(x) :]]
    ax.set_xticks(x, [textwrap.fill(label, 28) for label in found.labels[: len(x)]], fontsize=8)
    ax.set(xlim=(-0.5, len(x) - 0.5), ylabel="Power relative to the rescans")
    ax.set_title("; ".join([found.outcome, *antenna]), loc="left", fontsize=8)
    ax.axhline(0, color=BLACK, linewidth=0.4)
    legend(ax, ncols=2)
    return ax
