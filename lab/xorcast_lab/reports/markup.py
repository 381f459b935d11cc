"""HTML from parts. Whatever is not `Html` already is escaped."""

import base64
import html
from collections.abc import Iterable, Sequence

import xorcast
from xorcast_lab.reports.charts import Chart, draw

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem }
p { margin: .5rem 0; color: #555 }
img { width: 100% }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #e4e4e4; text-align: right }
td { white-space: nowrap }
th { color: #555; font-weight: 600; vertical-align: bottom }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.bar { width: 16rem; max-width: 25vw; height: .8rem; margin-left: auto; background: #f0f0f0 }
.bar div { height: 100%; background: #0072b2 }
.figures { display: flex; flex-wrap: wrap; gap: .75rem; margin: 1.25rem 0 }
.figures div { flex: 1 1 9rem; padding: .6rem .9rem; background: #f3f7fa; border-radius: 6px }
.figures b { display: block; font-size: 1.5rem }
.failed { padding: .6rem .9rem; background: #fde7e0; color: #8a2000; font-weight: 600 }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(15rem, 1fr)); gap: 0 2rem }
dl div { display: flex; justify-content: space-between; gap: 1rem; padding: .2rem 0;
         border-bottom: 1px solid #e4e4e4 }
dt { color: #555; white-space: nowrap }
dd { margin: 0; overflow-wrap: anywhere; text-align: right }
details { border-bottom: 1px solid #e4e4e4; padding: .4rem 0 }
summary { cursor: pointer; font-weight: 600 }
footer { margin-top: 2rem; color: #777; font-size: .85rem }
"""


class Html(str):
    """Markup that this module made."""


def tag(name: str, *content: object, **attributes: str) -> Html:
    """A trailing underscore is dropped from an attribute's name, as in `class_`."""
    marks = "".join(f' {k.rstrip("_")}="{html.escape(v)}"' for k, v in attributes.items())
    inner = "".join(c if isinstance(c, Html) else html.escape(str(c)) for c in content)
    return Html(f"<{name}{marks}>{inner}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("tr", *(tag("th", cell) for cell in header))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")


def pairs(items: Iterable[tuple[str, object]]) -> Html:
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in items))


def figures(items: Iterable[tuple[str, str]]) -> Html:
    return tag("div", *(tag("div", tag("b", v), name) for v, name in items), class_="figures")


def bar(part: float) -> Html:
    return tag("div", tag("div", style=f"width: {part:.2%}"), class_="bar")


def picture(chart: Chart) -> Html:
    data = base64.b64encode(draw(chart, "svg")).decode()
    return Html(f'<img alt="{html.escape(chart.title)}" src="data:image/svg+xml;base64,{data}">')


def page(title: str, *content: Html) -> bytes:
    footer = tag("footer", f"Made by xorcast {xorcast.__version__}.")
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"{tag('title', title)}<style>{_STYLE}</style></head><body>",
        *(tag("h1", title), *content, footer),
        "</body></html>\n",
    ]
    return "\n".join(lines).encode(errors="replace")
