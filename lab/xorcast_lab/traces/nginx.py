"""A format made from the text of nginx's `log_format`."""

import re

from xorcast.errors import UserError
from xorcast_lab.traces.base import Format
from xorcast_lab.traces.lines import QUOTED, line_format

MAX_LENGTH = 4096  # characters
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_DIRECTIVE = re.compile(r"\s*log_format\s+\S+\s+(?:escape=\w+\s+)?(.*?);?\s*", re.DOTALL)
_STRING = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|(\S+)""", re.DOTALL)
_ESCAPES = {"t": "\t", "n": "\n", "r": "\r", '"': '"', "'": "'", "\\": "\\"}
_SHAPES = {
    "time_local": r"\d\d/\w{3}/[\d:]++ [+-]\d{4}",
    "time_iso8601": r"\d{4}-\d\d-\d\dT[\d:]{8}(?:Z|[+-]\d\d:\d\d)",
    "msec": r"\d++\.\d{3}",
    "status": r"\d{3}",
    "body_bytes_sent": r"\d++",
    "bytes_sent": r"\d++",
    "is_args": r"\??",
}
_BEFORE_A_VARIABLE = {"host": "[^/]*+", "http_host": "[^/]*+", "server_name": "[^/]*+"}
_BEFORE_A_SPACE = {
    "request": r"\S*+(?: \S++ HTTP/\S++)?",
    "sent_http_content_range": r"(?:bytes )?\S*+",
}
_WORD = r"\S*+(?:(?:(?<=,) | : )\S++)*+"  # or a list, as of upstreams and of forwarding proxies


def log_format(given: str) -> Format:
    """`given` is the format's string, or the whole directive as it stands in the configuration."""
    if len(given) > MAX_LENGTH:
        raise UserError(f"--log-format has at most {MAX_LENGTH:,} characters")
    if directive := _DIRECTIVE.fullmatch(given):
        given = "".join("".join(parts) for parts in _STRING.findall(directive[1]))
    given = re.sub(r"\\(.)", lambda found: _ESCAPES.get(found[1], found[0]), given).strip()
    pieces = _VARIABLE.split(given)
    texts, names = pieces[::3], [a or b for a, b in zip(pieces[1::3], pieces[2::3], strict=True)]
    if not names:
        raise UserError("--log-format has no $variables: put it in single quotes")
    pattern = re.escape(texts[0])
    for index, (name, after) in enumerate(zip(names, texts[1:], strict=True), 1):
        pattern += f"({_shape(name, after[:1], index == len(names))}){re.escape(after)}"
    return line_format("nginx log_format", pattern + r"\s*$", names)


def _shape(name: str, following: str, last: bool) -> str:
    """A value runs up to the character that follows it, so that matching takes linear time."""
    if name in _SHAPES:
        return _SHAPES[name]
    if following == '"':
        return QUOTED
    if following == " ":
        return _BEFORE_A_SPACE.get(name, _WORD)
    if following:
        return f"[^{re.escape(following)}]*+"
    if last:
        return ".*+"
    if name == "uri":
        return r'[^?\s"]*+'
    if name not in _BEFORE_A_VARIABLE:
        raise UserError(f"--log-format has nothing after ${name} to show where it ends")
    return _BEFORE_A_VARIABLE[name]
