"""A service in memory for pushes. Each file is one chunk, and a cache has room for ten."""

import dataclasses
from pathlib import Path

from memory_service import MemoryService
from xorcast_server.settings import ServeSettings

SIZE = 5000


def start(sites=3, unreached=0, **flags):
    settings = ServeSettings(Path(), clients=4, chunk_size=SIZE, cache_size=10 * SIZE, **flags)
    service = MemoryService(dataclasses.replace(settings, max_wait=0))
    service.unreached = unreached
    for number in range(sites):
        service.join(bytes([number]))
    return service


def files(service, prefix, count, size=SIZE):
    names = [f"{prefix}{number}" for number in range(count)]
    for name in names:
        service.write(name, size)
    return names


def whole_at(service, seat, names):
    store = service.caches[seat].store
    held = {store.get(number) for number in store.shares}
    return sum(service.library[name] in held for name in names)


def progress(service, push):
    found = service.origin.pushes.progress[push]
    return found.state, [found.held[seat] / SIZE for seat in sorted(service.caches)]


def download(service, seat, names):
    for name in names:
        service.fetch({seat: name})
