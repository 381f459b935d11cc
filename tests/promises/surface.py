"""Looks at what xorcast offers. `record.py` runs this on a release, and the tests on today's."""

import argparse
import contextlib
import functools
import importlib
import inspect
import io
import json
import os
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import urljoin

from prometheus_client.parser import text_string_to_metric_families

from commands import until
from promises.programs import Program, write_files
from xorcast_cli.main import main

_MODEL = "--clients 6 --files 12 --memory 3 --file-size 12KiB --slots 40 --warmup 5 --seed 7"
SIMULATIONS = [
    f"simulate {_MODEL} --scheme {scheme} --placement {placement}"
    for scheme in ("coded-lrs", "coded-random", "uncoded-lrs", "lru", "offline")
    for placement in ("structured", "random")
]
RUN = "run --clients 3 --files 6 --memory 2 --file-size 12KiB --slots 12 --warmup 2 --seed 7"
SWEEP = "sweep --vary memory --values 2,4 --clients 4 --files 8 --file-size 4KiB --slots 20"
_TRACE = "--trace {trace} --clients 3 --memory 2"
REPORTS = [
    *SIMULATIONS,
    RUN,
    SWEEP,
    f"simulate {_TRACE}",
    f"plan {_TRACE}",
    "plan --clients 3 --files 6 --memory 2 --file-size 12KiB --slots 20",
    "bench",
]
_FILE_REQUESTS = {
    "GET /a": {},
    "HEAD /a": {},
    "GET /a (a range)": {"Range": "bytes=10-19"},
    "GET /a (past the end)": {"Range": "bytes=99999999-"},
    "GET /a (unchanged)": {"If-None-Match": "*"},
    "GET /folder": {},
    "GET /folder/": {},
    "GET /missing": {},
    "POST /a": {},
}
_OWN_PAGES = ["/", "/-/health", "/-/status", "/-/metrics"]
_ORIGIN_PAGES = ["/-/", "/-/page.css", "/-/page.js", "/-/link"]


def missing(old, new, path=""):
    """What nested dictionaries have lost or changed. Additions do not count."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{path} was {old!r}, and is {new!r}"]
    found = [f"{path}/{key} is gone" for key in old if key not in new]
    for key in (key for key in old if key in new):
        found += missing(old[key], new[key], f"{path}/{key}")
    return found


def keys_of(value, path=""):
    """Every path in a JSON value, with its type. A list's items count as one."""
    found = {}
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else (("[]", v) for v in value):
            for below, kind in keys_of(item, f"{path}.{key}".lstrip(".")).items():
                found[below] = found.get(below) or kind
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return found | {path: None if value is None else kind}


def missing_keys(old, new):
    """Like `missing`, for two results of `keys_of`. A null goes with any type."""
    return missing(
        {path: kind and new.get(path) and kind for path, kind in old.items()},
        {path: old.get(path) and kind for path, kind in new.items()},
    )


def printed(line):
    """What a command prints with --json."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*line.split(), "--json"]) == 0
    return json.loads(output.getvalue())


def report(line, folder):
    rows = [f"{1_700_000_000 + n},u{n % 5},/f{n * n % 7},12288\n" for n in range(60)]
    (trace := folder / "trace.csv").write_text("time,client,file,size\n" + "".join(rows))
    return printed(line.format(trace=trace))


def columns(line, folder):
    """The heading of each CSV file that a command writes into the folder."""
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(line.format(folder=folder).split()) == 0
    headings = {path.name: path.read_text().splitlines()[0] for path in folder.glob("*.csv")}
    return {name: heading.split(",") for name, heading in sorted(headings.items())}


def parse(arguments, variables=None):
    """The parser, and the values that the command would be run with. It is not run."""
    real, seen = argparse.ArgumentParser.parse_args, []

    def parse_args(parser, *given):
        options = real(parser, *given)
        options.execute = lambda options: seen.append((parser, vars(options))) or 0
        return options

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", parse_args),
        mock.patch.dict(os.environ, variables or {}),
    ):
        assert main(arguments) == 0
    [(parser, values)] = seen
    return parser, {key: value for key, value in values.items() if key != "execute"}


def service(folder, url=None):
    """The JSON keys, metrics and routes of an origin and a gateway that have done some work."""
    program, library = Program(), folder / "library"
    write_files(library, {"a": 20_000, "folder/b": 20_000})
    flags = ["--share=1/2", "--clients=2", "--transport=ws"]
    with (
        program.origin(url or library, folder / "state", *flags) as origin,
        program.gateway(origin.url, folder / "cache") as gateway,
    ):
        load = printed(f"load {origin.url} {library} --gateways {gateway.address} --requests 4")
        until(lambda: origin.status()["load"]["wire"])
        pages = {f"GET {path}": {} for path in _OWN_PAGES}
        routes = {
            "origin": _routes(origin, pages | {f"GET {path}": {} for path in _ORIGIN_PAGES}),
            "gateway": _routes(gateway, pages | _FILE_REQUESTS),
        }
        reports = {
            "origin": origin.status(),
            "gateway": gateway.status(),
            "status": printed(f"status {origin.url}"),
            "load": load,
        }
        return {
            "keys": {name: keys_of(value) for name, value in reports.items()},
            "metrics": {"origin": _metrics(origin), "gateway": _metrics(gateway)},
            "routes": routes,
        }


def web(folder):
    """The same, in front of a web server. There a file's headers are the server's business."""
    handler = functools.partial(SimpleHTTPRequestHandler, directory=folder / "library")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            found = service(folder, f"http://127.0.0.1:{server.server_port}/")
        finally:
            server.shutdown()
    routes = found["routes"]["gateway"]
    routes |= {line: {"status": routes[line]["status"]} for line in ["GET /", *_FILE_REQUESTS]}
    return found


def _routes(daemon, requests):
    found = {}
    for request, headers in requests.items():
        response, _ = daemon.request(*request.split()[:2], headers)
        names = {name.lower() for name in response.headers} - {"date", "server", "connection"}
        if (location := response.headers["Location"]) and location.startswith("./"):
            location = urljoin(request.split()[1], location)  # where it leads is what counts
        found[request] = {
            "status": response.status,
            "type": response.headers.get_content_type(),
            "location": location,
            "headers": dict.fromkeys(sorted(names), True),
        }
    return found


def _metrics(daemon):
    """Each series with its type and labels, and the values of the labels that queries select."""
    found = {}
    for family in text_string_to_metric_families(daemon.get("-/metrics").decode()):
        for name, labels, *_ in family.samples:
            if name.startswith("xorcast_"):
                series = found.setdefault(name, {"type": family.type, "labels": {}})
                for label, value in labels.items():
                    values = series["labels"].setdefault(label, {})
                    if label not in ("version", "name", "le"):
                        values[value] = True
    return found


def describe(module, name):
    """How a public name is called: its parameters, and for a class its bases and methods."""
    thing = getattr(importlib.import_module(module), name)
    if not inspect.isclass(thing):
        return _call(thing)
    if issubclass(thing, Exception):
        return {"bases": {base.__name__: True for base in thing.__mro__[1:]}}
    methods = {
        name: _call(method)
        for name, method in inspect.getmembers(thing, inspect.isfunction)
        if not name.startswith("_") or name in ("__aenter__", "__aexit__")
    }
    return _call(thing) | {"methods": methods}


def _call(function):
    positions, keywords, optional = {}, {}, {}
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        kind = parameter.kind
        if kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            optional["*" if kind is parameter.VAR_POSITIONAL else "**"] = True
            continue
        if kind is not parameter.KEYWORD_ONLY:
            positions[name] = place
        if kind is not parameter.POSITIONAL_ONLY:
            keywords[name] = True
        if parameter.default is not parameter.empty:
            optional[name] = True
    return {
        "awaited": inspect.iscoroutinefunction(function),
        "positions": positions,
        "keywords": keywords,
        "optional": optional,
        "required": sorted({*positions, *keywords} - {*optional}),
    }
