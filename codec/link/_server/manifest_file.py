"""A manifest that an operator makes and replaces, as a server's source."""

import asyncio
from pathlib import Path
from typing import BinaryIO

import codec
from codec._library.folder import Signature, open_regular, path_in, require_folder, signature_of

from .. import _timing as timing
from .._rehearsal import rehearse
from .._service import log
from .reading import date_of
from .revision import Revision
from .seating import Seating
from .source import Audience, Source


class ManifestFile(Source):
    """A source that polls a manifest's file, and follows each sound replacement."""

    def __init__(self, path: Path, library: Path) -> None:
        self._path = path
        self._library = library
        self._signature = signature_of(path)
        self.first_revision = self._load()
        self.seating = Seating({})

    def _load(self) -> Revision:
        try:
            with open_regular(self._path) as file:
                manifest = codec.Manifest.from_bytes(file.read())
        except OSError as error:
            raise codec.InputError(f"cannot read {str(self._path)!r}: {error.strerror}") from None
        require_folder(self._library)
        revision = Revision(manifest, self._open)
        self._compare_with_folder(revision)
        if manifest.advice is not None:
            log.warning("%s", manifest.advice)
        rehearse(manifest)
        return revision

    def _open(self, name: str) -> BinaryIO:
        return open_regular(path_in(self._library, name))

    def _compare_with_folder(self, revision: Revision) -> None:
        names = revision.catalog.uncut_names
        odd = []
        for name in names:
            signature = self._signature_of(name)
            if signature is None or signature.size != revision.catalog.size_of(name):
                odd.append(name)
            else:
                revision.dates.dates[revision.catalog.first_position(name)] = date_of(signature)
        if not odd:
            return
        problem = f"{len(odd):,} of the manifest's files, such as {odd[0]!r}, are missing"
        if len(odd) == len(names):
            raise codec.MismatchError(f"all {problem} from {str(self._library)!r} or differ")
        log.warning("%s from the library or have changed; run init again", problem)

    def _signature_of(self, name: str) -> Signature | None:
        try:
            return signature_of(path_in(self._library, name))
        except OSError:
            return None

    def look_again(self) -> None:
        self._signature = None

    async def run(self, audience: Audience) -> None:
        before = self.first_revision
        while True:
            await asyncio.sleep(timing.MANIFEST_CHECK_SECONDS)
            if (signature := signature_of(self._path)) in (None, self._signature):
                continue
            self._signature = signature
            try:
                revision = await asyncio.to_thread(self._load)
            except codec.CodecError as error:
                log.warning("the manifest was replaced, but the old one stays in use: %s", error)
                continue
            if revision.id != before.id:
                await audience.publish(revision, revision.all_dates())
                _announce(before, revision)
                before = revision


def _announce(before: Revision, revision: Revision) -> None:
    log.info("now serving manifest %s, of %d files", revision.id[:8], len(revision.catalog.names))
    old_design = before.manifest.describe().get("design")
    new_design = revision.manifest.describe().get("design")
    if old_design and new_design and old_design != new_design:
        log.warning(
            "the design has changed from %s to %s, so the caches lose their coded sections; "
            "to keep a design, give its name to init --design",
            *(old_design, new_design),
        )
