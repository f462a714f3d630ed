"""From requests to a broadcast."""

from numbers import Real

import numpy as np

from ._delivery import candidates
from ._delivery.broadcast import WIRE_DELIVERIES, Broadcast, Header, Plan, pack_head, pack_requests
from ._delivery.demand import Demand, Requests
from ._delivery.schedule import Schedule
from ._delivery.subset import SubsetSchedule
from ._errors import InputError
from ._kernels.engine import Program, Spans, execute
from ._library.library import Library
from ._names import DELIVERIES
from ._placement.manifest import Manifest
from ._system.threads import run_each
from ._types import Bytes, Location
from ._wire.frame import Reader, write_frame

_MAX_EFFORT = 1000


def plan(
    manifest: Manifest, requests: Requests, delivery: str = "auto", *, effort: float = 1
) -> Plan:
    """The exact sizes that `encode` would give, without reading any file."""
    return _choose(Demand.of(manifest, requests), delivery, effort)[0]


def encode(
    manifest: Manifest,
    library: Library,
    requests: Requests,
    delivery: str = "auto",
    *,
    effort: float = 1,
    out: Location | None = None,
    force: bool = False,
) -> Broadcast:
    """One broadcast from which each user can decode the file that it requests.

    Args:
        requests: the file for each user, as a mapping or as (user, file) pairs.
        delivery: "subset", "leaders", "clique", "uncoded", or "auto" for the fewest bytes
            among those worth trying, never more than "uncoded".
        effort: scales the number of steps in the "clique" search.
        out: a path or stream to write the broadcast to, instead of holding it in memory.
        force: allow `out` to replace an existing file.
    """
    demand, catalog = Demand.of(manifest, requests), manifest._catalog
    library.check_output(out)
    chosen, schedule = _choose(demand, delivery, effort)
    header = chosen._header
    wanted = np.unique(demand.files).tolist()
    views = run_each(
        lambda file: library._verified_view(catalog, file),
        wanted,
        library._hashing_work(catalog, wanted),
    )
    contents = dict(zip(wanted, views, strict=True))

    def fill(payload: Bytes) -> None:
        program = Program(
            row_bounds=schedule.message_bounds,
            target_offset=np.zeros(len(schedule.message_bounds) - 1, np.int64),
            target_first=~schedule.message_bounds[:-1],
            operand_bounds=schedule.piece_bounds,
            operand_span=schedule.piece_item,
            operand_first=schedule.piece_first,
            operand_count=schedule.piece_count,
            index=schedule.symbols,
        )
        spans = Spans.of([contents[file] for file in demand.item_files.tolist()])
        position = header.coded_bytes
        execute(program, spans, manifest.symbol_bits, payload[:position])
        for file, start in zip(
            *demand.plain_parts(repeat=chosen.delivery == "subset"), strict=True
        ):
            part = contents[file][start:]
            payload[position : position + len(part)] = part
            position += len(part)

    head = pack_head(header, demand, schedule)
    frame = write_frame("broadcast", head, chosen.payload_bytes, fill, out, force)
    broadcast = Broadcast(frame, Reader(frame, "broadcast", just_written=True))
    broadcast.advice = chosen.advice
    return broadcast


def _choose(demand: Demand, delivery: str, effort: float) -> tuple[Plan, Schedule]:
    if delivery not in DELIVERIES:
        raise InputError(f"unknown delivery {delivery!r}; choose from {', '.join(DELIVERIES)}")
    if not (isinstance(effort, Real) and 0 < effort <= _MAX_EFFORT):
        raise InputError(f"effort must be above 0 and at most {_MAX_EFFORT}, not {effort!r}")
    catalog, request_bytes = demand.manifest._catalog, len(pack_requests(demand))

    def measure(name: str, schedule: Schedule) -> tuple[Plan, Schedule]:
        files, starts = demand.plain_parts(repeat=name == "subset")
        header = Header(
            library_bytes=catalog.total_bytes,
            symbol_bits=demand.manifest.symbol_bits,
            coded_symbols=schedule.payload_symbols,
            plain_bytes=int((catalog.sizes[files] - starts).sum()),
            schedule_bytes=len(schedule.packed()),
            files=len(catalog.names),
            users=len(demand.users),
            delivery=WIRE_DELIVERIES.index(name),
        )
        advice = _advice(demand, name, schedule) if name == delivery else None
        return Plan(header, request_bytes, advice), schedule

    plans = (measure(*candidate) for candidate in candidates(demand, delivery, float(effort)))
    return min(plans, key=lambda pair: pair[0].wire_bytes)


def _advice(demand: Demand, delivery: str, schedule: Schedule) -> str | None:
    bits = demand.manifest.symbol_bits
    if 8 * len(schedule.packed()) > schedule.payload_symbols * bits // 2:
        return (
            f"the {delivery} schedule outweighs half its payload, since a symbol has only "
            f"{bits:,} bit{'s' * (bits > 1)}; use larger symbols, or the delivery auto"
        )
    if not isinstance(schedule, SubsetSchedule) or not schedule.payload_symbols:
        return None
    sent = np.diff(schedule.message_bounds) > 0
    saving = 1 - schedule.payload_symbols / schedule.piece_count[sent[schedule.piece_message]].sum()
    if saving > 0.1 or schedule.padding_share() < 0.25:
        return None
    return (
        f"{delivery} delivery gains next to nothing here ({saving:.0%}): with "
        f"{len(demand.members):,} users and {int(demand.item_symbols.mean()):,} symbols a file, "
        "few symbols have matching holders; use the delivery clique or auto"
    )
