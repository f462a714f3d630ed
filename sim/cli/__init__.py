"""The `codedcache` command. Modules here import nothing heavy until a command runs."""

import signal
import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
        if arguments[:1] in (["serve"], ["receive"]) and sys.platform != "win32":
            # SIGHUP reloads a service, and must not end one that is still importing its modules.
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from ._commands import run

    return run(arguments)
