"""The manual's commands, flags, defaults and variables, against --help.

A stated default must open with the same clause as that of --help, and may add no number of its own.
"""

import argparse
import importlib
import re

import pytest

from manual import PAGES, Page, plain
from xorcast_cli.arguments import Parser
from xorcast_cli.main import COMMANDS

# The commands that a page's tables of flags describe. The first that has a flag counts.
SUBJECTS = {
    "service.md": ["serve"],
    "gateway.md": ["client"],
    "deployment.md": ["load"],
    "monitoring.md": ["status"],
    "plan.md": ["plan"],
    "traces.md": ["simulate", "plan"],
    "lab.md": ["run", "sweep", "paper"],
}
FOREIGN_FLAGS = {"--build-arg", "--full-duplex"}  # other programs', named without their program
OTHER_VARIABLES = {"XORCAST_TEST_TRACES", "XORCAST_UPSTREAM_AUTH"}  # these have no flag
FLAG = r"(?<![\w-])--[a-z][a-z-]*"


def actions_of(command):
    parser = Parser()
    importlib.import_module(f"xorcast_cli.commands.{command}").configure(parser)
    shown = [action for action in parser._actions if action.help != argparse.SUPPRESS]
    return {name: action for action in shown for name in action.option_strings or [action.metavar]}


HELP = {command: actions_of(command) for command in COMMANDS}


def default_in_help(action):
    text = action.help or ""
    found = re.search(r"\(default:? (.*)\)", text) or re.search(r"(\w+), the default", text)
    return found[1] if found else None


def agree(stated, action):
    stated, shown = stated.replace("`", ""), default_in_help(action) or "none"
    first = [re.split(r"[,;:] ", text)[0] for text in (stated or "none", shown)]
    numbers = [set(re.findall(r"\d[\w.:/]*\w|\d", text)) for text in (stated, shown)]
    return first[0] == first[1] and numbers[0] <= numbers[1]


def wrong_flags(code, commands):
    for flag, value in re.findall(rf"({FLAG})(?:[ =]([a-z][\w-]*))?", code):
        actions = [HELP[command][flag] for command in commands if flag in HELP[command]]
        if not actions:
            yield flag
        elif value and all(a.choices and value not in a.choices for a in actions):
            yield f"{flag} {value}"


def mistakes_in_code(page):
    names = {name.lstrip("-") for actions in HELP.values() for name in actions}
    variables = {f"XORCAST_{name.upper().replace('-', '_')}" for name in names} | OTHER_VARIABLES
    for code in page.code():
        yield from (name for name in re.findall(r"XORCAST_\w+", code) if name not in variables)
        for part in re.split(r" (?:\||&&?|#) ", code):
            if call := re.search(rf"(?:^|xorcast )({'|'.join(COMMANDS)})\b(.*)", part):
                yield from (f"{call[1]} {flag}" for flag in wrong_flags(call[2], [call[1]]))
            elif re.match(r"(\$ )?xorcast [a-z]+ (--|[A-Z$]|http)", part):
                yield part
            elif re.match(FLAG, part):
                yield from sorted(set(wrong_flags(part, COMMANDS)) - FOREIGN_FLAGS)


def stated_defaults(page):
    """Each flag in a table of flags, or followed by "(default …)", with its default if stated."""
    for row in page.rows():
        if "Flag" in row:
            flags = re.findall(rf"`({FLAG})", row["Flag"])
            stated = row.get("Default")
            each = (stated or "").split(", ")
            yield from zip(
                flags, each if len(each) == len(flags) > 1 else [stated] * len(flags), strict=True
            )
    for node in page.nodes("inline"):
        yield from re.findall(rf"`({FLAG})[^`]*` \(default:? ([^)]+)\)", plain(node))


def mistakes_in_defaults(page):
    commands = SUBJECTS.get(page.path.name, COMMANDS)
    for flag, stated in stated_defaults(page):
        action = next((HELP[name][flag] for name in commands if flag in HELP[name]), None)
        if action is None:
            yield f"{flag} is not of {', '.join(commands)}"
        elif stated is not None and not agree(stated, action):
            yield f"{flag}: {stated!r}, but --help has {default_in_help(action)!r}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.path.name)
def test_a_page_agrees_with_help(page):
    assert [*mistakes_in_code(page), *mistakes_in_defaults(page)] == []


@pytest.mark.parametrize("command", ["serve", "client"])
def test_every_flag_of_a_daemon_is_in_its_tables_with_a_default(command):
    pages = [page for page in PAGES if SUBJECTS.get(page.path.name) == [command]]
    stated = [pair for page in pages for pair in stated_defaults(page) if pair[1] is not None]
    listed = {HELP[command].get(flag) for flag, _ in stated}
    missing = {name for name, action in HELP[command].items() if action not in listed}
    assert missing <= {"-h", "--help", "DIR", "URL"}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_and_flag_is_named(command):
    code = " ".join(code for page in PAGES for code in page.code())
    named = {HELP[command].get(flag) for flag in ["--help", *re.findall(FLAG, code)]}
    assert f"xorcast {command}" in code
    assert [name for name, a in HELP[command].items() if a.option_strings and a not in named] == []


def test_mistakes_are_found(tmp_path):
    (path := tmp_path / "service.md").write_text(
        "`--cache-sise`, `--scheme fifo`, `XORCAST_CACHE`, `--ttl` (default 2), `curl --retry`\n"
        "```\nxorcast client URL \\\n --prefetch | tee --append\nxorcast start DIR\n```\n"
        "| Flag | Default |\n|---|---|\n"
        "| `--max-stale TIME` | `24h` |\n"
        "| `--cache-size SIZE` | `1GB` |\n"
        "| `--clients K` | 8, and up to 12 |\n"
        "| `--log-level`, `--log-format` | `warning`, `json` |\n"
        "| `--spool-size SIZE` | |\n"
        "| `--cache-dir DIR` | |\n"
    )
    assert list(mistakes_in_code(Page(path))) == [
        *("client --prefetch", "xorcast start DIR"),
        *("--cache-sise", "--scheme fifo", "XORCAST_CACHE"),
    ]
    found = [re.match(FLAG, line)[0] for line in mistakes_in_defaults(Page(path))]
    assert found == [
        *("--cache-size", "--clients", "--log-format", "--spool-size", "--cache-dir", "--ttl")
    ]
