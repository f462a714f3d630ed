"""Options that several commands share, and their checks."""

import functools
import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import is_dataclass
from typing import Annotated, Any

import typer

import codec

# Typer does not export the base class of its usage errors.
UsageError: Any = typer.BadParameter.__base__


@contextmanager
def as_usage() -> Iterator[None]:
    """Turn an `InputError` in the block into bad usage, for checks of the command line alone."""
    try:
        yield
    except codec.InputError as error:
        raise UsageError(str(error)) from None


def items(text: str) -> list[str]:
    """The distinct parts of a comma-separated list."""
    return list(dict.fromkeys(part.strip() for part in text.split(",")))


def checked(check: Callable[[Any], object], many: bool = False) -> Callable[[Any], Any]:
    """An option callback that runs `check` on the value, or on each part of a list."""

    def callback(value: Any) -> Any:
        if value is not None:
            with as_usage():
                for part in items(value) if many else [value]:
                    check(part)
        return value

    return callback


def check_memory(text: str) -> None:
    codec.parse_memory(text, 1, 1)


def check_symbol_size(text: str) -> None:
    if text.lower().replace(" ", "") != "1bit" and not codec.parse_size(text):
        raise codec.InputError("the symbol size must be 1bit or a positive number of bytes")


def check_design(text: str) -> None:
    """Refuse a design that is neither a valid name nor a path. A file is checked later."""
    if text != "auto" and not os.path.exists(text):
        codec.Design(text)


def check_count(text: str) -> None:
    if not (text.isascii() and text.isdecimal() and len(text) < 19 and int(text)):
        raise typer.BadParameter(f"{text!r} is not a whole number of at least 1")


def one_of(choices: Sequence[str]) -> Callable[[str], None]:
    def check(text: str) -> None:
        if text not in choices:
            raise typer.BadParameter(f"{text!r} is not one of {', '.join(choices)}")

    return check


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < float("inf"):
        raise typer.BadParameter(f"{value} is not a positive number")
    return value


def text_option(metavar: str, help: str, check: Callable[[str], object], many: bool = False) -> Any:
    if many:
        metavar += ",..."
    return typer.Option(metavar=metavar, help=help, callback=checked(check, many))


_MEMORY = (
    "The size of each user's cache: a number of files, a size such as 2GiB, or a "
    "percentage of the library such as 25%."
)
_SYMBOL = (
    "The unit in which files are cached: bytes, a size such as 4KiB, or 1bit. Left "
    "out, it is chosen from the file sizes."
)
_DELIVERY = f"How requests become a broadcast: {', '.join(codec.DELIVERIES)}."

Memory = Annotated[str, text_option("M", _MEMORY, check_memory)]
Memories = Annotated[str, text_option("M", _MEMORY, check_memory, True)]
SymbolSize = Annotated[str | None, text_option("SIZE", _SYMBOL, check_symbol_size)]
SymbolSizes = Annotated[str | None, text_option("SIZE", _SYMBOL, check_symbol_size, True)]
Deliveries = Annotated[str, text_option("D", _DELIVERY, one_of(codec.DELIVERIES), True)]
Users = Annotated[int, typer.Option(metavar="K", min=1, help="The number of users.")]
Runs = Annotated[
    int, typer.Option(metavar="R", min=1, help="How many runs to average, each with its own seed.")
]
Seed = Annotated[
    int,
    typer.Option(
        metavar="N", min=0, help="For all random choices; the same seed gives the same result."
    ),
]
Effort = Annotated[
    float,
    typer.Option(
        metavar="X",
        callback=positive,
        help="Multiplies the time that the clique delivery spends searching.",
    ),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The encoding of a text input, such as cp1250, if it is not UTF-8."
    ),
]
DESIGN_HELP = (
    "The design that lays out the caches: auto for the best one, subsets:L,t, "
    "grid:q,m, or a file with your own array."
)
Design = Annotated[str | None, text_option("D", DESIGN_HELP, check_design)]
Exclude = Annotated[
    list[str] | None,
    typer.Option(metavar="GLOB", help="Leave out the library's files and folders that match."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing output.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Threads = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        callback=checked(lambda n: codec.set_threads(n)),  # Looked up late, for a quick --help.
        help="Threads to use; all cores if left out.",
    ),
]


def expand_groups(command: Callable[..., Any]) -> Callable[..., Any]:
    """Show Typer the fields of each dataclass parameter as options of the command itself."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat += inspect.signature(groups[name]).parameters.values()
        else:
            flat.append(parameter)

    @functools.wraps(command)
    def expanded(**values: Any) -> Any:
        made = {
            name: group(**{key: values.pop(key) for key in inspect.signature(group).parameters})
            for name, group in groups.items()
        }
        return command(**values, **made)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    expanded.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return expanded


def headings_of(command: Callable[..., Any]) -> dict[str, str]:
    """The heading in `--help` of each option that is a field of a dataclass with a `HEADING`.

    The fields that a dataclass inherits keep the heading of their own class.
    """
    headings: dict[str, str] = {}
    for parameter in inspect.signature(command).parameters.values():
        group: Any = parameter.annotation
        for owner in group.__mro__ if is_dataclass(parameter.annotation) else ():
            if "HEADING" in vars(owner):
                headings |= dict.fromkeys(inspect.get_annotations(owner), owner.HEADING)
    return headings


_LISTS: dict[str, Callable[[str], bool]] = {
    "--request": lambda argument: "=" in argument,
    "--trace": lambda argument: os.path.exists(argument) and not os.path.isdir(argument),
}
_LISTS["--popularity"] = _LISTS["--trace"]


def spread_lists(arguments: Sequence[str]) -> list[str]:
    """`--request a=x b=y` as `--request a=x --request b=y`, the only form that Typer takes."""
    if list(arguments[:1]) == ["replay"]:  # There, a file after an option's value is a log.
        return list(arguments)
    spread: list[str] = []
    for argument in arguments:
        flag = spread[-2] if len(spread) > 1 else ""
        if flag in _LISTS and not argument.startswith("-") and _LISTS[flag](argument):
            spread.append(flag)
        spread.append(argument)
    return spread
