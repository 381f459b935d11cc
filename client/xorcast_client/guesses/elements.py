"""A bounded tree of XML elements. DTDs are refused, and with them entities and all fetching.

Namespaces stay unexpanded, since a long one would be copied into every name that uses it.
"""

from dataclasses import dataclass, field
from xml.sax.handler import ContentHandler
from xml.sax.xmlreader import AttributesImpl

from xorcast_client.guesses.manifest import UnusableError

MAX_ELEMENTS = 100_000
MAX_DEPTH = 32
MAX_VALUE_LENGTH = 8192  # characters of an attribute, which many elements may inherit


@dataclass(eq=False, slots=True)
class Element:
    attributes: dict[str, str]
    children: dict[str, list["Element"]] = field(default_factory=dict)  # by name, less any prefix
    text: str = ""

    def all(self, tag: str) -> list["Element"]:
        return self.children.get(tag, [])

    def first(self, tag: str) -> "Element | None":
        return next(iter(self.all(tag)), None)


def parse_xml(body: bytes) -> Element:
    """The document, whose one child is the root element."""
    from defusedxml.sax import parseString

    builder = _Builder()
    parseString(body, builder, forbid_dtd=True, forbid_entities=True, forbid_external=True)
    return builder.document


class _Builder(ContentHandler):
    def __init__(self) -> None:
        super().__init__()
        self.document = Element({})
        self._open: list[tuple[Element, list[str]]] = [(self.document, [])]
        self._count = 0

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        self._count += 1
        if self._count > MAX_ELEMENTS or len(self._open) > MAX_DEPTH:
            raise UnusableError("too many elements, or too deep")
        if any(len(value) > MAX_VALUE_LENGTH for value in attrs.values()):
            raise UnusableError("too long an attribute")
        element = Element(dict(attrs.items()))
        self._open[-1][0].children.setdefault(name.rpartition(":")[2], []).append(element)
        self._open.append((element, []))

    def characters(self, content: str) -> None:
        self._open[-1][1].append(content)

    def endElement(self, name: str) -> None:
        element, text = self._open.pop()
        element.text = "".join(text).strip()
