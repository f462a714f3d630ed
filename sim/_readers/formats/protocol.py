"""What every format provides, and the start of a file by which it is recognized."""

import codecs
import io
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile
from typing import ClassVar

from codec import InputError

from ..collector import Collector
from ..content import ReadOptions
from ..sources import HEAD_BYTES, InputFile
from ..table import Shape, find_shape, is_comment

_SAMPLE_LINES = 200


@dataclass(frozen=True)
class FileHead:
    """The first bytes of a file. Each view of them is worked out once, for all formats."""

    head: bytes
    encoding: str
    options: ReadOptions
    want_trace: bool

    @cached_property
    def lines(self) -> list[str]:
        """Any comments at the top, and the first lines after them."""
        text = codecs.getincrementaldecoder(self.encoding)("replace").decode(self.head)
        lines = list(io.StringIO(text, newline=None))
        if len(self.head) == HEAD_BYTES and len(lines) > 1:
            lines.pop()
        top = sum(1 for _ in takewhile(lambda line: is_comment(line) or not line.strip(), lines))
        return list(islice(lines, top + _SAMPLE_LINES))

    @cached_property
    def records(self) -> list[str]:
        """The lines that are neither blank nor comments, without their ends."""
        return [line.rstrip("\n") for line in self.lines if line.strip() and line[0] != "#"]

    @cached_property
    def shape(self) -> Shape:
        return find_shape(self.lines, self.options, self.want_trace)

    @property
    def headless_shape(self) -> Shape | None:
        """The shape, if the sample has no header and no option names a count. Else None."""
        try:
            shape = self.shape
        except InputError:
            return None
        counted = (self.options.count_column or "none").lower() != "none"
        return None if shape.header or counted else shape


class Format(ABC):
    NAME: str
    DELIMITER = "space"  # For reading it as a table, if options name columns by number.
    IS_TEXT: ClassVar[bool] = True
    HAS_COLUMNS: ClassVar[bool] = False  # Whether the options for columns apply to it.
    HAS_VARIABLES: ClassVar[bool] = False  # Whether they name variables of a format string.
    HAS_COUNTS: ClassVar[bool] = False  # Whether it is always a table of counts.

    @abstractmethod
    def recognizes(self, sample: FileHead) -> bool:
        """Whether the sample is in this format, on evidence that no other format would give."""

    def check(self, sample: FileHead) -> None:  # noqa: B027
        """Raise `InputError` if the sample shows that reading would have to guess."""

    @abstractmethod
    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None: ...
