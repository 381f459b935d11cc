import pytest

from operating import Fleet


@pytest.fixture
async def fleet(tmp_path):
    fleet = Fleet(tmp_path)
    async with fleet.stack:
        yield fleet
