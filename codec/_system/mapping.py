"""Mapping files into memory, as many as one broadcast may draw on.

Python's own mapping holds a descriptor for as long as it lasts, and a process may have only 256.
"""

import ctypes
import mmap
import os
import sys
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from .._types import Bytes

_USUAL_MOST_MAPPINGS = 65530
_FAILED = ctypes.c_void_p(-1).value
_live: dict[int, int] = {}  # By address, the size of each mapping.
# Fewer pages than this are not worth a system call, and the faults that follow it.
RELEASED_FROM = 32 << 20


@cache
def _libc() -> Any:
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64)
    libc.munmap.argtypes = ctypes.c_void_p, ctypes.c_size_t
    libc.madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return libc


@cache
def _most_mappings() -> int:
    """How many files may be mapped at once.

    It is half of the system's limit, which leaves room for threads, libraries and large arrays.
    """
    with suppress(OSError, ValueError):
        return int(Path("/proc/sys/vm/max_map_count").read_text()) // 2
    return _USUAL_MOST_MAPPINGS // 2


def may_map() -> bool:
    return len(_live) < _most_mappings()


def map_file(file: BinaryIO, size: int, writable: bool = False) -> memoryview:
    """Map a file into memory, for as long as the view or anything made from it lasts."""
    if sys.platform == "win32":
        access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
        return memoryview(mmap.mmap(file.fileno(), size, access=access))
    protection = mmap.PROT_READ | mmap.PROT_WRITE if writable else mmap.PROT_READ
    address = _libc().mmap(None, size, protection, mmap.MAP_SHARED, file.fileno(), 0)
    if address == _FAILED:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    _live[address] = size
    memory = (ctypes.c_uint8 * size).from_address(address)
    weakref.finalize(memory, _unmap, address, size).atexit = False
    view = memoryview(memory).cast("B")
    return view if writable else view.toreadonly()


def release_pages(data: Bytes) -> None:
    """If `data` is a large stretch of a mapped file, stop counting it as this process's memory.

    Its bytes stay as they are, in the system's cache or on disk.
    """
    if len(data) < RELEASED_FROM or sys.platform != "linux":
        return
    address = data.ctypes.data
    for start, size in list(_live.items()):
        if start <= address < start + size:
            _libc().madvise(start, size, mmap.MADV_DONTNEED)


def _unmap(address: int, size: int) -> None:
    del _live[address]
    _libc().munmap(address, size)
