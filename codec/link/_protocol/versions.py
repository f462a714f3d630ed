"""The versions of the session, and what the other end can do under each."""


class SessionVersion(int):
    """A session's version. Releases 1.2 to 1.5 have brought versions 1 to 4."""

    @property
    def reads_ahead(self) -> bool:
        """Whether a request may be for a file that no client is waiting for yet."""
        return self >= 2

    @property
    def reports_takings(self) -> bool:
        """Whether a receiver says what its clients took. If not, the server counts what it sent."""
        return self >= 2

    @property
    def fills_by_link(self) -> bool:
        """Whether a receiver says what its cache lacks, and takes bundles and pulls."""
        return self >= 2

    @property
    def follows_packets(self) -> bool:
        """Whether a receiver reads packets of any size, and reports how they arrive."""
        return self >= 2

    @property
    def names_parts(self) -> bool:
        """Whether a receiver says which part of a file a client took."""
        return self >= 3

    @property
    def has_seats(self) -> bool:
        """Whether a receiver may ask the server for its user's name."""
        return self >= 3

    @property
    def follows_folder(self) -> bool:
        """Whether a receiver takes a manifest's changes, and asks for unsettled files directly."""
        return self >= 3

    @property
    def peeks(self) -> bool:
        """Whether a receiver may ask for one byte of a file."""
        return self >= 3

    @property
    def unseals(self) -> bool:
        """Whether a receiver reads encrypted packets."""
        return self >= 3

    @property
    def has_dates(self) -> bool:
        """Whether a receiver is told its files' dates, and the ETags of the large ones."""
        return self >= 4

    @property
    def reports_not_found(self) -> bool:
        """Whether a receiver says which names its clients got 404 for."""
        return self >= 4


# Those that this release speaks, the newest first.
VERSIONS = (4, 3, 2, 1)
