"""Which of some files lie under a folder, found without looking at the others."""

from collections.abc import Iterable


class Tree:
    """Names of files, with a slash after each of their folders."""

    def __init__(self, names: Iterable[str]) -> None:
        self._entries: dict[str, set[str]] = {}  # By folder. A subfolder ends in its slash.
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        folder = _folder_of(name)
        if folder and folder not in self._entries:
            self.add(folder)
        self._entries.setdefault(folder, set()).add(name)

    def remove(self, name: str) -> None:
        folder = _folder_of(name)
        self._entries[folder].discard(name)
        if folder and not self._entries[folder]:
            del self._entries[folder]
            self.remove(folder)

    def has_folder(self, name: str) -> bool:
        return f"{name}/" in self._entries

    def files_under(self, name: str) -> list[str]:
        files: list[str] = []
        waiting = [f"{name}/"]
        while waiting:
            for entry in self._entries.get(waiting.pop(), ()):
                (waiting if entry.endswith("/") else files).append(entry)
        return files


def _folder_of(name: str) -> str:
    return name[: name.rfind("/", 0, -1) + 1]
