"""How much memory this process may still take."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from .._errors import LimitError
from .._units import format_size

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
    if free := _number_in("/proc/meminfo", "MemAvailable:"):
        ceilings.append(free * 1024)
    if container := _number_in("/sys/fs/cgroup/memory.max", ""):
        ceilings.append(container - _number_in("/sys/fs/cgroup/memory.stat", "anon"))
    if sys.platform != "win32":
        import resource

        for kind, field in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                ceilings.append(cap - _number_in("/proc/self/status", field) * 1024)
    return max(0, min(ceilings))


def _number_in(path: str, field: str) -> int:
    try:
        match = re.search(rf"^{field}\s*(\d+)", Path(path).read_text(), re.MULTILINE)
    except OSError:
        return 0
    return int(match[1]) if match else 0
