import pytest

from untidy import SLICE, Proxy


@pytest.fixture
async def unstarted(tmp_path, monkeypatch):
    monkeypatch.setattr("xorcast_server.files.upstream.downloads.SLICE_SIZE", SLICE)
    proxy = Proxy(tmp_path)
    async with proxy.stack:
        yield proxy


@pytest.fixture
async def proxy(unstarted):
    return await unstarted.start()
