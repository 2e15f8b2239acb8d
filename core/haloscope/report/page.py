"""report.html."""

import base64
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from haloscope.report import limit_figure, search_figures
from haloscope.result import Result
from haloscope.summary import headline


def write_page(result: Result, summary: dict[str, Any], folder: Path) -> None:
    """Write report.html, and its figures as PNG and PDF, into `folder`."""
    plots: dict[str, Any] = {"limit": limit_figure.limit, "grand": search_figures.grand_spectrum}
    for stage in search_figures.STAGES:
        plots[f"histogram-{stage}"] = partial(search_figures.histogram, stage=stage)
    (folder / "figures").mkdir()
    images = {}
    for name, plot in plots.items():
        figure, path = plot(result).figure, folder / "figures" / f"haloscope-{name}.png"
        figure.savefig(path, dpi=130)
        figure.savefig(path.with_suffix(".pdf"))
        images[name] = base64.b64encode(path.read_bytes()).decode()
    template = (files(__package__) / "report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template)
    text = page.render(
        summary=summary, labels=result.labels, answer=headline(summary), images=images
    )
    (folder / "report.html").write_text(text, encoding="utf-8")
