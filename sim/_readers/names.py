"""Matching names that people typed or exported with a library's file names."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from urllib.parse import unquote

from codec import InputError

_ORIGIN = re.compile(r"\A(https?:)?//[^/]*")


def finder(known: Sequence[str]) -> Callable[[str], str | None]:
    """Finds a name as it is, or with its accents composed otherwise or Windows' separators.

    Failing that, it takes the name for a URL, whose path is the file's.
    """

    def plain(name: str) -> str:
        return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./")

    exact = set(known)
    loose = dict[str, str | None]()
    for name in known:
        loose[plain(name)] = None if plain(name) in loose else name

    def find(name: str) -> str | None:
        if name in exact:
            return name
        path = _ORIGIN.sub("", name, count=1)
        candidates = [name]
        if path.startswith("/"):  # A library may have a folder for each host.
            bare = [name.removeprefix("//"), path, path[1:]]
            candidates += [*bare, *map(unquote, bare)]
        return next(filter(None, (loose.get(plain(text)) for text in candidates)), None)

    return find


def with_folders(files: Sequence[str]) -> list[str]:
    """The names of some files, and of each folder above them, with and without a final slash."""
    folders = set()
    for name in files:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    return [*files, *sorted(folders), *(f"{folder}/" for folder in sorted(folders))]


def match(lines: Iterable[str], known: Sequence[str]) -> list[str]:
    find = finder(known)
    found = []
    for number, line in enumerate(lines, 1):
        text = line.strip()
        quoted = len(text) > 1 and text[0] == text[-1] == '"'
        unquoted = text[1:-1].replace('""', '"') if quoted else text
        if name := find(line.rstrip("\n")) or find(text) or find(unquoted):
            found.append(name)
        elif text:
            raise InputError(
                f"line {number}: unknown file {text[:200]!r}: it is not in the library"
            )
    return found
