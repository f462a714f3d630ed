"""What the receivers' clients took: it is counted, logged, and learned from."""

from .._protocol.messages import Took
from .peer import Peer
from .records import Records
from .revision import Revision
from .source import Source

_OLDEST_REPORT_SECONDS = 30 * 86_400
# A receiver of version 2 has at most so many answers of files in parts under way.
_MOST_ANSWERS = 1024


def record(took: Took, peer: Peer, revision: Revision, records: Records, source: Source) -> None:
    catalog = revision.catalog
    if took.name not in catalog.positions and took.name not in catalog.parts:
        return  # It is of an earlier manifest.
    file = catalog.span_of(took.name)
    if max(took.size, took.total) > file.size:
        return
    age = min(took.age / 1000, _OLDEST_REPORT_SECONDS)
    records.count_bytes(took.way, took.size)
    if took.size:
        source.note_taken(peer.user, _file_or_part(took, peer, revision), age)
    if took.total:
        is_partial = took.total < file.size
        records.log_request(took.way, peer.user, file.name, took.total, age, is_partial)


def _file_or_part(took: Took, peer: Peer, revision: Revision) -> str:
    """The file or part that a report is of. If it names no part, parts count from the first."""
    if (parts := revision.catalog.parts.get(took.name)) is None:
        return took.name
    number = peer.parts_taken.pop(took.name, 0)
    if not took.total and len(peer.parts_taken) < _MOST_ANSWERS:
        peer.parts_taken[took.name] = number + 1
    return parts[number % len(parts)]
