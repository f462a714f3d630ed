"""Bytes in memory with no needless copy: mapped files, results, and views of inputs."""

import ctypes
import errno
import mmap
import os
import shutil
import stat
import sys
import tempfile
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._errors import InputError
from .._types import Bytes, BytesLike, Location
from .resources import require_memory

# --------------------------------------------------------------------------------------------------
# Mapping files into memory, as many as one broadcast may draw on.
#
# Python's own mapping holds a descriptor for as long as it lasts, and a process may have only 256.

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
    """If `data` is a large range of a mapped file, stop counting it as this process's memory.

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


# --------------------------------------------------------------------------------------------------
# Memory for results, and views of inputs that copy nothing.

_MAP_FROM = 64 << 10
_HUGE_PAGE = 2 << 20

_allocate_bytes = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyBytes_FromStringAndSize", ctypes.pythonapi)
)


def new_bytes(size: int, what: str) -> tuple[bytes, Bytes]:
    """An uninitialized `bytes` and a writable view, so that a result is never copied.

    The caller keeps the `bytes` alive, fills all of it and drops the view before sharing it.
    """
    require_memory(size, f"holding {what}", "write it to a file instead")
    if size == 0:
        return b"", np.empty(0, np.uint8)
    result: bytes = _allocate_bytes(None, size)
    address = np.frombuffer(result, np.uint8).ctypes.data
    if sys.platform == "linux" and size >= 2 * _HUGE_PAGE:
        # Faults on fresh 4 KiB pages would cost more than the XOR.
        skip = -address % mmap.PAGESIZE
        start = ctypes.c_void_p(address + skip)
        length = ctypes.c_size_t(size - skip)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
    return result, np.ctypeslib.as_array(
        ctypes.cast(address, ctypes.POINTER(ctypes.c_uint8)), (size,)
    )


def frozen(data: BytesLike, what: str) -> bytes:
    """`data` as bytes that cannot change after they have been checked."""
    if isinstance(data, bytes):
        return data
    try:
        return memoryview(data).tobytes()  # type: ignore[arg-type,unused-ignore]
    except TypeError:
        raise InputError(f"{what} must be bytes, not {type(data).__name__}") from None


def read_input(source: Location) -> bytes | memoryview:
    """The contents of a path or stream. Large files are mapped; pipes go through a spool file."""
    try:
        if not isinstance(source, str | os.PathLike):
            return _spool(source)
        with open(source, "rb") as file:
            return (
                _contents(file) if stat.S_ISREG(os.fstat(file.fileno()).st_mode) else _spool(file)
            )
    except OSError as error:
        cause = error.strerror or str(error)
        if error.errno == errno.ENOMEM:
            cause = "it is too large to map; raise the limit on address space"
        raise InputError(f"cannot read {name_of(source)}: {cause}") from error


def name_of(location: Location) -> str:
    return repr(os.fspath(location)) if isinstance(location, str | os.PathLike) else "the stream"


def _spool(stream: BinaryIO) -> bytes | memoryview:
    with tempfile.TemporaryFile() as spool:
        shutil.copyfileobj(stream, spool)
        spool.seek(0)
        return _contents(spool)


def _contents(file: BinaryIO) -> bytes | memoryview:
    size = os.fstat(file.fileno()).st_size
    if size >= _MAP_FROM and may_map():
        return map_file(file, size)
    require_memory(size, "reading one more file", "split the requests over several broadcasts")
    return file.read()
