"""Pushes and pins, as `push` and `pushes` show them."""

from collections.abc import Iterable
from typing import Any

from xorcast.units import format_size
from xorcast_cli.output import counted, harmless, print_table

_MOST_NAMED = 20  # sites in one line


def names_of(sites: Iterable[Any]) -> str:
    names = [harmless(site["name"]) for site in sites]
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def headline(push: Any) -> str:
    terms = [counted(push["files"], "file"), format_size(push["bytes"])]
    terms += ["pinned"] * push["pin"] + [f"between {push['between']}"] * bool(push["between"])
    terms += [f"at most {push['rate'] / 1e6:g} Mbit/s"] if push["rate"] else []
    return harmless(f"push {push['id']}, {push['label']}: {', '.join(terms)}; {push['state']}")


def print_push(push: Any) -> None:
    print(headline(push))
    remarks = [harmless(s["note"] or "") if s["connected"] else "away" for s in push["sites"]]
    rows = [
        [
            f"  {harmless(site['name'])}",
            format_size(site["held_bytes"]),
            _percent(site, push["bytes"]),
            remark.ljust(max(map(len, remarks))),
        ]
        for site, remark in zip(push["sites"], remarks, strict=True)
    ]
    print_table(rows or [["  no site has connected yet"]])
    for problem in push["problems"]:
        print(harmless(f"  {problem['name']}: {problem['error']}"))
    if more := push["problem_count"] - len(push["problems"]):
        print(f"  and problems with {counted(more, 'more file')}")


def _percent(site: Any, total: int) -> str:
    """Rounded down, so that only the whole is 100%."""
    return f"{100 if site['complete'] else min(99, 100 * site['held_bytes'] // (total or 1))}%"


def print_pins(pins: Any) -> None:
    size, room = format_size(pins["bytes"]), format_size(pins["room"])
    print(f"pinned: {counted(pins['files'], 'file')}, {size}; there is room for {room} more")
