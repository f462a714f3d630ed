"""Telling a server that is frozen or cut off from one that is merely slow or far away.

A slow server still gives signs of life: packets, messages, bytes of an answer, or the reply to a
ping. So a wait ends when all of those have stopped, however long it has lasted.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from .. import _timing as timing


class Pulse:
    """When the server last gave a sign of life."""

    def __init__(self) -> None:
        self._noted_at = time.monotonic()

    def note(self) -> None:
        self._noted_at = time.monotonic()

    @property
    def quiet_seconds(self) -> float:
        return time.monotonic() - self._noted_at

    @asynccontextmanager
    async def required(self) -> AsyncIterator[None]:
        """End the block with `TimeoutError` once the server has been silent for too long in it."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def check() -> None:
            nonlocal timer
            if (seconds_left := timing.SILENCE_SECONDS - self.quiet_seconds) > 0:
                timer = loop.call_later(seconds_left, check)
            else:
                timeout.reschedule(loop.time())

        async with asyncio.timeout(None) as timeout:
            timer = loop.call_later(timing.SILENCE_SECONDS, check)
            try:
                yield
            finally:
                timer.cancel()
