"""The keys of a mount that are no flags: its rules for paths and headers, and its preset."""

import argparse
import dataclasses
from typing import Any

from xorcast_cli.config import Flags, Table, flags_of, naming, text_in
from xorcast_cli.environment import Extend
from xorcast_server import presets
from xorcast_server.files.upstream.path_rules import KEYS, PathRules

FILES = "-files/"  # below a mount: where the URL of its key `files` is mounted


def rule_keys() -> Flags:
    parser = argparse.ArgumentParser()
    for field in dataclasses.fields(PathRules):
        if field.name in KEYS:
            kind: dict[str, Any] = {"action": Extend, "type": lambda text: [text]}
            kind = {"action": "store_true"} if field.type is bool else kind
            parser.add_argument("--" + field.name.replace("_", "-"), **kind)
    return flags_of(parser)


def with_preset(table: Table) -> Table:
    """The table's own keys win."""
    if "preset" not in table:
        return table
    with naming("preset"):
        return presets.load(text_in(table["preset"])) | dict(table)


def path_rules(prefix: str, values: Table, public_paths: list[str] | None) -> PathRules:
    given: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in values.items()
        if name in KEYS
    }
    return PathRules(prefix, tuple(public_paths or ()), **given)
