"""A TOML file whose keys are flags. Each value goes through its flag's own parser."""

import argparse
import contextlib
import difflib
import os
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from xorcast.errors import UserError
from xorcast.text import decode
from xorcast_cli.environment import Extend, overruled

MAX_CONFIG_SIZE = 1 << 20  # bytes

Table = Mapping[str, Any]
Flags = Mapping[str, argparse.Action]  # by key


def flags_of(parser: argparse.ArgumentParser) -> Flags:
    flags = (action for action in parser._actions if action.option_strings)
    return {one.option_strings[0][2:]: one for one in flags if one.dest not in ("help", "config")}


def read_config(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_SIZE + 1)
        if len(data) > MAX_CONFIG_SIZE:
            raise UserError(f"{path}: it is over {MAX_CONFIG_SIZE >> 20} MiB")
        text = decode(data)
    except OSError as error:
        raise UserError(f"cannot read --config {str(path)!r}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise UserError(f"{path}: line {line} is not UTF-8") from None
    try:
        return tomllib.loads(text)
    except ValueError as error:
        last = f"line {len(text.splitlines())}, the last"
        raise UserError(f"{path}: {str(error).replace('end of document', last)}") from None
    except RecursionError:
        raise UserError(f"{path}: its lists lie too deep") from None


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Errors begin with the place, if there is one."""
    try:
        yield
    except UserError as error:
        raise UserError(f"{place}: {error}" if place else error) from None


def values_of(
    table: Table, flags: Flags, base: Path, others: Collection[str] = ()
) -> dict[str, Any]:
    """By the names that the flags' values have. The keys in `others` are left to the caller."""
    values = {}
    for key, given in table.items():
        if key in flags and key not in others:
            with naming(key):
                values[flags[key].dest] = _value(flags[key], given, base)
        elif key not in others:
            near = difflib.get_close_matches(key[:200], [*flags, *others], 1)
            raise UserError(f"unknown key {key[:200]!r}" + "".join(f"; is it {n}?" for n in near))
    return values


def fill_in(options: argparse.Namespace, values: Mapping[str, object]) -> None:
    """Where no flag or variable has been given."""
    beaten = overruled(vars(options))
    for name, value in values.items():
        if getattr(options, name) is None and name not in beaten:
            setattr(options, name, value)


def text_in(given: object) -> str:
    if not (isinstance(given, str) and given and "\0" not in given):
        raise UserError("must be text in quotes, and not empty")
    return given


def path_in(given: object, base: Path) -> Path:
    """`base` is the file's folder."""
    return base / os.path.expanduser(text_in(given))


def _value(flag: argparse.Action, given: object, base: Path) -> object:
    if flag.nargs == 0:
        if not isinstance(given, bool):
            raise UserError("must be true or false, without quotes")
        return given
    if isinstance(flag, Extend):
        items = given if isinstance(given, list) else [given]
        return [one for item in items for one in _parsed(flag, text_in(item))]
    if flag.type is Path:
        return path_in(given, base)
    if type(given) not in (str, int, float):
        raise UserError("must be one number, or text in quotes")
    # TOML would make another token of 0x10 or 1.50.
    value = _parsed(flag, text_in(str(given) if flag.type else given))
    if flag.choices and value not in flag.choices:
        raise UserError(f"must be one of {', '.join(flag.choices)}")
    return value


def _parsed(flag: argparse.Action, text: str) -> Any:
    try:
        return flag.type(text) if callable(flag.type) else text
    except argparse.ArgumentTypeError as error:
        raise UserError(str(error)) from None
    except ValueError:
        raise UserError(f"must be a whole number, not {text[:200]!r}") from None
