"""Who asked: one client however a log spells its address."""

import re
import shlex
import socket
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._types import Ints

# Python's `hash` never gives this.
NO_CLIENT = -1
_BLANKS = ("", "-", "unknown", "null")
_BLANK_KEYS = np.array([hash(text) for text in _BLANKS])
# A text with none of these is a client as it stands.
_MARKS = ":,\"'[ /#%="
_SPELLINGS_KEPT = 1 << 18
_IPV4 = r"\d{1,3}(?:\.\d{1,3}){3}"
_END = r"""["']?\s*(?:[,;\]]|\Z)"""
_PLAIN_IPV6 = re.compile(r"(?:[0-9a-f]{0,4}+:){2,7}+[0-9a-f]{0,4}+")  # This is only quicker.
# An address may stand in quotes, in a list that was written out as text, after Java's slash, or
# among the pairs of RFC 7239. Before a port, BIND writes # and tcpdump a dot.
_ADDRESS = re.compile(
    rf"""(?:\[(?=["']))?[\s"']*(?:(?:\w+=[^;,]*;\s*)*for=)?"?(?:
        /?(?:::ffff:)?(?P<four>{_IPV4})(?:[:\#.]\d+)?(?:\s+{_IPV4}|%2C|{_END})
        |/?\[(?P<bracketed>[^]]+)\](?::\d+)?{_END}
        |(?P<six>[\da-f]{{0,4}}(?::[\da-f]{{0,4}}){{2,7}}(?:%(?!2C)\w+)?)
            (?:[:\#.]\d{{1,5}})?(?:%2C|{_END})
        |(?P<name>[\w-]+(?:\.[\w-]+)+|localhost|unknown|-|)(?::\d+)?{_END}
    )""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)


def client_of(text: str) -> str:
    """An address without its port, and the first of a forwarded list. Any other id stays whole."""
    if not _PLAIN_IPV6.fullmatch(text):
        if (found := _ADDRESS.match(text)) is None:
            return text
        text = found[found.lastindex or 0].lower().removeprefix("::ffff:")
    if ":0" in text:  # An IPv6 address may be written with its zeros or without.
        with suppress(OSError, ValueError):
            return socket.inet_ntop(socket.AF_INET6, socket.inet_pton(socket.AF_INET6, text))
    return text


def is_address(text: str) -> bool:
    """Whether a text is an IP address, or a list that starts with one."""
    found = _ADDRESS.match(text)
    return found is not None and found.lastgroup != "name"


class _Keys(dict[str, int]):
    """By spelling, the key of a client. Most clients ask often, and are worked out only once."""

    def __missing__(self, text: str) -> int:
        if len(self) >= _SPELLINGS_KEPT:
            self.clear()
        key = hash(client_of(text))
        self[text] = key
        return key


class Clients:
    """Gives each client a number. Only their equality matters, so a hash is enough."""

    def __init__(self) -> None:
        self._keys = _Keys()

    def keys_of(self, clients: Sequence[str], peers: Sequence[str] | None = None) -> Ints:
        """The number of each request's client, or `NO_CLIENT`.

        A blank falls back on `peers`, the addresses of the connections.
        """
        joined = "".join(clients)
        key_of = self._keys.__getitem__ if any(mark in joined for mark in _MARKS) else hash
        numbers = np.fromiter(map(key_of, clients), np.int64, len(clients))
        blanks = np.flatnonzero((numbers == _BLANK_KEYS[:, None]).any(axis=0)).tolist()
        if blanks and peers is not None:
            numbers[blanks] = self.keys_of([peers[row] for row in blanks])
        elif blanks:
            numbers[blanks] = NO_CLIENT
        return numbers


def passed_over(field: str) -> str:
    """The note on a field of forwarded addresses that was not taken for the client."""
    option = f"--client-column {shlex.quote(field)}"
    return f"it has forwarded addresses, which {option} takes as the clients"
