"""Which bytes of a file an HTTP request asks for, by the ranges and conditions of RFC 9110."""

import re
from calendar import timegm
from collections.abc import Mapping
from email.utils import parsedate
from http import HTTPStatus

from .validators import Validators

# The headers that `outcome_for` looks at.
CONDITIONS = (
    "If-Match",
    "If-None-Match",
    "If-Modified-Since",
    "If-Unmodified-Since",
    "If-Range",
    "Range",
)
_RANGE = re.compile(r"bytes=(\d{0,20})-(\d{0,20})", re.ASCII | re.IGNORECASE)
_TAG = re.compile(r'(?:W/)?"[^"]*"')


def outcome_for(
    method: str, headers: Mapping[str, str], size: int, validators: Validators
) -> tuple[HTTPStatus, range]:
    """The status of the answer for one version of a file, and the bytes that it describes.

    A client's copy counts as current only if its date is exactly the file's. A later date is no
    proof, since a file can be replaced by an older one.
    """
    tag, modified = validators
    dates = {name: _date_in(text) for name, text in headers.items() if modified}
    if "If-Match" in headers:
        if not _tags_in(headers["If-Match"]) & {"*", tag}:
            return HTTPStatus.PRECONDITION_FAILED, range(0)
    elif modified > (dates.get("If-Unmodified-Since") or modified):
        return HTTPStatus.PRECONDITION_FAILED, range(0)
    if "If-None-Match" in headers:
        if _tags_in(headers["If-None-Match"]) & {"*", tag, f"W/{tag}"}:
            return HTTPStatus.NOT_MODIFIED, range(0)
    elif dates.get("If-Modified-Since") == modified:
        return HTTPStatus.NOT_MODIFIED, range(0)
    wanted = None
    is_same_version = headers.get("If-Range", tag) == tag or dates.get("If-Range") == modified
    if method == "GET" and is_same_version:
        wanted = _asked_range(headers.get("Range", ""), size)
    if wanted is None:
        return HTTPStatus.OK, range(size)
    if not wanted:
        return HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, range(0)
    return HTTPStatus.PARTIAL_CONTENT, wanted


def _date_in(header: str) -> int | None:
    """The seconds since 1970 of an HTTP date, or None if the header has none."""
    try:
        fields = parsedate(header)
        return None if fields is None else timegm(fields)
    except (ValueError, OverflowError):
        return None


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
