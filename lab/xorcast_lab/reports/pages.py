"""The pages that --report writes."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from xorcast.policy.schemes import SCHEMES
from xorcast.units import format_size
from xorcast_lab.model.settings import Settings
from xorcast_lab.reports.charts import RATE_AXIS, Chart, Line, colour_of, require_plotting
from xorcast_lab.reports.files import check_outputs
from xorcast_lab.reports.markup import Html, bar, figures, page, pairs, picture, table, tag
from xorcast_lab.reports.summary import Summary
from xorcast_lab.reports.sweep import AXES, Point, rate_chart, shared_settings

_SIZES = ("file_size", "cache_size", "chunk_size")
_MODEL_ONLY, _TRACE_ONLY = ("arrival",), ("assign",)
_CODED_ONLY = ("placement", "alpha", "list_size", "share", "tuned_on")


def check_report(path: Path | None, settings: Settings) -> None:
    if path:
        check_outputs([path], inputs_of(settings))
        require_plotting()


def inputs_of(settings: Settings) -> list[Path]:
    values = (*vars(settings).values(), *settings.more_traces)
    return [value for value in values if isinstance(value, Path)]


def result_page(summary: Summary) -> bytes:
    report, scheme = summary.report, summary.settings["scheme"]
    rate, real = report["rate"], "verified" in report
    headline = [(f"{rate['payload']:.2f}", "files a slot of payload")]
    if real:
        headline.append((f"{rate['wire']:.2f}", "files a slot on the wire"))
    headline.append((f"{rate['ideal']:.2f}", "by the paper's formula, for infinite files"))
    if real:
        headline.append((f"{report['verified']:,}", f"of {report['requests']:,} files verified"))
        lead = f"Real processes and sockets, for {report['seconds']:.1f} s."
    else:
        headline.append((f"{report['requests']:,}", "requests"))
        lead = "A simulation: no bytes moved, so headers, control and repair are not counted."
    failed = report.get("failed")
    return page(
        f"xorcast {'run' if real else 'simulate'}: {scheme}",
        tag("p", lead, " Rates leave out the warm-up; counts and bytes cover the whole run."),
        *([tag("p", f"Files that failed: {failed:,}.", class_="failed")] if failed else []),
        figures(headline),
        tag("h2", "Settings"),
        _settings(summary.settings, SCHEMES[scheme].partial),
        *_trace(report),
        tag("h2", "Rate over time"),
        picture(time_chart([summary])),
        tag("h2", "Where the bytes went"),
        _bytes(summary),
        tag("h2", "Clients"),
        _clients(summary),
    )


def sweep_page(vary: str, points: Sequence[Point]) -> bytes:
    axis = AXES[vary]
    common = {name: v for name, v in shared_settings(points).items() if name != axis.setting}
    values = sorted({point.value for point in points})
    details = []
    for value in values:
        summaries = [point.summary for point in points if point.value == value]
        details.append(
            tag(
                "details",
                tag("summary", f"{vary} {axis.show(value)}"),
                picture(time_chart(summaries)),
                _clients(summaries[0]),
                **({"open": ""} if value == values[len(values) // 2] else {}),
            )
        )
    return page(
        f"xorcast sweep: {vary}",
        tag(
            "p",
            "Simulations: no bytes moved, so headers, control and repair are not counted. Rates "
            "are files a slot after the warm-up; counts and bytes cover the whole run.",
        ),
        picture(rate_chart(vary, points)),
        tag("h2", "Settings that all points share"),
        _settings(common, any(SCHEMES[point.scheme].partial for point in points)),
        *_trace(points[0].summary.report, f", at {vary} {axis.show(points[0].value)}"),
        tag("h2", "Rates, and where the bytes went"),
        _points(vary, points),
        tag("h2", "Rate over time, and clients"),
        *details,
    )


def time_chart(summaries: Sequence[Summary]) -> Chart:
    lines, step = [], summaries[0].step
    for summary in summaries:
        scheme = summary.settings["scheme"]
        lines.append(Line(scheme, summary.slots, summary.payload, colour_of(scheme)))
        if SCHEMES[scheme].partial:
            label = f"{scheme}, infinite files"
            lines.append(Line(label, summary.slots, summary.ideal, colour_of(scheme), ":"))
    return Chart(
        "Payload in each slot" if step == 1 else f"Payload, averaged over {step:,} slots",
        "slot",
        RATE_AXIS,
        lines,
        x_kind="count",
        warmup=summaries[0].settings["warmup"],
        inches=(9, 3.8),
    )


def _points(vary: str, points: Sequence[Point]) -> Html:
    rows = []
    for value, scheme, summary in points:
        rate, sizes = summary.report["rate"], summary.report["bytes"]
        counts = {
            "requested": sizes["requested"],
            "payload": sizes["payload"],
            "in warm-up": summary.warmup_bytes,
            "placed apart": sizes["placement"],
        }
        rows.append(
            {
                vary: AXES[vary].show(value),
                "scheme": scheme,
                "N′": f"{summary.settings['list_size']:,}" if SCHEMES[scheme].partial else "",
                "rate": f"{rate['payload']:.2f}",
                "infinite files": f"{rate['ideal']:.2f}",
            }
            | {name: format_size(size) for name, size in counts.items()}
        )
    names = [name for name in rows[0] if any(row[name] not in ("", "0 B") for row in rows)]
    return table(names, ([row[name] for name in names] for row in rows))


def _settings(settings: Mapping[str, Any], coded: bool) -> Html:
    unused = ["layers", *(_MODEL_ONLY if settings.get("trace") else _TRACE_ONLY)]
    unused += [] if coded else _CODED_ONLY
    return pairs(
        (name.replace("_", " "), format_size(value) if name in _SIZES else _show(value))
        for name, value in settings.items()
        if value is not None and name not in unused
    )


def _trace(report: Mapping[str, Any], where: str = "") -> Iterator[Html]:
    if trace := report.get("trace"):
        rows = {"rows": trace["rows"], "replayed": report["requests"]}
        rows |= {f"skipped: {cause}": count for cause, count in trace["skipped"].items()}
        yield tag("h2", f"The trace{where}")
        yield table([trace["format"], ""], ([name, f"{n:,}"] for name, n in rows.items()))
        yield from (tag("p", sentence) for sentence in trace["warnings"])


def _show(value: object) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:,.0f}" if value.is_integer() else f"{value:.6g}"
        case dict():
            return ", ".join(f"{key} {_show(v)}" for key, v in value.items() if v is not None)
        case (first, last):
            return f"{first} or later" if last == 9999 else f"{first}–{last}"
    return str(value)


def _bytes(summary: Summary) -> Html:
    sizes = summary.report["bytes"]
    parts = [
        ("payload in the warm-up", summary.warmup_bytes),
        ("payload after it", sizes["payload"] - summary.warmup_bytes),
    ]
    if not summary.settings["warmup"]:
        parts = [("payload", sizes["payload"])]
    if sizes["placement"]:
        parts.append(("placed outside the slots", sizes["placement"]))
    if "wire" in sizes:
        parts += [("repair", sizes["repair"]), ("control", sizes["control"])]
        rest = sizes["wire"] - sum(size for _, size in parts)
        parts.append(("network headers and further copies", rest))
    rows = [("Requested by the clients", sizes["requested"])]
    total = "On the wire" if "wire" in sizes else "Sent by the origin"
    rows.append((total, sum(size for _, size in parts)))
    rows += [(f"\N{EM SPACE}{name}", size) for name, size in parts]
    others = {
        "upstream": "Sent back by the clients",
        "kernel": "The kernel's count, down",
        "kernel_upstream": "The kernel's count, up",
    }
    rows += [(name, sizes[key]) for key, name in others.items() if key in sizes]
    most, asked = max(1, *(size for _, size in rows)), sizes["requested"]
    return table(
        ["", "bytes", "of those requested", ""],
        (
            [name, format_size(size), f"{size / asked:.1%}" if asked else "", bar(size / most)]
            for name, size in rows
        ),
    )


def _clients(summary: Summary) -> Html:
    header = ["client", "requests", "bytes requested"]
    rows = [
        [str(seat), f"{count:,}", format_size(size)]
        for seat, (count, size) in enumerate(zip(summary.requests, summary.requested, strict=True))
    ]
    if "clients" in summary.report:
        header += ["bytes received", "cache", "transport"]
        for row, client in zip(rows, summary.report["clients"], strict=True):
            row += [format_size(client[key]) for key in ("bytes_received", "cache_bytes")]
            row.append(client["transport"])
    return table(header, rows)
