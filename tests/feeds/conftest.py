import pytest

from tests.feeds.town import Town


@pytest.fixture(scope="session")
def one_town():
    """Putting the routes together takes longer than most tests do."""
    return Town()


@pytest.fixture
def blank(one_town):
    one_town.hub.remove("default")
    one_town.rewind()
    return one_town


@pytest.fixture
async def town(blank):
    return await blank.set_up()
