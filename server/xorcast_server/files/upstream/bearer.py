"""The tokens that the origin gets for a registry, by the distribution project's token protocol.

A registry answers 401 with a challenge that names a *realm*, and the realm gives a token for one
repository. A token that was got with a login is used only for requests with that same login.
No sockets and no clock.
"""

import re
from typing import NamedTuple
from urllib.parse import urlencode

import orjson
from cachetools import LRUCache

from xorcast.chunks import digest_of
from xorcast.wire.http import Headers, octets, only
from xorcast_server.files.upstream.site import sendable

MAX_TOKENS = 1024  # of one registry
MAX_ANSWER_SIZE = 64 << 10
_USUAL_LIFE, _LONGEST_LIFE, _MARGIN = 60, 3600, 10  # seconds
_TOKEN = re.compile(r"[!-~]{1,16384}")
# A parameter, or else the name of a scheme (RFC 9110, 11.6.1).
_ITEM = re.compile(r'([^\s,="]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')
_IN_A_REPOSITORY = re.compile(r"/(?:blobs|manifests|tags|referrers)/[^/]*$")


class Token(NamedTuple):
    authorization: str  # the header's value
    until: float


class Tokens:
    """By scope and login. `url` is that of any file in the repository."""

    def __init__(self) -> None:
        self._tokens = LRUCache[bytes, Token](MAX_TOKENS)

    def get(self, url: str, login: str, now: float) -> Token | None:
        token = self._tokens.get(_key(url, login))
        return token if token and now < token.until else None

    def put(self, url: str, login: str, token: Token) -> None:
        self._tokens[_key(url, login)] = token


def realm_of(url: str, answered: Headers) -> str | None:
    """Where to ask for a token, if the response to `url` has a Bearer challenge."""
    said: dict[str, str] = {}
    for _, line in only(answered, ("www-authenticate",)):
        scheme = ""
        for item in _ITEM.finditer(line):
            if item[2] is item[3] is None:
                scheme = item[1].lower()
            elif scheme == "bearer":
                said.setdefault(item[1].lower(), re.sub(r"\\(.)", r"\1", item[2] or item[3] or ""))
    if not (realm := said.get("realm") and sendable(url, said["realm"])):
        return None
    asked = [("service", said["service"])] if "service" in said else []
    query = urlencode(asked + [("scope", scope) for scope in said.get("scope", "").split()])
    return f"{realm}{'&' if '?' in realm else '?'}{query}" if query else realm


def token_in(answer: bytes, asked_at: float) -> Token | None:
    try:
        said = orjson.loads(answer)
    except ValueError:
        return None
    text = (said.get("token") or said.get("access_token")) if isinstance(said, dict) else None
    if not (isinstance(text, str) and _TOKEN.fullmatch(text)):
        return None
    life = given if type(given := said.get("expires_in")) is int and given > 0 else _USUAL_LIFE
    return Token(f"Bearer {text}", asked_at + min(life, _LONGEST_LIFE) - _MARGIN)


def _key(url: str, login: str) -> bytes:
    return digest_of(octets(f"{_IN_A_REPOSITORY.sub('', url.partition('?')[0])} {login}"))
