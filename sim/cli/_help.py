"""How a command's `--help` is laid out."""

import re
from collections.abc import Mapping
from typing import Any

from typer.core import TyperCommand

# Typer's note on a number's range. A refusal states the range anyway.
_RANGE = re.compile(r"\s*\[x>=\d+\]|; x>=\d+|x>=\d+; ")


def command_class(headings: Mapping[str, str]) -> type[TyperCommand]:
    """A command whose help lists each parameter that `headings` names under that heading.

    The command's other options come first. The headings follow in the order of `headings`.
    """

    class Command(TyperCommand):
        def collect_usage_pieces(self, ctx: Any) -> list[str]:
            arguments = [one for one in self.params if one.param_type_name == "argument"]
            return ["[OPTIONS]", *(str(argument.metavar) for argument in arguments)]

        def format_options(self, ctx: Any, formatter: Any) -> None:
            sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
            sections |= {heading: [] for heading in headings.values()}
            for parameter in self.get_params(ctx):
                if (record := parameter.get_help_record(ctx)) is None:
                    continue
                label, text = record
                heading = headings.get(str(parameter.name), "Options")
                if parameter.param_type_name == "argument":
                    heading = "Arguments"
                    label = str(parameter.metavar)
                sections[heading].append((label, _RANGE.sub("", text)))
            for heading, rows in sections.items():
                if rows:
                    with formatter.section(heading):
                        formatter.write_dl(rows)

    return Command
