"""What a reader is told, and what it gives back."""

from dataclasses import dataclass

from .._types import Floats, Ints

NOT_GIVEN = "none"


@dataclass(frozen=True)
class ReadOptions:
    """What cannot always be told from the file. A column is a header name or a number from 1."""

    id_column: str | None = None
    time_column: str | None = None
    count_column: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    size_column: str | None = None
    format: str | None = None
    member: str | None = None
    client_column: str | None = None
    host_column: str | None = None
    log_format: str | None = None
    drop_query: bool = False
    date_order: str | None = None
    is_catalog: bool = False  # Each row is a file with its size.
    needs_times: bool = False  # The command has no use for a trace without times.

    @property
    def columns(self) -> dict[str, str]:
        """The columns that the user named, by the name of the option."""
        return {key: name for key, name in vars(self).items() if name and key.endswith("_column")}

    @property
    def names_columns(self) -> bool:
        return self.delimiter is not None or not all(map(is_none, self.columns.values()))


def no_order(options: ReadOptions) -> str:
    """The refusal of a table of counts where a trace is needed."""
    remedy = "a replay needs a log with times" if options.needs_times else "use --popularity"
    return f"it is a table of counts, which has no order in time; {remedy}"


def is_none(column: str | None) -> bool:
    """Whether the user said that there is no such column."""
    return column is not None and column.lower() == NOT_GIVEN


@dataclass(frozen=True)
class Content:
    """A table has only `counts`. A trace also has `requests`: indexes of `names`, in time order.

    `times` and `clients` have an entry for each request; the sizes one for each name. A client is
    any number, or `NO_CLIENT`. A size is `UNKNOWN` only in a catalog.
    """

    names: list[str]
    counts: Floats
    notes: tuple[str, ...]
    sizes: Ints | None
    size_notes: tuple[str, ...]
    mean_sizes: Ints | None = None
    requests: Ints | None = None
    times: Floats | None = None
    clients: Ints | None = None
