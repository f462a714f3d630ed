"""Addresses, and what the sockets of a server and a receiver share."""

import ipaddress
import socket
import sys
from contextlib import suppress
from typing import NamedTuple

from codec import InputError

# On Linux this reaches every socket that is bound to it, and never leaves the machine.
LOOPBACK_GROUP = "127.255.255.255"
_BACKLOG = 1024


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, what: str) -> "Address":
        host, _, port = text.rpartition(":")
        if not (host and port.isascii() and port.isdecimal() and int(port[:6]) < 2**16):
            raise InputError(
                f"{what} must be a host and a port, such as 127.0.0.1:8750, not {text!r}"
            )
        return cls(host.removeprefix("[").removesuffix("]"), int(port))

    def url(self, is_secure: bool = False) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'https' if is_secure else 'http'}://{host}:{self.port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def checked_ipv4(text: str, what: str) -> str:
    try:
        return str(ipaddress.IPv4Address(text))
    except ValueError:
        raise InputError(f"{what} must be an IPv4 address, not {text!r}") from None


def listening_socket(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, backlog=_BACKLOG)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise InputError(f"cannot listen on {address.host}:{address.port}: {cause}") from None


def set_linux_option(udp: socket.socket, level: int, option: int, value: int) -> bool:
    """Set an option that only Linux has, by its number there. Returns whether that worked."""
    if sys.platform == "linux":
        with suppress(OSError):
            udp.setsockopt(level, option, value)
            return True
    return False
