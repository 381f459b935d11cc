"""Users' text files, as editors and shells on any system save them."""

import codecs


def marked_encoding(start: bytes) -> str | None:
    """The encoding of more than a byte a character that a byte order mark names, if one does."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None


def decode(data: bytes, errors: str = "strict") -> str:
    """As UTF-8, unless it is marked as something else. The mark is left out."""
    return data.decode(marked_encoding(data) or "utf-8-sig", errors)
