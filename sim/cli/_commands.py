"""The table of commands, and the exit status of each way in which one can end."""

import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from codec import CodecError

from . import _codec, _curves, _design, _link, _replay, _simulate, _status
from ._environment import reading_environment
from ._help import command_class
from ._options import UsageError, expand_groups, headings_of, spread_lists
from ._terminal import INTERRUPTED, prepare_streams, say, show

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    *(_codec.init, _codec.place, _codec.encode, _codec.decode, _codec.inspect, _design.design),
    *(_link.serve, _link.receive, _status.status, _replay.replay),
    *(_simulate.simulate, _simulate.bounds, _curves.tradeoff, _curves.symbols, _curves.paper),
    _simulate.report,
):
    _class = command_class(headings_of(_command))
    if _command in (_link.serve, _link.receive, _status.status):
        _class = reading_environment(_class)
    app.command(cls=_class)(expand_groups(_command))


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Coded caching on real bytes: one XOR-coded broadcast serves many users.

    Give --help after a command to see its options. The exit status is 1 for bad data, and 2 for
    bad usage.
    """
    if version:
        from importlib import metadata

        show(f"codedcache {metadata.version('codedcache')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help(), file=sys.stderr)
        raise typer.Exit(2)


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    # Idle BLAS threads would only cost start-up time and address space.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    prepare_streams()
    arguments = spread_lists(arguments)
    try:
        status = app(args=arguments, prog_name="codedcache", standalone_mode=False)
        return status if isinstance(status, int) else 0
    except UsageError as error:
        say(f"error: {' '.join(error.format_message().split())}")
        return 2
    except (CodecError, OSError) as error:
        say(f"error: {error}")
    except MemoryError:
        say("error: out of memory; use larger symbols, or fewer users, files or slots")
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    return 1
