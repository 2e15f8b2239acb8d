"""The small file by which a watch tells its open report that it is alive, or has failed."""

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from haloscope.basics.errors import InputError
from haloscope.data.formats.atomic import staged_file

STATUS_FILE = "report-status.js"
# A round is overdue once twice its usual time has passed, and this many seconds more.
_GRACE = 5


def page_attributes(reload: float) -> dict[str, Any]:
    """Return what the script of a page that reloads itself needs to know."""
    now = time.time()
    return {
        "data-reload": _seconds(reload),
        "data-status": STATUS_FILE,
        "data-written": round(now),
        "data-due": round(_due(now, reload)),
    }


def is_up_to_date(folder: Path, reload: float | None) -> bool:
    """Say whether a folder has a report, which reloads itself at this pace if one is given."""
    if not (page := folder / "report.html").is_file():
        return False
    return not reload or f'data-reload="{_seconds(reload)}"'.encode() in page.read_bytes()


def write_status(folder: Path, period: float, failure: str = "", *, stopped: bool = False) -> None:
    """Record the end of a round. The next is expected to end within `period` seconds."""
    # On a full disk the page can still tell that no round has ended.
    with suppress(OSError, InputError):
        now, page = time.time(), str((folder / "report.html").stat().st_mtime_ns)
        status = {"time": now, "due": _due(now, period), "page": page}
        text = json.dumps(status | {"failure": failure, "stopped": stopped})
        with staged_file(folder / STATUS_FILE) as file:
            file.write_text(f"window.haloscopeStatus = {text};\n", encoding="utf-8")


def _seconds(reload: float) -> int:
    return max(round(reload), 1)


def _due(now: float, period: float) -> float:
    return now + 2 * period + _GRACE
