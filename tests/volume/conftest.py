import pytest

from ..support import open_volume


@pytest.fixture
def volume(store):
    with open_volume(store) as opened:
        yield opened
