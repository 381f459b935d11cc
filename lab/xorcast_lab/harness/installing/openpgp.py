"""As much of RFC 9580 as signs a Release file: a version 4 Ed25519 key, and cleartext.

gpg would do it too, but it starts an agent that outlives it.
"""

import base64
import hashlib
import struct

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_CREATED = struct.pack(">I", 1_700_000_000)
_CURVE = bytes.fromhex("2b06010401da470f01")
_EDDSA, _SHA256 = 22, 8
_SIGNATURE, _KEY, _USER = 2, 6, 13  # packets
_TEXT, _CERTIFICATION = 0x01, 0x13  # what a signature is of
_MAY_CERTIFY_AND_SIGN = bytes([2, 27, 3])


class Key:
    def __init__(self) -> None:
        self._secret = Ed25519PrivateKey.generate()
        point = _number(b"\x40" + self._secret.public_key().public_bytes_raw())
        body = b"\x04" + _CREATED + bytes([_EDDSA, len(_CURVE)]) + _CURVE + point
        framed, user = b"\x99" + struct.pack(">H", len(body)) + body, b"Archive"
        self._fingerprint = hashlib.sha1(framed).digest()
        named = framed + b"\xb4" + struct.pack(">I", len(user)) + user
        proof = self._sign(_CERTIFICATION, named, _MAY_CERTIFY_AND_SIGN)
        self.keyring = _packet(_KEY, body) + _packet(_USER, user) + proof

    def clearsign(self, text: str) -> bytes:
        """No line of the text may begin with a dash, or end with a space."""
        signature = self._sign(_TEXT, text.replace("\n", "\r\n").encode())
        return (
            f"-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n{text}\n"
            f"-----BEGIN PGP SIGNATURE-----\n\n{base64.encodebytes(signature).decode()}"
            f"={base64.b64encode(_crc24(signature)).decode()}\n-----END PGP SIGNATURE-----\n"
        ).encode()

    def _sign(self, kind: int, data: bytes, more: bytes = b"") -> bytes:
        facts = bytes([5, 2]) + _CREATED + bytes([22, 33, 4]) + self._fingerprint + more
        head = bytes([4, kind, _EDDSA, _SHA256]) + struct.pack(">H", len(facts)) + facts
        digest = hashlib.sha256(data + head + b"\x04\xff" + struct.pack(">I", len(head))).digest()
        signed, issuer = self._secret.sign(digest), bytes([0, 10, 9, 16]) + self._fingerprint[-8:]
        numbers = _number(signed[:32]) + _number(signed[32:])
        return _packet(_SIGNATURE, head + issuer + digest[:2] + numbers)


def _packet(kind: int, body: bytes) -> bytes:
    """Of fewer than 192 bytes."""
    return bytes([0xC0 | kind, len(body)]) + body


def _number(data: bytes) -> bytes:
    return struct.pack(">H", int.from_bytes(data).bit_length()) + data.lstrip(b"\0")


def _crc24(data: bytes) -> bytes:
    crc = 0xB704CE
    for byte in data:
        crc ^= byte << 16
        for _ in range(8):
            crc = crc << 1 ^ (0x1864CFB if crc & 0x800000 else 0)
    return crc.to_bytes(3)
