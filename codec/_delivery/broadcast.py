"""The bytes sent to all users, and their cost."""

import math
import struct
import threading
from typing import NamedTuple, Self

import numpy as np

from .._errors import FormatError, InputError, MismatchError
from .._placement.manifest import Manifest
from .._study import Message, list_messages
from .._types import Bytes, Ints, bounds_of
from .._wire.frame import FRAME_BYTES, VERSION, Frame, Reader, pack_names
from .._wire.stored import Stored
from ..limits import MAX_USERS, require_at_most
from . import RECOMPUTED
from .clique.packing import unpack
from .demand import Demand
from .schedule import Schedule

WIRE_DELIVERIES = ("uncoded", "subset", "leaders", "clique")


class Header(NamedTuple):
    """The fixed fields after the manifest's id."""

    library_bytes: int
    symbol_bits: int
    coded_symbols: int
    plain_bytes: int
    schedule_bytes: int
    files: int
    users: int
    delivery: int

    @property
    def coded_bytes(self) -> int:
        return -(-self.coded_symbols * self.symbol_bits // 8)


_HEADER = struct.Struct("<16sQQQQQIIB")


def pack_requests(demand: Demand) -> bytes:
    return demand.files.astype("<u4").tobytes() + pack_names(demand.users, "user")


def pack_head(header: Header, demand: Demand, schedule: Schedule) -> bytes:
    return _HEADER.pack(demand.manifest._id, *header) + pack_requests(demand) + schedule.packed()


class Plan:
    """The size of a broadcast. Rates are in files of mean size.

    Attributes:
        delivery: the delivery used; never "auto".
        wire_bytes: every byte sent.
        payload_bytes: the XORs and uncoded file bytes alone.
        advice: one line if the delivery asked for can gain nothing here, else None.
    """

    def __init__(self, header: Header, request_bytes: int, advice: str | None = None) -> None:
        self._header = header
        self.delivery = WIRE_DELIVERIES[header.delivery]
        self.payload_bytes = header.coded_bytes + header.plain_bytes
        overhead = FRAME_BYTES + _HEADER.size + request_bytes + header.schedule_bytes
        self.wire_bytes = overhead + self.payload_bytes
        self.advice = advice

    @property
    def rate(self) -> float:
        """`wire_bytes` over the mean file size."""
        return self._in_files(self.wire_bytes)

    @property
    def payload_rate(self) -> float:
        """`payload_bytes` over the mean file size."""
        return self._in_files(self.payload_bytes)

    def _in_files(self, size: int) -> float:
        if not self._header.library_bytes:
            return math.inf if size else 0.0
        return size * self._header.files / self._header.library_bytes


class Broadcast(Plan, Stored):
    """One round's transmission. Make one with `encode`, or read one with `from_bytes` or `load`.

    It has the attributes of `Plan`, and `users`: those served, in the order of their requests.
    Decoding one object for many users works out its schedule only once.
    """

    def __init__(self, frame: Frame, reader: Reader) -> None:
        self._manifest_id, *fields = reader.fields(_HEADER)
        header = Header(*fields)
        reader.require(
            header.delivery < len(WIRE_DELIVERIES), f"delivery {header.delivery} is unknown"
        )
        reader.require(header.users > 0, "it has no user")
        require_at_most(header.users, MAX_USERS, "users")
        self._files: Ints = reader.array("<u4", header.users, "the requests").astype(np.int64)
        reader.require(self._files.max() < header.files, "a request is for no file in the library")
        self.users = reader.names(header.users, "user")
        self._packed_schedule = reader.take(header.schedule_bytes, "the schedule")
        self._coded: Bytes = reader.take(header.coded_bytes, "the coded payload")
        self._plain: Bytes = reader.take(header.plain_bytes, "the plain payload")
        reader.finish()
        super().__init__(header, sum(6 + len(user.encode()) for user in self.users))
        searched = self.delivery not in RECOMPUTED
        reader.require(searched or not header.schedule_bytes, f"{self.delivery} has no schedule")
        self._bytes = frame
        self._lock = threading.Lock()
        self._known_demand: Demand | None = None
        self._known_schedule: Schedule | None = None

    def messages(self, manifest: Manifest) -> list[Message]:
        """The messages in wire order, each with the subset of users that it serves."""
        return list_messages(self, manifest)

    def describe(self) -> dict[str, object]:
        return {
            "kind": "broadcast",
            "version": VERSION,
            "manifest_id": self._manifest_id.hex(),
            "delivery": self.delivery,
            "users": list(self.users),
            "symbol_bits": self._header.symbol_bits,
            "wire_bytes": self.wire_bytes,
            "payload_bytes": self.payload_bytes,
            "schedule_bytes": self._header.schedule_bytes,
            "rate": self.rate if math.isfinite(self.rate) else None,
            "payload_rate": self.payload_rate if math.isfinite(self.payload_rate) else None,
        }

    def _frame(self) -> Frame:
        return self._bytes

    @classmethod
    def _parse(cls, frame: Frame) -> Self:
        return cls(frame, Reader(frame, "broadcast"))

    def _demand(self, manifest: Manifest) -> Demand:
        if manifest._id != self._manifest_id:
            raise MismatchError(
                f"the broadcast is for manifest {self._manifest_id.hex()[:8]}, not "
                f"{manifest._id.hex()[:8]}: the library, memory, symbol size, popular set or seed "
                "differs; place the cache under the broadcast's manifest"
            )
        with self._lock:
            if self._known_demand is None:
                header, catalog = self._header, manifest._catalog
                facts = catalog.total_bytes, len(catalog.names), manifest.symbol_bits
                same = facts == (header.library_bytes, header.files, header.symbol_bits)
                _require(same, "its header contradicts its manifest")
                try:
                    demand = Demand(manifest, self.users, self._files)
                except InputError as error:
                    raise FormatError(f"the broadcast is inconsistent: {error}") from None
                _require(self._plain_parts(demand)[1][-1] == header.plain_bytes, _WRONG_LENGTH)
                self._known_demand = demand
            return self._known_demand

    def _plain_parts(self, demand: Demand) -> tuple[Ints, Ints]:
        """The files in the plain payload, and the bounds of their parts in it."""
        files, starts = demand.plain_parts(repeat=self.delivery == "subset")
        return files, bounds_of(demand.manifest._catalog.sizes[files] - starts)

    def _schedule(self, demand: Demand) -> Schedule:
        with self._lock:
            if self._known_schedule is None:
                symbols = self._header.coded_symbols
                # Checked first, so that a few bytes cannot start a long computation.
                lacking = demand.item_symbols - demand.manifest._placement.most_held(
                    demand.item_files
                )
                _require(lacking.max(initial=0) <= symbols, _WRONG_LENGTH)
                if self.delivery in RECOMPUTED:
                    schedule = RECOMPUTED[self.delivery](demand)
                else:
                    schedule = unpack(demand, self._packed_schedule, symbols)
                _require(schedule.payload_symbols == symbols, _WRONG_LENGTH)
                self._known_schedule = schedule
            return self._known_schedule


_WRONG_LENGTH = "its payload's length does not fit its requests"


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise FormatError(f"the broadcast is inconsistent: {problem}")
