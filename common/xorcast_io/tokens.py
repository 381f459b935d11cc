"""The shared secret that admits clients. No message here ever repeats it."""

import codecs
from pathlib import Path

from xorcast.errors import UserError

MAX_TOKEN_SIZE = 1024


def check_token(token: str) -> str:
    token = token.strip()
    if len(token) > MAX_TOKEN_SIZE or not (token.isascii() and token.isprintable()):
        raise UserError(
            f"a token is one line of at most {MAX_TOKEN_SIZE} printable ASCII characters"
        )
    return token


def read_token(path: Path) -> str:
    """However an editor or a shell has saved it."""
    try:
        with path.open("rb") as file:
            data = file.read(8 * MAX_TOKEN_SIZE)
    except OSError as error:
        raise UserError(f"cannot read the token file {str(path)!r}: {error.strerror}") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not (token := check_token(data.decode("utf-16" if wide else "utf-8-sig", "replace"))):
        raise UserError(f"the token file {str(path)!r} is empty")
    return token
