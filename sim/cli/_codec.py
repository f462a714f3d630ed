"""The commands that work on manifests, caches and broadcasts."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, BinaryIO

import typer

import codec

from .._report.text import printable
from ._options import (
    Delivery,
    Effort,
    Encoding,
    Force,
    Json,
    Memory,
    Seed,
    SymbolSize,
    Threads,
    UsageError,
)
from ._terminal import print_json, print_table, say

_PIPE = "-"
_MOST_USERS_SHOWN = 12

ManifestPath = Annotated[str, typer.Argument(metavar="MANIFEST", help="From init; - is stdin.")]
LibraryPath = Annotated[Path, typer.Option(metavar="DIR", help="The folder of files.")]


@dataclass
class Output:
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="PATH", help="Where to write; - is stdout.")
    ]
    force: Force = False
    threads: Threads = None
    json: Json = False

    def target(self, *inputs: str | Path | None) -> str | BinaryIO:
        """Where to write. Whatever can be refused now is refused before the work is done."""
        if inputs.count(_PIPE) > 1:
            raise UsageError("only one input can come from stdin")
        if self.output == _PIPE:
            if self.json or sys.stdout.isatty():
                raise UsageError("-o - needs stdout to itself: pipe it, and leave out --json")
            return sys.stdout.buffer
        if os.path.isfile(self.output) and any(_is_same(s, self.output) for s in inputs if s):
            raise codec.OutputError(f"the output {self.output!r} is also an input")
        return self.output

    def finish(self, facts: dict[str, object], sentence: str) -> None:
        if self.json:
            print_json(facts)
        elif self.output == _PIPE or _is_open_as(1, self.output):
            say(sentence)
        else:
            print(printable(f"{self.output}: {sentence}"))


def _is_open_as(descriptor: int, path: str) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except OSError:
        return False


def _is_same(source: str | Path, path: str) -> bool:
    if source == _PIPE:
        return _is_open_as(0, path)
    return os.path.exists(source) and os.path.samefile(source, path)


def _source(path: str) -> str | BinaryIO:
    return sys.stdin.buffer if path == _PIPE else path


def init(
    library: Annotated[Path, typer.Argument(metavar="LIBRARY", help="The folder of files.")],
    memory: Memory,
    out: Output,
    symbol_size: SymbolSize = None,
    users: Annotated[
        int | None,
        typer.Option(metavar="K", min=1, help="Expected users; guides the default symbol size."),
    ] = None,
    popular: Annotated[
        Path | None,
        typer.Option(metavar="NAMES.txt", help="The files that share the memory, one a line."),
    ] = None,
    encoding: Encoding = None,
    seed: Seed = 0,
) -> None:
    """Describe a library and its placement in a manifest."""
    target, files = out.target(popular), codec.Library.open(library)
    files.check_output(target)
    names = None if popular is None else _popular_names(popular, encoding, files)
    with codec.atomic_output(target, force=out.force) as file:
        manifest = codec.Manifest.create(files, memory, symbol_size, names, seed, users=users)
        file.write(bytes(manifest))
    symbol = "1 bit" if manifest.symbol_bits == 1 else codec.format_size(manifest.symbol_bits // 8)
    out.finish(
        manifest.describe(),
        f"{len(files):,} files, {len(manifest.popular):,} popular, symbols of {symbol}, "
        f"caches of up to {codec.format_size(manifest.budget_bytes)}",
    )


def _popular_names(path: Path, encoding: str | None, library: "codec.Library") -> list[str]:
    from .._workload.readers import read_names

    names, notes = read_names(path, library.names, encoding)
    for note in notes:
        say(f"{path.name}: {note}")
    return names


def place(
    manifest: ManifestPath,
    library: LibraryPath,
    user: Annotated[str, typer.Option(metavar="NAME", help="Whose cache this is.")],
    out: Output,
) -> None:
    """Fill a user's cache, or update it with what it lacks."""
    target = out.target(manifest)
    previous = None
    if isinstance(target, str) and os.path.isfile(target) and not out.force:
        try:
            previous = codec.Cache.load(target)
        except codec.FormatError as error:
            raise codec.OutputError(f"{error}; replace it with --force") from None
    cache = codec.place(
        codec.Manifest.load(_source(manifest)),
        codec.Library.open(library),
        user,
        previous=previous,
        out=target,
        force=out.force or previous is not None,
    )
    out.finish(
        cache.describe() | {"fetched_bytes": cache.fetched_bytes, "updated": previous is not None},
        f"{'updated' if previous else 'placed'} for {user}: holds {cache.stored_bytes:,} bytes, "
        f"fetched {cache.fetched_bytes:,} bytes",
    )


def spread_requests(arguments: Sequence[str]) -> list[str]:
    """`--request a=x b=y` as `--request a=x --request b=y`, the only form that Typer takes."""
    spread: list[str] = []
    for argument in arguments:
        if spread[-2:-1] == ["--request"] and "=" in argument and not argument.startswith("-"):
            spread.append("--request")
        spread.append(argument)
    return spread


def encode(
    manifest: ManifestPath,
    library: LibraryPath,
    request: Annotated[
        list[str], typer.Option(metavar="USER=FILE ...", help="The file that each user wants.")
    ],
    out: Output,
    delivery: Delivery = "auto",
    effort: Effort = 1.0,
) -> None:
    """Make one broadcast that serves every request."""
    pairs = []
    for text in request:
        user, _, name = text.partition("=")
        if not (user and name):
            raise UsageError(f"a request has the form USER=FILE, not {text!r}")
        pairs.append((user, name))
    target = out.target(manifest)
    sent = codec.encode(
        codec.Manifest.load(_source(manifest)),
        codec.Library.open(library),
        pairs,
        delivery,
        effort=effort,
        out=target,
        force=out.force,
    )
    if sent.advice:
        say(f"note: {sent.advice}")
    out.finish(
        sent.describe(),
        f"{sent.delivery} delivery to {len(pairs):,} user{'s' * (len(pairs) > 1)}: "
        f"{sent.wire_bytes:,} bytes, rate {sent.rate:.4g} files (payload {sent.payload_rate:.4g})",
    )


def decode(
    broadcast: Annotated[str, typer.Argument(metavar="BROADCAST", help="From encode; - is stdin.")],
    cache: Annotated[str, typer.Option(metavar="PATH", help="The user's cache, from place.")],
    out: Output,
) -> None:
    """Recover a file from a broadcast and one user's cache."""
    target = out.target(broadcast, cache)
    held = codec.Cache.load(_source(cache))
    name = codec.decode_to(codec.Broadcast.load(_source(broadcast)), held, target, force=out.force)
    size = held.manifest.sizes[name]
    out.finish(
        {"user": held.user, "file": name, "bytes": size},
        f"{name} for {held.user}, {size:,} bytes, digest matches",
    )


def inspect(
    path: Annotated[str, typer.Argument(metavar="PATH", help="Any of the three; - is stdin.")],
    json: Json = False,
) -> None:
    """Check and describe a manifest, a cache or a broadcast."""
    facts = codec.load(_source(path)).describe()
    if json:
        print_json(facts)
        return
    if isinstance(users := facts.get("users"), list):
        more = f", ... ({len(users):,} in all)" if len(users) > _MOST_USERS_SHOWN else ""
        facts["users"] = ", ".join(users[:_MOST_USERS_SHOWN]) + more
    print_table([(key.replace("_", " "), value) for key, value in facts.items()], "<")
