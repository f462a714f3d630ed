"""Parquet, through pyarrow, which is an extra."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from codec import InputError

from ..collector import Collector
from ..sources.source import InputFile, spooled
from ..times import TICKS_PER_SECOND
from .line_log import SkippedLines
from .named_fields import NamedFields
from .protocol import FileHead, Format

_MAGIC = b"PAR1"
_NOTE = "Parquet"
_BATCH_ROWS = 1 << 16
_SAMPLE_ROWS = 200


def _flat(pyarrow: Any, batch: Any) -> Any:
    table = pyarrow.Table.from_batches([batch])
    while any(pyarrow.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def _column(pyarrow: Any, table: Any, name: str) -> Sequence[Any]:
    column = table.column(name)
    # Python's own types for these have no nanoseconds.
    if pyarrow.types.is_time(column.type):
        column = column.cast(pyarrow.string())
    elif hasattr(column.type, "unit"):
        column = column.cast(pyarrow.int64())
    values: Sequence[Any] = column.to_pylist()
    return values


class Parquet(Format):
    """Reads a Parquet file batch by batch, and takes its columns as named fields."""

    NAME = "parquet"
    IS_TEXT = False
    HAS_COLUMNS = True

    def recognizes(self, sample: FileHead) -> bool:
        return sample.head.startswith((_MAGIC + b"\x15", _MAGIC + b"\0"))

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        try:
            import pyarrow
            import pyarrow.parquet
        except ImportError:
            raise InputError("Parquet needs the parquet extra: pip install '.[parquet]'") from None
        with ExitStack() as scratch, source.binary() as stream, open(source.path, "rb") as stored:
            is_bare = stored.read(len(_MAGIC)) == _MAGIC
            path = source.path if is_bare else spooled(stream, scratch)
            try:
                self._read(
                    pyarrow,
                    scratch.enter_context(pyarrow.parquet.ParquetFile(path)),
                    source,
                    sample,
                    into,
                )
            except pyarrow.ArrowException as error:
                raise InputError(
                    f"it is damaged Parquet ({' '.join(str(error).split())})"
                ) from None

    def _read(
        self, pyarrow: Any, file: Any, source: InputFile, sample: FileHead, into: Collector
    ) -> None:
        if (first := next(file.iter_batches(_SAMPLE_ROWS), None)) is None:
            raise InputError("it is empty")
        table = _flat(pyarrow, first)
        column = partial(_column, pyarrow, table)
        fields = NamedFields(table.column_names, column, sample.options, sample.want_trace)
        into.notes += [_NOTE, *fields.notes]
        if "time" in fields.field_of and "date" not in fields.field_of:
            kind = table.column(fields.field_of["time"]).type
            if pyarrow.types.is_time(kind):
                or_none = "" if sample.options.needs_times else ", or none to keep the file's order"
                raise InputError(
                    f"{fields.field_of['time']!r} has times of day and no column has their date; "
                    f"give --time-column DATE,TIME{or_none}"
                )
            if hasattr(kind, "unit"):
                fields.ticks_per_second = TICKS_PER_SECOND[kind.unit]
        tally = SkippedLines(_NOTE, into)
        done = 0
        for batch in file.iter_batches(_BATCH_ROWS, columns=list(set(fields.field_of.values()))):
            rows = range(done + 1, done + 1 + batch.num_rows)
            fields.add(partial(_column, pyarrow, _flat(pyarrow, batch)), rows, into, tally)
            done += batch.num_rows
            if source.progress is not None:
                source.progress(source.name, done, file.metadata.num_rows)
        tally.finish()
