"""Answers in the origin's place, from the catalogue and the chunks that the cache holds whole.

A file is offered only if all of it can be given, and each chunk is checked against its hash as
ever. So what is given may be old, but is exactly one version. No sockets and no clock.
"""

from collections import deque

from xorcast.chunks import digest_of
from xorcast.limits import MAX_HITS
from xorcast.wire import caching
from xorcast.wire.http import Headers, apart_from, header, is_target, only
from xorcast.wire.messages import TAG_SIZE, Browse, Found, Get, Hits, Listing, Request, Stat
from xorcast_client.cache.catalogue import Catalogue
from xorcast_client.cache.entries import PLAIN, Entry, Grant

_FOR_THE_SERVER = ("if-match", "if-unmodified-since")  # to judge (RFC 9111, 4.3.2)


class Local(Found):
    """An answer that the origin has not seen."""

    __slots__ = ()


class Fresh(Local):
    """While the origin is there."""

    __slots__ = ()


class Stale(Local):
    """While it is away."""

    __slots__ = ()


class Answers:
    """`away` tells that the origin cannot be asked, so that the rules for stale files hold."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._chunks: deque[int] = deque(maxlen=MAX_HITS)  # that the origin has yet to hear of
        self._others = self._ahead = 0

    def could_give(self, asked: Request, now: float) -> bool:
        """Whether it might be answered if the origin were away."""
        if isinstance(asked, Browse) or not (chosen := self._choose(asked, now, away=True)):
            return isinstance(asked, Browse)
        parts = [asked.part] if isinstance(asked, Get) and asked.part in chosen[1].parts else []
        return self._catalogue.holds(asked.name, chosen[1].found.version, parts)

    def give(self, asked: Request, now: float, away: bool) -> Local | Listing | None:
        """A Get's answer holds the verified chunk as its `data`."""
        if isinstance(asked, Browse):
            return self._index(asked, now) if away else None
        if not (chosen := self._choose(asked, now, away)):
            return None
        key, entry, fresh = chosen
        digest = data = b""
        if isinstance(asked, Get) and asked.part in entry.parts:
            digest = entry.digest(asked.part)
            if not (data := self._chunk(key, entry, asked, digest)):
                return None
        self._catalogue.table.use(key, entry)
        found, headers = entry.found, Headers()
        if not (isinstance(asked, Get) and asked.version):
            headers = _aged(found.headers, now - entry.confirmed / 1000)
        life = found.life._replace(fresh=int(max(0, fresh)))
        facts = found.size, found.modified, found.version, digest, data, found.stale
        part = asked.part if isinstance(asked, Get) else 0
        short = len(data) < entry.place(part, self._catalogue.setting.chunk_size)
        return (Stale if away else Fresh)(asked.request, *facts, headers, life, len(data) * short)

    def tags_of(self, get: Get) -> list[bytes]:
        """That its chunk may have. Only the origin can tell."""
        variants = self._catalogue.look_up(get.name)[1]
        meant = (one for one in variants if get.version in (b"", one.found.version))
        return [one.digest(get.part)[:TAG_SIZE] for one in meant if get.part in one.parts]

    def news(self) -> Hits | None:
        """What has been given since the last call."""
        hits = Hits(tuple(self._chunks), self._others, self._ahead)
        self._chunks.clear()
        self._others = self._ahead = 0
        return hits if any(hits) else None

    def _choose(
        self, asked: Get | Stat, now: float, away: bool
    ) -> tuple[bytes, Entry, float] | None:
        """With the seconds for which it stays fresh."""
        catalogue = self._catalogue
        key, variants = catalogue.look_up(asked.name)
        if not variants or only(asked.headers, ("cookie",)):
            return None
        # Only the origin's reading shows a change that has left the times of a folder's file alone.
        settled = away or is_target(asked.name)
        for entry in sorted(variants, key=lambda one: one.replaced):
            if entry.replaced and not away:
                continue
            if isinstance(asked, Get) and (asked.version or asked.due):
                # Its reader has been given that version, or must still be before it gets a byte.
                if asked.version not in (b"", entry.found.version) or not entry.askers:
                    continue
                if settled or self._fresh(asked.name, entry.askers.get(PLAIN), now) > 0:
                    return key, entry, 0
            elif grant := entry.askers.get(entry.asker_of(asked.headers)):
                fresh, age = self._fresh(asked.name, grant, now), now - entry.confirmed / 1000
                if away:
                    usable = fresh > 0 or _may_be_stale(entry, now - grant.given / 1000)
                else:
                    usable = fresh > 0 and _satisfies(asked.headers, entry, age, fresh)
                if usable and entry.is_whole(catalogue.store, catalogue.setting.chunk_size):
                    return key, entry, fresh
        return None

    def _fresh(self, name: str, grant: Grant | None, now: float) -> float:
        if not grant or (grant.guessed and grant.given / 1000 < self._catalogue.doubted_for(name)):
            return 0
        age = now - grant.given / 1000
        return grant.fresh - age if age >= 0 else 0

    def _chunk(self, key: bytes, entry: Entry, get: Get, digest: bytes) -> bytes:
        catalogue, parts = self._catalogue, range(get.part, get.part + 1)
        (chunk,) = entry.ids(catalogue.store, catalogue.setting.chunk_size, parts)
        inline = entry.found.data if len(entry.parts) == 1 else b""
        if not (chunk or inline):
            return b""
        data = inline or catalogue.store.get(chunk)
        if data is None or digest_of(data) != digest:
            catalogue.table.remove(key, entry)  # or else each reader would be cut short here
            return b""
        self._others += not chunk or len(self._chunks) == MAX_HITS
        if chunk:
            self._chunks.append(chunk)
        self._ahead += len(data) if get.due else 0
        return bytes(data)

    def _index(self, asked: Browse, now: float) -> Listing | None:
        """What can be served below a folder that files were pushed to."""
        start, rows, pushed = f"{asked.name}/" if asked.name else "", dict[str, int](), False
        catalogue = self._catalogue
        catalogue.load_below(start)
        for _, entry in catalogue.table:
            if entry.sealed or not entry.name.startswith(start) or is_target(entry.name):
                continue
            child, slash, _ = entry.name.removeprefix(start).partition("/")
            if pushed and child + slash in rows:
                continue
            if chosen := self._choose(Stat(0, entry.name), now, away=True):
                rows[child + slash] = 0 if slash else chosen[1].found.size
                pushed |= entry.pushed
        later = tuple(sorted(row for row in rows.items() if row[0] > asked.after))
        return Listing(asked.request, later, False) if pushed else None


def _may_be_stale(entry: Entry, age: float) -> bool:
    """A pin outlasts even a clock that a power cut has set back."""
    if entry.pinned and entry.found.life.pinned >= caching.FOREVER:
        return True
    limit = max(entry.found.stale, entry.found.life.pinned * entry.pinned)
    return bool(limit) and 0 <= age <= limit


def _satisfies(asked: Headers, entry: Entry, age: float, fresh: float) -> bool:
    """RFC 9111, 5.2.1."""
    wishes = caching.wishes(asked)
    if "no-cache" in wishes or "no-store" in wishes or only(asked, _FOR_THE_SERVER):
        return False
    age += caching.seconds(header(entry.found.headers, "age"))
    young = "max-age" not in wishes or age < caching.seconds(wishes["max-age"])
    return young and fresh > caching.seconds(wishes.get("min-fresh", ""))


def _aged(headers: Headers, seconds: float) -> Headers:
    age = int(max(0, seconds)) + caching.seconds(header(headers, "age"))
    return (*apart_from(headers, ("age",)), ("Age", str(age)))
