"""Taking a command's options from CODEDCACHE_* variables."""

import os
from itertools import chain
from typing import Any

from typer.core import TyperCommand

from ._options import UsageError

_EPILOG = (
    "Each argument and option can also come from a variable, such as CODEDCACHE_KEY_FILE for "
    "--key-file. The command line wins."
)


def _variables_of(parameter: Any) -> list[str]:
    """The variables that can give a parameter. `serve` calls its argument FOLDER or MANIFEST."""
    if parameter.param_type_name == "argument":
        names = [parameter.metavar, parameter.name]
    else:
        names = [parameter.opts[0].removeprefix("--")]
    return [f"CODEDCACHE_{name.upper().replace('-', '_')}" for name in names]


def reading_environment(base: type[TyperCommand]) -> type[TyperCommand]:
    """The same kind of command, which takes what its command line leaves out from variables."""

    class Command(base):  # type: ignore[misc,valid-type]
        def __init__(self, *arguments: Any, **keywords: Any) -> None:
            super().__init__(*arguments, **keywords)
            self.epilog = _EPILOG
            for parameter in self.params:
                parameter.envvar = _variables_of(parameter)
                parameter.show_envvar = False

        def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
            try:
                rest: list[str] = super().parse_args(ctx, args)
            except UsageError as error:
                message = error.format_message()
                for variable in chain.from_iterable(map(_variables_of, self.params)):
                    if (value := os.environ.get(variable)) and value in message:
                        raise UsageError(f"{variable}: {message}") from None
                raise
            return rest

    return Command
