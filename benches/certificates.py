"""A self-signed certificate, for links that a benchmark or a test sets up."""

import ipaddress
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

SERVE_OPTIONS = "--tls-cert tls.crt --tls-key tls.key"
RECEIVE_OPTIONS = "--ca-file tls.crt"


def write_certificate(
    folder: Path, addresses: Sequence[str] = ("127.0.0.1",), days: tuple[int, int] = (-1, 30)
) -> x509.Certificate:
    """Write tls.crt and tls.key. `days` says from when to when it is valid, counted from now."""
    key = ec.generate_private_key(ec.SECP256R1())
    serial = x509.random_serial_number()
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"link {serial}")])
    begin, end = (datetime.now(UTC) + timedelta(count) for count in days)
    hosts = [x509.IPAddress(ipaddress.ip_address(address)) for address in addresses]
    builder = x509.CertificateBuilder(name, name, key.public_key(), serial, begin, end)
    builder = builder.add_extension(x509.SubjectAlternativeName(hosts), critical=False)
    certificate = builder.sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    folder.mkdir(exist_ok=True)
    (folder / "tls.key").write_bytes(private)
    (folder / "tls.crt").write_bytes(certificate.public_bytes(pem))
    return certificate
