"""What a reader is told, and what it gives back."""

from dataclasses import dataclass

from ..._types import Floats, Ints


@dataclass(frozen=True)
class Options:
    """What cannot always be told from the file. A column is a header name or a number from 1."""

    id_column: str | None = None
    time_column: str | None = None
    count_column: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Content:
    """A table has only `counts`. A trace also has `requests`: indexes of `names`, in time order."""

    names: list[str]
    counts: Floats
    requests: Ints | None
    notes: tuple[str, ...]
