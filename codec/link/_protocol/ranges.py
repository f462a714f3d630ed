"""Which bytes of a file an HTTP request asks for, by the ranges and conditions of RFC 9110."""

import re
from collections.abc import Mapping
from http import HTTPStatus

# The headers that `outcome_for` looks at.
CONDITIONS = ("If-Match", "If-None-Match", "If-Range", "Range")
_RANGE = re.compile(r"bytes=(\d{0,20})-(\d{0,20})", re.ASCII | re.IGNORECASE)
_TAG = re.compile(r'(?:W/)?"[^"]*"')


def outcome_for(
    method: str, headers: Mapping[str, str], size: int, tag: str
) -> tuple[HTTPStatus, range]:
    """The status of the answer, and the bytes that it describes, for a file with this ETag."""
    if "If-Match" in headers and not _tags_in(headers["If-Match"]) & {"*", tag}:
        return HTTPStatus.PRECONDITION_FAILED, range(0)
    if _tags_in(headers.get("If-None-Match", "")) & {"*", tag, f"W/{tag}"}:
        return HTTPStatus.NOT_MODIFIED, range(0)
    wanted = None
    if method == "GET" and headers.get("If-Range", tag) == tag:
        wanted = _asked_range(headers.get("Range", ""), size)
    if wanted is None:
        return HTTPStatus.OK, range(size)
    if not wanted:
        return HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, range(0)
    return HTTPStatus.PARTIAL_CONTENT, wanted


def _tags_in(listed: str) -> set[str]:
    return {"*"} if listed.strip() == "*" else set(_TAG.findall(listed))


def _asked_range(header: str, size: int) -> range | None:
    """The bytes that a Range header asks for, or None to ignore it.

    HTTP lets a server ignore a range, as this one does several, or one that makes no sense.
    """
    asked = _RANGE.fullmatch(header)
    if asked is None or not any(asked.groups()):
        return None
    first, last = asked.groups()
    everything = range(size)
    if not first:
        return everything[max(0, size - int(last)) :]
    if not last:
        return everything[int(first) :]
    return everything[int(first) : int(last) + 1] if int(first) <= int(last) else None
