"""Self-signed TLS certificates, and TLS contexts that accept only the pinned ones."""

import contextlib
import ipaddress
import ssl
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

# OpenSSL's X509_V_FLAG_NO_CHECK_TIME, for which `ssl` has no name.
_NO_CHECK_TIME = 0x200000


class Identity(NamedTuple):
    """A TLS certificate in DER, which is public, and a PEM text with it and its secret key."""

    certificate: bytes
    pem: bytes


def make_identity(name: str, hosts: Iterable[str] = ()) -> Identity:
    """Make a P-256 key, which browsers accept too, and a TLS certificate that never expires."""
    # A node never makes TLS certificates, and these modules are slow to load.
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    def alternative_name(host: str) -> x509.GeneralName:
        try:
            return x509.IPAddress(ipaddress.ip_address(host))
        except ValueError:
            return x509.DNSName(host)

    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    names = map(alternative_name, dict.fromkeys([*hosts, "localhost", "127.0.0.1"]))
    certificate = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime(2000, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .sign(key, hashes.SHA256())
    )
    secret = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return Identity(
        certificate.public_bytes(serialization.Encoding.DER),
        certificate.public_bytes(serialization.Encoding.PEM) + secret,
    )


def pinned_context(pem: Path, certificates: Sequence[bytes], *, server: bool) -> ssl.SSLContext:
    """Make a context that shows the identity in `pem`, and takes only these TLS certificates."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    # Dates add nothing to a pin, and a machine whose clock has reset must still link.
    context.verify_flags |= _NO_CHECK_TIME
    # Without this, a TLS certificate hides any other that has the same subject.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_cert_chain(pem, password="")
    for certificate in certificates:
        # A newcomer's that cannot be read costs only that newcomer its links.
        with contextlib.suppress(ssl.SSLError):
            context.load_verify_locations(cadata=certificate)
    if server:
        context.num_tickets = 0
    return context
