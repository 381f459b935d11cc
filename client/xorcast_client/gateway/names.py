"""File names in HTTP: as paths, as content types and as links in a folder's index."""

import html
import mimetypes
import posixpath
from collections.abc import Iterable
from urllib.parse import quote, unquote_to_bytes

from xorcast.errors import NotFoundError, UserError
from xorcast.wire.http import path_of
from xorcast_client.guesses.uris import RESERVED
from xorcast_client.reading.trails import is_segment

# A new MimeTypes holds Python's own table, not the host's files. Ours fixes what players rely on.
_TYPES = mimetypes.MimeTypes().types_map[True] | {
    ".aac": "audio/aac",
    ".ac3": "audio/ac3",
    ".avif": "image/avif",
    ".bz2": "application/x-bzip2",
    ".cmfa": "audio/mp4",
    ".cmfm": "application/mp4",
    ".cmft": "application/mp4",
    ".cmfv": "video/mp4",
    ".dfxp": "application/ttml+xml",
    ".eac3": "audio/eac3",
    ".ec3": "audio/eac3",
    ".flac": "audio/flac",
    ".fmp4": "video/mp4",
    ".gz": "application/gzip",
    ".js": "text/javascript",
    ".key": "application/octet-stream",
    ".m2ts": "video/mp2t",
    ".m3u": "audio/mpegurl",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".m4v": "video/mp4",
    ".md": "text/markdown; charset=utf-8",
    ".mjs": "text/javascript",
    ".mkv": "video/x-matroska",
    ".mp3": "audio/mpeg",
    ".mp4": "video/mp4",
    ".mp4a": "audio/mp4",
    ".mp4v": "video/mp4",
    ".mpd": "application/dash+xml",
    ".oga": "audio/ogg",
    ".ogg": "audio/ogg",
    ".ogv": "video/ogg",
    ".opus": "audio/ogg",
    ".srt": "application/x-subrip",
    ".tgz": "application/gzip",
    ".ts": "video/mp2t",
    ".ttml": "application/ttml+xml",
    ".txt": "text/plain; charset=utf-8",
    ".vtt": "text/vtt; charset=utf-8",
    ".wasm": "application/wasm",
    ".weba": "audio/webm",
    ".webm": "video/webm",
    ".webp": "image/webp",
    ".webvtt": "text/vtt; charset=utf-8",
    ".woff": "font/woff",
    ".woff2": "font/woff2",
    ".xz": "application/x-xz",
    ".zst": "application/zstd",
}

INDEX_END = b"</table>\n"


def name_of(path: str) -> str:
    """The name that a still encoded path asks for. A folder's is empty or ends in a slash."""
    try:
        raw = path.encode(errors="surrogateescape").split(b"/")[1:]
        steps = [unquote_to_bytes(step).decode() for step in raw]
    except UnicodeError:
        raise UserError("the path is not UTF-8") from None
    if "" in steps[:-1] or any(s in (".", "..") or "/" in s or "\0" in s for s in steps):
        raise NotFoundError("no file can have that name")
    return "/".join(steps)


def content_type(name: str) -> str:
    return _TYPES.get(posixpath.splitext(name)[1].lower(), "application/octet-stream")


def is_watched(name: str, ranged: bool) -> bool:
    """Players ask for a film by ranges, from the first request on. Downloads seldom do."""
    media = ranged and content_type(path_of(name)).startswith(("video/", "audio/"))
    return media and not is_segment(name)  # of which the look-ahead knows more


def index_start(folder: str) -> bytes:
    title = html.escape(f"/{folder}")
    return (
        '<!doctype html>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width">\n'
        f"<title>{title}</title>\n<h1>{title}</h1>\n<table>\n"
        '<tr><th align="left">Name<th align="right">Bytes\n'
    ).encode() + index_rows(folder, [("../", 0)] if folder else [])


def index_rows(folder: str, entries: Iterable[tuple[str, int]]) -> bytes:
    """quote() also encodes colons, so no name can pass for a scheme."""
    return "".join(
        f'<tr><td><a href="{quote(name)}">{html.escape(name)}</a>'
        f'<td align="right">{"" if name.endswith("/") else f"{size:,}"}\n'
        for name, size in entries
        if folder + name != RESERVED
    ).encode()
