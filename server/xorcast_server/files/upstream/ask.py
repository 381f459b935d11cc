"""One request for a response, and the bytes of it that its reader needs. No sockets, no clock."""

from collections.abc import Collection
from typing import NamedTuple

from xorcast.chunks import count_chunks
from xorcast.wire import fields
from xorcast.wire.fields import ENDLESS
from xorcast.wire.http import Headers, apart_from, header, only, strange
from xorcast_server.files.upstream import rules
from xorcast_server.files.upstream.rules import Stored


class Ask(NamedTuple):
    key: str  # the target, without the parameters that are ignored
    target: str
    headers: Headers  # the reader's, as they are passed on; none if no gateway asks
    seat: int
    head: bool = False
    span: str = ""  # a Range: the reader's own, or else the chunk that is needed
    body: bytes | None = None  # of a POST

    @property
    def method(self) -> str:
        return "POST" if self.body is not None else "HEAD" if self.head else "GET"

    @property
    def guarded(self) -> bool:
        """Whether the server may know who asks."""
        return bool(strange(self.headers))

    @property
    def authorized(self) -> bool:
        return bool(only(self.headers, ("authorization",)))

    @property
    def signature(self) -> list[str]:
        """The parameters that are ignored, each as NAME=VALUE."""
        kept, given = (one.partition("?")[2].split("&") for one in (self.key, self.target))
        return [pair for pair in given if pair and pair not in kept]

    @property
    def is_link(self) -> bool:
        """Whether it may be signed, and so work only once."""
        return "?" in self.target

    def without(self, names: Collection[str]) -> "Ask":
        return self._replace(headers=apart_from(self.headers, names))

    def parts(self, stored: Stored, chunk_size: int) -> list[range]:
        """The runs of chunks that a gateway will ask for, in the file's order."""
        spans = fields.spans(self.span, stored.size) if stored.status == 200 else None
        validators = ("", rules.tag_of(stored), header(stored.headers, "last-modified"))
        if spans is None or header(self.headers, "if-range") not in validators:
            spans = [(0, stored.size)]
        runs: list[range] = []
        for start, stop in sorted(spans):
            run = range(start // chunk_size, count_chunks(stop, chunk_size))
            if runs and run.start <= runs[-1].stop:
                run = range(runs[-1].start, max(run.stop, runs.pop().stop))
            runs.append(run)
        return runs

    def widened(self, chunk_size: int) -> str:
        """A Range with the whole chunks of the first one that is needed, for a file of any size.

        A link has no second request for the others, so several stay as they are.
        """
        if not (spans := fields.spans(self.span, ENDLESS)) or (self.is_link and spans[1:]):
            return self.span
        start, stop = min(spans)
        if start > ENDLESS // 2:  # counted from the end
            return f"bytes=-{ENDLESS - start + chunk_size - 1}"
        last = "" if stop == ENDLESS else count_chunks(stop, chunk_size) * chunk_size - 1
        return f"bytes={start - start % chunk_size}-{last}"
