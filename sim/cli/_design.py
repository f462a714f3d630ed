"""The command `design`."""

from typing import Annotated, Any

import typer

import codec

from ._codec import Output
from ._groups import Requests
from ._options import (
    DESIGN_HELP,
    Force,
    Json,
    SymbolSize,
    UsageError,
    check_design,
    check_memory,
    checked,
    text_option,
)
from ._terminal import print_json, print_table, say, show

_MEANINGS = {
    "pieces": "F, in each file",
    "stars": "Z, the pieces that a seat caches",
    "messages": "S",
    "rate": "S/F, for a different request in each seat",
    "uncoded_rate": "the same caches and requests, with no XOR",
    "floor": "the same, for the best placement of any F",
    "expected_rate": "on this workload, with every byte on the wire",
    "expected_bytes": "in a slot",
    "expected_lfu_rate": "the same for LFU, once converged",
}


def design(
    name: Annotated[
        str,
        typer.Argument(
            metavar="D",
            help=DESIGN_HELP,
            callback=checked(check_design),
        ),
    ],
    requests: Requests,
    users: Annotated[
        int | None, typer.Option(metavar="K", min=1, help="The number of users to forecast for.")
    ] = None,
    memory: Annotated[
        str | None,
        text_option("M", "The size of each user's cache, for the forecast.", check_memory),
    ] = None,
    symbol_size: SymbolSize = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="PATH", help="Write the design's array here, as CSV."
        ),
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Check a design, or choose one for a workload.

    It prints formulas and forecasts, and measures nothing. A forecast needs --users, --memory and
    the files.
    """
    from .._experiments.choice import best_tiers, figures_of
    from .._online.configure import configure
    from .._online.figures import size_remarks

    target = Output(output, force, None, json).target(name, *requests.inputs) if output else None
    forecast: dict[str, Any] = {}
    if name == "auto" or users or memory or requests.has_popularity or requests.files:
        if users is None or memory is None:
            raise UsageError("a design for a workload needs --users and --memory")
        workload = requests.workload(default_zipf=0)
        config = configure(
            workload,
            users=users,
            memory=memory,
            slots=1 if workload.trace is None else None,
            policies=["designed"],
            measure="formula",
            symbol_size=symbol_size,
            design=name,
            **requests.sizes(),
        )
        for remark in size_remarks(config):
            say(f"note: {remark}")
        if workload.trace is not None:
            say(
                f"note: this is the paper's model, with {users:,} requests at once and every file "
                "known beforehand; codedcache replay assumes neither"
            )
        tiers, forecast = best_tiers(config)
        chosen = tiers.design
    else:
        chosen = codec.Design(name)
    if target is not None:
        if chosen is None:
            raise codec.InputError(
                "no design is forecast to pay here, so there is no array to write"
            )
        chosen.save(target, force=force)
    facts = figures_of(chosen) | forecast
    if json:
        print_json(facts)
    elif output is None:
        _print(facts)
    else:
        say(f"wrote {facts['design']}: {facts['pieces']:,} rows of {facts['seats']:,} cells")


def _print(facts: dict[str, Any]) -> None:
    if facts["design"] is None:
        show("No design is forecast to pay here: cache the most popular files whole, as LFU does.")
    show("Formulas and forecasts, not measurements. Rates are in files.")
    if "expected_bytes" in facts:
        facts = facts | {"expected_bytes": codec.format_size(facts["expected_bytes"])}
    rows = [(key.replace("_", " "), value, _MEANINGS.get(key, "")) for key, value in facts.items()]
    print_table([row for row in rows if row[1] is not None], "<><")
