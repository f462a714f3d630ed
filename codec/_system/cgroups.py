"""What the control groups of a container, a batch job or a service leave to this process.

A limit can sit on the process's own group or on any above it, in either version of cgroups.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
# Version 1 writes "no limit" as a number near 2^63.
_UNLIMITED = 1 << 60


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def number_in(path: Path, field: str = "") -> int | None:
    """The number that starts a line, or that follows `field` there."""
    found = re.search(rf"^{field}[ \t]{'+' if field else '*'}(\d+)", _text(path), re.MULTILINE)
    return int(found[1]) if found else None


def _folders(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, as far as they are mounted."""
    lines = (line.split(":", 2) for line in _text(root / "proc/self/cgroup").splitlines())
    groups = {name: path for _, names, path in lines for name in names.split(",")}
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"]:
            group = groups.get("")
        elif system[:1] == ["cgroup"] and controller in system[-1].split(","):
            group = groups.get(controller)
        else:
            continue
        if group is not None:
            top, point = (
                re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), f) for f in mount[3:5]
            )
            own = PurePosixPath(group)
            inside = own.is_relative_to(top) and ".." not in own.parts
            below = own.relative_to(top) if inside else PurePosixPath()
            yield from (root / point.lstrip("/") / part for part in (below, *below.parents))


def memory_left(root: Path = _ROOT) -> int | None:
    """The bytes that the cgroups' limits leave, or None if they set none.

    Cached files do not count as used, since the system drops them when memory is short.
    """
    room = []
    for folder in _folders("memory", root):
        stat = folder / "memory.stat"
        limits = (
            number_in(folder / "memory.max"),
            number_in(folder / "memory.limit_in_bytes"),
            number_in(stat, "hierarchical_memory_limit"),
        )
        if limit := min((n for n in limits if n is not None and n < _UNLIMITED), default=None):
            fields = ("anon", "shmem") if limits[0] is not None else ("total_rss", "total_shmem")
            room.append(limit - sum(number_in(stat, field) or 0 for field in fields))
    return min(room, default=None)


def cpu_quota(root: Path = _ROOT) -> int | None:
    """The cgroups' CPU quota in cores, rounded up, or None if they set none."""
    quotas = []
    for folder in _folders("cpu", root):
        version_1 = _text(folder / "cpu.cfs_quota_us") + " " + _text(folder / "cpu.cfs_period_us")
        if found := re.fullmatch(r"(\d+)\s+([1-9]\d*)\s*", _text(folder / "cpu.max") or version_1):
            quotas.append(max(1, math.ceil(int(found[1]) / int(found[2]))))
    return min(quotas, default=None)
