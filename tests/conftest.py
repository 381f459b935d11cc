import os

import pytest

from broker import Broker
from cluster import Cluster


def pytest_make_parametrize_id(val, argname):
    """Parallel workers must agree on every test's name, and bytes may hold a time or a nonce."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch, tmp_path_factory):
    """No test reads the user's settings or writes to their folders."""
    for name in [name for name in os.environ if name.startswith("XORCAST_")]:
        if not name.startswith("XORCAST_TEST_"):
            monkeypatch.delenv(name)
    for name in ("XDG_STATE_HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path_factory.getbasetemp() / name))


@pytest.fixture
def broker(tmp_path):
    broker = Broker(tmp_path / "nats")
    broker.start()
    yield broker
    broker.stop()


@pytest.fixture
async def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    await cluster.close()
