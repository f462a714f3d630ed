"""Which requests go in one broadcast.

Nobody has a file until all of its broadcast has come. A coded broadcast is about as long as its
longest *load*, which is the bytes that one receiver gets from it. So coded files of about one size
go together. Files that go whole add up, and gain nothing from each other, so they go apart.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable

from .. import _limits as limits
from .requests import Request

# The largest file of a group may be so many times the smallest, or the smallest first segment.
_SPREAD = 3
_SPREAD_AT_A_START = 1.5
# Reading ahead may lengthen a broadcast to this many times: enough for a somewhat larger segment.
_ROOM = 1.5
# A file of at most this fraction of the longest load hardly lengthens it, as audio beside video.
_SLIGHT = 0.15


def groups_of(
    requests: Iterable[Request], moment_bytes: float, bundles: int
) -> list[list[Request]]:
    """Split requests into broadcasts, so that none waits for far larger ones. Smaller come first.

    Args:
        moment_bytes: what the link carries in a time too short to matter.
        bundles: about how many broadcasts the files that go whole may take.
    """
    by_size = sorted(requests, key=lambda request: (request.size, request.name))
    coded = [request for request in by_size if request.is_coded]
    whole = [request for request in by_size if not request.is_coded]
    whole_bytes = sum({request.name: request.size for request in whole}.values())
    groups = _cut(coded, moment_bytes, full_bytes=limits.WINDOW_BYTES)
    # Players whose first segments came together would go on asking together, and slow each other.
    least_bytes = 0 if any(request.is_first for request in whole) else moment_bytes
    groups += _cut(whole, moment_bytes, full_bytes=max(least_bytes, whole_bytes / bundles))
    return sorted(groups, key=lambda group: group[0].size)


def _cut(by_size: list[Request], moment_bytes: float, full_bytes: float) -> list[list[Request]]:
    groups: list[list[Request]] = []
    size = 0
    largest = math.inf  # What the latest group allows.
    for request in by_size:
        if groups and request.name == groups[-1][-1].name:
            groups[-1].append(request)
            continue
        if not groups or size >= full_bytes or request.size > largest:
            groups.append([])
            size = 0
            largest = math.inf
        groups[-1].append(request)
        size += request.size
        spread = _SPREAD_AT_A_START if request.is_first else _SPREAD
        largest = min(largest, spread * request.size + moment_bytes)
    return groups


def riders_of(group: list[Request], ahead: Iterable[Request]) -> list[Request]:
    """Those of some files that are read ahead that coding takes along with `group` cheaply.

    Each receiver that has no file in the group gets one. Further files only fill up the loads.
    """
    loads = Counter[Hashable]()
    for request in group:
        loads[request.receiver] += request.size
    room = _ROOM * max(loads.values())
    riders = []
    further = []
    for request in ahead:
        if request.is_coded and request.receiver not in loads and request.size <= room:
            loads[request.receiver] = request.size
            riders.append(request)
        elif request.is_coded:
            further.append(request)
    longest = max(loads.values())
    for request in further:
        is_slight = request.size <= _SLIGHT * longest
        if loads[request.receiver] + request.size <= (room if is_slight else longest):
            loads[request.receiver] += request.size
            riders.append(request)
    return riders


def within_limits(requests: list[Request], taken: Iterable[Request] = ()) -> list[Request]:
    """As many of the first requests as one window may carry beside those that it has `taken`."""
    sizes = [request.size for request in taken]
    size = sum(sizes)
    fitting = []
    for request in requests[: limits.WINDOW_REQUESTS - len(sizes)]:
        size += request.size
        if size > limits.WINDOW_BYTES:
            break
        fitting.append(request)
    return fitting
