"""How much memory this process may still take."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from .._errors import LimitError
from .._units import format_size
from .cgroups import memory_left, number_in

_TOO_SMALL_TO_CHECK = 32 << 20


def require_memory(size: int, job: str, remedy: str) -> None:
    """Raise `LimitError` unless this process can allocate `size` more bytes."""
    if size > _TOO_SMALL_TO_CHECK and size > (available := _available_memory()):
        raise LimitError(
            f"{job} needs about {format_size(size)} of memory and "
            f"{format_size(available)} is available; {remedy}"
        )


def _available_memory() -> int:
    ceilings = [sys.maxsize]
    with suppress(AttributeError, ValueError, OSError):
        ceilings.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if free := number_in(Path("/proc/meminfo"), "MemAvailable:"):
        ceilings.append(free * 1024)
    if (in_container := memory_left()) is not None:
        ceilings.append(in_container)
    if sys.platform != "win32":
        import resource

        for kind, field in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                ceilings.append(cap - (number_in(Path("/proc/self/status"), field) or 0) * 1024)
    return max(0, min(ceilings))
