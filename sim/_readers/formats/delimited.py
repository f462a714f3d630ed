"""The general table, whose columns are told by their names or their shape."""

from typing import ClassVar

from ..collector import Collector
from ..sources.source import InputFile
from ..table import words
from ..table.roles import Roles, forwarding_notes
from ..table.rows import TableLayout, read_rows
from ..table.settling import Preset, find_roles
from .protocol import FileHead, Format


class Delimited(Format):
    """Any table of text. A subclass with a `PRESET` is a table whose columns are known."""

    NAME = "table"
    HAS_COLUMNS = True
    PRESET: ClassVar[Preset | None] = None

    def recognizes(self, sample: FileHead) -> bool:
        """Accept any text. This format is tried last, and `check` refuses what it cannot tell."""
        return True

    def preset(self, sample: FileHead) -> Preset | None:
        return None if sample.shape.header else self.PRESET

    def _roles(self, sample: FileHead) -> Roles:
        preset = self.preset(sample)
        width = sample.shape.width
        if preset and max(preset.id, preset.time, preset.size or 0, preset.client or 0) >= width:
            raise sample.shape.ambiguity(
                f"it has too few columns for {self.NAME}", "check --format"
            )
        return find_roles(sample.shape, sample.options, sample.want_trace, preset)

    def check(self, sample: FileHead) -> None:
        self._roles(sample)

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        shape = sample.shape
        roles = self._roles(sample)
        preset = self.preset(sample)
        assert roles.id is not None
        into.notes += [*shape.notes, *([preset.note] if preset else [])]
        into.notes.append(f"header on line {shape.first_line}" if shape.header else "no header")
        shown = vars(roles)
        into.notes += [
            f"{role} = {shape.label(at)}" for role, at in shown.items() if at is not None
        ]
        into.notes += forwarding_notes(roles, shape.header, shape.column, sample.options)
        filters = set(f"{words.STATUSES} {words.METHODS}".split())
        if filters & set(map(words.word, shape.header)):
            into.notes.append("every row counts, whatever its status or method")
        layout = TableLayout(shape, roles, roles.id, sample.options.decimal, into.left_out)
        with source.text(sample.encoding) as text:
            read_rows(text, layout, into)
