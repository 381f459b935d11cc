"""Who gets the places for open responses."""

import asyncio

import pytest

from xorcast.errors import UnavailableError
from xorcast_client.gateway import readers
from xorcast_io import runtime


class Crowd:
    def __init__(self):
        self.readers, self.inside, self.refused, self.tasks = readers.Readers(), [], [], []

    async def come(self, visitors):
        self.tasks += [asyncio.create_task(self._stay(*visitor)) for visitor in visitors]
        await self.settle()

    async def settle(self):
        for _ in range(5):
            await asyncio.sleep(0)

    async def _stay(self, name, address, mount="/"):
        try:
            async with self.readers.place(name, address, mount):
                self.inside.append((name, address))
                await asyncio.Event().wait()
        except UnavailableError:
            self.refused.append((name, address))


@pytest.fixture
async def crowd():
    yield (crowd := Crowd())
    await runtime.cancel(*crowd.tasks)
    assert crowd.readers.open == 0


@pytest.mark.parametrize(
    ("name", "address", "admitted", "other"),
    [
        ("stalled", "proxy", 128, ("other", "proxy")),
        ("stalled", "proxy", 128, ("stalled", "other")),
        ("stalled", "host {}", 144, ("other", "host 1")),
        ("file {}", "greedy", 144, ("file 1", "other")),
    ],
)
async def test_no_file_and_no_address_shuts_others_out(crowd, name, address, admitted, other):
    await crowd.come((name.format(n), address.format(n)) for n in range(1300))
    assert (crowd.readers.open, len(crowd.refused)) == (admitted, 1300 - 1024 - admitted)
    await crowd.come([other])
    assert crowd.inside[admitted:] == [other]


async def test_in_a_full_line_the_modest_stay_and_go_first(crowd, monkeypatch):
    monkeypatch.setattr(readers, "SPARE_RESPONSES", 0)
    monkeypatch.setattr(readers, "MAX_WAITING", 3)
    await crowd.come([("a", "proxy")] * 131 + [("b", "proxy")])
    assert crowd.refused == [("a", "proxy")]
    crowd.tasks[0].cancel()
    await crowd.settle()
    assert crowd.inside[128:] == [("b", "proxy")]


@pytest.mark.smoke
async def test_a_mount_that_stalls_leaves_places_to_the_others(crowd):
    await crowd.come((f"/slow/{n}", f"host {n % 20}", "/slow/") for n in range(1300))
    held = len(crowd.inside)
    await crowd.come((f"/{mount}/{n}", "host 1", f"/{mount}/") for mount in "ab" for n in range(20))
    assert [name[1] for name, _ in crowd.inside[held:]] == ["a"] * 16 + ["b"] * 16
    assert all(name.startswith("/slow/") for name, _ in crowd.refused)
