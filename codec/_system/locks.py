"""The lock that a receiver holds on its store, and that keeps others from changing it."""

import sys
from pathlib import Path
from typing import BinaryIO

# Other programs lock other files, for reasons that are not ours to judge.
_STORE_STARTS = (b"\x89CDCSTOR", b"\x89CDCCACH")


def try_lock(file: BinaryIO, is_shared: bool = False) -> bool:
    """Lock a file until it is closed. Returns False if another opening of it has the lock."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, (fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def is_in_use(path: Path) -> bool:
    """Whether `path` is a store or a cache that a receiver has open."""
    try:
        with open(path, "rb") as file:
            return file.read(8) in _STORE_STARTS and not try_lock(file, is_shared=True)
    except OSError:
        return False
