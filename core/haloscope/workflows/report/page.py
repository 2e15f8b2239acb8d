"""report.html, and the figure files beside it."""

import base64
import hashlib
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import tomli_w

from haloscope.basics.parallel.executor import Executor
from haloscope.data.log.times import time_text
from haloscope.diagnostics import uncertainty_budget
from haloscope.pipeline.result import Result
from haloscope.results.health import check_health
from haloscope.results.progress import progress_words
from haloscope.results.summary import confidence_words
from haloscope.results.warning_groups import by_kind
from haloscope.workflows.report import overview
from haloscope.workflows.report.candidates import candidate_rows
from haloscope.workflows.report.contents import sections
from haloscope.workflows.report.drawing import draw_all
from haloscope.workflows.report.status import page_attributes
from haloscope.workflows.report.zoom import zoom_data

# The page shows the specs of this many scans, to bound its size. summary.json has them all.
_MOST_SPECS = 200


def write_page(
    result: Result,
    summary: dict[str, Any],
    folder: Path,
    executor: Executor,
    overlay: Iterable[str | Path] = (),
    *,
    vector: bool = False,
    reload: float | None = None,
) -> None:
    """Write report.html into `folder`, and its figures as PNG and PDF."""
    panels = sections(result, overlay if isinstance(overlay, str | Path) else list(overlay))
    script = "".join(map(_source, ["remember.js", "zoom.js", *["live.js"] * bool(reload)]))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    text = environment.from_string(_source("report.html.jinja")).render(
        result=result,
        summary=summary,
        live=reload and page_attributes(reload),
        warnings=by_kind(summary["warnings"]),
        waiting=by_kind((summary["update"] or {}).get("messages", ())),
        progress=summary["progress"] and progress_words(summary["progress"], result),
        time_text=time_text,
        dark=result.stacked_limit.dark_photon,
        searched=overview.searched(result),
        limits=overview.limits(result.stacked_limit, summary["benchmark"]),
        lab_frame=summary["lab_frame"]
        and overview.limits(
            result.stacked_limit, summary["benchmark"], summary["lab_frame"]["factor"]
        ),
        confidence=confidence_words(result),
        methods=overview.methods(result, summary),
        sections=panels,
        images=draw_all(result, panels, folder / "figures", executor, vector=vector),
        zoom=zoom_data(result),
        candidates=candidate_rows(result),
        checks=check_health(result),
        budget=uncertainty_budget(result),
        specs=[tomli_w.dumps(scan["spec"]) for scan in summary["scans"][:_MOST_SPECS]],
        rescan_specs=[tomli_w.dumps(rescan.provenance.spec) for rescan in result.rescans],
        style=_source("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    (folder / "report.html").write_text(text, encoding="utf-8", errors="replace", newline="\n")


def _source(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")
