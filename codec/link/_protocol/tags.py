"""Tags on a sequence of frames, which show that each comes from a holder of the key, in order."""

import hmac

from blake3 import blake3

from codec import FormatError

TAG_BYTES = 12


class Tagger:
    """Seals the frames of one sequence, or opens them. A tag covers its frame's number."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._number = 0

    def seal(self, data: bytes) -> bytes:
        return self._next_tag(data) + data

    def open(self, frame: bytes) -> bytes:
        data = frame[TAG_BYTES:]
        if not hmac.compare_digest(self._next_tag(data), frame[:TAG_BYTES]):
            raise FormatError("a message has the wrong tag: the two ends' keys differ")
        return data

    def _next_tag(self, data: bytes) -> bytes:
        self._number += 1
        hasher = blake3(self._number.to_bytes(8, "little"), key=self._key)
        return hasher.update(data).digest(TAG_BYTES)
