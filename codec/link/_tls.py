"""TLS for both ends: certificates that are read again when they change, and their faults."""

import ssl
from abc import ABC, abstractmethod
from datetime import UTC, datetime
from pathlib import Path
from typing import NoReturn

from codec import InputError
from codec._inner import open_regular, signature_of

from ._service import log

# OpenSSL's numbers for what it finds wrong with a certificate.
_NOT_YET_VALID = 9
_EXPIRED = 10
_WRONG_NAME = (62, 64)


class TlsFiles(ABC):
    """A TLS context that follows the files it is made from."""

    def __init__(self, *paths: Path) -> None:
        self._paths = paths
        self._signatures = list(map(signature_of, paths))
        self._context = self._load()

    @abstractmethod
    def _load(self) -> ssl.SSLContext:
        """Read the files, or raise `InputError`."""

    def context(self) -> ssl.SSLContext:
        """The context for a new connection. It is the last that the files were good for."""
        if self._signatures != list(map(signature_of, self._paths)):
            self.reload()
        return self._context

    def reload(self) -> None:
        self._signatures = list(map(signature_of, self._paths))
        try:
            self._context = self._load()
        except InputError as error:
            log.warning("%s; what was read before stays in use", error)
        else:
            log.info("read %r again", str(self._paths[0]))


class Certificate(TlsFiles):
    """A server's certificate and its private key.

    Attributes:
        expires_at: when the certificate in use ends.
    """

    expires_at: datetime

    def __init__(self, certificate: Path, key: Path) -> None:
        super().__init__(certificate, key)

    def _load(self) -> ssl.SSLContext:
        from cryptography import x509

        certificate, key = self._paths
        text = _read(certificate, "the certificate")
        try:
            own, *_ = x509.load_pem_x509_certificates(text)
            # OpenSSL is stricter, and would later give one error for the certificate and the key.
            ssl.create_default_context(cafile=certificate)
        except (ValueError, OSError):
            raise InputError(f"{str(certificate)!r} has no certificate in PEM form") from None
        _read(key, "the TLS key")

        def refuse_password() -> NoReturn:
            raise InputError(f"the TLS key {str(key)!r} has a password; give one without")

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.num_tickets = 0  # No receiver resumes a connection, so they would be wasted bytes.
        try:
            context.load_cert_chain(certificate, key, refuse_password)
        except OSError as error:
            reason = getattr(error, "reason", None)
            problem = f"cannot be used: {reason}" if reason else "is no private key in PEM form"
            if reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
                problem = f"does not match the certificate {str(certificate)!r}"
            raise InputError(f"the TLS key {str(key)!r} {problem}") from None
        self.expires_at = own.not_valid_after_utc
        if self.expires_at < datetime.now(UTC):
            log.warning(
                "the certificate %r expired on %s, so receivers refuse it until it is renewed",
                *(str(certificate), f"{self.expires_at:%Y-%m-%d}"),
            )
        return context


class Authorities(TlsFiles):
    """The certificates that a receiver trusts in place of the system's."""

    def _load(self) -> ssl.SSLContext:
        (path,) = self._paths
        _read(path, "the CA file")
        try:
            return ssl.create_default_context(cafile=path)
        except OSError:
            raise InputError(f"the CA file {str(path)!r} has no certificate in PEM form") from None


def _read(path: Path, what: str) -> bytes:
    try:
        with open_regular(path) as file:
            return file.read()
    except OSError as error:
        raise InputError(f"cannot read {what} {str(path)!r}: {error.strerror}") from None


def fault_of(error: ssl.SSLCertVerificationError, host: str | None, has_ca_file: bool) -> str:
    """What is wrong with a server's certificate, and what to do about it."""
    if error.verify_code == _EXPIRED:
        return "has expired; renew it, or set this machine's clock"
    if error.verify_code == _NOT_YET_VALID:
        return "is not valid yet; set the clocks of both machines"
    if error.verify_code in _WRONG_NAME:
        return f"is not for the name {host}; use a name or address that its subjectAltName has"
    remedy = "--ca-file does not vouch for it" if has_ca_file else "give its issuer as --ca-file"
    return f"is not trusted ({error.verify_message}); {remedy}"
