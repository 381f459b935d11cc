"""A certificate authority that lasts a day, and one certificate from it for some addresses."""

import datetime
import ipaddress
import ssl
from collections.abc import Iterable
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_PEM = serialization.Encoding.PEM


class Authority:
    def __init__(self, folder: Path, addresses: Iterable[str]) -> None:
        root_key, self.key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
        names = [x509.IPAddress(ipaddress.ip_address(address)) for address in addresses]
        signs_certificates = x509.KeyUsage(
            False, False, False, False, False, True, False, False, False
        )
        root = (
            _draft("root", root_key, root_key)
            .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
            .add_extension(signs_certificates, critical=True)
            .sign(root_key, hashes.SHA256())
        )
        self.certificate = (
            _draft("server", self.key, root_key)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .sign(root_key, hashes.SHA256())
        )
        self.root = folder / "root.pem"  # what a program must trust
        self.root.write_bytes(root.public_bytes(_PEM))
        secret = self.key.private_bytes(
            _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        (folder / "server.pem").write_bytes(self.certificate.public_bytes(_PEM) + secret)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(folder / "server.pem")


def _draft(
    name: str, key: ec.EllipticCurvePrivateKey, root: ec.EllipticCurvePrivateKey
) -> x509.CertificateBuilder:
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    issuer, subject = (x509.Name.from_rfc4514_string(f"CN={one}") for one in ("root", name))
    serial, public = x509.random_serial_number(), key.public_key()
    return (
        x509.CertificateBuilder(issuer, subject, public, serial, now - day, now + day)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(root.public_key()), False)
    )
