"""The shared secret that admits clients. No message here ever repeats it."""

from pathlib import Path

from xorcast.errors import UserError
from xorcast.text import decode

MAX_TOKEN_SIZE = 1024


def check_token(token: str, kind: str = "token", most: int = MAX_TOKEN_SIZE) -> str:
    token = token.strip()
    if len(token) > most or not (token.isascii() and token.isprintable()):
        raise UserError(f"a {kind} is one line of at most {most} printable ASCII characters")
    return token


def read_token(path: Path, kind: str = "token", most: int = MAX_TOKEN_SIZE) -> str:
    """However an editor or a shell has saved it."""
    try:
        with path.open("rb") as file:
            data = file.read(8 * most)
    except OSError as error:
        raise UserError(f"cannot read the {kind} file {str(path)!r}: {error.strerror}") from None
    if not (token := check_token(decode(data, "replace"), kind, most)):
        raise UserError(f"the {kind} file {str(path)!r} is empty")
    return token
