"""Which ids are one file: hosts, queries, and the spelling of accents."""

import re
import unicodedata
from collections import Counter

# Stands between a host and its URL until all hosts are known.
AFTER_HOST = "\0"
_ORIGIN = re.compile(r"(?:[^\0]*\0)?(?:https?|wss?)://([^/]*)/?", re.IGNORECASE)
_USUAL_PORT = re.compile(r"\.?(:80|:443)?\Z")


def files_of(
    ids: list[str], has_hosts: bool, is_origin: bool, drop_query: bool
) -> tuple[list[str], list[str]]:
    """The file that each id names, and notes on that."""
    if not all(map(str.isascii, ids)):
        ids = [unicodedata.normalize("NFC", name) for name in ids]
    if is_origin:
        ids = [_with_host_apart(name) for name in ids]
    notes: list[str] = []
    if has_hosts or is_origin:
        ids, notes = _with_hosts(ids)
    queried = [name for name in ids if "?" in name]
    if drop_query:
        notes.append(f"dropped the query of {len(queried):,} URLs")
        return [name.partition("?")[0] or name for name in ids], notes
    if queried:
        variants = Counter(name.partition("?")[0] for name in set(ids) if "/" in name)
        if 2 * (alike := sum(n for n in variants.values() if n > 1)) > len(set(ids)):
            notes.append(
                f"{alike:,} URLs differ from another only in their query, and count as different "
                "files; --drop-query makes them one"
            )
    return ids, notes


def _with_host_apart(name: str) -> str:
    origin = _ORIGIN.match(name)
    return f"{origin[1]}{AFTER_HOST}/{name[origin.end() :]}" if origin else name


def _with_hosts(ids: list[str]) -> tuple[list[str], list[str]]:
    """Name each file by its host and URL. Returns the names, and notes.

    A lone host is left out, so that the names are those of a log that has none.
    """
    pairs = [name.rpartition(AFTER_HOST) for name in ids]
    tidy = {host: _USUAL_PORT.sub("", host.lower()).strip("-") for host in {p[0] for p in pairs}}
    if (hosts := len(set(tidy.values()) - {""})) <= 1:
        return [url for _, _, url in pairs], []
    names = [
        url if not tidy[host] or _ORIGIN.match(url) else f"//{tidy[host]}/{url.removeprefix('/')}"
        for host, _, url in pairs
    ]
    return names, [f"a file is its host and URL, of {hosts:,} hosts"]
