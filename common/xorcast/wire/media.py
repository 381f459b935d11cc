"""The content types of a folder's files."""

import mimetypes
import posixpath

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


def content_type(name: str) -> str:
    return _TYPES.get(posixpath.splitext(name)[1].lower(), "application/octet-stream")
