"""What every delivery provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

from .._errors import FormatError
from .._placement.holding import Holding
from .._placement.protocol import Placement
from .._types import Bytes, Ints, bounds_of
from .demand import Demand

WRONG_LENGTH = "its payload's length does not fit its requests"

# A file's name, and the numbers of some of its symbols.
Piece: TypeAlias = tuple[str, tuple[int, ...]]


def require_consistent(condition: object, problem: str) -> None:
    if not condition:
        raise FormatError(f"the broadcast is inconsistent: {problem}")


class Outline(NamedTuple):
    """A message: whom it serves, what it XORs, and which symbols of the coded payload it is."""

    users: tuple[str, ...]
    pieces: tuple[Piece, ...]
    symbols: Sequence[int]


class PlainParts(NamedTuple):
    """The bytes that go uncoded: the i-th run is files[i] from byte starts[i] on.

    It begins at bounds[i] in the plain payload.
    """

    files: Ints
    starts: Ints
    bounds: Ints
    one_per_request: bool

    @classmethod
    def of(cls, demand: Demand, files: Ints, starts: Ints, one_per_request: bool) -> "PlainParts":
        lengths = demand.placement.catalog.sizes[files] - starts
        return cls(files, starts, bounds_of(lengths), one_per_request)

    def part_for(self, demand: Demand, request: int) -> int:
        if self.one_per_request:
            return request
        return int((self.files == demand.files[request]).argmax())


class Schedule(ABC):
    """What each message of the coded payload XORs. Making one touches no file bytes."""

    @property
    @abstractmethod
    def payload_symbols(self) -> int: ...

    @abstractmethod
    def encode(self, contents: Mapping[int, Bytes], payload: Bytes) -> None:
        """Fill the coded payload from the requested files."""

    @abstractmethod
    def decode(self, request: int, holding: Holding, payload: Bytes, out: Bytes) -> None:
        """Fill `out`, the requested file, at least up to the start of its plain part."""

    @abstractmethod
    def outlines(self) -> Iterator[Outline]:
        """The messages that are not empty, for study."""

    def packed(self) -> bytes:
        """The bytes from which a receiver learns the schedule; none if it can work it out."""
        return b""

    def sent_bytes(self, symbol_bits: int) -> int:
        """The bytes of the coded payload and the schedule together."""
        return -(-self.payload_symbols * symbol_bits // 8) + len(self.packed())

    def advice(self, delivery: str) -> str | None:
        """A line of advice if the delivery can gain nothing here, else None."""
        return None


class Delivery(ABC):
    """A way to serve a demand."""

    NAME: str
    CODE: int  # Its number in a broadcast.
    SERVES: ClassVar[type[Placement]]
    SENDS_SCHEDULE: ClassVar[bool] = False

    @abstractmethod
    def plan(self, demand: Demand, effort: float) -> Schedule: ...

    def plan_for_auto(
        self, demand: Demand, effort: float, earlier: Sequence[Schedule]
    ) -> Schedule | None:
        """The schedule, unless it has no chance against those that were planned before it."""
        return self.plan(demand, effort)

    def restore(self, demand: Demand, packed: Bytes, payload_symbols: int) -> Schedule:
        """The schedule of a broadcast that was received."""
        return self.plan(demand, effort=1)

    def restore_checked(self, demand: Demand, packed: Bytes, payload_symbols: int) -> Schedule:
        schedule = self.restore(demand, packed, payload_symbols)
        require_consistent(schedule.payload_symbols == payload_symbols, WRONG_LENGTH)
        return schedule

    def plain_parts(self, demand: Demand) -> PlainParts:
        """The bytes that are sent as they are: uncached files, and the tails of coded ones."""
        files = demand.distinct_files
        return PlainParts.of(demand, files, demand.placement.plain_start[files], False)
