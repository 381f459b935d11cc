"""Every link, anchor and picture of the manual leads somewhere, and every page can be found."""

import re
from urllib.parse import unquote, urlsplit

from manual import PAGES, ROOT, Page


def broken_links(page):
    known = {other.path: other for other in [page, *PAGES]}
    for link in page.links():
        url = urlsplit(link)
        if url.scheme:
            continue
        target = (page.path.parent / unquote(url.path)).resolve() if url.path else page.path
        if not target.exists() or (
            url.fragment
            and unquote(url.fragment) not in (known.get(target) or Page(target)).anchors()
        ):
            yield link


def test_every_link_resolves():
    assert [(page.path.name, link) for page in PAGES for link in broken_links(page)] == []


def test_broken_links_are_found(tmp_path):
    (tmp_path / "b.md").write_text("# It's `b`\n## Twice\n## Twice\n```\n# Comment\n```\n")
    good = ["b.md", "b.md#its-b", "b.md#twice-1", "#old", "https://example.org/#x"]
    bad = ["c.md", "b.md#comment", "b.md#twice-2", "#its-b"]
    links = " ".join(f"[over two\nlines]({link})" for link in good + bad)
    (path := tmp_path / "a.md").write_text(f'<a id="old"></a>{links} ![](gone.png)')
    assert list(broken_links(Page(path))) == [*bad, "gone.png"]


def test_the_readme_leads_to_every_page():
    linked = {ROOT / urlsplit(link).path for link in Page(ROOT / "README.md").links()}
    pages = [page.path for page in PAGES if page.nodes("heading")]  # the rest only point onwards
    assert [path.name for path in pages if path not in linked] == ["README.md"]


def test_the_pages_that_the_code_names_exist():
    folders = "common", "server", "client", "lab", "cli", "tests"
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    text = " ".join(path.read_text(encoding="utf-8") for path in sources)
    named = set(re.findall(r"docs/[\w-]+\.md", text))
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
