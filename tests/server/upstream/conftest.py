import pytest

from untidy import Proxy


@pytest.fixture
async def unstarted(tmp_path):
    proxy = Proxy(tmp_path)
    async with proxy.stack:
        yield proxy


@pytest.fixture
async def proxy(unstarted):
    return await unstarted.start()
