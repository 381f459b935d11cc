"""argparse, with one-line errors and our units."""

import argparse
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from xorcast.errors import UserError

Value = TypeVar("Value")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message} (see {self.prog} --help)")


def typed(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    """Makes a parser's complaint name the flag."""

    def convert(text: str) -> Value:
        try:
            return parse(text)
        except UserError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a table")


def add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write one self-contained page"
    )


def fill(kind: Callable[..., Value], options: argparse.Namespace) -> Value:
    """Build settings from the flags of the same names. Flags left out keep their defaults."""
    given = {name: getattr(options, name, None) for name in inspect.signature(kind).parameters}
    return kind(**{name: value for name, value in given.items() if value is not None})
