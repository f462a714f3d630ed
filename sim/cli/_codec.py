"""The commands that work on manifests, caches and broadcasts."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, BinaryIO

import typer

import codec

from .._report.text import counted, printable, shown
from ._groups import ReadingOptions, open_library
from ._options import (
    Design,
    Effort,
    Encoding,
    Exclude,
    Force,
    Json,
    Memory,
    Seed,
    SymbolSize,
    Threads,
    UsageError,
    one_of,
    text_option,
)
from ._terminal import print_json, print_table, say, show

_PIPE = "-"
_MOST_USERS_SHOWN = 12
_DELIVERIES = (*codec.DELIVERIES, "designed")
_DELIVERY = f"How the requests become a broadcast: {', '.join(_DELIVERIES)}."
_PART_SIZE = (
    "Cut each larger file into parts of this size, such as 1MiB, so that serve can code and "
    "stream it."
)

ManifestPath = Annotated[
    str, typer.Argument(metavar="MANIFEST", help="The manifest that init wrote; - is stdin.")
]
LibraryPath = Annotated[
    Path, typer.Option(metavar="DIR", help="The folder with the library's files.")
]


@dataclass
class Output:
    """The options of a command that writes one file, and how it says what it has written."""

    output: Annotated[
        str, typer.Option("--output", "-o", metavar="PATH", help="Where to write; - is stdout.")
    ]
    force: Force = False
    threads: Threads = None
    json: Json = False

    def target(self, *inputs: str | Path | None) -> str | BinaryIO:
        """The path or stream to write to. One that clashes with an input or stdout is refused."""
        if inputs.count(_PIPE) > 1:
            raise UsageError("only one input can come from stdin")
        if self._is_stdout and (self.json or sys.stdout.isatty()):
            raise UsageError(
                f"-o {self.output} needs stdout to itself: pipe it, and leave out --json"
            )
        if self.output == _PIPE:
            return sys.stdout.buffer
        if os.path.isfile(self.output) and any(_is_same(s, self.output) for s in inputs if s):
            raise codec.OutputError(f"the output {self.output!r} is also an input")
        return self.output

    @property
    def _is_stdout(self) -> bool:
        if self.output in (_PIPE, os.devnull):
            return self.output == _PIPE
        return _is_open_as(1, self.output) and codec.is_stream(self.output)

    def finish(self, facts: dict[str, object], sentence: str) -> None:
        if self.json:
            print_json(facts)
        elif self.output == _PIPE or _is_open_as(1, self.output):
            say(sentence)
        else:
            show(printable(f"{self.output}: {sentence}"))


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


def _check_part_size(text: str) -> None:
    if not codec.parse_size(text):
        raise codec.InputError("the part size must be at least one byte")


def init(
    library: Annotated[
        Path, typer.Argument(metavar="LIBRARY", help="The folder with the library's files.")
    ],
    memory: Memory,
    out: Output,
    reading: ReadingOptions,
    design: Design = None,
    symbol_size: SymbolSize = None,
    users: Annotated[
        int | None,
        typer.Option(
            metavar="K",
            min=1,
            help="How many users you expect. It guides the design or the symbol size.",
        ),
    ] = None,
    popular: Annotated[
        Path | None,
        typer.Option(
            metavar="NAMES.txt",
            help="A list of the files to spend the memory on, one on each line.",
        ),
    ] = None,
    part_size: Annotated[str | None, text_option("SIZE", _PART_SIZE, _check_part_size)] = None,
    seed: Seed = 0,
    exclude: Exclude = None,
) -> None:
    """Write a manifest: a library's files, and what each user caches.

    Without --design, each user caches a random fraction of each file.
    """
    if reading.popularity and (popular or design is None):
        raise UsageError("--popularity goes with --design, and in place of --popular")
    if design == "auto" and users is None:
        raise UsageError("--design auto needs --users")
    target = out.target(popular, design, *reading.inputs)
    files = open_library(library, exclude)
    files.check_output(target)
    names = None if popular is None else _popular_names(popular, reading.encoding, files)
    popularity = _popularity(reading, files) if reading.popularity else None
    with codec.atomic_output(target, force=out.force) as file:
        manifest = codec.Manifest.create(
            files,
            memory,
            symbol_size,
            names,
            seed,
            users=users,
            design=design,
            popularity=popularity,
            part_size=part_size,
        )
        file.write(bytes(manifest))
    if manifest.advice:
        say(f"note: {manifest.advice}")
    contents = f"{len(files):,} files"
    if parts := manifest.parts:
        contents += f" ({len(parts):,} of them in {sum(map(len, parts.values())):,} parts)"
    caches = f"caches of up to {codec.format_size(manifest.budget_bytes)}"
    if design is None:
        bits = manifest.symbol_bits
        symbol = "1 bit" if bits == 1 else codec.format_size(bits // 8)
        summary = f"{len(manifest.popular):,} popular, symbols of {symbol}, {caches}"
        out.finish(manifest.describe(), f"{contents}, {summary}")
        return
    tiers = manifest.tiers
    users = users or (tiers.design.seats if tiers.design else 1)
    weights = popularity or dict.fromkeys(names or files.names, 1.0)
    rate = _expected_rate(manifest, users, weights)
    out.finish(
        manifest.describe() | {"expected_rate": rate},
        f"{contents}, {tiers}, {caches}; expected rate {shown(rate)} for {counted(users, 'user')}",
    )
    largest_bits = 8 * max(manifest.sizes.values())
    if tiers.design and tiers.design.pieces * manifest.symbol_bits > largest_bits:
        say(f"note: {tiers.design.name} has too many pieces for any of these files")


def _expected_rate(
    manifest: "codec.Manifest", users: int, weights: dict[str, float]
) -> float | None:
    if not manifest.mean_file_size:
        return None
    symbol_size = "1bit" if manifest.symbol_bits == 1 else None
    memory = f"{manifest.budget_bytes}B"
    designer = codec.Designer(list(manifest.sizes.values()), memory, users, symbol_size)
    by_file = dict.fromkeys(manifest.names, 0.0)
    for name, weight in weights.items():
        for file in manifest.names_under(name):
            by_file[file] += weight
    return designer.expected_rate(manifest.tiers, list(by_file.values()))


def _popularity(reading: ReadingOptions, library: "codec.Library") -> dict[str, float]:
    from .._workload.slots import counts_in_library

    workload = reading.read(reading.popularity or [], as_trace=False)
    counts, unknown = counts_in_library(workload, library.names)
    if unknown:
        urls = counted(len(unknown), "URL")
        say(f"note: left out {urls} not in the library, such as {unknown[0]!r}")
    if folders := sorted(counts.keys() - set(library.names)):
        say(
            f"note: the count of a folder goes to each file under it; this applies to "
            f"{counted(len(folders), 'name')}, such as {folders[0]!r}"
        )
    return counts


def _popular_names(path: Path, encoding: str | None, library: "codec.Library") -> list[str]:
    from .._readers import read_names
    from .._readers.names import with_folders

    names, notes = read_names(path, with_folders(library.names), encoding)
    for note in notes:
        say(f"{path.name}: {note}")
    return names


def place(
    manifest: ManifestPath,
    library: LibraryPath,
    user: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="The user whose cache to fill. Under a design, name them u1, u2 and so on.",
        ),
    ],
    out: Output,
    exclude: Exclude = None,
) -> None:
    """Fill a user's cache, or update it with what it lacks."""
    target = out.target(manifest)
    previous = None
    if (
        isinstance(target, str)
        and os.path.isfile(target)
        and not (out.force or codec.is_stream(target))
    ):
        try:
            previous = codec.Cache.load(target)
        except codec.FormatError as error:
            raise codec.OutputError(f"{error}; replace it with --force") from None
    cache = codec.place(
        codec.Manifest.load(_source(manifest)),
        codec.Library.open(library, exclude=exclude or ()),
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


def encode(
    manifest: ManifestPath,
    library: LibraryPath,
    out: Output,
    request: Annotated[
        list[str] | None,
        typer.Option(metavar="USER=FILE ...", help="What each user wants: one file or several."),
    ] = None,
    requests: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="A table of requests, with a user and a file on each row."
        ),
    ] = None,
    encoding: Encoding = None,
    delivery: Annotated[str, text_option("D", _DELIVERY, one_of(_DELIVERIES))] = "auto",
    effort: Effort = 1.0,
    exclude: Exclude = None,
) -> None:
    """Make one broadcast that serves every request."""
    if not (request or requests):
        raise UsageError("give --request USER=FILE or --requests FILE")
    pairs = []
    for text in request or []:
        user, _, name = text.partition("=")
        if not (user and name):
            raise UsageError(f"a request has the form USER=FILE, not {text!r}")
        pairs.append((user, name))
    target = out.target(manifest, requests)
    placement = codec.Manifest.load(_source(manifest))
    if requests is not None:
        from .._readers import read_requests

        listed, notes = read_requests(requests, [*placement.names, *placement.parts], encoding)
        pairs += listed
        for note in notes:
            say(f"{Path(requests).name}: {note}")
    files = codec.Library.open(library, exclude=exclude or ())
    sent = codec.encode(
        placement, files, pairs, delivery, effort=effort, out=target, force=out.force
    )
    if sent.advice:
        say(f"note: {sent.advice}")
    of_several = f" of {len(pairs):,} requests" if len(pairs) > len(sent.users) else ""
    out.finish(
        sent.describe(),
        f"{sent.delivery} delivery{of_several} to {counted(len(sent.users), 'user')}: "
        f"{sent.wire_bytes:,} bytes, rate {sent.rate:.4g} files (payload {sent.payload_rate:.4g})",
    )


def decode(
    broadcast: Annotated[
        str,
        typer.Argument(metavar="BROADCAST", help="The broadcast that encode wrote; - is stdin."),
    ],
    cache: Annotated[
        str, typer.Option(metavar="PATH", help="The user's cache, which place wrote.")
    ],
    out: Output,
    file: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The file to recover, if the user requested several."),
    ] = None,
) -> None:
    """Recover a file from a broadcast and one user's cache."""
    target = out.target(broadcast, cache)
    held = codec.Cache.load(_source(cache))
    sent = codec.Broadcast.load(_source(broadcast))
    name = codec.decode_to(sent, held, target, force=out.force, file=file)
    sizes = held.manifest.sizes
    size = sum(sizes[part] for part in held.manifest.names_under(name))
    out.finish(
        {"user": held.user, "file": name, "bytes": size},
        f"{name} for {held.user}, {size:,} bytes, digest matches",
    )


def inspect(
    path: Annotated[
        str,
        typer.Argument(
            metavar="PATH", help="A manifest, a cache, a store or a broadcast; - is stdin."
        ),
    ],
    json: Json = False,
) -> None:
    """Check and describe a manifest, a cache, a store or a broadcast."""
    facts = codec.inspect(_source(path))
    if json:
        print_json(facts)
        return
    if isinstance(users := facts.get("users"), list):
        more = f", ... ({len(users):,} in all)" if len(users) > _MOST_USERS_SHOWN else ""
        facts["users"] = ", ".join(users[:_MOST_USERS_SHOWN]) + more
    if isinstance(designs := facts.get("remainder_designs"), list):
        facts["remainder_designs"] = " ".join(designs) or None
    print_table([(key.replace("_", " "), value) for key, value in facts.items()], "<")
