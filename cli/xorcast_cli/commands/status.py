"""Show how full an origin's link is, its sites and pushes, and what it saves."""

import argparse
import asyncio
import io
import json
import sys
from typing import Any

from xorcast.errors import UnavailableError, UserError
from xorcast.units import format_size
from xorcast_cli import overview
from xorcast_cli.arguments import add_json
from xorcast_cli.daemon import add_last_flags, add_origin_flags, token_from
from xorcast_cli.output import counted, harmless, print_json, print_table
from xorcast_cli.overview import BARS, Table, bit_rate, duration, signed_size
from xorcast_client.link.contact import make_contact
from xorcast_client.link.origin_status import fetch_status

_NEGLIGIBLE = 0.01  # of what was asked for, where plain caches would have fetched nothing
_CHART_WIDTH = 60  # samples, of a second each
_PARTS = {
    "plain_hits": "plain hits",
    "overhearing": "overhearing",
    "coding": "coding",
    "catch_up": "catch-up",
    "overhead": "overhead",
}
_TIERS = {"whole": "whole for everyone", "shares": "shares", "own": "own part", "free": "free"}
_WINDOWS = {"recent": "now", "five_minutes": "lately", "total": "since the start"}
_MALFORMED = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    OSError,  # of a time that is out of range
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_origin_flags(parser)
    add_json(parser)
    add_last_flags(parser, logs=False)


def execute(options: argparse.Namespace) -> int:
    contact = make_contact(options.url, token_from(options), ca_file=options.ca_file)
    body = asyncio.run(fetch_status(contact))
    try:
        status = json.loads(body)
        if "open_responses" in status:
            raise UserError(f"{contact.url} is a client's gateway: give its origin's URL")
        first = (overview.link, _saving, _saving_on_plain_cache, overview.sites)
        then = (overview.pushes, overview.pins, overview.costliest, _mounts)
        last = (_about, _parts, _load, _kinds, _tiers, _clients, _slots)
        tables = [section(status) for section in (*first, *then, *last)]
    except _MALFORMED:
        raise UnavailableError(f"{contact.url} sent no status of an xorcast origin") from None
    if options.json:
        print_json(status)
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # escapes would tear the chart apart
    for index, table in enumerate(filter(None, tables)):
        if index:
            print()
        print_table([[harmless(str(cell)) for cell in row] for row in table])
    return 0


def _about(status: Any) -> Table:
    totals, gain = status["totals"], status["coding_gain"]
    return [
        [
            f"xorcast {status['version']}, {status['transport']} fan-out: "
            f"{len(status['clients'])} connected, {counted(status['seats'], 'seat')}, "
            f"share {status['share']:.1%}, own part {status.get('own_part', 0):.1%}, "
            f"{status['listed_chunks']:,} chunks listed, "
            f"{counted(status['fallbacks'], 'fallback')}"
        ],
        [
            f"{totals['chunk_requests']:,} chunk requests, {totals['misses']:,} missed, "
            f"{status['queued_requests']:,} queued"
            + ("" if gain is None else f"; coding gain {gain:.2f}")
        ],
        *_ahead(status),
    ]


def _ahead(status: Any) -> Table:
    """An older origin has none of this."""
    if not (askers := status.get("askers_per_slot")):
        return []
    used, wasted = (format_size(status["totals"][key]) for key in ("ahead_used", "ahead_wasted"))
    return [[f"{askers:.1f} askers in a slot; fetched ahead: {used} used, {wasted} wasted"]]


def _mounts(status: Any) -> Table:
    """An older origin has none, and a single folder needs no table."""
    rows: Table = []
    for mount in status.get("mounts", ()):
        if "requests" not in mount:
            rows.append([f"{mount['path']} a folder", "", "", ""])
            continue
        urls = (url + " (passed over)" * (url in mount["passed_over"]) for url in mount["urls"])
        counts = f"{mount['requests']:,}", format_size(mount["bytes"]), f"{mount['errors']:,}"
        rows.append([f"{mount['path']} {', '.join(urls) or 'allowed hosts'}", *counts])
    needed = rows[1:] or status.get("upstream_server")
    return [["mount", "requests", "fetched", "errors"], *rows] if rows and needed else []


def _saving(status: Any) -> Table:
    return _against(status["saving"], status["saving"], "plain unicast", "against unicast")


def _saving_on_plain_cache(status: Any) -> Table:
    windows = status.get("saving_on_plain_cache")
    return _against(windows, status["saving"], "plain caches", "against caches") if windows else []


def _against(windows: Any, asked: Any, *headings: str) -> Table:
    rows: Table = [["", "over", "link", *headings]]
    for key, label in _WINDOWS.items():
        if key == "five_minutes" and key not in windows:
            continue  # an older origin
        figures = windows[key]
        verdict = "all hits" if asked[key]["requested"] else "no requests"
        sizes = figures["wire"] + figures["unsent"], figures["requested"]
        if (saved := figures["saved"]) is not None:
            verdict = f"{abs(saved):.1%} {'more' if saved < 0 else 'less'}"
        elif 0 < _NEGLIGIBLE * asked[key]["requested"] < sizes[0]:
            verdict = f"{format_size(sizes[0])} more"
        rows.append([label, duration(figures["seconds"]), *map(format_size, sizes), verdict])
    return rows


def _parts(status: Any) -> Table:
    """An older origin has neither these nor tiers."""
    if not (parts := status.get("saving_parts")) or not (whole := status["totals"]["requested"]):
        return []
    rows: Table = [["where the saving came from", "bytes", "of requested"]]
    for key, label in _PARTS.items():
        rows.append([label, signed_size(parts[key]), f"{parts[key] / whole:.1%}"])
    return rows


def _tiers(status: Any) -> Table:
    if not (tiers := status.get("tiers")):
        return []
    rows: Table = [["one cache", "chunks", "bytes", "of its size"]]
    for key, label in _TIERS.items():
        size, chunks = tiers[key]["bytes"], "" if key == "free" else f"{tiers[key]['chunks']:,}"
        full = size / max(1, status["cache_size"])
        rows.append([label, chunks, format_size(size), f"{full:.1%}"])
    return rows


def _load(status: Any) -> Table:
    wire, requested = (status["load"][key][-_CHART_WIDTH:] for key in ("wire", "requested"))
    if not wire:
        return []
    top = max(1, *wire, *requested)
    rows: Table = [["load", f"{len(wire)} s", "now", "peak"]]
    for label, rates in (("link", wire), ("plain unicast", requested)):
        bars = "".join(BARS[round(rate / top * (len(BARS) - 1))] for rate in rates)
        rows.append([label, bars, bit_rate(rates[-1]), bit_rate(max(rates))])
    return rows


def _kinds(status: Any) -> Table:
    kinds = ("wire", "payload", "catch_up", "repair", "control")
    sizes = [f"{kind.replace('_', '-')} {format_size(status['totals'][kind])}" for kind in kinds]
    return [[f"{sizes[0]}: {', '.join(sizes[1:])}; the rest is headers and copies"]]


def _clients(status: Any) -> Table:
    rows: Table = [
        [
            client["name"],
            client["seat"],
            client["transport"],
            f"{client['loss']:.1%}",
            format_size(client["cache_bytes"]),
            format_size(size := client.get("cache_size", status["cache_size"])),
            f"{client['cache_bytes'] / max(1, size):.1%}",
            format_size(client["bytes_received"]),
        ]
        for client in status["clients"]
    ]
    return rows and [
        ["client", "seat", "transport", "loss", "cache", "size", "full", "received"],
        *rows,
    ]


def _slots(status: Any) -> Table:
    rows: Table = []
    for slot in status["latest_slots"]:
        more = slot["files"] - len(slot["names"])
        rows.append(
            [
                ", ".join(slot["names"]) + (f" and {more} more" if more else ""),
                f"{slot['number']:,}",
                duration(status["uptime_seconds"] - slot["uptime_seconds"]),
                *(slot[route] for route in ("coded", "plain", "whole")),
                *(format_size(slot[key]) for key in ("requested", "payload")),
            ]
        )
    heading: list[object] = ["files", "slot", "age", "coded", "plain", "whole"]
    return rows and [[*heading, "requested", "payload"], *rows]
