"""Metrics in Prometheus's formats, for either end of the link."""

from collections.abc import Callable

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Gauge
from prometheus_client.exposition import choose_encoder

from ._protocol.messages import WAYS


class Metrics:
    """Some counters and gauges whose names start with `prefix`, and the page that shows them."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._registry = CollectorRegistry()

    def counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(name, meaning, labels, self._prefix, registry=self._registry)

    def gauge(self, name: str, meaning: str, read: Callable[[], float] | None = None) -> Gauge:
        gauge = Gauge(name, meaning, (), self._prefix, registry=self._registry)
        if read is not None:
            gauge.set_function(read)
        return gauge

    def total(self, name: str, **labels: str) -> int:
        """The present value of a counter."""
        return int(self._registry.get_sample_value(f"{self._prefix}_{name}_total", labels) or 0)

    async def page(self, request: web.Request) -> web.Response:
        """The metrics, in the format that the request's Accept header asks for."""
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        headers = {"Content-Type": content_type, "Vary": "Accept"}
        return web.Response(body=encode(self._registry), headers=headers)


# --------------------------------------------------------------------------------------------------
# What a receiver counts.


class ReceiverMetrics(Metrics):
    """A receiver's counters. They outlast its sessions."""

    def __init__(self) -> None:
        super().__init__("codedcache_receiver")
        self._delivered = self.counter("delivered_bytes", "Bytes given to clients, by way.", "way")
        for way in WAYS:
            self._delivered.labels(way)
        self._due = self.counter("due_packets", "Packets of the broadcasts that were meant for it.")
        self._lost = self.counter("lost_packets", "Those of the due packets that never came.")
        self.read_ahead = self.counter("read_ahead_bytes", "Bytes that came before a client asked.")
        self.in_vain = self.counter(
            "read_ahead_in_vain_bytes", "Bytes that were read ahead, and let go with no client."
        )

    def count_delivered(self, way: str, size: int) -> None:
        self._delivered.labels(way).inc(size)

    def count_packets(self, due: int, lost: int) -> None:
        self._due.inc(due)
        self._lost.inc(lost)
