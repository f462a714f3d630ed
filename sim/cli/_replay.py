"""The command `replay`."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

import codec

from .._names import MEASURES_IN_BYTES
from .._units import parse_duration
from ._groups import Parsing, Running, existing_paths, open_library
from ._options import (
    Design,
    Exclude,
    Memories,
    UsageError,
    check_count,
    items,
    one_of,
    text_option,
)

_WINDOW = (
    "The longest that a request waits, such as 1s or 10m. Left out, the log's request rate decides."
)
_POPULARITY = (
    "What was known before the log began: an earlier log, or a table with the requests for each "
    "file or folder."
)
_HALF_LIFE = "The time after which a request counts half, such as 7d. Left out, none is forgotten."
_SEED = "For assigning requests that name no client to the users."
_MEASURE = "plan counts the bytes; bytes also encodes them, and decodes every request."


def replay(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="Access logs or traces, with times; - is stdin."),
    ],
    users: Annotated[
        str,
        text_option(
            "K",
            "The number of caches on the link. The log's clients are assigned to them.",
            check_count,
            True,
        ),
    ],
    memory: Memories,
    running: Running,
    parsing: Parsing,
    window: Annotated[str | None, text_option("TIME", _WINDOW, parse_duration, True)] = None,
    catalog: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A table with the names and sizes of the files that exist before the log begins.",
        ),
    ] = None,
    library: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="A folder with the files that exist before the log begins."
        ),
    ] = None,
    exclude: Exclude = None,
    popularity: Annotated[list[Path] | None, typer.Option(metavar="FILE", help=_POPULARITY)] = None,
    half_life: Annotated[str | None, text_option("TIME", _HALF_LIFE, parse_duration)] = None,
    file_size: Annotated[
        str | None,
        text_option(
            "SIZE", "One size for all files, in place of the logged sizes.", codec.parse_size
        ),
    ] = None,
    measure: Annotated[str, text_option("HOW", _MEASURE, one_of(MEASURES_IN_BYTES))] = "plan",
    design: Design = "auto",
    symbol_size: Annotated[
        str | None,
        text_option(
            "1bit",
            "Let a design cut files into bits, and not only into bytes.",
            one_of(["1", "1bit"]),
        ),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help=_SEED)] = 0,
) -> None:
    """Would coding pay on this log, with its own clients and times?

    Give several users, memories or windows, separated by commas, to try each combination.
    """
    from .._experiments import replay as findings
    from .._online.config import Config
    from .._online.replay import configs_of, prepared
    from .._readers import ReadOptions

    if catalog and library:
        raise UsageError("give --catalog or --library, not both")
    if exclude and not library:
        raise UsageError("--exclude goes with --library")
    if library:
        open_library(library, exclude)  # For its note on hidden files.
    workload = parsing.read(logs, as_trace=True, needs_times=True)
    log = prepared(
        workload, catalog, library, exclude or (), file_size, popularity or None,
        ReadOptions(**parsing.options),
    )  # fmt: skip
    windows = items(window) if window else None
    configs = Config.distinct(
        config
        for count, size in product(items(users), items(memory))
        for config in configs_of(
            log, int(count), size, windows, measure, library, exclude or (), half_life,
            design=design or "auto", symbol_size=symbol_size, seed=seed,
        )
    )  # fmt: skip
    inputs = [*existing_paths([*logs, *(popularity or ())]), *filter(None, [catalog, library])]
    conclude = partial(findings.outcome, log, configs)
    running.carry_out("replay", configs, findings.OUTPUTS, inputs, conclude)
