"""What manifests, caches and broadcasts have in common: each is one frame of bytes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self, TypeVar

from .._errors import FormatError
from .._system.buffers import frozen, name_of, read_input
from .._system.output import atomic_output
from .._types import BytesLike, Location
from .frame import Frame

T = TypeVar("T")
S = TypeVar("S", bound="Stored")


def parse_input(source: Location, parse: Callable[[Frame], T]) -> T:
    try:
        return parse(read_input(source))
    except FormatError as error:
        raise type(error)(f"{name_of(source)}: {error}") from None


class Stored(ABC):
    """A value that is one frame. A subclass parses and gives that frame, and this stores it."""

    @classmethod
    @abstractmethod
    def _parse(cls, frame: Frame) -> Self: ...

    @abstractmethod
    def _frame(self) -> Frame: ...

    @abstractmethod
    def describe(self) -> dict[str, object]:
        """A summary made of JSON types, as `codedcache inspect` prints it."""

    @classmethod
    def from_bytes(cls, data: BytesLike) -> Self:
        """Parse and check the result of `bytes(...)`."""
        return cls._parse(frozen(data, f"a {cls.__name__.lower()}"))

    @classmethod
    def load(cls, source: Location) -> Self:
        """Read and check a path or a binary stream. Large files are mapped, not copied."""
        return parse_input(source, cls._parse)

    def save(self, out: Location, *, force: bool = False) -> None:
        """Write atomically to a path or a binary stream."""
        with atomic_output(out, force=force) as file:
            file.write(self._frame())

    def __bytes__(self) -> bytes:
        return bytes(self._frame())


def parse_as(kind: type[S], frame: Frame) -> S:
    """Parse a frame as `kind`, without the copy that `from_bytes` makes of a mapped one."""
    return kind._parse(frame)  # noqa: SLF001
