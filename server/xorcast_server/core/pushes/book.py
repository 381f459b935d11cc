"""The pushes and the pins, and what is known of their files.

A file is *firm* while it is pinned, or while a push of it has yet to reach the sites that can take
it. A firm file has its room, and nothing evicts its chunks (`policy/keeping.py`). When it changes,
its former chunks stay, as far as there is room, until the new ones have arrived.
"""

from collections.abc import Container, Iterable, Mapping

from xorcast.chunks import Chunk, Source
from xorcast.compression import is_reproducible
from xorcast.errors import UserError
from xorcast.policy.directory import Directory
from xorcast_server.core.pushes import model
from xorcast_server.core.pushes.model import File, Push, Stored, Terms
from xorcast_server.core.pushes.room import Room
from xorcast_server.core.pushes.versions import Versions

MAX_FILES = 50_000  # in one push
MAX_PUSHES = 100
MAX_ITEMS = 400_000  # files and chunks, of all pushes together
KEPT_TIME = 30 * 86_400  # seconds, for which a push without a pin is remembered


class Book:
    """Others may read all that it holds. They tell it of any change but the sending's own."""

    def __init__(
        self, directory: Directory, cache_size: int, inline_size: int, stored: Stored
    ) -> None:
        self.pushes: dict[int, Push] = {}  # the oldest first
        self.files: dict[str, File] = {}
        self.troubled: dict[File, None] = {}  # have an error that may pass
        self.changing: set[Push] = set()  # have a file whose new version is on its way
        self.versions = Versions()
        self.room = Room(directory, cache_size, inline_size)
        self.stirred: set[Push] = set()  # may have more to send; the sending empties it
        self.dead: list[Chunk] = []  # are to leave the caches; the origin empties it
        self._chunk_size = directory.placement.chunk_size
        self._unsaved_pushes: set[int] = set()
        self._unsaved_files: set[str] = set()
        self._restore(stored)
        self._last_id = max(stored.pushes, default=0)

    def add(self, found: Mapping[str, tuple[int, bytes]], terms: Terms) -> Push:
        """Files' sizes and versions, by name. A refusal is a UserError, and changes nothing."""
        sizes = [size for size, _ in found.values()]
        self.room.check(sizes, filter(None, map(self.files.get, found)))
        spare = self._spare(
            len(sizes) + sum(map(self.room.parts, sizes)), found if terms.pin else ()
        )
        self._last_id += 1
        push = self.pushes[self._last_id] = Push(self._last_id, terms)
        for name in found:
            push.files.append(file := self.files.setdefault(name, File(name)))
            self.room.claim(file, False)  # one may have shrunk, and another grown
            file.pushes.append(push)
            file.pins += (push.id,) * terms.pin
            file.renew_record()  # its lifetime begins anew
        for file in push.files:
            self.found(file, *found[file.name])
            self._unsaved_files.add(file.name)
        for other in spare:
            self.forget(other)
        self._changed([push])
        return push

    def has(self, file: File) -> bool:
        return self.files.get(file.name) is file

    def found(self, file: File, size: int, version: bytes) -> None:
        """The supply has it so now. Unless it is `hashed` then, `located` must follow."""
        if version != file.version:
            for push in file.pushes if file.version else ():
                push.held = {who: max(0, held - file.size) for who, held in push.held.items()}
                self.changing.add(push)
                self._unsaved_pushes.add(push.id)
            self.room.empty(file)
            file.size, file.version, file.parts = size, version, self.room.parts(size)
            file.renew_record()
            self._unsaved_files.add(file.name)
        elif not file.error and file.claimed == file.firm:
            return
        file.error, file.hopeless = "", False
        self.troubled.pop(file, None)
        self.stirred.update(file.pushes)
        self.versions.add(file)
        self._settle(file)

    def located(self, file: File, source: Source) -> None:
        """Its next chunk."""
        self.room.extend(file, source)
        if file.hashed:
            self._unsaved_files.add(file.name)

    def failed(self, file: File, error: str, hopeless: bool) -> None:
        """What the sites have of it stays: a missing file may just be unmounted."""
        if self.has(file):
            file.error, file.hopeless = error, hopeless
            self.troubled.pop(file, None)
            if hopeless:
                file.renew_record()  # gateways forget that of a missing file
            else:
                self.troubled[file] = None

    def counted(self, push: Push, held: dict[bytes, int], delivered: bool) -> None:
        if delivered and (held != push.held or not push.delivered):
            self._unsaved_pushes.add(push.id)
        push.held = held
        if delivered and not push.delivered:
            push.delivered = True
            for file in push.files:
                self._settle(file)

    def arrived(self, push: Push, everywhere: bool) -> None:
        """At all sites that can take it now. One that is away has a use for the former chunks."""
        self.changing.discard(push)
        for file in push.files:
            dead = self.room.take_dead(file)
            if everywhere:
                self.dead += dead
                self.versions.arrived(file)

    def unpin(self, names: Container[str]) -> list[File]:
        """The paths of a push together stand for all that it has pinned, such as a title's
        segments. Returns the files that no push pins any longer."""
        paths = {push.id: push.terms.paths for push in self.pushes.values()}
        whole = {n for n in paths if paths[n] and all(path in names for path in paths[n])}
        files = [file for file in self.files.values() if file.pins]
        for file in files:
            self._lift(file, file.pins if file.name in names else whole)
        return [file for file in files if not file.pins]

    def withdraw(self, names: Container[str]) -> tuple[list[str], list[Chunk]]:
        """The files that were taken out of all pushes and pins, and their chunks."""
        files = [file for file in self.files.values() if self._is_named(file, names)]
        pushes = {push for file in files for push in file.pushes}
        chunks = [chunk for file in files for chunk in self._remove(file)]
        for push in pushes:
            push.files = list(filter(self.has, push.files))
            push.held = {}
        self._changed(pushes)
        for push in [push for push in pushes if not push.files]:
            self.forget(push)
        return [file.name for file in files], chunks

    def forget(self, push: Push) -> None:
        """Its pins go with it."""
        del self.pushes[push.id]
        self.changing.discard(push)
        self._changed([push])
        for file in push.files:
            file.pushes.remove(push)
            self._lift(file, [push.id])
            if file.pushes:
                self._settle(file)
            else:
                self._remove(file)

    def expire(self, time: float) -> None:
        for push in list(self.pushes.values()):
            if time - push.terms.created > KEPT_TIME and self._is_spare(push, ()):
                self.forget(push)

    def take_changes(self, last: bool = False) -> Stored | None:
        """What has to be stored since the call before. Mere counts wait for the `last`."""
        self._unsaved_pushes.update(self.pushes if last else ())
        pushes = {number: self.pushes.get(number) for number in self._unsaved_pushes}
        files = {name: self.files.get(name) for name in self._unsaved_files}
        self._unsaved_pushes, self._unsaved_files = set(), set()
        changes = Stored(
            {number: model.stored_push(p) if p else None for number, p in pushes.items()},
            {n: model.stored_file(f, self._chunk_size) if f else None for n, f in files.items()},
        )
        return changes if pushes or files else None

    def _changed(self, pushes: Iterable[Push]) -> None:
        for push in pushes:
            self.stirred.add(push)
            self._unsaved_pushes.add(push.id)

    def _lift(self, file: File, pins: Container[int]) -> None:
        if (rest := tuple(pin for pin in file.pins if pin not in pins)) != file.pins:
            file.pins = rest
            self._unsaved_files.add(file.name)
            self._settle(file)

    def _settle(self, file: File) -> None:
        try:
            self.room.claim(file, file.firm)
        except UserError as error:
            self.failed(file, str(error), hopeless=True)

    def _remove(self, file: File) -> list[Chunk]:
        del self.files[file.name]
        self.troubled.pop(file, None)
        self.versions.revoke(file)
        self._unsaved_files.add(file.name)
        self.room.empty(file)
        return file.former

    @staticmethod
    def _is_named(file: File, names: Container[str]) -> bool:
        return file.name in names or any(source.name in names for source in file.sources[:1])

    def _spare(self, items: int, pinned: Container[str]) -> list[Push]:
        """The old pushes that have to be forgotten for a new one."""
        sizes = {p: sum(1 + file.parts for file in p.files) for p in self.pushes.values()}
        count, items, spare = len(sizes) + 1, items + sum(sizes.values()), []
        for push, size in sizes.items():
            if (count > MAX_PUSHES or items > MAX_ITEMS) and self._is_spare(push, pinned):
                count, items = count - 1, items - size
                spare.append(push)
        if count > MAX_PUSHES or items > MAX_ITEMS:
            raise UserError(
                f"there may be {MAX_PUSHES} pushes that are pinned or unfinished, with "
                f"{MAX_ITEMS:,} files and chunks in all: unpin some, or let them finish"
            )
        return spare

    @staticmethod
    def _is_spare(push: Push, pinned_anew: Container[str]) -> bool:
        """Whether it has arrived, and each of its pins is also a later push's."""
        last = (file for file in push.files if file.pins[-1:] == (push.id,))
        return push.delivered and all(file.name in pinned_anew for file in last)

    def _restore(self, stored: Stored) -> None:
        for number, one in sorted(stored.pushes.items()):
            if one:
                state = one.delivered, one.sent, dict(one.held)
                push = self.pushes[number] = Push(number, one.terms, [], *state)
                for name in dict.fromkeys(one.names):
                    push.files.append(file := self.files.setdefault(name, File(name)))
                    file.pushes.append(push)
        for name, file in self.files.items():
            if kept := stored.files.get(name):
                file.pins = tuple(push.id for push in file.pushes if push.id in kept.pins)
                file.size = kept.size
                file.parts = self.room.parts(kept.size)
                sources = model.sources_of(kept)
                fits = kept.chunk_size == self._chunk_size and len(sources) == file.parts
                if fits and all(map(is_reproducible, sources)):
                    file.version = kept.version
                    self.versions.add(file)
                    for source in sources:
                        self.room.extend(file, source)
        for file in sorted(self.files.values(), key=lambda file: not file.pinned):
            self._settle(file)
        self.stirred.update(self.pushes.values())
