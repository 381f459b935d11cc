"""What the commands around a service have in common: the origin, token, logs and signals."""

import argparse
import asyncio
import contextlib
import json
import logging
import os
import resource
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aiohttp.http import HttpProcessingError
from aiohttp.web import RequestPayloadError

from xorcast.errors import UserError
from xorcast_cli.environment import allow_variables
from xorcast_io.logfile import LogFile
from xorcast_io.tokens import check_token, read_token


def add_origin_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="the origin, like http://127.0.0.1:8470")
    add(
        "--ca-file",
        type=Path,
        metavar="FILE",
        help="trust these PEM certificates for https (default: the system's)",
    )


def add_last_flags(parser: argparse.ArgumentParser, logs: bool = True) -> None:
    """The token and the logs. It also lets every flag so far come from the environment."""
    add = parser.add_argument_group("token").add_argument
    add("--token", metavar="T", help="the origin's secret; other users can see it in `ps`")
    add("--token-file", type=Path, metavar="FILE", help="read the token from a file")
    if logs:
        add = parser.add_argument_group("logs, on standard error").add_argument
        add("--log-level", choices=["error", "warning", "info"], help="(default warning)")
        formats = ["text", "json"]
        add("--log-format", choices=formats, help="json is one object a line (default text)")
    allow_variables(parser)


def token_from(options: argparse.Namespace) -> str:
    token, path = options.token, options.token_file
    if token and path:
        raise UserError(
            "give --token (XORCAST_TOKEN) or --token-file (XORCAST_TOKEN_FILE), not both"
        )
    return check_token(token) if token else read_token(path) if path else ""


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": self.formatTime(record, "%Y-%m-%dT%H:%M:%S%z"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def start_daemon(options: argparse.Namespace) -> logging.Logger:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # from logrotate, or a terminal that closes
    return start_logging(options)


def start_logging(options: argparse.Namespace) -> logging.Logger:
    """Returns a logger for the one line that says where the program listens."""
    handler = logging.StreamHandler()
    text = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JsonFormatter() if options.log_format == "json" else text)
    logging.basicConfig(handlers=[handler], level=(options.log_level or "warning").upper())
    # aiohttp logs a traceback, with the offending bytes, for every request that is not HTTP.
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    with contextlib.suppress(ValueError, OSError):  # each connection takes two descriptors
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 8192)), hard))
    announcer = logging.getLogger("xorcast.start")
    announcer.setLevel(logging.ERROR if options.log_level == "error" else logging.INFO)
    return announcer


def _is_our_fault(record: logging.LogRecord) -> bool:
    error = record.exc_info and record.exc_info[1]
    return not isinstance(error, HttpProcessingError | RequestPayloadError | ConnectionError)


@contextlib.contextmanager
def reopened_on_hangup(file: LogFile) -> Iterator[LogFile]:
    """Closes it too. A loop that has handled a signal leaves it fatal, so the loop only relays."""
    loop = asyncio.get_running_loop()
    before = signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(file.reopen))
    try:
        yield file
    finally:
        signal.signal(signal.SIGHUP, before)
        file.close()


async def until_stopped(work: asyncio.Future[Any]) -> None:
    """Until SIGTERM or Ctrl-C, or until the work fails. A second signal ends the process."""
    loop = asyncio.get_running_loop()
    stop: asyncio.Future[None] = loop.create_future()

    def on_signal(number: int) -> None:
        if stop.done():
            os._exit(128 + number)
        stop.set_result(None)

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, on_signal, number)
    await asyncio.wait([stop, work], return_when=asyncio.FIRST_COMPLETED)
    if work.done():
        work.result()
