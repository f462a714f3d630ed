"""The scheme's parts as bitarrays, for study. Not on any fast path."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from bitarray import bitarray

from ._delivery.demand import Demand, Requests
from ._delivery.schedule import Schedule
from ._delivery.subset import SubsetSchedule
from ._errors import InputError
from ._library.library import Library
from ._placement.manifest import Manifest
from ._types import Bytes

if TYPE_CHECKING:
    from ._delivery.broadcast import Broadcast


class Message(NamedTuple):
    """One message of a broadcast.

    Attributes:
        users: in the order of the requests, the subset s for `subset` and `leaders`, and
            otherwise those whom it serves.
        pieces: what it XORs, as (file, symbol numbers). Empty for bytes sent as they are:
            an uncached file, or the tail after a file's last whole symbol.
        bits: its payload.
    """

    users: tuple[str, ...]
    pieces: tuple[tuple[str, tuple[int, ...]], ...]
    bits: bitarray


def _bits_of(data: Bytes) -> bitarray:
    bits = bitarray(endian="big")
    bits.frombytes(data.tobytes())
    return bits


def _receivers(demand: Demand, schedule: Schedule) -> list[list[str]]:
    names = [demand.users[member] for member in demand.members]
    if isinstance(schedule, SubsetSchedule):
        inside = np.unpackbits(schedule.subsets.view(np.uint8), axis=1, bitorder="little")
        return [[names[member] for member in np.flatnonzero(row)] for row in inside]
    served: list[list[str]] = [[] for _ in schedule.message_bounds[1:]]
    for member in np.flatnonzero(demand.member_item >= 0).tolist():
        for message in schedule.piece_message[schedule.pieces_for(demand, member)]:
            served[message].append(names[member])
    return served


def list_messages(broadcast: "Broadcast", manifest: Manifest) -> list[Message]:
    demand = broadcast._demand(manifest)
    schedule = broadcast._schedule(demand)
    served = _receivers(demand, schedule)

    def content(piece: int) -> tuple[str, tuple[int, ...]]:
        symbols = schedule.symbols[schedule.piece_first[piece] :][: schedule.piece_count[piece]]
        return manifest.names[demand.item_files[schedule.piece_item[piece]]], tuple(
            symbols.tolist()
        )

    payload, bounds = _bits_of(broadcast._coded), schedule.message_bounds * manifest.symbol_bits
    messages = [
        Message(
            tuple(served[m]),
            tuple(map(content, range(*schedule.piece_bounds[m : m + 2]))),
            payload[bounds[m] : bounds[m + 1]],
        )
        for m in np.flatnonzero(np.diff(bounds))
    ]
    files, bounds = broadcast._plain_parts(demand)
    for part in np.flatnonzero(np.diff(bounds)):
        same_file = np.flatnonzero(demand.files == files[part])
        users = tuple(
            demand.users[i] for i in ([part] if broadcast.delivery == "subset" else same_file)
        )
        messages.append(
            Message(users, (), _bits_of(broadcast._plain[bounds[part] : bounds[part + 1]]))
        )
    return messages


def piece(
    manifest: Manifest, library: Library, requests: Requests, user: str, holders: Iterable[str]
) -> bitarray:
    """V(k, s without k): the symbols of `user`'s file that exactly `holders` hold, in file order.

    As in the paper, only users whose requested file is cached count as holders.
    """
    demand, holders = Demand.of(manifest, requests), set(holders)
    members = [demand.users[member] for member in demand.members]
    for name in sorted({user} | holders):
        if name not in members:
            raise InputError(f"user {name!r} does not request a cached file")
    file = int(demand.files[demand.users.index(user)])
    chosen = np.ones(manifest._placement.symbols[file], np.bool_)
    for member in members:
        held = np.frombuffer(manifest.mask(member, manifest.names[file]).unpack(), np.bool_)
        chosen &= held == (member in holders)
    data, size = library._verified_view(manifest._catalog, file), manifest.symbol_bits // 8
    if size:
        return _bits_of(data[: len(chosen) * size].reshape(-1, size)[chosen])
    return _bits_of(np.packbits(np.unpackbits(data)[chosen]))[: int(chosen.sum())]
