"""Addresses, and the sockets of a server and a receiver."""

import ipaddress
import socket
from contextlib import suppress
from typing import NamedTuple

from codec import InputError

# On Linux this reaches every socket that is bound to it, and never leaves the machine.
LOOPBACK_GROUP = "127.255.255.255"
_RECEIVE_BUFFER = 8 << 20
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

    @property
    def url(self) -> str:
        return f"http://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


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


def sending_socket(group: Address, interface: str | None) -> socket.socket:
    sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sender.setblocking(False)
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        if interface is not None:
            sender.bind((interface, 0))
            sender.setsockopt(
                socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface)
            )
        sender.connect(group)
    except OSError as error:
        sender.close()
        raise InputError(
            f"cannot send to the group {group.host}: {error.strerror}; check --interface"
        ) from None
    return sender


def group_socket(group: Address, interface: str) -> socket.socket:
    """A socket that hears the group. Several receivers on a machine each get every packet."""
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        listener.setblocking(False)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with suppress(OSError):  # The system may allow less.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        listener.bind(group)
        if ipaddress.IPv4Address(group.host).is_multicast:
            membership = socket.inet_aton(group.host) + socket.inet_aton(interface)
            listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    except OSError:
        listener.close()
        raise
    return listener
