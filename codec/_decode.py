"""From a broadcast and one cache to the file that its user asked for."""

import numpy as np

from ._delivery.broadcast import Broadcast
from ._delivery.schedule import Schedule
from ._errors import DigestError, InputError, MismatchError
from ._kernels.engine import Program, Spans, execute
from ._kernels.jit import lean_kernel
from ._kernels.xor import address_of
from ._library.catalog import digest_of
from ._placement.cache import Cache
from ._system.output import produce
from ._system.threads import run_ranges
from ._types import Bytes, BytesLike, Ints, Location, Symbols, bounds_of

# The spans that a decoder reads: the payload, then its own cache's sections.
_PAYLOAD, _OWN_FILE, _FIRST_SLOT = range(3)


def decode(broadcast: Broadcast | BytesLike, cache: Cache) -> bytes:
    """The file that the cache's user requested, checked against the manifest's digest.

    It uses the broadcast and this cache, and nothing else.
    """
    receiver = Receiver(broadcast, cache)
    return bytes(produce(receiver.size, receiver.fill_and_check, "the file", None, False))


def decode_to(
    broadcast: Broadcast | BytesLike, cache: Cache, out: Location, *, force: bool = False
) -> str:
    """As `decode`, into a path or stream. Nothing is written unless the digest matches.

    Returns the file's name in the library.
    """
    receiver = Receiver(broadcast, cache)
    produce(receiver.size, receiver.fill_and_check, "the file", out, force)
    return receiver.name


class Receiver:
    def __init__(self, broadcast: Broadcast | BytesLike, cache: Cache) -> None:
        if not isinstance(cache, Cache):
            raise InputError(
                f"cache must be a Cache, not {type(cache).__name__}; see Cache.from_bytes"
            )
        if not isinstance(broadcast, Broadcast):
            broadcast = Broadcast.from_bytes(broadcast)
        self._broadcast, self._cache = broadcast, cache
        self._demand = broadcast._demand(cache.manifest)
        if cache.user not in broadcast.users:
            raise MismatchError(f"the cache's user {cache.user!r} has no request in this broadcast")
        self._request = broadcast.users.index(cache.user)
        self._file = int(self._demand.files[self._request])
        self.name = cache.manifest.names[self._file]
        self.size = int(cache.manifest._catalog.sizes[self._file])
        # Resolved now, so that a false size is refused before the output is allocated.
        self._schedule = (
            broadcast._schedule(self._demand) if self._file in self._demand.item_files else None
        )

    def fill_and_check(self, out: Bytes) -> None:
        self.fill(out)
        if digest_of(out) != self._cache.manifest._catalog.digest(self._file):
            raise DigestError(
                f"decoding {self.name!r} for {self._cache.user!r} does not give the manifest's "
                "digest: the cache or the broadcast holds the wrong bytes"
            )

    def fill(self, out: Bytes) -> None:
        cache, demand, file = self._cache, self._demand, self._file
        placement, bits = cache.manifest._placement, cache.manifest.symbol_bits
        coded = int(placement.symbols[file] * placement.cached[file]) * bits // 8
        if placement.cached[file] or placement.whole[file]:
            self._require_present(np.array([file]))
        if placement.whole[file]:
            out[coded:] = cache._section(file)[coded:]
        else:
            files, bounds = self._broadcast._plain_parts(demand)
            part = (
                self._request
                if self._broadcast.delivery == "subset"
                else int(np.argmax(files == file))
            )
            out[coded:] = self._broadcast._plain[bounds[part] : bounds[part + 1]]
        if coded:
            execute(self._program(), self._spans(), bits, out[:coded])

    def _require_present(self, files: Ints) -> None:
        if len(absent := files[~self._cache._present[files]]):
            name = self._cache.manifest.names[absent[0]]
            raise MismatchError(f"decoding needs {name!r}, which only= left out of the cache")

    def _spans(self) -> Spans:
        data, bounds, payload = self._cache._data, self._cache._bounds, self._broadcast._coded
        files = np.append(self._file, self._demand.item_files)
        addresses = np.append(address_of(payload), address_of(data) + bounds[files])
        return Spans(
            addresses, np.append(len(payload), bounds[files + 1] - bounds[files]), (data, payload)
        )

    def _program(self) -> Program:
        """Step 0 puts the user's own symbols in place, and each other step recovers one piece."""
        demand, schedule, user = self._demand, self._schedule, self._cache.user
        placement = demand.manifest._placement
        own = placement.held(user, np.array([self._file]), np.zeros(1, np.int64))
        if schedule is None:
            one = np.zeros(1, np.int64)
            rows, steps = np.array([0, len(own)]), np.arange(2)
            return Program(rows, one, one, steps, one + _OWN_FILE, ~one, rows[1:], own)

        targets = schedule.pieces_for(demand, int(demand.members.searchsorted(self._request)))
        rows, messages = schedule.piece_count[targets], schedule.piece_message[targets]
        known, known_step = _known_pieces(schedule, targets, messages)
        known_rows = np.minimum(schedule.piece_count[known], rows[known_step])
        known_files = demand.item_files[schedule.piece_item[known]]
        self._require_present(known_files)

        starts = bounds_of(np.concatenate([[len(own)], rows, known_rows]))
        known_starts = starts[1 + len(targets) :]
        demand.require_memory(4 * int(starts[-1]), self._broadcast.delivery)
        index = np.empty(starts[-1], np.uint32)
        index[: len(own)] = own
        firsts = schedule.piece_first[np.append(targets, known)]
        run_ranges(
            lambda a, b: _copy_runs(schedule.symbols, firsts[a:b], starts[a + 1 : b + 2], index),
            len(firsts),
            8 * len(index),
        )
        placement.to_ranks(user, known_files, known_starts, index)

        carrier_bounds, carriers = schedule.carriers(messages)
        carrier_step = np.repeat(np.arange(len(targets)), np.diff(carrier_bounds))
        carrier_starts = schedule.message_bounds[carriers]
        carrier_rows = np.minimum(
            schedule.message_bounds[carriers + 1] - carrier_starts, rows[carrier_step]
        )

        step = np.concatenate([[0], carrier_step + 1, known_step + 1])
        order = np.argsort(step, kind="stable")
        spans = (
            [_OWN_FILE],
            np.full(len(carriers), _PAYLOAD),
            _FIRST_SLOT + schedule.piece_item[known],
        )
        return Program(
            row_bounds=starts[: len(targets) + 2],
            target_offset=np.zeros(len(targets) + 1, np.int64),
            target_first=starts[: len(targets) + 1],
            operand_bounds=bounds_of(np.bincount(step, minlength=len(targets) + 1)),
            operand_span=np.concatenate(spans)[order],
            operand_first=np.concatenate([[~0], ~carrier_starts, known_starts[:-1]])[order],
            operand_count=np.concatenate([[len(own)], carrier_rows, known_rows])[order],
            index=index,
        )


def _known_pieces(schedule: Schedule, targets: Ints, messages: Ints) -> tuple[Ints, Ints]:
    """The other pieces of the targets' messages, each with the position of its target."""
    pieces, step = schedule.pieces_in(messages)
    others = pieces != targets[step]
    return pieces[others], step[others]


@lean_kernel
def _copy_runs(source: Symbols, firsts: Ints, bounds: Ints, out: Symbols) -> None:
    for run in range(len(firsts)):
        part, original = out[bounds[run] : bounds[run + 1]], source[firsts[run] :]
        for i in range(len(part)):
            part[i] = original[i]
