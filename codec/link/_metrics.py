"""Metrics in Prometheus's formats, for either end of the link."""

from collections.abc import Callable

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Gauge
from prometheus_client.exposition import choose_encoder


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
