"""What a server writes down: its metrics, and its access log."""

import os
import time
from pathlib import Path
from urllib.parse import quote

from codec import OutputError

from .._metrics import Metrics
from .._protocol.messages import WAYS, Change, Message
from .._protocol.sender import Purpose
from .._service import log

LINK_KINDS = ("broadcast", "repair", "control", "http")
_LONGEST_NAME = 8192
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class Records(Metrics):
    """A server's metrics, and its access log if it has one."""

    def __init__(self, access_log: Path | None) -> None:
        super().__init__("codedcache")
        counter = self.counter
        gauge = self.gauge
        self._delivered = counter("delivered_bytes", "Bytes of files, by way.", "way")
        self._requests = counter("requests", "Files delivered, by way.", "way")
        self.link_bytes = counter("link_bytes", "Bytes on the link, by what they carry.", "kind")
        self.placement_bytes = counter("placement_bytes", "Bytes of manifests and caches.")
        self._broadcast_bytes = counter("broadcast_bytes", "Bytes of broadcasts, before packets.")
        self._broadcasts = counter("broadcasts", "Broadcasts that served requests.")
        self.receivers = gauge("receivers", "Connected.")
        self.users = gauge("users", "Distinct users among the connected receivers.")
        self.lacking_bytes = gauge("lacking_bytes", "Bytes that the receivers' caches still lack.")
        self.rate_bits = gauge("rate_bits", "The send rate of the packets, in bits a second.")
        for way in WAYS:
            self._delivered.labels(way)
            self._requests.labels(way)
        for kind in LINK_KINDS:
            self.link_bytes.labels(kind)

        self._path = access_log
        self._is_failing = False
        try:
            self._append(b"")
        except OSError as error:
            raise OutputError(f"cannot write {str(access_log)!r}: {error.strerror}") from None

    def count_broadcast(self, size: int) -> None:
        self._broadcasts.inc()
        self._broadcast_bytes.inc(size)

    def count_message(self, message: Message, size: int) -> None:
        if isinstance(message, Change):
            self.placement_bytes.inc(size)
        else:
            self.link_bytes.labels("control").inc(size)

    def count_packets(self, purpose: Purpose, size: int) -> None:
        if purpose is Purpose.FILL:
            self.placement_bytes.inc(size)
        else:
            self.link_bytes.labels("repair" if purpose is Purpose.REPAIR else "broadcast").inc(size)

    def delivered(self, way: str, user: str, name: str, size: int, age: float = 0) -> None:
        """Count and log a whole file that was delivered `age` seconds after its request."""
        self.count_bytes(way, size)
        self.log_request(way, user, name, size, age, is_partial=False)

    def count_bytes(self, way: str, size: int) -> None:
        self._delivered.labels(way).inc(size)

    def log_request(
        self, way: str, user: str, name: str, size: int, age: float, is_partial: bool
    ) -> None:
        """Count and log a request that was made `age` seconds ago, and got `size` bytes."""
        self._requests.labels(way).inc()
        self._log(user, name, 206 if is_partial else 200, size, age)

    def log_not_found(self, user: str, name: str) -> None:
        self._log(user, name, 404, size=0, age=0)

    def _log(self, user: str, name: str, status: int, size: int, age: float) -> None:
        moment = time.gmtime(time.time() - age)
        stamp = time.strftime(f"%d/{_MONTHS[moment.tm_mon - 1]}/%Y:%H:%M:%S +0000", moment)
        request = f"GET /{quote(name[:_LONGEST_NAME], errors='replace')} HTTP/1.1"
        try:
            self._append(
                f'{quote(user, safe="")} - - [{stamp}] "{request}" {status} {size}\n'.encode()
            )
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                log.warning("the access log loses lines: %s", error.strerror)
            self._is_failing = True

    def _append(self, line: bytes) -> None:
        """Append a line to the access log, whole or not at all.

        The log is opened each time, so that it can be rotated.
        """
        if self._path is not None:
            with open(self._path, "ab", buffering=0) as file:
                if (written := file.write(line)) < len(line):
                    os.truncate(self._path, file.tell() - written)
                    raise OSError(0, "the disk is full")
