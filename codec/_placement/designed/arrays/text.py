"""Reading an array as people save one: CSV, tabs, spaces, or the body of a LaTeX table."""

import codecs
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ...._errors import InputError

_STARS = {"*", "ast", "star", "bigstar", "\u2217", "\u22c6", "\u2605", "\uff0a"}
_LATEX_ROW_END = re.compile(r"\\\\(?:\[[^]]*\])?|\\cr\b|\\tabularnewline")
_LATEX_NOISE = re.compile(
    r"^.*?\\begin\{(?:array|tabular)\}(?:\[\w\])?\{(?:[^{}]|\{[^{}]*\})*\}|^.*?\\begin\{[^}]*\}.*?"
    r"|\\end\{.*|\\(?:hline|toprule|midrule|bottomrule|centering)|\\(?:caption|label)\{.*"
    r"|\\(?:left|right)(?:\\?[^\s\w])|(?<!\\)\\[][]|\$|(?<!\\)%.*"
)
_EMPHASIS = re.compile(
    r"\\(?:textcolor|cellcolor|rowcolor|colorbox|color)\s*(?:\[\w*\])?\s*\{[^{}]*\}"
    r"|\\(?:(?:text|math)(?:bf|it|sl|sc|rm|sf|tt|normal)?|boldsymbol|bm|pmb|emph|underline|uline"
    r"|boxed|fbox|mbox|circled|textcircled|hl|bf|it|em|rm|bfseries|itshape|boldmath)(?![A-Za-z])|\$"
)
_NEEDLESS_BRACES = re.compile(r"(?<!\\)\{([^{}]*)(?<!\\)\}")
# A quoted text or a set such as {1, 2} is part of one cell, whatever it contains.
_GROUP = r""""[^"]*"|\{[^{}]*\}|\([^()]*\)"""


class _TextRow(NamedTuple):
    line: int
    cells: list[str]


def is_star(cell: str) -> bool:
    plain = re.sub(r"\\(?:math|text)[a-z]*|[{}$\s]", "", cell)
    return plain.removeprefix("\\") in _STARS and (plain[0] == "\\" or not plain.isalpha())


def parse_rows(data: bytes) -> list[list[str | None]]:
    """The rows of labels, with None for a star."""
    lines = _decoded(data).splitlines()
    lines = ["" if line.lstrip().startswith(("#", "sep=")) else line for line in lines]
    found = _latex_rows(lines) if any("&" in line for line in lines) else _plain_rows(lines)
    rows = _without_frame([row for row in found if any(row.cells)])
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise InputError(
                f"line {line} has {len(cells)} cells, but line {rows[0].line} has "
                f"{len(rows[0].cells)}; the file must hold the array alone, and notes after #"
            )
        if "" in cells:
            raise InputError(
                f"line {line}: column {cells.index('') + 1} is empty; write a star as *"
            )
    starred = {text for text in {cell for row in rows for cell in row.cells} if is_star(text)}
    if not starred:
        raise InputError("no cell is a star; write a star as *, \\ast or \\star")
    _refuse_header(rows, starred)
    return [[None if cell in starred else cell for cell in row.cells] for row in rows]


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # Labels only need to differ.
    if "\0" in text:
        raise InputError("it is binary data or a workbook; save the array as CSV")
    return unicodedata.normalize("NFC", text).replace("\x1a", "")


def _tidy(cell: str) -> str:
    """A cell's label, without white space, quotes, or LaTeX's emphasis and colours."""
    before = None
    text = "".join(_EMPHASIS.sub("", cell).split())
    while text != before:
        before = text
        text = _NEEDLESS_BRACES.sub(r"\1", text)
    return text.strip("\"'")


def _latex_rows(lines: list[str]) -> Iterator[_TextRow]:
    """The rows of a LaTeX table. If it marks the ends of rows, one may run over several lines."""
    text = "\n".join(_LATEX_NOISE.sub("", line) for line in lines)
    parts = _LATEX_ROW_END.split(text) if _LATEX_ROW_END.search(text) else text.splitlines(True)
    line = 1
    for part in parts:
        blank_lines = part[: len(part) - len(part.lstrip())].count("\n")
        yield _TextRow(line + blank_lines, [_tidy(cell) for cell in part.split("&")])
        line += part.count("\n")


def _plain_rows(lines: list[str]) -> Iterator[_TextRow]:
    outside_groups = re.sub(_GROUP, "", "\n".join(line.strip() for line in lines))
    delimiter = next((mark for mark in "\t;,|" if mark in outside_groups), None)
    for number, line in enumerate(lines, 1):
        if delimiter is None:
            cells = re.findall(rf"(?:{_GROUP}|\S)+", line)
        else:
            cells = re.findall(rf"((?:{_GROUP}|[^{delimiter}])*)[{delimiter}]", line + delimiter)
        yield _TextRow(number, [_tidy(cell) for cell in cells])


def _without_frame(rows: list[_TextRow]) -> list[_TextRow]:
    """The rows without empty margins, and without the headings of a table whose corner is empty."""
    if not rows:
        raise InputError("it is empty")
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    while not any(row.cells[0] for row in rows):
        rows = [_TextRow(line, cells[1:]) for line, cells in rows]
    has_headings = not rows[0].cells[0] and len(rows) > 1
    margins = rows[0].cells + [row.cells[0] for row in rows]
    if has_headings and not any(map(is_star, margins)):
        return [_TextRow(line, cells[1:]) for line, cells in rows[1:]]
    return rows


def _refuse_header(rows: list[_TextRow], starred: set[str]) -> None:
    """Raise `InputError` if the first row looks like headings.

    They would otherwise pass for a piece that nobody caches.
    """
    first = rows[0]
    uses = Counter(cell for row in rows for cell in row.cells)
    if all(cell not in starred and uses[cell] == 1 for cell in first.cells):
        raise InputError(
            f"line {first.line} looks like a header; remove it, or move it down if it is a piece"
        )
