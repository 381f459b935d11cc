"""A store's long work, in short steps: migrating, checking, deleting and repacking.

Each chore is a generator. What it does itself is quick and may change the home. What is slow it
yields as a job, which changes no state and may run in a thread while the home is in use. So all
that a job has seen is looked at again before it counts. A kill between any two steps loses nothing.
"""

import contextlib
import itertools
import os
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, TypeVar

from zlib_ng.zlib_ng import crc32

from xorcast_client.cache.disk.bins import ABSENT, BITS, FILE, NUMBER, SMALL, Placed, bare, named
from xorcast_client.cache.disk.folder import Folder
from xorcast_client.cache.disk.home import Home
from xorcast_client.cache.disk.index import MAX_UNSAVED
from xorcast_client.cache.store import Work
from xorcast_io import blobs

_FILES = 128  # in one job
_ERASURES = 16  # in one step

Result = TypeVar("Result")
Job = Callable[[], object]
Steps = Generator[Job | None, Any, Result]  # None: there is nothing to do for now


class Chores:
    def __init__(self, folder: Folder, home: Home) -> None:
        self.work: Work | None = None
        self._folder, self._home = folder, home
        self._steps = self._all()
        self._result: object = None

    @property
    def erasing(self) -> bool:
        """Whether bytes of dropped shares may still be on the disk."""
        return bool(self._home.doomed or self._folder.dropped)

    def step(self) -> Job | None:
        """The job must have ended before the next step."""
        job, self._result = self._steps.send(self._result), None
        return job and partial(self._do, job)

    def _do(self, job: Job) -> None:
        self._result = job()

    def _all(self) -> Steps[None]:
        home = self._home
        yield from self._check()
        home.complete = True
        while True:
            yield from self._each("deleting" if home.doomed else "checking", self._suspect)
            yield from self._delete_dropped()
            yield from self._each("repacking", self._wasteful)
            if not home.suspects:
                self.work = None
                yield None

    def _each(self, task: str, pick: Callable[[], tuple[Steps[None], int] | None]) -> Steps[None]:
        for done in itertools.count():
            if not (picked := pick()):
                return
            self.work = Work(task, done, picked[1])
            yield from picked[0]

    def _suspect(self) -> tuple[Steps[None], int] | None:
        suspects = self._home.suspects
        return (self._reconcile(next(iter(suspects))), len(suspects)) if suspects else None

    def _wasteful(self) -> tuple[Steps[None], int] | None:
        """A repacking would lose what the index does not know yet."""
        if self._home.suspects or not (left := len(self._home.wasteful)):
            return None
        return self._repack(self._home.wasteful.pop()), left

    def _check(self) -> Steps[None]:
        """The newest bins first, since a kill leaves those behind the index."""
        home, groups = self._home, self._home.index.groups()
        with contextlib.closing(_entries(home.bins.home)) as entries:
            for done in itertools.count(0, _FILES):
                self.work = Work("migrating", done, None)
                found = yield partial(_read_loose, entries, groups)
                if found is None:
                    break
                yield from self._have_room()
                moved = [path for path, placed, data in found if self._take_in(path, placed, data)]
                if moved:
                    yield partial(_erase_all, moved)
        checked = 0
        for left, group in reversed(list(enumerate(sorted(groups)))):
            self.work = Work("checking", checked, left + 1 << BITS)
            differing = yield partial(self._differing, group)
            for rest, number in reversed(list(enumerate(differing, 1))):
                self.work = Work("checking", checked := checked + 1, (left << BITS) + rest)
                yield from self._reconcile(number)

    def _differing(self, group: int) -> list[int]:
        bins, stamps = self._home.bins, self._home.index.stamps(group)
        there = bins.numbers(group)
        return sorted(
            number
            for number in there | stamps.keys()
            if stamps.get(number) != (bins.stamp(number) if number in there else ABSENT)
        )

    def _take_in(self, path: str, placed: Placed | None, data: bytes) -> bool:
        """A share of format 1, where all lay in the home itself. True if its file is now spare."""
        home = self._home
        if not placed or home.index.get(placed[0]) or home.is_doomed(placed[0]):
            return True
        chunk, share = placed
        with contextlib.suppress(OSError):
            if share.size <= SMALL:
                if crc32(data) != share.checksum:
                    return True
                with contextlib.suppress(OSError):  # on a full disk it stays a file
                    home.surprise(chunk, home.bins.write(chunk, share, data))
                    return True
            home.bins.move_in(path, chunk, share)
            home.surprise(chunk, share)
            return False
        return True

    def _reconcile(self, number: int) -> Steps[None]:
        """Make the index agree with a bin, and erase what is doomed or there twice."""
        home, bins = self._home, self._home.bins
        home.suspects.add(number)
        yield from self._have_room()
        doomed = home.doomed.get(number)
        found, junk = yield partial(bins.survey, number)
        rows, spare = {c: bare(one) for c, one in home.index.in_bin(number).items()}, []
        missing = {
            chunk for chunk, share in rows.items() - set(found) if not bins.holds(chunk, share)
        }
        for chunk, share in reversed(found):  # in a pack, the latest counts
            if (row := rows.get(chunk)) == share:
                continue
            moved = chunk in missing and row and row[:3] == share[:3]
            if not moved and (home.is_doomed(chunk) or (row and chunk not in missing)):
                spare.append((chunk, share))
            elif bins.holds(chunk, share):
                if moved:
                    home.move(chunk, share.offset)
                else:
                    home.surprise(chunk, share)
                rows[chunk] = share
                missing.discard(chunk)
        home.spoiled |= bool(missing and junk)
        for chunk in missing:
            home.surprise(chunk, None)
        for count, (chunk, share) in enumerate(spare, 1):
            if not (row := home.index.get(chunk)) or bare(row) != share:
                bins.erase(chunk, share)
            if not count % _ERASURES:
                yield _pause
        bins.tidy(number, packs=True)
        if junk:
            yield from self._repack(number)
        home.touch(number)
        if home.doomed.get(number) == doomed:
            home.doomed.pop(number, None)
            home.suspects.discard(number)

    def _repack(self, number: int) -> Steps[None]:
        home, bins = self._home, self._home.bins

        def packed() -> list[Placed]:
            return [(c, bare(s)) for c, s in home.index.in_bin(number).items() if s.offset >= 0]

        if not (shares := packed()):
            if not home.index.broken:
                bins.tidy(number, packs=False)
        elif (drafted := (yield partial(_tried, bins.draft, number, shares))) is not None:
            shares = packed()
            offsets = None if home.index.broken else _tried(bins.repack, number, drafted, shares)
            for chunk, share in shares if offsets is not None else ():
                if offsets and (chunk, share) in offsets:
                    home.move(chunk, offsets[chunk, share])
                else:
                    home.surprise(chunk, None)
            if offsets is not None:
                home.touch(number)
        bins.erase_draft()
        if not shares:
            home.touch(number)

    def _delete_dropped(self) -> Steps[None]:
        folder = self._folder
        while folder.dropped:
            with contextlib.closing(folder.delete(folder.dropped[0])) as deleting:
                for done in itertools.count(0, _FILES):
                    self.work = Work("deleting", done, None)
                    if not (yield partial(_advance, deleting)):
                        break
            del folder.dropped[0]

    def _have_room(self) -> Steps[None]:
        while self._home.index.unsaved > MAX_UNSAVED // 2:
            yield None


def _entries(path: str) -> Generator[os.DirEntry[str]]:
    with contextlib.suppress(OSError), os.scandir(path) as entries:
        yield from entries


def _read_loose(
    entries: Iterator[os.DirEntry[str]], groups: set[int]
) -> list[tuple[str, Placed | None, bytes]] | None:
    """The next shares of format 1, and the bytes of the small ones. It notes the `groups` too."""
    found = []
    for entry in (some := list(itertools.islice(entries, _FILES))):
        if (name := NUMBER.fullmatch(entry.name)) and int(entry.name.split(".")[0]) < 1 << 43:
            groups.add(int(name[1]))
        elif FILE.fullmatch(entry.name):
            small = (placed := named(entry)) and placed[1].size <= SMALL
            data = _tried(blobs.read, entry.path, SMALL) if small else b""
            found.append((entry.path, placed, data or b""))
    return found if some else None


def _erase_all(paths: list[str]) -> None:
    for path in paths:
        blobs.erase(path)


def _advance(work: Iterator[None]) -> bool:
    return len(list(itertools.islice(work, _FILES))) == _FILES


def _tried(call: Callable[..., Result], *arguments: object) -> Result | None:
    try:
        return call(*arguments)
    except OSError:
        return None


def _pause() -> None:
    """A job that only lets others have a turn."""
