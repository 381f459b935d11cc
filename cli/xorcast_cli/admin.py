"""What the operator's commands share: their flags, their paths, and the origin's API."""

import argparse
import asyncio
import contextlib
import json
import re
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

import aiohttp

from xorcast.errors import NotFoundError, UnavailableError, UserError
from xorcast.limits import MAX_ADMIN_BODY, MAX_PATHS
from xorcast.wire.mounts import Map, Mount
from xorcast_cli.arguments import add_json
from xorcast_cli.daemon import add_last_flags, token_from
from xorcast_cli.output import harmless, note
from xorcast_cli.titles import Document
from xorcast_client.link.contact import CONNECT_TIME, Contact, make_contact
from xorcast_io.lists import read_lines
from xorcast_io.tokens import read_token

MAX_ANSWER_SIZE = 64 << 20
_ANSWER_TIME = 1800.0  # a push first asks a web server for the size of each file


def add_admin_flags(parser: argparse.ArgumentParser) -> None:
    """Call it first: a command's own flags, like --rate, must not come from serve's variables."""
    add = parser.add_argument
    add("--admin-token-file", type=Path, metavar="FILE", help="read the admin token from a file")
    add("--ca-file", type=Path, metavar="FILE", help="trust these PEM certificates for https")
    add_last_flags(parser, logs=False)
    parser.epilog = (
        "The admin token is that of --admin-token-file, or else of --token or --token-file. These "
        "and --ca-file can also come from the environment: XORCAST_ADMIN_TOKEN_FILE, and so on."
    )
    add("url", metavar="ORIGIN", help="the origin, like http://127.0.0.1:8470")
    add_json(parser)


def add_paths(parser: argparse.ArgumentParser, meaning: str) -> None:
    # With nargs="*", argparse would find no PATH after a flag that follows ORIGIN.
    parser.add_argument(
        "paths", nargs="+", default=[], metavar="PATH", help=meaning
    ).required = False
    parser.add_argument(
        "--list",
        type=Path,
        metavar="FILE",
        help="further paths, one on each line; - is standard input",
    )


def paths_from(options: argparse.Namespace) -> list[str]:
    paths = [*options.paths, *(read_list(options.list) if options.list else ())]
    if not paths or "" in paths:
        raise UserError("give a PATH, like /lessons/week1/, or --list FILE")
    if len(paths := list(dict.fromkeys(paths))) > MAX_PATHS:
        raise UserError(f"a command takes at most {MAX_PATHS:,} paths")
    return paths


def read_list(path: Path) -> list[str]:
    """A line that begins with # is a comment. Quotes around a whole line are left out."""
    where = f"--list {str(path)!r}"
    lines = read_lines(
        lambda: (
            contextlib.nullcontext(sys.stdin.buffer) if path.parts == ("-",) else path.open("rb")
        ),
        where,
        MAX_ADMIN_BODY,
    )
    paths = []
    for number, line in enumerate(lines, 1):
        if (line := line.strip().strip("\ufeff"))[:1] in ("", "#"):
            continue
        if re.search(r"[\x00-\x1f]", line):  # a table's columns, or UTF-16 without its mark
            raise UserError(f"line {number} of {where} is not one path in UTF-8: {line[:60]!r}")
        paths.append(line[1:-1] if re.fullmatch('"[^"]+"', line) else line)
    if not paths:
        raise UserError(f"{where} names no path")
    return paths


class Api:
    def __init__(self, contact: Contact, http: aiohttp.ClientSession) -> None:
        self._contact, self._http = contact, http

    async def call(self, method: str, route: str, **body: object) -> Any:
        """Raises UserError if asking again cannot help, and NotFoundError for a file or a push."""
        contact, data = self._contact, json.dumps(body).encode() if body else None
        if data and len(data) > MAX_ADMIN_BODY:
            raise UserError(f"the paths are over {MAX_ADMIN_BODY >> 20} MiB: give fewer at a time")
        try:
            async with self._http.request(
                method,
                contact.url / "-" / route,
                data=data,
                headers=contact.headers | {"Content-Type": "application/json"},
                ssl=contact.tls or True,
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(_ANSWER_TIME if body else 30, CONNECT_TIME),
            ) as response:
                return self._answer(response.status, await _bounded(response))
        except (aiohttp.ClientError, OSError) as error:
            raise contact.failure(error) from None

    async def manifest(self, path: str) -> Document:
        answer = await self.call("POST", "manifest", paths=[path])
        mounts = tuple(Mount(prefix, tuple(urls)) for prefix, urls in answer["mounts"].items())
        library = Map(mounts, tuple(answer["hosts"]))
        return Document(answer["name"], library, answer["body"].encode("latin-1"))

    def _answer(self, status: int, body: bytes) -> Any:
        answer = None
        with contextlib.suppress(ValueError, RecursionError):
            answer = json.loads(body)
        if not (isinstance(answer, dict) and "format" in answer):
            if status in (404, 405):
                kinds = "a gateway, an older origin or another server"
                raise UserError(f"{self._contact.url} has no operator's API: it is {kinds}")
            raise self._contact.refusal(status)
        if status < 300:
            return answer
        text = harmless(str(answer.get("error"))[:1000])
        if status == 401:
            raise UserError(f"{text}: give it with --admin-token-file")
        if status == 404:
            raise NotFoundError(text)
        raise (UnavailableError if status >= 500 or status in (408, 429) else UserError)(text)


async def _bounded(response: aiohttp.ClientResponse) -> bytes:
    body = bytearray()
    async for piece in response.content.iter_any():
        body += piece
        if len(body) > MAX_ANSWER_SIZE:
            raise UnavailableError(f"the origin sent more than {MAX_ANSWER_SIZE >> 20} MiB")
    return bytes(body)


@contextlib.asynccontextmanager
async def opened(contact: Contact) -> AsyncIterator[Api]:
    async with aiohttp.ClientSession() as http:
        yield Api(contact, http)


def verdict(answer: Any) -> int:
    """The exit code of a command that writes to the origin's log."""
    if answer["problem"]:
        note(f"xorcast: {harmless(answer['problem'])}")
    return int(bool(answer["problem"]))


def run(options: argparse.Namespace, command: Callable[[Api], Awaitable[int]]) -> int:
    path = options.admin_token_file
    token = read_token(path, "admin token") if path else token_from(options)
    contact = make_contact(options.url, token, ca_file=options.ca_file)

    async def main() -> int:
        async with opened(contact) as api:
            return await command(api)

    return asyncio.run(main())
