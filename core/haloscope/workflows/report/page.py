"""report.html, and the figure files beside it."""

import base64
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any

import astropy.units as u
import jinja2
import matplotlib
import tomli_w
from matplotlib.figure import Figure

from haloscope.diagnostics import uncertainty_budget
from haloscope.physics import axion_mass
from haloscope.results.health import check_health
from haloscope.results.result import Result
from haloscope.results.summary import headline
from haloscope.workflows.report.candidates import candidate_rows
from haloscope.workflows.report.contents import Panel, sections

_DOTS_PER_INCH = 140


def write_page(
    result: Result, summary: dict[str, Any], folder: Path, overlay: Iterable[str | Path] = ()
) -> None:
    """Write report.html into `folder`, and its figures as PNG and PDF."""
    (folder / "figures").mkdir()
    # The user's own style could ask for LaTeX, or make the page too large.
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        drawn = {
            name: [_draw(panel, result, folder / "figures") for panel in panels]
            for name, panels in sections(result, overlay).items()
        }
    template = (files(__package__) / "report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    text = environment.from_string(template).render(
        result=result,
        summary=summary,
        answer=headline(summary),
        masses=axion_mass(summary["frequency_range_hz"] * u.Hz).to_value(u.ueV),
        figures=drawn,
        candidates=candidate_rows(result),
        checks=check_health(result),
        budget=uncertainty_budget(result),
        spec=tomli_w.dumps(result.settings),
        rescan_specs=[tomli_w.dumps(rescan.provenance["spec"]) for rescan in result.rescans],
    )
    (folder / "report.html").write_text(text, encoding="utf-8", errors="replace")


def _draw(panel: Panel, result: Result, folder: Path) -> dict[str, Any]:
    """Save a panel's figure, and return what the page needs of it."""
    figure = Figure(figsize=(7.4, 4.0) if panel.wide else (4.6, 3.1))
    # Fixed margins, because a layout engine would draw each figure twice more.
    figure.subplots_adjust(
        **{"left": 0.19, "right": 0.95, "bottom": 0.16, "top": 0.92, **panel.margins}
    )
    panel.draw(result, figure.add_subplot())
    path = folder / f"haloscope-{panel.name}.png"
    figure.savefig(path, dpi=_DOTS_PER_INCH * (1.4 if panel.wide else 1))
    figure.savefig(path.with_suffix(".pdf"), dpi=300)
    return {"panel": panel, "image": base64.b64encode(path.read_bytes()).decode()}
