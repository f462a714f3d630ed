"""Where a server's revisions come from: a manifest's file, or a folder that it learns from."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

from .._protocol.messages import Dates
from .reading import OpenFile
from .revision import Revision
from .seating import Seating


class Audience(Protocol):
    """What a source calls when its manifest or its files change."""

    async def publish(self, revision: Revision, dates: Sequence[Dates]) -> None:
        """Put a revision in force, unless it is so already. `dates` has those that are new."""

    def note_unsettled(self, names: Sequence[str]) -> None:
        """Say which of the revision's files are no longer what it says."""


class Source(ABC):
    """What a server serves.

    Attributes:
        first_revision: what it starts with.
        watches_folder: whether files beyond the revision can be had by `open_directly`.
    """

    first_revision: Revision
    seating: Seating
    watches_folder = False

    @abstractmethod
    async def run(self, audience: Audience) -> None:
        """Bring news to `audience`, for as long as the server runs."""

    @abstractmethod
    def look_again(self) -> None:
        """Look for changes now, whether or not there is a sign of any."""

    def planned_users(self, revision: Revision) -> int:
        """For how many users the caches are planned, or 0 if that is not known."""
        return revision.seats

    def note_taken(self, user: str, name: str, age: float) -> None:  # noqa: B027
        """Note that a client took a file or part, which it asked for `age` seconds ago."""

    def note_changed(self, name: str) -> None:  # noqa: B027
        """Note that a file or part was found not to match the revision."""

    def open_directly(self, name: str) -> OpenFile:
        """Open a file of the folder as it is now, or raise `OSError`. This call blocks."""
        raise FileNotFoundError
