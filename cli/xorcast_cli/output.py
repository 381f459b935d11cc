"""Tables on standard output, progress on standard error."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tqdm import tqdm

from xorcast.units import format_size


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def harmless(text: str) -> str:
    """Spells out what could steer a terminal or reorder a line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """The first column is set left, the others right."""
    cells = [[f"{c:.2f}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [
        max(len(row[i]) for row in cells if i < len(row)) for i in range(max(map(len, cells)))
    ]
    for row in cells:
        padded = [
            c.rjust(w) if i else c.ljust(w)
            for i, (c, w) in enumerate(zip(row, widths, strict=False))
        ]
        print("   ".join(padded).rstrip())


@contextlib.contextmanager
def progress(label: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """A bar on a terminal; elsewhere it is drawn only now and then, to keep logs short."""
    pause = 0.2 if sys.stderr.isatty() else 15.0
    with tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        leave=False,
        delay=pause,
        mininterval=pause,
        maxinterval=2 * pause,
    ) as bar:
        yield bar.update


def describe(settings: dict[str, Any]) -> str:
    return (
        f"{counted(settings['clients'], 'client')}, each caching {settings['memory']:g} of "
        f"{settings['files']:,} files of {format_size(settings['file_size'])}; "
        f"{settings['slots']:,} slots, {settings['warmup']:,} of them warm-up"
    )


def describe_scheme(settings: dict[str, Any]) -> str:
    if settings["share"] in (0, 1) and not settings["tuned_on"]:
        return str(settings["scheme"])
    tuned = "on this very trace" if settings["trace"] else "on another seed"
    return (
        f"{settings['scheme']}, {settings['placement']} placement: {settings['share']:.1%} of each "
        f"of N′ = {settings['list_size']:,} files"
        + (f" (tuned {tuned})" if settings["tuned_on"] else "")
    )


def _describe_learned(learned: dict[str, Any]) -> str:
    return (
        f": after {counted(len(learned['changes']), 'change')}, a share of {learned['share']:.1%} "
        f"and own parts of {learned['own_part']:.1%}; {format_size(learned['moved_bytes'])} of the "
        "payload moved chunks between layouts"
    )


def print_trace(report: dict[str, Any]) -> None:
    trace, settings, requests = report["trace"], report["settings"], report["requests"]
    pinned = settings["assign"] == "user" and trace["users"]
    assigned = "pinned to clients" if pinned else "dealt out in order"
    print(
        f"{trace['format']}: {trace['users']:,} users, {assigned}; "
        f"{requests / settings['slots']:.1f} requests a slot; "
        f"sizes given for {trace['sized_files']:,} of {settings['files']:,} files"
        + ("; shuffled within each day" if trace["shuffled"] else "")
    )
    rows = {"rows": trace["rows"], "  replayed": requests}
    rows |= {f"  skipped: {cause}": count for cause, count in trace["skipped"].items()}
    print_table([[label, f"{count:,}"] for label, count in rows.items()])
    if trace["first_unreadable"]:
        print(f"The first unreadable row is at {trace['first_unreadable']}.")
    print()


def print_result(report: dict[str, Any]) -> None:
    settings, rate, sizes = report["settings"], report["rate"], report["bytes"]
    if "trace" in report:
        print_trace(report)
    learned = _describe_learned(report["adaptive"]) if "adaptive" in report else ""
    print(describe(settings), describe_scheme(settings) + learned, "", sep="\n")
    rows: list[list[object]] = [["", "files a slot", "whole run"]]
    rows.append(["payload", rate["payload"], format_size(sizes["payload"])])
    if "wire" in rate:
        rows.append([f"wire ({settings['transport']})", rate["wire"], format_size(sizes["wire"])])
        rows += [
            [f"  of it {kind}", "", format_size(sizes[kind])] for kind in ("repair", "control")
        ]
        rows.append(["from the clients", "", format_size(sizes["upstream"])])
    if "kernel" in rate:
        rows += [
            [f"kernel's count, {way} *", rate[key], format_size(sizes[key])]
            for way, key in (("down", "kernel"), ("up", "kernel_upstream"))
        ]
    if sizes["placement"]:
        rows.append(["placed outside the slots", "", format_size(sizes["placement"])])
    rows.append(["requested", "", format_size(sizes["requested"])])
    rows.append(["with infinite files", rate["ideal"]])
    if "trace" not in report:  # that optimum is for equally popular files
        rows.append(["centralized optimum, N fixed", float(report["theory"]["centralized"])])
    print_table(rows)
    if "kernel" in rate:
        print(
            "* Files a slot over the whole run, warm-up included. "
            f"wire is {sizes['wire'] / sizes['kernel']:.2%} of the count down."
        )
    if "verified" in report:
        print()
        print_table(
            [["client", "pid", "transport", "received", "cache"]]
            + [
                [seat, client["pid"], client["transport"]]
                + [format_size(client[key]) for key in ("bytes_received", "cache_bytes")]
                for seat, client in enumerate(report["clients"])
            ]
        )
        print(
            f"\n{report['verified']:,} of {report['requests']:,} files verified, "
            f"{report['failed']:,} failed, in {report['seconds']:.1f} s"
        )
