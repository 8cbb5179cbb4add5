import pytest

from tests.server.rig import rigged


@pytest.fixture
async def rig():
    async with rigged() as made:
        yield made
