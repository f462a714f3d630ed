"""One weight on each line. A file is named by its place in the list."""

import re

import numpy as np

from ..collector import Collector
from ..numbers import parse_counts
from ..sources.source import InputFile
from ..table import values
from .protocol import FileHead, Format

_PLAIN = re.compile(r"\d*\.?\d+(e-?\d+)?", re.IGNORECASE)


class Weights(Format):
    NAME = "weights"
    HAS_COUNTS = True

    def recognizes(self, sample: FileHead) -> bool:
        """Whether the lines are fractions that add up to one, which ids would not."""
        texts = [line.strip() for line in sample.records]
        if not (values.are_fractions(texts) and all(map(_PLAIN.fullmatch, texts))):
            return False
        return bool(np.isclose(sum(map(float, texts)), 1, atol=1e-3))

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        with source.text(sample.encoding) as text:
            lines = {number: line.strip() for number, line in enumerate(text, 1) if line.strip()}
        numbers = [number for number, line in lines.items() if line[0] != "#"]
        into.left_out["of comment"] += len(lines) - len(numbers)
        texts = [lines[number] for number in numbers]
        counts, notes = parse_counts(texts, numbers, sample.options.decimal, None, whole=False)
        into.notes += ["one weight a line", *notes]
        into.add(into.codes_of([str(rank + 1) for rank in range(len(texts))]), counts=counts)
