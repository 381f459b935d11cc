"""Finds the command, runs it, and turns failures into one line and an exit code."""

import argparse
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

import xorcast
from xorcast.errors import UserError, XorcastError
from xorcast_cli.arguments import Parser
from xorcast_cli.environment import read_variables

# A command's module is imported only when it is used, so that a client stays small.
COMMANDS = {
    "demo": "see the saving beside ordinary caches, on real processes, in about a minute",
    "serve": "serve a folder or a web server to clients",
    "client": "cache an origin's files, and offer them over HTTP",
    "status": "show what an origin saves, its clients and its latest slots",
    "push": "send files whole to every site, and perhaps pin them there",
    "pushes": "show each push, and how much of it each site holds",
    "unpin": "let pinned files give way to others again",
    "purge": "withdraw files from the spool and from every site",
    "run": "run a workload on real processes and sockets",
    "simulate": "work out a workload's rate with no bytes moved",
    "plan": "predict what xorcast would save on your traffic, and how to set it up",
    "sweep": "simulate over a range of one setting, for CSV and plots",
    "paper": "redraw the paper's figures",
    "load": "read through a running service, check every byte, and print the saving",
    "bench": "run the repeatable benchmarks, or list them",
}


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = Parser(
        prog="xorcast",
        description="Online coded caching: many caches, one shared link, a fraction of the bytes.",
    )
    parser.add_argument("--version", action="version", version=f"xorcast {xorcast.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary)
        if list(arguments[:1]) == [name]:
            module = importlib.import_module(f"xorcast_cli.commands.{name}")
            command.description = module.__doc__
            module.configure(command)
            command.set_defaults(execute=module.execute)
    options = parser.parse_args(arguments or ["--help"])
    read_variables(options)
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # N′ and file names, in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parse(sys.argv[1:] if arguments is None else arguments)
        code: int = options.execute(options)
        sys.stdout.flush()
    except XorcastError as error:
        print(f"xorcast: {error}", file=sys.stderr)
        return 2 if isinstance(error, UserError) else 1
    except MemoryError:
        print("xorcast: out of memory: use a shorter trace, or a smaller setting", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("xorcast: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    return code
