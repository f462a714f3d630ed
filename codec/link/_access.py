"""Who gets in: the key, and HTTP's Digest scheme (RFC 7616), in which the key never travels."""

import hashlib
import hmac
import re
import secrets
import time
from pathlib import Path

from codec import InputError

from . import _timing as timing

_SHORTEST_KEY = 16
_LONGEST_KEY = 4096
_REALM = "codedcache"
_COUNT = "00000001"  # Each nonce is used once.
_FIELD = re.compile(r'(\w+)=(?:"([^"]*)"|([^\s,]*))')


def read_key(path: Path | None) -> bytes:
    """The key in a key file. With no file, the key is empty."""
    if path is None:
        return b""
    try:
        with open(path, "rb") as file:
            key = file.read(_LONGEST_KEY + 1).strip()
    except OSError as error:
        raise InputError(f"cannot read the key file {str(path)!r}: {error.strerror}") from None
    if not _SHORTEST_KEY <= len(key) <= _LONGEST_KEY:
        raise InputError(
            f"the key in {str(path)!r} must have {_SHORTEST_KEY} to {_LONGEST_KEY:,} bytes; "
            "make one with: openssl rand -hex 32"
        )
    return key


def _fields(header: str) -> dict[str, str]:
    return {name.lower(): quoted or bare for name, quoted, bare in _FIELD.findall(header)}


def _hash(*parts: str | bytes) -> str:
    joined = b":".join(p if isinstance(p, bytes) else p.encode(errors="replace") for p in parts)
    return hashlib.sha256(joined).hexdigest()


def _response(key: bytes, method: str, uri: str, fields: dict[str, str]) -> str:
    user, nonce, count, own_nonce = (
        fields.get(n, "") for n in ("username", "nonce", "nc", "cnonce")
    )
    return _hash(_hash(user, _REALM, key), nonce, count, own_nonce, "auth", _hash(method, uri))


def _are_equal(one: str, other: str) -> bool:
    return hmac.compare_digest(one.encode(errors="replace"), other.encode(errors="replace"))


def answer(key: bytes, challenge: str, method: str, uri: str) -> str:
    """The Authorization header for a WWW-Authenticate header."""
    nonce = _fields(challenge).get("nonce", "")
    own_nonce = secrets.token_hex(8)
    fields = {"username": "receiver", "nonce": nonce, "cnonce": own_nonce}
    response = _response(key, method, uri, fields | {"nc": _COUNT})
    fields |= {"realm": _REALM, "uri": uri, "response": response}
    quoted = ", ".join(f'{name}="{value}"' for name, value in fields.items())
    return f"Digest {quoted}, nc={_COUNT}, qop=auth, algorithm=SHA-256"


def _as_asked(uri: str, claimed: str) -> str:
    """A request's URI as its client wrote it. A proxy may have taken a prefix off the path."""
    has_prefix = claimed.endswith(uri) and "?" not in claimed.removesuffix(uri)
    return claimed if has_prefix else uri


class Gate:
    """Checks that requests prove the key. Each of its nonces admits one request.

    A nonce carries its own age and signature, so a challenge to a stranger costs no memory.
    """

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._secret = secrets.token_bytes(32)
        self._used: dict[str, int] = {}  # By nonce, when it was used.

    def _signed(self, text: str) -> str:
        signature = hmac.digest(self._secret, text.encode(errors="replace"), "sha256")
        return f"{text}-{signature[:12].hex()}"

    def challenge(self) -> str:
        nonce = self._signed(f"{int(time.monotonic())}.{secrets.token_hex(6)}")
        return f'Digest realm="{_REALM}", qop="auth", algorithm=SHA-256, nonce="{nonce}"'

    def admits(self, header: str, method: str, uri: str) -> bool:
        fields = _fields(header)
        now = int(time.monotonic())
        nonce = fields.get("nonce", "")
        if not _are_equal(nonce, self._signed(nonce.partition("-")[0])) or nonce in self._used:
            return False
        if now > int(nonce.partition(".")[0]) + timing.NONCE_SECONDS:
            return False
        uri = _as_asked(uri, fields.get("uri", ""))
        if not _are_equal(fields.get("response", ""), _response(self._key, method, uri, fields)):
            return False
        while (
            self._used and now > self._used[oldest := next(iter(self._used))] + timing.NONCE_SECONDS
        ):
            del self._used[oldest]
        self._used[nonce] = now
        return True

    def admits_scraper(self, header: str) -> bool:
        """Whether `header` has the metrics' token. It is for Prometheus, which knows no Digest."""
        return _are_equal(header, f"Bearer {hmac.digest(self._key, b'metrics', 'sha256').hex()}")
