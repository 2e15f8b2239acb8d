"""What the commands print."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from haloscope.pipeline.executor import Progress
from haloscope.summary import headline


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    """Yield a callback that draws progress bars, or None if nobody is watching."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress as Bars

    with Bars(console=Console(stderr=True), transient=True) as bars:
        tasks = {}

        def update(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label, total=total)
            bars.update(tasks[label], completed=done)

        yield update


def print_summary(summary: dict[str, Any], labels: list[str], written: Path) -> None:
    """Print the answer of an analysis; its warnings go to standard error."""
    cuts = ", ".join(f"{count} {reason}" for reason, count in summary["cuts"].items() if count)
    print(" | ".join([summary["provenance"]["name"], *labels]))
    print(
        f"Used {summary['spectra_used']} of {summary['spectra_read']} spectra"
        + (f" (cut: {cuts})." if cuts else ".")
    )
    print(
        f"ξ = {summary['xi']:.3f} (measured {summary['xi_measured']:.3f}), "
        f"η = {summary['eta']:.3f}, for the {summary['lineshape']} line."
    )
    print(
        f"Candidates past {summary['threshold']:.3f}: {summary['candidates']} "
        f"({summary['expected_candidates']:.3g} expected from noise)."
    )
    print(headline(summary))
    for note in summary["notes"]:
        print(f"Note: {note}")
    for warning in summary["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Wrote {written}")
