"""The manual as a reader's browser sees it: its anchors, links, code and tables."""

import re
from collections import Counter
from pathlib import Path

from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode

ROOT = Path(__file__).parents[1]


def plain(node):
    """A node's text, with code still in its backticks."""
    if node.children:
        return "".join(map(plain, node.children))
    return {"code_inline": f"`{node.content}`", "softbreak": " "}.get(node.type, node.content)


class Page:
    def __init__(self, path):
        self.path = path
        tokens = MarkdownIt("commonmark").enable("table").parse(path.read_text(encoding="utf-8"))
        self.tree = SyntaxTreeNode(tokens)

    def nodes(self, *types):
        return [node for node in self.tree.walk() if node.type in types]

    def anchors(self):
        """Those that GitHub makes of the headings, and those written as <a id="…">."""
        slugs = Counter(
            re.sub(r"[^\w\- ]", "", plain(heading).lower()).replace(" ", "-")
            for heading in self.nodes("heading")
        )
        html = " ".join(node.content for node in self.nodes("html_inline", "html_block"))
        repeats = {f"{slug}-{n}" for slug, count in slugs.items() for n in range(1, count)}
        return {*slugs, *repeats, *re.findall(r'<a id="([^"]+)"', html)}

    def links(self):
        return [node.attrs.get("href") or node.attrs["src"] for node in self.nodes("link", "image")]

    def code(self):
        """Each span of code, and each line of a block with its continuations."""
        blocks = "".join(node.content for node in self.nodes("fence", "code_block"))
        lines = blocks.replace("\\\n", " ").splitlines()
        return lines + [node.content for node in self.nodes("code_inline")]

    def rows(self):
        """Each row of each table, as a dict by the column's heading."""
        for table in self.nodes("table"):
            head, *body = (
                [plain(cell) for cell in row.children] for row in table.walk() if row.type == "tr"
            )
            yield from (dict(zip(head, cells, strict=True)) for cells in body)


PAGES = [Page(path) for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])]
