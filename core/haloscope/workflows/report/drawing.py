"""Drawing a report's figures, each once and on every core."""

import base64
import threading
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from haloscope.basics.parallel.executor import Executor
from haloscope.basics.parallel.processes import in_processes
from haloscope.pipeline.result import Result
from haloscope.workflows.report.contents import Panel

_DOTS_PER_INCH = 140
# In inches: the axes of a wide and of a narrow figure with their left margin, and the room for
# the horizontal axis and for a row of the legend.
_WIDE, _NARROW, _RIGHT, _AXIS, _ROW = (7.4, 2.9), (4.6, 2.2), 0.3, 0.52, 0.18
# A palette makes a figure's file a third of the size.
_COLOURS = 256
# matplotlib's settings and its parser of mathematics are global, so threads must take turns.
_ONE_REPORT = threading.Lock()


def draw_all(
    result: Result,
    sections: Mapping[str, list[Panel]],
    folder: Path,
    executor: Executor,
    *,
    vector: bool,
) -> dict[str, str]:
    """Save each panel as PNG and PDF, and return the PNGs in base 64 by name.

    A PDF holds the PNG's pixels, unless `vector` is set. The limit is always a vector drawing.
    """
    folder.mkdir()
    panels = [panel for section in sections.values() for panel in section]
    jobs = [partial(_draw, p, result, folder, vector or p.name == "limit") for p in panels]
    # The user's own style could ask for LaTeX, or make the page too large.
    with _ONE_REPORT, matplotlib.rc_context():
        matplotlib.rcdefaults()
        # A title's position is otherwise found by laying out every tick once more.
        matplotlib.rcParams["axes.titley"] = 1.0
        images = in_processes(executor, jobs)
    return {panel.name: image for panel, image in zip(panels, images, strict=True)}


def _draw(panel: Panel, result: Result, folder: Path, vector: bool) -> str:
    width, height = _WIDE if panel.wide else _NARROW
    height = panel.height or height
    figure = Figure((width, height), dpi=_DOTS_PER_INCH * (1.4 if panel.wide else 1))
    ax = panel.draw(result, figure.add_subplot())
    # The margins are worked out here, because a layout engine would draw the figure twice more.
    box = ax.get_legend()
    entries = len(box.get_texts()) if box else 0
    bottom = (
        _AXIS + _ROW * -(-entries // (3 if panel.name == "limit" else 2)) + (0.06 if box else 0)
    )
    bottom += _ROW * bool(box and box.get_title().get_text())
    height += bottom + panel.top
    figure.set_size_inches(width, height)
    figure.subplots_adjust(
        left=panel.left / width,
        right=1 - _RIGHT * len(figure.axes) / width,
        bottom=bottom / height,
        top=1 - panel.top / height,
    )
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    pixels = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    path = folder / f"haloscope-{panel.name}.png"
    _with_palette(pixels).save(path, compress_level=3)
    if vector:
        figure.savefig(path.with_suffix(".pdf"), dpi=300)
    else:
        pixels.save(path.with_suffix(".pdf"), resolution=figure.dpi, quality=92)
    return base64.b64encode(path.read_bytes()).decode()


def _with_palette(pixels: Image.Image) -> Image.Image:
    """Return an image in few colours, with its background still white."""
    small = pixels.quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    palette, background = small.getpalette() or [], int(np.asarray(small)[0, 0])
    palette[3 * background : 3 * background + 3] = [255] * 3
    small.putpalette(palette)
    return small
