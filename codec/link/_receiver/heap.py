"""Handing freed memory back to the system."""

import ctypes
import sys


def trim_heap() -> None:
    """Have glibc give free memory back to the system. It would keep hundreds of MiB otherwise."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
