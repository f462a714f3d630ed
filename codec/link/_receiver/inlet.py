"""The socket on which a receiver hears the group. It outlives its interface."""

import asyncio
import errno
import ipaddress
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from .._sockets import Address, set_linux_option

_RECEIVE_BUFFER = 8 << 20
_UDP_GRO = 104  # Linux's option to read many packets in one call.
_SIOCGSTAMP = 0x8906  # Linux's call for the time at which the last packet that was read came in.
_TIMEVAL = struct.Struct("ll")
_READ_BYTES = 1 << 16
# So many are read at a time, before the HTTP clients get a turn.
_PACKETS_AT_A_TIME = 1024
# Waking costs far more than a packet does, so they are left to gather: for so long, or until they
# fill a quarter of the socket's buffer, where each takes about so many bytes.
_GATHERING_SECONDS = 0.02
_GATHERED_FRACTION = 0.25
_BUFFERED_BYTES = 2304
# A datagram that seems older shows that the wall clock has been set.
_OLDEST_SECONDS = 2


def group_socket(group: Address, interface: str) -> socket.socket:
    """A socket that hears the group. Several receivers on a machine each get every packet."""
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        udp.setblocking(False)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with suppress(OSError):  # The system may allow less.
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        set_linux_option(udp, socket.IPPROTO_UDP, _UDP_GRO, 1)
        udp.bind(group)
        _join(udp, group, interface)
    except OSError:
        udp.close()
        raise
    return udp


def _join(udp: socket.socket, group: Address, interface: str) -> bool:
    """Join the group, and return whether it is of the kind that needs joining."""
    if not ipaddress.IPv4Address(group.host).is_multicast:
        return False
    membership = socket.inet_aton(group.host) + socket.inet_aton(interface)
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    return True


class Inlet:
    """The UDP socket for the group. `on_readable` must call `read`, and say if more is left.

    Attributes:
        problem: why the group cannot be heard just now, or "".
    """

    def __init__(
        self, group: Address, interface: str, packet_seconds: float, on_readable: Callable[[], bool]
    ) -> None:
        self._group = group
        self.interface = interface
        self._packet_seconds = packet_seconds
        self._on_readable = on_readable
        self._loop = asyncio.get_running_loop()
        self._udp: socket.socket | None = None
        self._pause = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self.problem = ""
        self.reopen()

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._udp is not None:
            self._loop.remove_reader(self._udp)
            self._udp.close()
            self._udp = None

    def reopen(self) -> None:
        self.close()
        try:
            self._udp = group_socket(self._group, self.interface)
        except OSError as error:
            cause = error.strerror or error
            self.problem = f"cannot join the UDP group {self._group.host}: {cause}"
            return
        self.problem = ""
        room = self._udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) / _BUFFERED_BYTES
        self._pause = min(_GATHERING_SECONDS, _GATHERED_FRACTION * room * self._packet_seconds)
        self._wait(self._udp)

    def refresh(self) -> bool:
        """Join the group anew if its interface has been made again. Returns whether it did."""
        try:
            if self._udp is not None and not _join(self._udp, self._group, self.interface):
                return False
        except OSError as error:
            if error.errno == errno.EADDRINUSE:  # It is a member still.
                return False
        self.reopen()
        return not self.problem

    def _wait(self, udp: socket.socket) -> None:
        self._loop.add_reader(udp, self._wake, udp)

    def _wake(self, udp: socket.socket) -> None:
        if not self._on_readable() and udp is self._udp:
            self._loop.remove_reader(udp)
            self._timer = self._loop.call_later(self._pause, self._wait, udp)

    def last_arrival(self) -> float:
        """When the last datagram that was read came in, by `time.monotonic`.

        It may have lain here for a while, which the server must not take for a queue on the way.
        """
        age = 0.0
        if self._udp is not None and sys.platform == "linux":
            import fcntl  # Not every system has it.

            with suppress(OSError):
                stamp = fcntl.ioctl(self._udp, _SIOCGSTAMP, bytes(_TIMEVAL.size))
                seconds, microseconds = _TIMEVAL.unpack(stamp)
                age = time.time() - seconds - 1e-6 * microseconds
        return time.monotonic() - (age if 0 < age < _OLDEST_SECONDS else 0)

    def read(self, packet_bytes: int) -> tuple[list[bytes], bool]:
        """Some of the datagrams that are waiting, and whether there may be more."""
        datagrams: list[bytes] = []
        if self._udp is None:
            return datagrams, False
        receive = self._udp.recv
        try:
            while len(datagrams) < _PACKETS_AT_A_TIME:
                data = receive(_READ_BYTES)
                if len(data) <= packet_bytes:
                    datagrams.append(data)
                else:  # The kernel has joined several.
                    starts = range(0, len(data), packet_bytes)
                    datagrams += [data[start : start + packet_bytes] for start in starts]
        except OSError:
            return datagrams, False
        return datagrams, True
