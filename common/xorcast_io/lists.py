"""Users' lists, with one item on each line."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import BinaryIO

from xorcast.errors import UserError
from xorcast.text import decode


def read_lines(
    opener: Callable[[], AbstractContextManager[BinaryIO]], where: str, most: int
) -> list[str]:
    """Of at most so many bytes. `where` names the list in errors."""
    try:
        with opener() as file:
            data = file.read(most + 1)
        if len(data) > most:
            raise UserError(f"{where} is over {most >> 20} MiB")
        return re.split(r"\r\n|\r|\n", decode(data))
    except OSError as error:
        raise UserError(f"cannot read {where}: {error.strerror}") from None
    except UnicodeError:
        raise UserError(f"{where} is not UTF-8") from None
