"""Memory for results, and views of inputs that copy nothing."""

import ctypes
import errno
import mmap
import os
import shutil
import stat
import sys
import tempfile
from typing import BinaryIO

import numpy as np

from .._errors import InputError
from .._types import Bytes, BytesLike, Location
from .mapping import map_file, may_map
from .memory import require_memory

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
