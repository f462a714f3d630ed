"""Running `serve` or `receive` as a process: its signals, and the time on its log lines."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from typing import TYPE_CHECKING

import typer

from ._terminal import show

if TYPE_CHECKING:
    from codec.link import Service


def run_service(start: Callable[[], "Service"]) -> None:
    """Run a service until Ctrl-C or SIGTERM. The latter ends it with status 0. SIGHUP reloads."""
    service: Service | None = None

    def end() -> None:
        raise typer.Exit

    def reload() -> None:
        if service is not None:  # One that is still starting reads everything anyway.
            service.reload()

    with ExitStack() as stack:
        stack.enter_context(_handling(signal.SIGTERM, end))
        if sys.platform != "win32":
            stack.enter_context(_handling(signal.SIGHUP, reload))
        if not _is_logging_to_journal():
            stack.enter_context(_timed_log())
        service = stack.enter_context(start())
        show(f"ready {service.url}")
        if service.status_url is not None:
            logging.getLogger("codec.link").info(
                "/health and /metrics are at %s", service.status_url
            )
        service.wait()


@contextmanager
def _handling(number: signal.Signals, handle: Callable[[], None]) -> Iterator[None]:
    before = signal.signal(number, lambda *_: handle())
    try:
        yield
    finally:
        signal.signal(number, before)


def _is_logging_to_journal() -> bool:
    """Whether stderr is systemd's journal. A child can inherit the variable without the stream."""
    with suppress(OSError):
        stream = os.fstat(2)
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


class _TimedLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created).astimezone()
        return f"{moment.isoformat(timespec='seconds')} {super().format(record)}"


@contextmanager
def _timed_log() -> Iterator[None]:
    handlers = logging.getLogger("codec").handlers
    formatters = [handler.formatter for handler in handlers]
    for handler in handlers:
        handler.setFormatter(_TimedLines())
    try:
        yield
    finally:
        for handler, formatter in zip(handlers, formatters, strict=True):
            handler.setFormatter(formatter)
