"""The socket by which a server's packets leave. It outlives its interface."""

import errno
import socket
import sys

from codec import InputError

from .._protocol.packets import SMALLEST_MTU, USUAL_MTU
from .._service import log
from .._sockets import Address, set_linux_option

# Linux's numbers for options that Python has no names for.
_IP_MTU_DISCOVER = 10
_NEVER_FRAGMENT = 2
_IP_RECVERR = 11
_IP_MTU = 14
_UDP_SEGMENT = 103
_MOST_SEGMENT_BYTES = 65_000
_MOST_SEGMENTS = 64
_NO_ROOM = (errno.EAGAIN, errno.ENOBUFS)


class Outlet:
    """Sends packets to the group, and never in fragments.

    Attributes:
        source: the address of the interface by which they leave.
        mtu: the most bytes that one of them may take there, with its IP and UDP headers.
        problem: why nothing can be sent just now, or "".
    """

    def __init__(self, group: Address, interface: str | None, most_mtu: int | None) -> None:
        self.group = group
        self._interface = interface
        self._most_mtu = most_mtu or USUAL_MTU
        self.problem = ""
        self._can_segment = True
        self._was_dropped = False
        try:
            self._udp, self.source, self.mtu = self._open()
        except OSError as error:
            raise InputError(f"{self._describe(error)}; check --interface") from None

    def close(self) -> None:
        self._udp.close()

    def _describe(self, error: OSError) -> str:
        return f"cannot send to the group {self.group.host}: {error.strerror}"

    def _open(self) -> tuple[socket.socket, str, int]:
        udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            udp.setblocking(False)
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            set_linux_option(udp, socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
            # Without this, the interface's queue drops packets with no word when it is full.
            set_linux_option(udp, socket.IPPROTO_IP, _IP_RECVERR, 1)
            if self._interface is not None:
                udp.bind((self._interface, 0))
                address = socket.inet_aton(self._interface)
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, address)
            udp.connect(self.group)
            mtu = self._most_mtu
            if sys.platform == "linux":
                mtu = min(mtu, udp.getsockopt(socket.IPPROTO_IP, _IP_MTU))
            if mtu < SMALLEST_MTU:
                raise OSError(errno.EMSGSIZE, f"its interface's MTU is below {SMALLEST_MTU}")
        except OSError:
            udp.close()
            raise
        return udp, udp.getsockname()[0], mtu

    def refresh(self) -> None:
        """Take a new socket if the old one has failed, or if its interface has changed."""
        try:
            udp, source, mtu = self._open()
        except OSError as error:
            self._fail(error)
            return
        if not self.problem and (source, mtu) == (self.source, self.mtu):
            udp.close()
            return
        self._udp.close()
        self._udp = udp
        self.source = source
        self.mtu = mtu
        self.problem = ""
        log.info("broadcasts leave from %s again", source)

    def _fail(self, error: OSError) -> None:
        if not self.problem:
            log.warning("%s; meanwhile files go by HTTP", self._describe(error))
        self.problem = self._describe(error)

    def send(self, datagrams: list[bytes], at_a_time: int) -> int:
        """Send datagrams of one size, and return how many went. Each call takes up to `at_a_time`.

        The others found no room and must be sent again, unless there is a `problem`.
        """
        sent = 0
        size = len(datagrams[0])
        at_a_time = max(1, min(at_a_time, _MOST_SEGMENTS, _MOST_SEGMENT_BYTES // size))
        while sent < len(datagrams) and not self.problem:
            some = datagrams[sent : sent + (at_a_time if self._can_segment else 1)]
            try:
                if len(some) > 1:
                    sent += self._send_together(some, size)
                else:
                    self._udp.send(some[0])
                    sent += 1
            except PermissionError:  # A firewall has dropped them, which is loss like any other.
                if not self._was_dropped:
                    log.warning("this machine's firewall drops packets to %s", self.group.host)
                self._was_dropped = True
                sent += len(some)
            except OSError as error:
                if error.errno not in _NO_ROOM:
                    self._fail(error)
                break
        return sent

    def _send_together(self, datagrams: list[bytes], size: int) -> int:
        """Send several packets in one call, which the kernel splits. Stop if it cannot."""
        if sys.platform == "linux":
            cut = socket.IPPROTO_UDP, _UDP_SEGMENT, size.to_bytes(2, sys.byteorder)
            try:
                self._udp.sendmsg(datagrams, [cut])
                return len(datagrams)
            except OSError as error:
                if error.errno in (*_NO_ROOM, errno.EPERM):
                    raise
        self._udp.send(datagrams[0])  # If this fails too, the fault is not in the cutting.
        self._can_segment = False
        return 1
