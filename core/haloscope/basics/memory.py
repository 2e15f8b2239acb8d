"""Refusing work that will not fit in memory, before the system kills it."""

import contextlib
import os
from pathlib import Path

from haloscope.basics.errors import InputError


def check_memory(needed: float, work: str, remedy: str) -> None:
    """Refuse `work` if it needs more bytes than this process can have."""
    if needed > (limit := _memory_limit()):
        raise InputError(
            f"{work} needs about {needed / 1e9:.2g} GB of memory, and only {limit / 1e9:.2g} GB "
            f"can be had; {remedy}"
        )


def _memory_limit() -> float:
    """Return the least of the physical memory and this process's limits, in bytes."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    # A container's or a batch job's limit.
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text(encoding="ascii")))
    with contextlib.suppress(ImportError):
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return min(limit for limit in limits if limit > 0)
