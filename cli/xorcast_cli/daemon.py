"""What `serve` and `client` have in common: environment, token, logs and signals."""

import argparse
import asyncio
import contextlib
import json
import logging
import os
import resource
import signal
from pathlib import Path
from typing import Any

from aiohttp.http import HttpProcessingError

from xorcast.errors import UserError
from xorcast.tokens import check_token, read_token

_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def add_daemon_flags(parser: argparse.ArgumentParser) -> None:
    """Call it last: it also lets every argument so far come from the environment."""
    add = parser.add_argument_group("token and logs").add_argument
    add("--token", metavar="T", help="the origin's secret; other users can see it in `ps`")
    add("--token-file", type=Path, metavar="FILE", help="read the token from a file")
    add("--log-level", choices=["error", "warning", "info"], help="(default warning)")
    add("--log-format", choices=["text", "json"], help="(default text)")
    parser.epilog = (
        "Each argument can also come from the environment: --log-level from XORCAST_LOG_LEVEL, "
        "and so on. A flag wins over its variable."
    )
    for action in parser._actions:
        name = action.option_strings[-1][2:] if action.option_strings else str(action.metavar)
        variable = f"XORCAST_{name.upper().replace('-', '_')}"
        if name != "help" and (text := os.environ.get(variable)):
            action.default, action.required = _convert(action, variable, text), False
    if os.environ.get("XORCAST_TOKEN") and os.environ.get("XORCAST_TOKEN_FILE"):
        raise UserError("set XORCAST_TOKEN or XORCAST_TOKEN_FILE, not both")


def _convert(action: argparse.Action, variable: str, text: str) -> object:
    try:
        if action.nargs == 0:
            return _TRUTH[text.lower()]
        value = action.type(text) if callable(action.type) else text
    except argparse.ArgumentTypeError as error:
        raise UserError(f"{variable}: {error}") from None
    except (KeyError, ValueError):
        wanted = "true or false" if action.nargs == 0 else "a whole number"
        raise UserError(f"{variable} must be {wanted}, not {text!r}") from None
    if action.choices and value not in action.choices:
        raise UserError(f"{variable} must be one of {', '.join(action.choices)}")
    return value


def token_from(options: argparse.Namespace) -> str:
    token, path = options.token, options.token_file
    if token and path:  # whichever came from the environment gives way
        if token == os.environ.get("XORCAST_TOKEN"):
            token = None
        elif path != Path(os.environ.get("XORCAST_TOKEN_FILE", "")):
            raise UserError("give --token or --token-file, not both")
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
    return not isinstance(error, HttpProcessingError | ConnectionError)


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
