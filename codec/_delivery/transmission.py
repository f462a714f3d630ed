"""A broadcast's fields: written, parsed, and checked against a receiver's placement."""

import threading
from typing import NamedTuple

import numpy as np

from .._errors import FormatError, InputError, MismatchError
from .._placement.protocol import Placement
from .._types import Bytes, Ints
from .._wire import BROADCAST_HEADER, FRAME_BYTES, SEVERAL_HEADER, SEVERAL_VERSION, Reader
from ..limits import MAX_REQUESTS, MAX_USERS, require_at_most
from .kinds import by_code
from .protocol import WRONG_LENGTH, Delivery, Demand, PlainParts, Schedule, require_consistent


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

    @property
    def payload_bytes(self) -> int:
        return self.coded_bytes + self.plain_bytes

    def wire_bytes(self, request_bytes: int) -> int:
        overhead = FRAME_BYTES + BROADCAST_HEADER.size + request_bytes + self.schedule_bytes
        return overhead + self.payload_bytes


class Draft:
    """A broadcast with all but its payload."""

    def __init__(self, demand: Demand, delivery: Delivery, schedule: Schedule) -> None:
        self.demand = demand
        self.delivery = delivery
        self.schedule = schedule
        self.plain_parts = delivery.plain_parts(demand)
        catalog = demand.placement.catalog
        self.header = Header(
            library_bytes=catalog.total_bytes,
            symbol_bits=demand.placement.symbol_bits,
            coded_symbols=schedule.payload_symbols,
            plain_bytes=int(self.plain_parts.bounds[-1]),
            schedule_bytes=len(schedule.packed()),
            files=len(catalog.names),
            users=len(demand.distinct_users),
            delivery=delivery.CODE,
        )
        self.wire_bytes = self.header.wire_bytes(len(demand.packed))

    def head(self) -> bytes:
        header = BROADCAST_HEADER.pack(self.demand.placement.id, *self.header)
        return header + self.demand.packed + self.schedule.packed()


class Transmission:
    """A parsed broadcast. Its demand and schedule are worked out once, for all receivers."""

    def __init__(self, reader: Reader) -> None:
        self.version = reader.version
        self.manifest_id, *fields = reader.fields(BROADCAST_HEADER)
        self.header = header = Header(*fields)
        self.manifest_version = reader.version
        requests = header.users
        has_several = reader.version == SEVERAL_VERSION
        if has_several:
            self.manifest_version, requests = reader.fields(SEVERAL_HEADER)
            reader.require(requests > header.users, "no user wants several files")
        known = by_code(self.manifest_version, has_several)
        reader.require(header.delivery in known, f"delivery {header.delivery} is unknown")
        self.delivery = known[header.delivery]
        reader.require(header.users > 0, "it has no user")
        require_at_most(header.users, MAX_USERS, "users")
        require_at_most(requests, MAX_REQUESTS, "requests")
        askers = reader.array("<u2", requests, "the requests") if has_several else None
        self.files: Ints = reader.array("<u4", requests, "the requests").astype(np.int64)
        reader.require(self.files.max() < header.files, "a request is for no file in the library")
        self.users = self.request_users = reader.names(header.users, "user")
        if askers is not None:
            self.request_users = self._checked_askers(reader, askers.astype(np.int64))
        self._packed_schedule = reader.take(header.schedule_bytes, "the schedule")
        self.coded: Bytes = reader.take(header.coded_bytes, "the coded payload")
        self.plain: Bytes = reader.take(header.plain_bytes, "the plain payload")
        reader.finish()
        reader.require(
            self.delivery.SENDS_SCHEDULE or not header.schedule_bytes,
            f"{self.delivery.NAME} has no schedule",
        )
        self._lock = threading.Lock()
        self._checked: tuple[Demand, PlainParts] | None = None
        self._schedule: Schedule | None = None

    def _checked_askers(self, reader: Reader, askers: Ints) -> tuple[str, ...]:
        numbers = askers.tolist()
        in_order = list(dict.fromkeys(numbers)) == list(range(len(self.users)))
        reader.require(in_order, "its users are not listed in order of first request")
        distinct = len(np.unique(askers << 32 | self.files)) == len(askers)
        reader.require(distinct, "a user requests a file twice")
        return tuple(self.users[number] for number in numbers)

    def under(self, placement: Placement) -> tuple[Demand, PlainParts]:
        if placement.id != self.manifest_id:
            raise MismatchError(
                f"the broadcast is for manifest {self.manifest_id.hex()[:8]}, not "
                f"{placement.id.hex()[:8]}: the library, memory, symbol size, popular set, design "
                "or seed differs; place the cache under the broadcast's manifest"
            )
        with self._lock:
            if self._checked is None:
                self._checked = self._check(placement)
            return self._checked

    def _check(self, placement: Placement) -> tuple[Demand, PlainParts]:
        header = self.header
        catalog = placement.catalog
        stated = header.library_bytes, header.files, header.symbol_bits, self.manifest_version
        true = catalog.total_bytes, len(catalog.names), placement.symbol_bits, placement.VERSION
        require_consistent(stated == true, "its header contradicts its manifest")
        try:
            demand = Demand(placement, self.request_users, self.files)
        except InputError as error:
            raise FormatError(f"the broadcast is inconsistent: {error}") from None
        parts = self.delivery.plain_parts(demand)
        require_consistent(parts.bounds[-1] == header.plain_bytes, WRONG_LENGTH)
        return demand, parts

    def schedule(self, demand: Demand) -> Schedule:
        with self._lock:
            if self._schedule is None:
                packed = self._packed_schedule
                symbols = self.header.coded_symbols
                self._schedule = self.delivery.restore_checked(demand, packed, symbols)
            return self._schedule
